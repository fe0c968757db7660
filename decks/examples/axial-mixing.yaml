# The tubular reactor of Kallianpur (1978), Part I, as a boundary-value model. The thesis prints no data:
# these values, and x(0), are inferred, as in kallianpur-1978/reactor.
program: fit
title: Reaction group R and Peclet number P of a tubular reactor
domain: {t: [0, 1]}
equations:
  - x''/P - x' = R*x^2
conditions:
  - x(0) = 0.83129
  - x'(1) = 0
parameters: {R: 1, P: 1}
data:
  columns: [t, x]
  rows:
    - [0.1, 0.74012]
    - [0.2, 0.66559]
    - [0.3, 0.60372]
    - [0.4, 0.55172]
    - [0.5, 0.50764]
    - [0.6, 0.47017]
    - [0.7, 0.43862]
    - [0.8, 0.41305]
    - [0.9, 0.39476]
    - [1.0, 0.38727]
