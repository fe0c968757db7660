# The course notes' heat conduction examples. They print no solution, and give only the grid for
# Crank-Nicolson, whose other data are borrowed here from the explicit example.
program: pde
title: Heat conduction in a slab
domain: {x: [0, 1], t: [0, 25]}
equations: T_t = alpha*T_xx
conditions:
  - T(x, 0) = 2
  - T(0, t) = 0
  - T(1, t) = 1
constants: {alpha: 0.00198}
output: {t: 25}
sections:
  - {title: Explicit, method: ftcs, steps: {x: 4, t: 1000}}
  - {title: Crank-Nicolson, method: crank-nicolson, steps: {x: 6, t: 1000}}
