# The course notes' tubular reactor, from a start of zero as there. They write the outlet condition as a
# second difference of zero, which would give c(1) = 0.35642; their numbers follow from c'(1) = 0.
program: bvp
title: A tubular reactor with axial dispersion
domain: {z: [0, 1]}
equations:
  - c''/Pe - c' = Da*c^2
conditions:
  - c'(0) = Pe*(c(0) - 1)
  - c'(1) = 0
constants: {Pe: 6, Da: 2}
guess: {c: 0}
method: finite-difference
steps: 6
output: {z: {count: 7}}
trace: true
