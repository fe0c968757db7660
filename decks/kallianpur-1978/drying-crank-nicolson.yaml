# Kallianpur 1978, Part II, by the thesis's own method, corrected, and with all the lines that it prints.
# The thesis prints no data, so these are SYNTHETIC: the model with alpha = 0.05, beta = 2.6 and gamma = 6,
# solved on 800 intervals and rounded to four decimals.
program: drying
title: Drying slab by Crank-Nicolson, nine synthetic readings
method: crank-nicolson
intervals: 32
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
iterations: 25
time_steps: [[20, 0.001], [40, 0.012], [40, 0.0625]]
parameters: {alpha: 0.1, beta: 2.3, gamma: 8}
report: full
