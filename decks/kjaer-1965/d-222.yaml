# Kjær 1965, test program d-222: RUKU2 has no guard, and takes the root of a negative y.
program: ivp
title: Program d-222. Test of RUKU2.
domain: {x: [-0.9, -0.4]}
equations:
  - y' = x/(1 - sqrt(y))
conditions:
  - y(-0.9) = 0.9
method: merson
output: {x: [-0.4]}
merson: {tolerances: 1e-6, guard: false}
trace: true
expect: failure
