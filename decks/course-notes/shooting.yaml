# The course notes' example of shooting. Three Euler steps show the arithmetic and no more:
# the true slope is -0.21115, and y(6) is 60.62.
program: bvp
title: Shooting with Euler's method and linear interpolation
domain: {x: [0, 9]}
equations:
  - y'' = 5*y + 10*x*(1 - x)
conditions:
  - y(0) = 0
  - y(9) = 0
method: shooting
shooting:
  integrator: euler
  update: interpolation
  start: {y': [4, -2]}
  miss_tolerance: 1e-3
steps: 3
output: {x: {step: 3}}
trace: true
