# Hwang 1970, section 3.5.2: Table 6's problem with a reading at every grid point.
# The seeds and their precision are inferred, as for Table 5.
program: stream-fit
title: Two unknowns from 101 noisy points
initial: {B: 7, D: 5.7}
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.01
noise: {sigma: {B: 0.35, D: 0.25}, seed_precision: single}
points: 101
every: 1
parameters: {K1: 0.1, K2: 0.1}
