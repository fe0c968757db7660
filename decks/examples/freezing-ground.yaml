# Wet ground at 4 C freezes under a surface held at -10 C. The enthalpy jumps by the latent heat at 0 C, and
# the conductivity jumps too. Time is in days.
program: pde
title: Frost enters wet ground
domain: {x: [0, 4], t: [0, 5]}
equations:
  - H = if(T < 0, frozen*T, thawed*T + latent)
  - H_t = 86400*div(if(T < 0, 2.2, 1.5)*T_x)
conditions:
  - T(x, 0) = 4
  - T(0, t) = -10
  - T(4, t) = 4
constants: {frozen: 1.9e6, thawed: 2.8e6, latent: 1.1e8}
tolerance: 1e-2
output: {x: [0.05, 0.1, 0.5, 1], t: [1, 5]}
