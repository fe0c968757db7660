# The course notes' coupled pair. They give no constants and no answer: these were chosen.
# `invariant` is zero for the equations, and on any mesh.
program: bvp
title: Reaction and diffusion with heat
domain: {x: [0, 1]}
equations:
  - c'' = Psi^2*c*exp(-alpha/T)
  - T'' = gamma*c*exp(-alpha/T)
  - invariant = T - 1 - gamma*(c - x)/Psi^2
conditions:
  - c(0) = 0
  - c(1) = 1
  - T(0) = 1
  - T(1) = 1
constants: {Psi: 2, alpha: 1, gamma: -2}
method: finite-difference
steps: 4
output: {x: {count: 5}}
