# Three batch runs fitted together. The data are synthetic: k_ref = 0.05, E = 50000, n = 2, and 2% of noise.
program: fit
title: Order and activation energy from three temperatures
domain: {t: [0, 60]}
equations:
  - A' = -k*A^n
  - k = k_ref*exp(-E/8.314*(1/T - 1/320))
conditions:
  - A(0) = 2
parameters:
  k_ref: {start: 1, scale: log}
  E: 10000
  n: 1
sigma: 0.02*A
experiments:
  - name: 300 K
    constants: {T: 300}
    data:
      columns: [t, A]
      rows: [[2, 1.884], [5, 1.718], [10, 1.574], [20, 1.288], [40, 0.929], [60, 0.725]]
  - name: 320 K
    constants: {T: 320}
    data:
      columns: [t, A]
      rows: [[2, 1.674], [5, 1.267], [10, 1.014], [20, 0.673], [40, 0.387], [60, 0.286]]
  - name: 340 K
    constants: {T: 340}
    data:
      columns: [t, A]
      rows: [[2, 1.223], [5, 0.809], [10, 0.477], [20, 0.279], [40, 0.155], [60, 0.107]]
