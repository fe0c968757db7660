# Programs CN1 to CN3 of the 1976 wet-press report: one pressing under the three laws of resistance.
# The report prints no such run, so these data are chosen. The specific surface is that of cylinders
# of 23.1 um.
program: press
title: A ramp load by Crank-Nicolson
intervals: 10
report_every: 25
steps: 100
initial_stress: 1e4
time_step: 2e-4
basis_weight: 0.2
compressibility: {c0: 0.2231, M: 0.007291, N: 0.236}
fiber_density: 1.38
viscosity: 0.01
specific_surface: 1731.6
ramp: {time: 0.01, load: 1e5}
sections:
  - resistance: davies
  - resistance: carroll
  - resistance: measured
    permeability: 6.395e-6*e^11.3 + 0.573e-6*e^2.34  # the report's equation (5)
