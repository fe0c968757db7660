# Kjær 1965, test program d-212: the ammonia converter by the implicit method.
program: de2
title: Program d-212. Test of PAPADEQ2.
radial_steps: 20
axial_steps: 4
radial_prints: 5
axial_prints: 4
height: 0.2
diameter: 1
method: implicit
max_iterations: 6
tau: 900
beta: 7e-4
gamma: 1e-3
lambda1: 0.24
lambda2: 0.01
lambda3: 2.22222
tolerance: 0.1
inlet: {t: 400, tann: 20, z: 3}
rate: -1.2e12*exp(-20135/(t + 273.16))*(z + 0.0025*t - 1.5)
profiles: {t0: 410 - 80*r^2}
report: nodes
