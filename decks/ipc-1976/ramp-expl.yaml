# Program EXPL of the 1976 wet-press report, card by card. The report prints no run of it, so these
# cards are chosen: the wet mat of Table I, under a load that rises for 10 ms.
program: press
title: A ramp load by the explicit method
method: explicit
intervals: 10
report_every: 250
steps: 1000
initial_stress: 1e4
lambda: 0.05
basis_weight: 0.2
compressibility: {c0: 0.2231, M: 0.007291, N: 0.236}
fiber_density: 1.38
resistance: davies
davies: {b: 57, coeff: 1.815e-5, param: 0.001246867}
ramp: {time: 0.01, load: 1e5}
