# The course notes' pendulum. They also write beta = 0.7; their answers need 10.
program: bvp
title: A pendulum that passes two given angles
domain: {t: [0, 1]}
equations:
  - theta'' + beta*sin(theta) = 0
conditions:
  - theta(0) = 0.7
  - theta(1) = 0.5
constants: {beta: 10}
method: finite-difference
steps: 6
output: {t: {count: 7}}
