# Hwang 1970, section 5.3.2: K1 and K2 from Table 13's record. The figures are lost.
program: stream-filter
title: Two parameters
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.02
initial: {B: 7, D: 5.7}
noise: {sigma: {B: 0.35, D: 0.25}}
points: 101
parameters: {K1: 0.1, K2: 0.5}
sections:
  - title: Figures 15 and 16
    q_diagonal: [1, 1, 5, 5]
  - title: Figures 19 to 22, from a wrong state
    q_diagonal: 50
    guess: {B: 6, D: 7}
  - title: A diagonal of 100, which the thesis found very poor
    q_diagonal: 100
    expect: failure
  - title: The same in half steps
    substeps: 2
