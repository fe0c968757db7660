# Kjær 1965, test program d-214: the work and the error of RUKU2 against its tolerance.
program: ivp
title: Program d-214. Test of RUKU2.
domain: {x: [0, 1]}
equations:
  - y1' = y1 - 3.75*y2
  - y2' = y1 - 3*y2
  - error1 = y1 - (2.25*exp(-1.5*x) - 1.25*exp(-0.5*x))
  - error2 = y2 - (1.5*exp(-1.5*x) - 0.5*exp(-0.5*x))
conditions:
  - y1(0) = 1
  - y2(0) = 1
output: {x: [1]}
method: merson
merson: {guard: false}
sections:
  - merson: {tolerances: 1e-1}
  - merson: {tolerances: 1e-2}
  - merson: {tolerances: 1e-3}
  - merson: {tolerances: 1e-4}
  - merson: {tolerances: 1e-5}
  - merson: {tolerances: 1e-6}
  - merson: {tolerances: 1e-7}
  - merson: {tolerances: 1e-8}
