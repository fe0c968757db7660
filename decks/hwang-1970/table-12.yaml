# Hwang 1970, Tables 12A to 12C: five unknowns, from data without noise.
# The thesis gives A and R no start, since they enter linearly.
# The first iteration is singular, so the path differs from the printed one; the limit is the same.
program: stream-fit
title: Tables 12A to 12C
initial: {B: 7, D: 5.7}
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.01
points: 101
sections:
  - title: Table 12A
    parameters: {K1: 1, K2: 1, K3: 1, A: 0, R: 0}
    guess: {B: 7, D: 5.7}
  - title: Table 12B
    parameters: {K1: 0.1, K2: 0.1, K3: 0.1, A: 0, R: 0}
    guess: {B: 5, D: 5}
  - title: Table 12C
    parameters: {K1: 0.1, K2: 0.1, K3: 0.1, A: 0, R: 0}
    guess: {B: 3, D: 3}
