# Hwang 1970, Tables 7A to 7C: three unknowns, from data without noise.
# The printed first iteration is the round-off of a singular system. It is imposed here,
# so that the later rows can be compared.
program: stream-fit
title: Tables 7A to 7C, replayed
initial: {B: 7, D: 5.7}
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.01
points: 101
sections:
  - title: Table 7A
    parameters: {K1: 0.5, K2: 0.5, K3: 0.5}
    guess: {B: 7, D: 5.7}
    iterations: 5
    impose: [[-0.1016, 0.3125, 0.6367]]
  - title: Table 7B
    parameters: {K1: 0.1, K2: 0.1, K3: 0.1}
    guess: {B: 6.1, D: 3.1}
    iterations: 5
    impose: [[-1.8891, -3.0000, 2.2500]]
  - title: Table 7C
    parameters: {K1: 0.08, K2: 0.08, K3: 0.35}
    guess: {B: 5, D: 5}
    iterations: 5
    impose: [[4.2375, 4.7500, -3.9688]]
