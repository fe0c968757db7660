# Kjær 1965, test program d-209: Euler's method, extrapolated to a step of zero.
# The printout is lost in the scan, so the golden is a recorded run.
program: ivp
title: Program d-209. Euler's method.
domain: {x: [0, 1]}
equations:
  - y1' = y1 - 3.75*y2
  - y2' = y1 - 3*y2
conditions:
  - y1(0) = 1
  - y2(0) = 1
output: {x: [1]}
method: euler
steps: [10, 100, 200, 400]
