# Hwang 1970, Tables 7A to 7C: three unknowns, from data without noise.
# The first iteration is singular, so the path differs from the printed one; the limit is the same.
program: stream-fit
title: Tables 7A to 7C
initial: {B: 7, D: 5.7}
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.01
points: 101
sections:
  - title: Table 7A
    parameters: {K1: 0.5, K2: 0.5, K3: 0.5}
    guess: {B: 7, D: 5.7}
  - title: Table 7B
    parameters: {K1: 0.1, K2: 0.1, K3: 0.1}
    guess: {B: 6.1, D: 3.1}
  - title: Table 7C
    parameters: {K1: 0.08, K2: 0.08, K3: 0.35}
    guess: {B: 5, D: 5}
