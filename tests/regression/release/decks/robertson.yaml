# Robertson's stiff reactions, as given by Hairer and Wanner (1996). No method need be named.
program: ivp
title: Robertson's reactions
domain: {t: [0, 1e11]}
equations:
  - A' = -k1*A + k3*B*C
  - B' = k1*A - k2*B^2 - k3*B*C
  - C' = k2*B^2
conditions:
  - A(0) = 1
  - B(0) = 0
  - C(0) = 0
constants: {k1: 0.04, k2: 3e7, k3: 1e4}
output: {t: [1e-5, 1e-3, 0.1, 10, 1e3, 1e5, 1e7, 1e9, 1e11]}
