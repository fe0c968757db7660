# The course notes' example of the implicit Euler method. They give no start, step or answer: these were chosen.
program: ivp
title: Implicit Euler, with Newton's method in each step
domain: {t: [0, 1]}
equations:
  - x' = 5*exp(-x^2)
conditions:
  - x(0) = 0
method: implicit-euler
steps: 10
