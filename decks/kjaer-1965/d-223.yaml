# Kjær 1965, test program d-223: the problem of d-222 with RUKU3's guard.
program: ivp
title: Program d-223. Test of RUKU3.
domain: {x: [-0.9, -0.4]}
equations:
  - y' = x/(1 - sqrt(y))
conditions:
  - y(-0.9) = 0.9
method: merson
sections:
  - title: The program
    output: {x: [-0.4]}
    merson: {tolerances: 1e-6, outside: y < 0}
  # The book does not say how this table was computed.
  - title: The table in the text
    output: {x: {step: 0.1}}
    method: auto
    merson: null
