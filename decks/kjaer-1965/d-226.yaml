# Kjær 1965, test program d-226: the problem of d-224 by the implicit method, on nine grids.
program: de2
title: Program d-226. Test of PAPADEQ2 with analytic solution.
radial_prints: 5
axial_prints: 2
height: 2
diameter: 1
method: implicit
max_iterations: 20
tau: 1
beta: 7e-4
lambda3: 2/0.9  # 2/(m*R), with m = 1.8
tolerance: 0.01
inlet: {t: 400, tann: 350}
constants: {R0: 40, c: 0.25}
rate: R0*exp(-c*x)
report: grid
compare: series
sections:
  - {radial_steps: 15, axial_steps: 40}
  - {radial_steps: 20, axial_steps: 40}
  - {radial_steps: 25, axial_steps: 40}
  - {radial_steps: 15, axial_steps: 80}
  - {radial_steps: 20, axial_steps: 80}
  - {radial_steps: 25, axial_steps: 80}
  - {radial_steps: 15, axial_steps: 160}
  - {radial_steps: 20, axial_steps: 160}
  - {radial_steps: 25, axial_steps: 160}
