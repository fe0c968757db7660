# Kjær 1965, test program d-224: a bed with a decaying heat source, by the Bessel series.
program: de2
title: Program d-224. Analytic solution of temperature distribution.
radial_steps: 5
axial_steps: 2
radial_prints: 5
axial_prints: 2
height: 2
diameter: 1
method: series
tau: 1
beta: 7e-4
lambda3: 2/0.9  # 2/(m*R), with m = 1.8
inlet: {t: 400, tann: 350}
constants: {R0: 40, c: 0.25}
rate: R0*exp(-c*x)
report: grid
