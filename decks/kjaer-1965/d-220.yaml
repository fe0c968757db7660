# Kjær 1965, test program d-220: both start values are found by NOLEQ3, with increments of 0.1.
program: bvp
title: Program d-220. Integration with boundary conditions.
domain: {x: [0, 1]}
equations:
  - y1' = y1 - 3.75*y2
  - y2' = y1 - 3*y2
conditions:
  - y1(1) = 0.21
  - y2(1) = 0.28
method: shooting
shooting:
  integrator: merson
  update: differences
  start: {y1: [3, 3.1], y2: [3, 3.1]}
  start_tolerance: 1e-4
merson: {tolerances: 1e-6, guard: false}
trace: true
