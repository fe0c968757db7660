# Hwang 1970, Table 13 and Figure 9: the noisy record, and K1 filtered from it.
program: stream-filter
title: Table 13, and one parameter
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.02
initial: {B: 7, D: 5.7}
noise: {sigma: {B: 0.35, D: 0.25}}
points: 101
q_diagonal: [1, 1, 5]
parameters: {K1: 0}
