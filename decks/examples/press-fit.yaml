# The compressibility c = c0 + M*u^N of a wet mat, fitted to the MEASURED thickness in Table V of Han and
# Chang (1976), from the constants of their Table I. The model is that of examples/press-as-pde. The data
# are a model-made transcription of a scan; the basis weight W is inferred, and the viscosity assumed.
program: fit
title: Compressibility of a wet mat, from its thickness in a press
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
constants: {W: 0.1947, rho: 1.38, mu: 0.01}
parameters:
  c0: {start: 0.2231, min: 0}
  M: {start: 0.007291, scale: log}
  N: {start: 0.2360, min: 0.01, max: 1}
tolerance: 1e-3  # ample, since the model misses the data by 2%
output: {w: [0], t: [0, 15.148e-3, 30.296e-3, 43.9292e-3]}
data:
  columns: [t, thickness]
  rows:
    - [0, 0.6222]
    - [1.5148e-3, 0.6218]
    - [3.0296e-3, 0.6215]
    - [4.5444e-3, 0.6212]
    - [6.0592e-3, 0.6208]
    - [7.574e-3, 0.6205]
    - [9.0888e-3, 0.6201]
    - [10.6036e-3, 0.6197]
    - [12.1184e-3, 0.6194]
    - [13.6332e-3, 0.6174]
    - [15.148e-3, 0.6132]
    - [16.6628e-3, 0.6054]
    - [18.1776e-3, 0.5930]
    - [19.6924e-3, 0.5804]
    - [21.2072e-3, 0.5646]
    - [22.722e-3, 0.5457]
    - [24.2368e-3, 0.5309]
    - [25.7516e-3, 0.5121]
    - [27.2664e-3, 0.5104]
    - [28.7812e-3, 0.4937]
    - [30.296e-3, 0.4890]
    - [31.8108e-3, 0.4831]
    - [33.3256e-3, 0.4752]
    - [34.8404e-3, 0.4693]
    - [36.3552e-3, 0.4630]
    - [37.87e-3, 0.4563]
    - [39.3848e-3, 0.4515]
    - [40.8996e-3, 0.4468]
    - [42.4144e-3, 0.4424]
    - [43.9292e-3, 0.4391]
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
