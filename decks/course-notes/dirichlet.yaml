# The course notes' first table of finite differences. They give only the exact solution x - x^2;
# the equation and the six intervals are inferred from it and from the table.
program: bvp
title: Dirichlet conditions at both ends
domain: {x: [0, 1]}
equations:
  - U'' = -2
  - analytical = x - x^2
conditions:
  - U(0) = 0
  - U(1) = 0
method: finite-difference
steps: 6
output: {x: {count: 7}}
