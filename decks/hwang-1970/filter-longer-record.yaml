# Not in Hwang 1970: the three-parameter case that failed there, cured by better synthetic data.
program: stream-filter
title: Three parameters from a longer record
constants: {K1: 0.31, K2: 1.02, K3: 0.03, A: 0.85, R: 0.15}
step: 0.02
initial: {B: 7, D: 5.7}
noise: {sigma: {B: 0.35, D: 0.25}}
q_diagonal: 50
parameters: {K1: 0.1, K2: 0.5, K3: 0.01}
sections:
  - title: The whole oxygen sag curve, to t = 5
    initial: {B: 30, D: 1}
    points: 251
  - title: The original curve, to t = 10
    initial: {B: 7, D: 5.7}
    points: 501
