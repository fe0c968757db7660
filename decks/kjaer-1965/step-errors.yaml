# Kjær 1965, section 3.2.4: the errors of program d-226 at the outlet's wall, as a linear function of the
# reciprocal step numbers. He fits it with his program PA-7, whose coefficients the scan has lost. A is not
# quite zero, since the error is of second order in r. The table is a model-made transcription; its 0.31 for
# 15 and 160 steps must be 0.41, by his own printed temperatures.
program: fit
title: The error of PAPADEQ2, extrapolated to zero step length
equations: error = A + B/nrad + C/nax
parameters: {A: 0.1, B: 1, C: 1}
data:
  columns: [nrad, nax, error]
  rows:
    - [15, 40, 0.70]
    - [20, 40, 0.55]
    - [25, 40, 0.48]
    - [15, 80, 0.51]
    - [20, 80, 0.36]
    - [25, 80, 0.30]
    - [15, 160, 0.41]
    - [20, 160, 0.27]
    - [25, 160, 0.20]
