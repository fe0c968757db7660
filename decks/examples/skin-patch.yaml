# A drug diffuses from a patch through its membrane into skin, which clears it. The numbers are made up, in
# millimetres and hours. The skin holds K = 4 times the membrane's concentration at equilibrium, so c jumps
# at x = 0.2, while u = c/K and the flux are continuous.
program: bvp
title: Two layers with a partition coefficient
domain: {x: [0, 1]}
equations:
  - (D*K*u')' = clearance*c
  - c = K*u
  - D = if(x < 0.2, 0.05, 0.02)
  - K = if(x < 0.2, 1, 4)
  - clearance = if(x < 0.2, 0, 0.3)
conditions:
  - c(0) = 1
  - c(1) = 0
output: {x: [0, 0.1, 0.199, 0.201, 0.4, 0.7, 1]}
