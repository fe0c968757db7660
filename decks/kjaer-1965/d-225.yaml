# Kjær 1965, test program d-225: the problem of d-224 by the explicit method.
program: de2
title: Program d-225. Test of PAPADEQ1 with analytic solution.
radial_steps: 20
axial_steps: 80
radial_prints: 5
axial_prints: 2
height: 2
diameter: 1
method: explicit
tau: 1
beta: 7e-4
lambda3: 2/0.9  # 2/(m*R), with m = 1.8
inlet: {t: 400, tann: 350}
constants: {R0: 40, c: 0.25}
rate: R0*exp(-c*x)
report: grid
