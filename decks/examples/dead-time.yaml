# A PI controller acts on a plant that answers only after a dead time. The loop is at its steady state until
# the set point steps up at t = 5. The constants are made up.
program: ivp
title: PI control with dead time
domain: {t: [0, 50]}
equations:
  - error = if(t < 5, 1, 2) - y
  - sum' = error
  - u = Kc*(error + sum/Ti)
  - tau*y' = Kp*u(t - theta) - y
conditions: steady
constants: {Kc: 1.2, Ti: 5, Kp: 2, tau: 5, theta: 2}
output: {t: {step: 2.5}}
