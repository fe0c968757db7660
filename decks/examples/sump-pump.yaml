# A float switch turns a pump on and off. The inflow is logged every two hours and holds between readings.
# The numbers are made up.
program: ivp
title: A sump with a float switch
domain: {t: [0, 12]}
equations: area*level' = inflow(t) - pump*capacity*sqrt(1 + level/10)
conditions: level(0) = 0.8
constants: {pump: 0, area: 2, capacity: 5}
inputs:
  inflow: {columns: [t, inflow], rows: [[0, 1], [2, 3], [4, 4.5], [6, 2], [8, 0.5]], between: hold}
events:
  - {when: level > 1.5, set: {pump: 1}}
  - {when: level < 0.5, set: {pump: 0}}
