# A cable 120 m long between towers 100 m apart, one 20 m higher. Its length is an integral condition, which
# fixes the horizontal tension H in newtons. It weighs w newtons a metre.
program: bvp
title: A cable of given length
domain: {x: [0, 100]}
equations:
  - H*y'' = w*sqrt(1 + y'^2)
  - tension = H*sqrt(1 + y'^2)
conditions:
  - y(0) = 0
  - y(100) = 20
  - integral(sqrt(1 + y'^2)) = 120
constants: {w: 15}
parameters: {H: 1000}
output: {x: {step: 20}}
