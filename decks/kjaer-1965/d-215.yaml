# Kjær 1965, test program d-215: RUKU2 on two equations, called ten times.
program: ivp
title: Program d-215. Test of RUKU2.
domain: {x: [0, 1]}
equations:
  - y1' = y1 - 3.75*y2
  - y2' = y1 - 3*y2
conditions:
  - y1(0) = 1
  - y2(0) = 1
method: merson
merson: {tolerances: 1e-6, guard: false}
