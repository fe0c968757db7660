# Kjær 1965, calculation 9579: the typical calculation of DE-1.
# The input tape was not printed. Zones, start values and increments are inferred from the results,
# section 2's coefficients from its headline, and its tolerances from test program d-220.
program: de1
cover: {calculation: 9579, file: 358, text: Calculation Example}
sections:
  - title: |
      Two Equations:
      dy1/dx = y1 - 3.75*y2
      dy2/dx = y1 - 3*y2
    start: 0
    zones: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]
    initial: [1, 1]
    tolerances: [1e-6, 1e-6]
    constants: [-3.75, -3]
    derivatives:
      - [9, 1, 8, 1, 9, 2, 3, 1]
      - [9, 1, 8, 2, 9, 2, 3, 1]

  - title: |
      Same Problem with Boundary Conditions:
      y1 = 0.21 at x = 1
      y2 = 0.28 at x = 1
    boundary:
      points: [1]
      increments: [0.1, 0.1]
      tolerances: [1e-4, 1e-4]
      coefficients: [[1, 0, 0.21], [0, 1, 0.28]]

  - title: |
      Second-Order Equation:
      d2y/dx2 = y, y = 1 and dy/dx = 0 at x = 0
      Transformation into: y = y1, dy/dx = y2
    zones: [0.2, 0.4, 0.6, 0.8, 1]
    initial: [1, 0]
    tolerances: [1e-5, 1e-5]
    derivatives:
      - [9, 2]
      - [9, 1]
    boundary: null

  - title: |
      dy1/dx = -k1*y[2]/x^2
      dy2/dx = k2*x^2/sqrt(y[1])
    start: 1
    zones: [0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.001]
    initial: [0.05, 2.3475e-7]
    tolerances: [1e-4, 1e-8]
    constants: [-1e8, 1e-6]
    derivatives:
      - [9, 2, 7, 4, 7, 4, 8, 1, 3]
      - [9, 1, 12, 11, 7, 3, 7, 3, 8, 2, 3]

  # A slightly smaller start drives y1 to zero, where the square root fails.
  - initial: [0.05, 2.345e-7]
    expect: failure

  - title: |
      Example of Calculation of Finite Integral
      Integral of sqrt(x) from x = 0.5 to x = 1
    start: 0.5
    zones: [0.6, 0.7, 0.8, 0.9, 1]
    initial: [0]
    tolerances: [1e-6]
    derivatives:
      - [7, 12]
