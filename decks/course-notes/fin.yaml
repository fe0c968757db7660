# The course notes' cooling fin. `analytical` is theirs, with shortened constants: 0.999 should be
# 0.999665, so it is up to 7e-4 too low. The exact solution is cosh(4*(1 - xi))/cosh(4).
program: bvp
title: A fin with an insulated tip
domain: {xi: [0, 1]}
equations:
  - theta'' = 16*theta
  - analytical = 0.999*exp(-4*xi) + 3.35e-4*exp(4*xi)
  - error = theta - analytical
conditions:
  - theta(0) = 1
  - theta'(1) = 0
method: finite-difference
sections:
  - title: A ghost node beyond the tip
    steps: 4
    output: {xi: {count: 5}}
  - title: The mesh refined
    steps: 8
    output: {xi: {count: 9}}
  - title: The three-point formula at the tip
    ends: one-sided
    steps: 4
    output: {xi: {count: 5}}
