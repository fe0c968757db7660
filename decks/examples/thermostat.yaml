# A concrete floor is heated from below, and a sensor at its surface switches the heater. The surface goes
# on warming after each switch, so it swings further than the two settings. Time is in hours.
program: pde
title: A heated floor under a thermostat
domain: {x: [0, 0.06], t: [0, 8]}
equations:
  - rho*c*T_t = 3600*k*T_xx
  - surface = T(0.06, t)
conditions:
  - T(x, 0) = 18
  - -k*T_x(0, t) = on*power
  - -k*T_x(0.06, t) = h*(T(0.06, t) - 18)
constants: {rho: 2200, c: 880, k: 1.4, h: 11, power: 200, on: 1}
events:
  - {when: surface > 26, set: {on: 0}}
  - {when: surface < 25, set: {on: 1}}
output: {x: [0, 0.03, 0.06], t: [1, 2, 3, 8]}
