# The 1976 wet-press report: the test driver of subprogram TRI. Its output was not printed, but each
# row sums to its right side, so the solution is seven ones.
program: press
title: Test of TRI
calculation: tridiagonal
system:
  columns: [A, B, C, R]
  rows:
    - [null, 1, 5, 6]
    - [2, 1, -4, -1]
    - [1, 1, 1, 3]
    - [2, 3, -2, 3]
    - [-1, 2, 5, 6]
    - [0, 4, 7, 11]
    - [6, 1, null, 7]
