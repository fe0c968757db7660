# Lotka-Volterra from a start that is up to ten times off. The data are synthetic: the model with a = 0.6,
# b = 0.03, c = 0.9, d = 0.02, x0 = 25 and y0 = 6, and 8% of noise.
program: fit
title: Prey x and predators y
domain: {t: [0, 24]}
equations:
  - x' = a*x - b*x*y
  - y' = d*x*y - c*y
conditions:
  - x(0) = x0
  - y(0) = y0
parameters: {a: 3, b: 0.01, c: 0.2, d: 0.2, x0: 25, y0: 5}
band: true
data:
  columns: [t, x, y]
  rows:
    - [0, 29.1, 6.3]
    - [1, 31.1, 5.3]
    - [2, 64.0, 4.9]
    - [3, 88.2, 9.3]
    - [4, 96.5, 31.5]
    - [5, 47.4, 50.4]
    - [6, 16.7, 40.0]
    - [7, 13.9, 24.6]
    - [8, 14.3, 13.0]
    - [9, 26.7, 7.3]
    - [10, 32.7, 5.2]
    - [11, 49.6, 3.5]
    - [12, 77.5, 7.3]
    - [13, 98.6, 16.4]
    - [14, 66.2, 41.4]
    - [15, 26.5, 50.3]
    - [16, 15.9, 31.4]
    - [17, 14.0, 15.5]
    - [18, 19.5, 8.2]
    - [19, 26.2, 5.7]
    - [20, 42.0, 4.5]
    - [21, 74.5, 5.9]
    - [22, 100.8, 11.7]
    - [23, 91.1, 34.8]
    - [24, 40.6, 59.0]
