# The wet press of Han and Chang (1976) as a plain PDE, with the constants and load of ipc-1976/table-v.
# u is the stress on the fibres, and w the mass of fibre per area from the solid plate. Units are cgs.
# The basis weight W is inferred from the report's Table IV, and the viscosity is assumed.
program: pde
title: Compression of a wet mat
domain: {w: [0, W], t: [0, 43.9292e-3]}
equations:
  - (1/c)_t = -(c*K/mu*u_w)_w  # the balance of water
  - c = c0 + M*u^N
  - e = 1 - c/rho
  - K = 6.395e-6*e^11.3 + 0.573e-6*e^2.34
  - thickness = integral(1/c)
  - hydraulic_pressure = P(t) - u(0, t)
conditions:
  - u(w, 0) = P(0)
  - u_w(0, t) = 0
  - u(W, t) = P(t)
constants: {W: 0.1947, c0: 0.2231, M: 0.007291, N: 0.2360, rho: 1.38, mu: 0.01}
output: {w: [0, W/2, W], t: [0, 15.148e-3, 22.722e-3, 30.296e-3, 43.9292e-3]}
inputs:
  P:
    columns: [t, P]
    rows:
      - [0, 0.0688e6]
      - [1.5148e-3, 0.0711e6]
      - [3.0296e-3, 0.0734e6]
      - [4.5444e-3, 0.0758e6]
      - [6.0592e-3, 0.0781e6]
      - [7.574e-3, 0.0804e6]
      - [9.0888e-3, 0.0827e6]
      - [10.6036e-3, 0.0850e6]
      - [12.1184e-3, 0.0873e6]
      - [13.6332e-3, 0.0902e6]
      - [15.148e-3, 0.125e6]
      - [16.6628e-3, 0.194e6]
      - [18.1776e-3, 0.320e6]
      - [19.6924e-3, 0.488e6]
      - [21.2072e-3, 0.702e6]
      - [22.722e-3, 1.78e6]
      - [24.2368e-3, 1.29e6]
      - [25.7516e-3, 1.19e6]
      - [27.2664e-3, 1.29e6]
      - [28.7812e-3, 1.46e6]
      - [30.296e-3, 1.69e6]
      - [31.8108e-3, 1.92e6]
      - [33.3256e-3, 2.22e6]
      - [34.8404e-3, 2.60e6]
      - [36.3552e-3, 2.96e6]
      - [37.87e-3, 3.30e6]
      - [39.3848e-3, 3.70e6]
      - [40.8996e-3, 4.11e6]
      - [42.4144e-3, 4.52e6]
      - [43.9292e-3, 4.94e6]
