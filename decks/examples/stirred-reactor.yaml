# An exothermic stirred tank, with the constants of Henson and Seborg (1997), Nonlinear Process Control.
# It has three steady states. The conditions lead to one of them; a `guess` would pick another.
program: steady
title: Steady states of a cooled reactor
equations:
  - k = k0*exp(-E/T)
  - C' = q/V*(Cf - C) - k*C
  - T' = q/V*(Tf - T) + heat/(rho*cp)*k*C + UA/(V*rho*cp)*(Tc - T)
conditions:
  - C(0) = 0
  - T(0) = 300
constants: {k0: 7.2e10, E: 8750, q: 100, V: 100, Cf: 1, Tf: 350, heat: 5e4, rho: 1000, cp: 0.239, UA: 5e4, Tc: 300}
