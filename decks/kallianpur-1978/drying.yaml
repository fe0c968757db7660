# Kallianpur 1978, Part II: a drying slab, in the thesis's scaled variables and with its nine readings.
# The thesis prints no data, so these are SYNTHETIC: the model with alpha = 0.05, beta = 2.6 and gamma = 6,
# solved on 800 intervals and rounded to four decimals.
program: drying
title: Drying slab, nine synthetic readings
initial: 1
data:
  columns: [x, t, Y]
  rows:
    - [0.25, 0.26, 0.6708]
    - [0.5, 0.26, 0.7769]
    - [0.75, 0.26, 0.8386]
    - [1, 0.26, 0.8599]
    - [0.25, 1, 0.4753]
    - [0.5, 1, 0.5714]
    - [0.75, 1, 0.6060]
    - [1, 1, 0.6157]
    - [0.25, 3, 0.2404]
parameters: {alpha: 0.1, beta: 2.3, gamma: 8}
