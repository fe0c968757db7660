# The course notes' nonlinear elliptic example, on their grid of 4 by 4 steps. They print no solution.
program: elliptic
title: A second-order reaction in a square
domain: {x: [0, 1], y: [0, 1]}
equations: u_xx + u_yy = alpha*u^2
conditions:
  - u(0, y) = u(1, y) = 1
  - u(x, 0) = u(x, 1) = 1
constants: {alpha: 1}
output: {x: [0.25, 0.5, 0.75], y: [0.25, 0.5, 0.75]}
sections:
  - title: The notes' grid
    steps: 4
  - title: Refined to four digits
    steps: null
