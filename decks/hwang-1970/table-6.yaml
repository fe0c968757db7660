# Hwang 1970, Tables 5 and 6: two unknowns, from noisy data.
# The seeds and their precision are inferred: they are those that regenerate Table 5.
program: stream-fit
title: Tables 5 and 6
initial: {B: 7, D: 5.7}
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.01
noise: {sigma: {B: 0.35, D: 0.25}, seed_precision: single}
points: 101
iterations: 4
sections:
  - parameters: {K1: 0.1, K2: 0.1}
  - parameters: {K1: 0.5, K2: 0.5}
  - parameters: {K1: 1, K2: 1}
