# Acetic acid is titrated with a strong base. The balances are differential equations; the charge balance,
# which gives the pH at every moment, is an algebraic one.
program: ivp
title: Titration of a weak acid
domain: {t: [0, 80]}
equations:
  - V' = q
  - acid' = -q*acid/V
  - base' = q*(Cb - base)/V
  - H = 10^(-pH)
  - H + base = Kw/H + acid*Ka/(Ka + H)
conditions:
  - V(0) = 50
  - acid(0) = 0.1
  - base(0) = 0
constants: {q: 1, Cb: 0.1, Ka: 1.75e-5, Kw: 1e-14}
guess: {pH: 3}
events:
  - {when: pH > 7}
output: {t: [0, 10, 25, 40, 49, 50, 51, 60, 80]}
