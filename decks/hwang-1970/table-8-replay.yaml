# Hwang 1970, Tables 8A to 8F: three unknowns, from noisy data.
# The text names Table 5 as the data. Inferred instead: Appendix 1's relative noise on Table 2.
# The printed first iteration is the round-off of a singular system. It is imposed here,
# so that the later rows can be compared.
program: stream-fit
title: Tables 8A to 8F, replayed
initial: {B: 7, D: 5.7}
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.01
noise: {sigma: {B: 0.5, D: 0.1}, kind: relative}
points: 101
sections:
  - title: Table 8A
    parameters: {K1: 0.1, K2: 0.1, K3: 0.1}
    guess: {B: 7, D: 5.7}
    iterations: 5
    impose: [[-0.3993, -0.0625, 0.7878]]
  - title: Table 8B
    parameters: {K1: 0.5, K2: 0.5, K3: 0.5}
    guess: {B: 7, D: 5.7}
    iterations: 6
    impose: [[2.8500, 4.0000, -2.3750]]
  - title: Table 8C
    parameters: {K1: 1, K2: 1, K3: 1}
    guess: {B: 7, D: 5.7}
    iterations: 6
    impose: [[-1.0093, -0.6875, 1.4141]]
  - title: Table 8D
    parameters: {K1: 0.1, K2: 0.1, K3: 0.1}
    guess: {B: 5, D: 5}
    iterations: 5
    impose: [[1.0000, 1.5625, -0.8438]]
  - title: Table 8E
    parameters: {K1: 0.5, K2: 0.5, K3: 0.5}
    guess: {B: 5, D: 5}
    iterations: 5
    impose: [[-0.0625, 0.6250, 0.2188]]
  - title: Table 8F
    parameters: {K1: 1, K2: 1, K3: 1}
    guess: {B: 5, D: 5}
    iterations: 6
    impose: [[2.2375, 3.1875, -2.2186]]
