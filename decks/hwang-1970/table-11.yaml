# Hwang 1970, Tables 11A to 11F: three unknowns, from the whole oxygen sag curve (Tables 9 and 10).
# The first iteration is singular, so the path differs from the printed one; the limit is the same.
program: stream-fit
title: Tables 11A to 11F
initial: {B: 30, D: 1}
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.05
noise: {sigma: {B: 0.5, D: 0.1}, kind: relative}
points: 101
sections:
  - title: Table 11A
    parameters: {K1: 0.1, K2: 0.1, K3: 0.1}
    guess: {B: 30, D: 1}
  - title: Table 11B
    parameters: {K1: 0.5, K2: 0.5, K3: 0.5}
    guess: {B: 30, D: 1}
  - title: Table 11C
    parameters: {K1: 1, K2: 1, K3: 1}
    guess: {B: 30, D: 1}
  - title: Table 11D
    parameters: {K1: 0.1, K2: 0.1, K3: 0.1}
    guess: {B: 5, D: 5}
  - title: Table 11E
    parameters: {K1: 0.5, K2: 0.5, K3: 0.5}
    guess: {B: 5, D: 5}
  - title: Table 11F
    parameters: {K1: 1, K2: 1, K3: 1}
    guess: {B: 5, D: 5}
