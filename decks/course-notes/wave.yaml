# The course notes' schemes for the one-way wave equation. They print no solution, so the wave and the grid
# are chosen: one period of a sine, at a Courant number of 0.5. They do not mention stability.
program: pde
title: The one-way wave equation by each scheme
domain: {x: [0, 1], t: [0, 1]}
equations:
  - u_t + a*u_x = 0
  - error = u - sin(2*pi*(x - a*t))
conditions:
  - u(x, 0) = sin(2*pi*x)
  - u(0, t) = u(1, t)
constants: {a: 1}
output: {x: [0, 0.25, 0.5, 0.75], t: 1}
sections:
  - {title: Forward in time and space, method: ftfs, steps: {x: 100, t: 200}, expect: failure}
  - {title: Backward in time and space, method: btbs, steps: {x: 40, t: 80}}
  - {title: Forward in time and central in space, method: ftcs}
  - {title: Leapfrog, method: leapfrog}
  - {title: Lax-Friedrichs, method: lax-friedrichs}
  - {title: Crank-Nicolson, method: crank-nicolson}
  - {title: The method of lines, method: method-of-lines, steps: {x: 40}}
