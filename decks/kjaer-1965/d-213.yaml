# Kjær 1965, test program d-213: every stage of RUKU1 in one call.
program: ivp
title: Program d-213. Test of RUKU1.
domain: {x: [0, 1]}
equations:
  - y' = -x*y
conditions:
  - y(0) = 1
method: merson
merson: {tolerances: 1e-6, guard: false}
output: {x: [0, 1]}
trace: true
