# The course notes' nonlinear problem, on their grid. They print no solution; the exact one is x + t.
# They also propose leapfrog and Lax-Friedrichs, neither of which is stable for a second derivative.
program: pde
title: A nonlinear initial-boundary-value problem
domain: {x: [0, 1], t: [0, 10]}
equations: u_t = u_x^2 + u*u_xx
conditions:
  - u(x, 0) = x
  - u(0, t) = t
  - u(1, t) = 1 + t
steps: {x: 10, t: 100000}
output: {x: {step: 0.2}, t: [0, 5, 10]}
sections:
  - {title: Forward in time and central in space, method: ftcs}
  - {title: Leapfrog, method: leapfrog, expect: failure}
  - {title: Lax-Friedrichs, method: lax-friedrichs, expect: failure}
