# Kallianpur 1978, Part I: the tubular reactor, in double precision.
# The ten data values were never printed. They were recovered by search, as those that reproduce every
# printed digit, and lie within 1.3e-5 of the solution for R = 2, P = 6. `initial` is inferred likewise.
program: reactor
title: Tubular reactor with axial mixing
step: 0.01
end: 1
initial: 0.83129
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
parameters: {R: 1, P: 1}
iterations: 15
