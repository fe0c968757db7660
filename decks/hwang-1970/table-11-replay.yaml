# Hwang 1970, Tables 11A to 11F: three unknowns, from the whole oxygen sag curve (Tables 9 and 10).
# The printed first iteration is the round-off of a singular system. It is imposed here,
# so that the later rows can be compared.
program: stream-fit
title: Tables 11A to 11F, replayed
initial: {B: 30, D: 1}
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.05
noise: {sigma: {B: 0.5, D: 0.1}, kind: relative}
points: 101
sections:
  - title: Table 11A
    parameters: {K1: 0.1, K2: 0.1, K3: 0.1}
    guess: {B: 30, D: 1}
    iterations: 8
    impose: [[1.0625, 2.3125, -0.0625]]
  - title: Table 11B
    parameters: {K1: 0.5, K2: 0.5, K3: 0.5}
    guess: {B: 30, D: 1}
    iterations: 7
    impose: [[0.4625, 0.3750, 0.4375]]
  - title: Table 11C
    parameters: {K1: 1, K2: 1, K3: 1}
    guess: {B: 30, D: 1}
    iterations: 7
    impose: [[0.4000, 2.2500, 0.3125]]
  - title: Table 11D
    parameters: {K1: 0.1, K2: 0.1, K3: 0.1}
    guess: {B: 5, D: 5}
    iterations: 7
    impose: [[3.5875, 4.0000, -2.9063]]
  - title: Table 11E
    parameters: {K1: 0.5, K2: 0.5, K3: 0.5}
    guess: {B: 5, D: 5}
    iterations: 9
    impose:
      - [-4.9125, -4.0625, 3.9063]
      - [0.0750, 1.0625, -0.1563]
      - [0.0817, 1.0625, -0.1306]
  - title: Table 11F
    parameters: {K1: 1, K2: 1, K3: 1}
    guess: {B: 5, D: 5}
    iterations: 10
    impose:
      - [28.0250, 30.0000, -30.6875]
      - [1.1492, 22.7500, -0.5664]
