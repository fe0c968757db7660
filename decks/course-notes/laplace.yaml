# The course notes' Laplace example, on their grid of 3 by 3 steps. They set up the four equations and print
# no solution. The top side, 9*(1 - x), is inferred from the two values that they show on it, 6 and 3.
program: elliptic
title: Laplace's equation on the unit square
domain: {x: [0, 1], y: [0, 1]}
equations: u_xx + u_yy = 0
conditions:
  - u(x, 1) = 9*(1 - x)
  - u(x, 0) = 0
  - u(0, y) = 0
  - u(1, y) = 0
output: {x: {count: 4}, y: {count: 4}}
sections:
  - title: The notes' grid
    steps: 3
  - title: Refined to four digits
    steps: null
