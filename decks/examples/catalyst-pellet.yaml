# Diffusion and reaction in a sphere. `eta` at r = 1 is the effectiveness factor.
program: bvp
title: Catalyst pellet
domain: {r: [0, 1]}
conditions:
  - c'(0) = 0
  - c(1) = 1
output: {r: {step: 0.2}}
sections:
  - title: First order, for which eta = 3*(phi/tanh(phi) - 1)/phi^2 = 0.671636
    constants: {phi: 3}
    equations:
      - c'' + 2/r*c' = phi^2*c
      - eta = 3*c'/phi^2
  - title: Exothermic, so that the hot centre makes eta exceed 1
    constants: {phi: 0.7, beta: 0.3, gamma: 20}
    equations:
      - c'' + 2/r*c' = phi^2*c*exp(gamma*(1 - 1/T))
      - T = 1 + beta*(1 - c)
      - eta = 3*c'/phi^2
