# The 1976 wet-press report, Table III: the load on a dry mat, corrected for the piston's inertia.
# The report read the velocities and accelerations from plots.
program: press
title: Table III
calculation: inertia
sections:
  - title: From the acceleration of the piston
    piston: {mass: 1576, diameter: 7.62}
    load:
      columns: [t, P_measured, thickness, velocity, acceleration]
      rows:
        - [0, 0.06153e6, 0.6826, null, null]
        - [5e-3, 0.09968e6, 0.6755, -2.69, -1010]
        - [6e-3, 0.1117e6, 0.6735, -4.04, -1170]
        - [7e-3, 0.1285e6, 0.6695, -5.27, -1410]
        - [8e-3, 0.1535e6, 0.6643, -6.48, -1640]
        - [9e-3, 0.2136e6, 0.6558, -8.25, -1950]
        - [10e-3, 0.2841e6, 0.6469, -10.67, -2360]
        - [11e-3, 0.3785e6, 0.6353, -13.12, -2440]
        - [12e-3, 0.4878e6, 0.6199, -15.48, -2770]
        - [13e-3, 0.5885e6, 0.6042, -18.40, -3430]
        - [14e-3, 0.7208e6, 0.5846, -21.84, 0]
        - [15e-3, 0.9048e6, 0.5649, -16.55, 5520]
        - [16e-3, 1.115e6, 0.5532, -11.95, 4430]
        - [17e-3, 1.301e6, 0.5408, -9.05, 3660]
        - [18e-3, 1.438e6, 0.5356, -4.74, 2860]
        - [19e-3, 1.512e6, 0.5322, -2.48, 2410]
        - [20e-3, 1.603e6, 0.5305, -0.743, 0]
        - [21e-3, 1.707e6, 0.5282, -1.42, -2510]
        - [22e-3, 1.839e6, 0.5265, -4.45, -2000]
        - [23e-3, 2.100e6, 0.5204, -6.48, -1130]

  # The report worked out the ratio from its own corrected loads, five of which disagree with their rows.
  - title: With the printed corrected load imposed
    load:
      columns: [t, P_measured, P]
      rows:
        - [5e-3, 0.09968e6, 0.06429e6]
        - [6e-3, 0.1117e6, 0.07133e6]
        - [7e-3, 0.1285e6, 0.08168e6]
        - [8e-3, 0.1535e6, 0.09835e6]
        - [9e-3, 0.2136e6, 0.1461e6]
        - [10e-3, 0.2841e6, 0.2056e6]
        - [11e-3, 0.3785e6, 0.3046e6]
        - [12e-3, 0.4878e6, 0.3919e6]
        - [13e-3, 0.5885e6, 0.4728e6]
        - [14e-3, 0.7208e6, 0.7208e6]
        - [15e-3, 0.9048e6, 1.096e6]
        - [16e-3, 1.115e6, 1.274e6]
        - [17e-3, 1.301e6, 1.436e6]
        - [18e-3, 1.438e6, 1.537e6]
        - [19e-3, 1.512e6, 1.602e6]
        - [20e-3, 1.603e6, 1.603e6]
        - [21e-3, 1.707e6, 1.621e6]
        - [22e-3, 1.839e6, 1.755e6]
        - [23e-3, 2.100e6, 1.991e6]
