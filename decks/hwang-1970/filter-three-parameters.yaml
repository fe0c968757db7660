# Hwang 1970, section 5.3.3: the case that failed. Table 13's short record fixes K1 + K3,
# but hardly either alone, so the estimates depend on their starts. See filter-longer-record.
program: stream-filter
title: Three parameters
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.02
initial: {B: 7, D: 5.7}
noise: {sigma: {B: 0.35, D: 0.25}}
points: 101
parameters: {K1: 0.1, K2: 0.5, K3: 0.01}
sections:
  - q_diagonal: 5
  - q_diagonal: 50
  - parameters: {K1: 0.5, K2: 0.8, K3: 0.05}
