# Table II of the 1976 wet-press report: the stress at which the wet mat of Table I would reach 90% of the
# density of its fibres. The report gives its order of magnitude, 1e9 dyn/cm2.
program: steady
title: Table II, the limiting pressure
equations: c0 + M*p^N = 0.9*rho
constants: {c0: 0.2231, M: 0.007291, N: 0.236, rho: 1.38}
guess: {p: 1e8}
