# Kjær 1965, test program d-217: RUKU1, called ten times.
program: ivp
title: Program d-217. Test of RUKU1.
domain: {x: [0, 1]}
equations:
  - y' = -x*y
conditions:
  - y(0) = 1
method: merson
merson: {tolerances: 1e-6, guard: false}
