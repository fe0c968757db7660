# Carbon diffuses into a steel part that is as good as infinitely thick, until the case is 0.8 mm deep.
# Lengths are in mm, time in hours, and c in percent by weight. The constants are illustrative.
program: pde
title: Carburising to a given depth
domain: {x: [0, inf], t: [0, 24]}
equations:
  - c_t = div(D*c_x)
  - D = 0.05*exp(0.7*c)
  - uptake = integral(c - 0.2)
conditions:
  - c(x, 0) = 0.2
  - c(0, t) = 1.1
  - c(inf, t) = 0.2
events:
  - when: c(0.8, t) > 0.4
    stop: true
output: {x: [0, 0.4, 0.8, 1.6], t: [0.5, 1, 2, 12]}
