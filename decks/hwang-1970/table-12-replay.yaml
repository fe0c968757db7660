# Hwang 1970, Tables 12A to 12C: five unknowns, from data without noise.
# The thesis gives A and R no start, since they enter linearly.
# The printed first iteration is the round-off of a singular system. It is imposed here,
# so that the later rows can be compared.
program: stream-fit
title: Tables 12A to 12C, replayed
initial: {B: 7, D: 5.7}
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.01
points: 101
sections:
  - title: Table 12A
    parameters: {K1: 1, K2: 1, K3: 1, A: 0, R: 0}
    guess: {B: 7, D: 5.7}
    iterations: 6
    impose: [[-1.2766, -0.7500, 0.9961, 0.0625, -0.1750]]
  - title: Table 12B
    parameters: {K1: 0.1, K2: 0.1, K3: 0.1, A: 0, R: 0}
    guess: {B: 5, D: 5}
    iterations: 6
    impose: [[3.7033, 3.9375, -3.6357, 1.9375, -1.1125]]
  - title: Table 12C
    parameters: {K1: 0.1, K2: 0.1, K3: 0.1, A: 0, R: 0}
    guess: {B: 3, D: 3}
    iterations: 7
    impose: [[26.5531, 11.8750, 8.2891, 56.8750, 9.8030]]
