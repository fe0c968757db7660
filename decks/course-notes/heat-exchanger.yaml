# The course notes' steam-heated pipe, in feet, seconds and degrees F. It is steady for an inlet at 75 when
# the inlet falls to 60. They print no solution, and give no rule for the outlet, which takes an upwind step.
program: pde
title: A heat exchanger after a step in its inlet
domain: {z: [0, 12], t: [0, 5]}
equations:
  - T_t + v*T_z = rate*(steam - T)
  - exact = steam - (steam - if(z <= v*t, 60, 75))*exp(-rate*z/v)
conditions:
  - T(z, 0) = steam - (steam - 75)*exp(-rate*z/v)
  - T(0, t) = 60
constants: {v: 3, steam: 250, U: 0.2, D: 0.5, rho: 62.4, Cp: 1, rate: 4*U/(D*rho*Cp)}
method: lax-friedrichs
steps: {z: 40, t: 50}
output: {z: {step: 3}, t: [0, 2, 5]}
