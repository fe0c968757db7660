# The diffusivity of water in a drying grain, from weighings. The data are SYNTHETIC: the series for a sphere
# with D = 1.5e-10 m2/s and a final moisture of 0.12, plus normal noise of 0.003. Times are in minutes.
program: fit
title: Diffusivity from the weight of a drying sphere
domain: {r: [0, R], t: [0, 360]}
geometry: sphere
equations:
  - X_t = 60*div(D*X_r)
  - moisture = mean(X)
conditions:
  - X(r, 0) = 0.62
  - X(R, t) = final
constants: {R: 2.5e-3}
parameters: {D: {start: 1e-9, scale: log}, final: 0}
data:
  columns: [t, moisture]
  rows:
    - [5, 0.490]
    - [10, 0.444]
    - [20, 0.368]
    - [30, 0.333]
    - [45, 0.289]
    - [60, 0.256]
    - [90, 0.207]
    - [120, 0.180]
    - [180, 0.144]
    - [240, 0.132]
    - [360, 0.122]
output: {r: [0, R/2], t: [60, 360]}
