# The oxygen sag of a stream, from Table 5 of Hwang (1970). The thesis made these data by adding noise
# to its model with K1 = 0.31, K2 = 1.02 and K3 = 0.03. Model-made transcription.
program: fit
title: Oxygen demand B and deficit D in a stream
domain: {t: [0, 1]}
equations:
  - B' = -(K1 + K3)*B + R
  - D' = K1*B - K2*D - A
conditions:
  - B(0) = 7
  - D(0) = 5.7
constants: {A: 0.85, R: 0.15, K3: 0.03}
parameters: {K1: 0.5, K2: 0.5}
band: true
data:
  columns: [t, B, D]
  rows:
    - [0.00, 6.6533, 5.8645]
    - [0.05, 6.8742, 5.8692]
    - [0.10, 6.5075, 5.0755]
    - [0.15, 6.7591, 4.8416]
    - [0.20, 6.6911, 5.0409]
    - [0.25, 6.7217, 4.5628]
    - [0.30, 6.5256, 4.5621]
    - [0.35, 6.4335, 4.2095]
    - [0.40, 6.0326, 4.1910]
    - [0.45, 5.9162, 3.9586]
    - [0.50, 5.2339, 3.9796]
    - [0.55, 5.8915, 3.7372]
    - [0.60, 5.9010, 3.2301]
    - [0.65, 6.0309, 3.2228]
    - [0.70, 5.9557, 3.2451]
    - [0.75, 5.3062, 3.0929]
    - [0.80, 5.4196, 3.0774]
    - [0.85, 5.4891, 2.7755]
    - [0.90, 6.0634, 2.7798]
    - [0.95, 5.2012, 2.9485]
    - [1.00, 4.7616, 2.4054]
