# The course notes derive the one-sided rows for Robin conditions, but work no example.
# This problem was chosen for its exact solution, exp(x).
program: bvp
title: Robin conditions at both ends
domain: {x: [0, 1]}
equations:
  - y'' + y' = 2*exp(x)
  - error = y - exp(x)
conditions:
  - y(0) - y'(0) = 0
  - y(1) + y'(1) = 2*exp(1)
method: finite-difference
ends: one-sided
steps: [10, 20, 40]
