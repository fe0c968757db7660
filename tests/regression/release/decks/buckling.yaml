# The length at which an upright rod buckles under its own weight: q*L^3/EI = 7.83735.
# `angle` is the tilt of the rod; the last condition only fixes the size of the mode.
program: bvp
title: A rod that buckles under its own weight
domain: {x: [0, 1]}
equations:
  - angle'' + load*(1 - x)*angle = 0
conditions:
  - angle(0) = 0
  - angle'(1) = 0
  - angle(1) = 1
parameters: {load: 5}
output: {x: {count: 6}}
