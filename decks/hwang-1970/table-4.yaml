# Hwang 1970, Tables 2 and 4: two unknowns, from data without noise.
program: stream-fit
title: Tables 2 and 4
initial: {B: 7, D: 5.7}
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.01
points: 101
iterations: 5
sections:
  - parameters: {K1: 0.1, K2: 0.1}
  - parameters: {K1: 0.5, K2: 0.5}
  - parameters: {K1: 1, K2: 1}
