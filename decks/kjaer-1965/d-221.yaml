# Kjær 1965, test program d-221: diffusion in a catalyst sphere, shot inwards from its surface.
# Every trial goes outside near the centre, and is judged by y2 where it is given up.
program: bvp
title: Program d-221. Boundary condition solution with ROOT7.
domain: {r: [1, 0]}
equations:
  - y1' = if(r > 0, -1e8*y2/r^2, 0)
  - y2' = 1e-6*r^2/sqrt(y1)
conditions:
  - y1(1) = 0.05
  - y2(0) = 0
output: {r: {step: 0.1, to: 0.1}}
method: shooting
shooting:
  integrator: merson
  update: bisection
  start: {y2: [2.3e-7, 2.32e-7]}
  start_tolerance: 1e-10
merson:
  tolerances: {y1: 1e-4, y2: 1e-8}
  outside: y1 <= 0 or y1 > 100
  max_outside: 5
  restart: true
trace: true
