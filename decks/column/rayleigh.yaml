# Simple distillation: a still with no trays and no reflux. Rayleigh's equation leaves 24.80314 of the
# 100 mol when the still has gone from 0.5 to 0.2. The inputs are chosen.
program: column
title: Simple distillation, and Rayleigh's equation
components:
  light: {volatility: 2.5}
  heavy: {volatility: 1}
trays: 0
holdup: {still: 100, drum: 0}
charge: [0.5, 0.5]
boilup: 10
reflux: 0
sections:
  - title: Down to 0.2
    phases:
      - until: {still_falls_to: {light: 0.2}}
  - title: Left on for too long
    expect: failure
    phases:
      - until: {time: 12}
