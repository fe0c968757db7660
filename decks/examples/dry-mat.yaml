# A dry fibre mat under a falling piston, from Table III of the wet-press report (1976): time in ms, measured
# thickness L in cm, and pressure P, corrected for the piston's inertia, in 1e6 dyn/cm^2. At time 0 the
# piston is at rest, and P is as measured. Model-made transcription.
# The basis weight W is not printed: it is inferred from Table IV. c0 is that of Table I.
program: fit
title: Compressibility of a dry mat
constants: {W: 0.19474, c0: 0.1544}
parameters: {M: 0.02, N: 0.2}
data:
  columns: [t, P, L]
  rows:
    - [0, 0.06153, 0.6826]
    - [5, 0.06429, 0.6755]
    - [6, 0.07133, 0.6735]
    - [7, 0.08168, 0.6695]
    - [8, 0.09835, 0.6643]
    - [9, 0.1461, 0.6558]
    - [10, 0.2056, 0.6469]
    - [11, 0.3046, 0.6353]
    - [12, 0.3919, 0.6199]
    - [13, 0.4728, 0.6042]
    - [14, 0.7208, 0.5846]
    - [15, 1.096, 0.5649]
    - [16, 1.274, 0.5532]
    - [17, 1.436, 0.5408]
    - [18, 1.537, 0.5356]
    - [19, 1.602, 0.5322]
    - [20, 1.603, 0.5305]
    - [21, 1.621, 0.5282]
    - [22, 1.755, 0.5265]
    - [23, 1.991, 0.5204]
sections:
  - title: The static law, as if the mat kept up with the load
    equations:
      - L = W/(c0 + M*(1e6*P)^N)
  - title: With a lag tau, which is this example's addition and not the report's
    domain: {t: [0, 23]}
    equations:
      - tau*L' = W/(c0 + M*(1e6*load(t))^N) - L
    conditions:
      - L(0) = 0.6826
    parameters: {tau: 1}
    inputs:
      load:
        columns: [t, load]
        rows:
          - [0, 0.06153]
          - [5, 0.06429]
          - [6, 0.07133]
          - [7, 0.08168]
          - [8, 0.09835]
          - [9, 0.1461]
          - [10, 0.2056]
          - [11, 0.3046]
          - [12, 0.3919]
          - [13, 0.4728]
          - [14, 0.7208]
          - [15, 1.096]
          - [16, 1.274]
          - [17, 1.436]
          - [18, 1.537]
          - [19, 1.602]
          - [20, 1.603]
          - [21, 1.621]
          - [22, 1.755]
          - [23, 1.991]
