# The boundary layer on a flat plate. f''(0) = 0.332057 gives the friction at the wall.
program: bvp
title: Blasius's boundary layer
domain: {eta: [0, 15]}
equations:
  - 2*f''' + f*f'' = 0
conditions:
  - f(0) = 0
  - f'(0) = 0
  - f'(15) = 1
output: {eta: {step: 1, to: 6}}
