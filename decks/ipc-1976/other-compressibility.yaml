# The 1976 wet-press report admits any relation of density to stress, even a table, but runs none.
# These data are chosen: the table is Table I's power law at seven stresses, to four decimals.
program: press
title: One pressing under three laws of compressibility
intervals: 10
time_step: 1e-4
basis_weight: 0.2
fiber_density: 1.38
resistance: carroll
viscosity: 0.01
specific_surface: 1731.6
report: table
load:
  columns: [t, P]
  rows: [[0, 5e4], [0.002, 1e5], [0.005, 4e5], [0.01, 1e6], [0.02, 1e6]]
sections:
  - title: The power law
    compressibility: {c0: 0.2231, M: 0.007291, N: 0.236}
  - title: The same as a table
    compressibility:
      columns: [u, c]
      rows:
        - [2e4, 0.2986]
        - [5e4, 0.3168]
        - [1e5, 0.3335]
        - [2e5, 0.3531]
        - [5e5, 0.3844]
        - [1e6, 0.4131]
        - [2e6, 0.4469]
  - title: A density that is linear in the logarithm of the stress
    compressibility: 0.3168 + 0.0741*log10(u/5e4)
