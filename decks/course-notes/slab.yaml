# The course notes' slab, whose conductivity rises with temperature. They print no answer.
program: bvp
title: Conduction with a variable conductivity
domain: {xi: [0, 1]}
equations:
  - theta'' = -a*theta'^2/(1 + a*theta)
  - exact = (sqrt(1 + a*(2 + a)*xi) - 1)/a
conditions:
  - theta(0) = 0
  - theta(1) = 1
constants: {a: 1}
method: shooting
steps: 10
sections:
  - title: The secant method
    shooting: {integrator: euler, update: secant, start: {theta': [1, 1.2]}}
  - title: Newton's method
    shooting: {update: newton}
