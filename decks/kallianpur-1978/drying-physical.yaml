# Kallianpur 1978, Part II, in physical variables: a slab 150 mm thick, drying in air at 35% humidity.
# The data are SYNTHETIC: the model with alpha = 0.05, a critical humidity of 0.75 (beta = 2.6) and
# gamma = 6, plus normal noise of 0.005. Depths are in mm and times in days.
program: drying
title: Drying slab, thirty noisy synthetic readings
data:
  columns: [x, t, humidity]
  rows:
    - [10, 14, 0.791]
    - [20, 14, 0.875]
    - [35, 14, 0.935]
    - [55, 14, 0.981]
    - [75, 14, 0.996]
    - [10, 28, 0.753]
    - [20, 28, 0.820]
    - [35, 28, 0.895]
    - [55, 28, 0.938]
    - [75, 28, 0.959]
    - [10, 56, 0.720]
    - [20, 56, 0.780]
    - [35, 56, 0.837]
    - [55, 56, 0.883]
    - [75, 56, 0.885]
    - [10, 112, 0.645]
    - [20, 112, 0.720]
    - [35, 112, 0.773]
    - [55, 112, 0.804]
    - [75, 112, 0.797]
    - [10, 224, 0.548]
    - [20, 224, 0.640]
    - [35, 224, 0.707]
    - [55, 224, 0.724]
    - [75, 224, 0.730]
    - [10, 448, 0.451]
    - [20, 448, 0.534]
    - [35, 448, 0.613]
    - [55, 448, 0.643]
    - [75, 448, 0.661]
parameters: {alpha: 0.1, beta: 2.3, gamma: 8}
ambient: 0.35
half_thickness: 75
diffusivity: 30
sigma: 0.005
output: {x: [10, 35, 75], t: [448, 1825]}
