# Kjær 1965, test program d-219: the converter of d-218 by RUKU4, in which z alone sets the step.
program: ivp
title: Program d-219. Test of RUKU4.
domain: {x: [0, 3]}
equations:
  - z' = 1e12*exp(-20135/(tcat + 273))*(1.5 - z - 0.0025*tcat)
  - tcat' = 900*z' - 0.24*(tcat - ttub) - 0.01*(tcat - tann)
  - ttub' = -0.24*(tcat - ttub)
  - tann' = 0.01*(tcat - tann)
conditions:
  - z(0) = 0.03
  - tcat(0) = 400
  - ttub(0) = 400
  - tann(0) = 20
output: {x: [3]}
method: merson
merson: {control: z, tolerances: 1e-5}
