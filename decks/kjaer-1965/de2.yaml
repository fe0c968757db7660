# Kjær 1965, calculation 10074: the typical calculation of DE-2, an ammonia converter.
# The input tape was not printed. The t0 profile (410 - 0.05 j^2 at node j) and the sixth digit of
# lambda3 come from test program d-211, which has the same data.
program: de2
cover:
  calculation: 10074
  file: 358
  text: |
    TVA-Converter with Simplified Kinetics
    RATE := -1.2E12*exp(-20135/(tcat + 273.16))*(z + 0.0025*tcat - 1.5)
sections:
  - title: Explicite Solution
    radial_steps: 20
    axial_steps: 4
    radial_prints: 20
    axial_prints: 4
    height: 0.2
    diameter: 1
    method: explicit
    max_iterations: 6
    tau: 900
    beta: 7e-4
    gamma: 1e-3
    lambda1: 0.24
    lambda2: 0.01
    lambda3: 2.22222
    tolerance: 0.1
    inlet: {t: 400, t0: 400, tann: 20, z: 3}
    constants: [-1.2e12, 2.5e-3, -1.5, -20135, 273.16]
    rate: [9, 2, 9, 1, 8, 2, 3, 1, 8, 3, 1, 8, 1, 3, 8, 4, 8, 5, 9, 1, 1, 4, 17, 3]
    zfunc: [6]
    profiles: {t0: 410 - 80*r^2}

  - title: Implicite Solution
    method: implicit

  - title: Implicite Solution with Transfer
    axial_steps: 24
    axial_prints: 6
    height: 0.6
    max_iterations: 8

  - axial_steps: 16
    axial_prints: 4
    height: 0.4
    transfer: true
