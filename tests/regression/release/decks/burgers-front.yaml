# A steep travelling front of Burgers's equation, beside Taylor's exact profile (1910).
program: pde
title: A viscous shock
domain: {x: [0, 1], t: [0, 1]}
equations:
  - u_t + u*u_x = nu*u_xx
  - exact = (1 - tanh((x - 0.25 - t/2)/(4*nu)))/2
conditions:
  - u(x, 0) = (1 - tanh((x - 0.25)/(4*nu)))/2
  - u(0, t) = 1
  - u(1, t) = 0
constants: {nu: 0.005}
output: {x: [0.48, 0.5, 0.52, 0.73, 0.75, 0.77], t: [0.5, 1]}
