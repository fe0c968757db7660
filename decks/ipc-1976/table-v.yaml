# The 1976 wet-press report, Table V: the compression of a wet mat, by program CN3.
# The constants are those of Table I and the viscosity is assumed: nothing is fitted to Table V.
# The run's cards were not printed. The basis weight is that inferred for Table IV, the times are
# multiples of 1.5148 ms, which round to the printed ones, and the grid is chosen.
program: press
title: Table V, with the wet constants of Table I
method: crank-nicolson
intervals: 20
report_every: 10
steps: 290
initial_stress: 68800
lambda: 1.598392
basis_weight: 0.1947
tolerance: 1e-12
compressibility: {c0: 0.2231, M: 0.007291, N: 0.2360}
fiber_density: 1.38
resistance: measured
viscosity: 0.01
permeability: 6.395e-6*e^11.3 + 0.573e-6*e^2.34  # the report's equation (5)
report: table
load:
  columns: [t, P_measured, P, thickness, hydraulic_pressure]
  rows:
    - [0, 0.0688e6, 0.0688e6, 0.6222, 0]
    - [1.5148e-3, 0.0886e6, 0.0711e6, 0.6218, null]
    - [3.0296e-3, 0.115e6, 0.0734e6, 0.6215, 0.0245e5]
    - [4.5444e-3, 0.141e6, 0.0758e6, 0.6212, 0.0364e5]
    - [6.0592e-3, 0.147e6, 0.0781e6, 0.6208, 0.0552e5]
    - [7.574e-3, 0.128e6, 0.0804e6, 0.6205, 0.0577e5]
    - [9.0888e-3, 0.102e6, 0.0827e6, 0.6201, 0.0577e5]
    - [10.6036e-3, 0.0843e6, 0.0850e6, 0.6197, 0.0671e5]
    - [12.1184e-3, 0.0815e6, 0.0873e6, 0.6194, 0.0671e5]
    - [13.6332e-3, 0.0998e6, 0.0902e6, 0.6174, null]
    - [15.148e-3, 0.152e6, 0.125e6, 0.6132, 0.150e5]
    - [16.6628e-3, 0.235e6, 0.194e6, 0.6054, 0.428e5]
    - [18.1776e-3, 0.372e6, 0.320e6, 0.5930, 0.678e5]
    - [19.6924e-3, 0.522e6, 0.488e6, 0.5804, 0.908e5]
    - [21.2072e-3, 0.663e6, 0.702e6, 0.5646, 1.21e5]
    - [22.722e-3, 0.794e6, 1.78e6, 0.5457, 1.38e5]
    - [24.2368e-3, 0.951e6, 1.29e6, 0.5309, 1.45e5]
    - [25.7516e-3, 1.13e6, 1.19e6, 0.5121, 1.33e5]
    - [27.2664e-3, 1.32e6, 1.29e6, 0.5104, 1.14e5]
    - [28.7812e-3, 1.50e6, 1.46e6, 0.4937, 0.821e5]
    - [30.296e-3, 1.69e6, 1.69e6, 0.4890, 0.589e5]
    - [31.8108e-3, 1.91e6, 1.92e6, 0.4831, 0.547e5]
    - [33.3256e-3, 2.22e6, 2.22e6, 0.4752, 0.587e5]
    - [34.8404e-3, 2.61e6, 2.60e6, 0.4693, 0.652e5]
    - [36.3552e-3, 2.96e6, 2.96e6, 0.4630, 0.614e5]
    - [37.87e-3, 3.29e6, 3.30e6, 0.4563, 0.515e5]
    - [39.3848e-3, 3.70e6, 3.70e6, 0.4515, 0.436e5]
    - [40.8996e-3, 4.10e6, 4.11e6, 0.4468, 0.414e5]
    - [42.4144e-3, 4.50e6, 4.52e6, 0.4424, 0.408e5]
    - [43.9292e-3, 4.92e6, 4.94e6, 0.4391, 0.384e5]
