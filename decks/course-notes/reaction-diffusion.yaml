# The course notes' front, on their grid. They print no solution. The step at the start opposes both end
# values, as they write it. Their method of lines with Euler's steps is FTCS.
program: pde
title: A reaction-diffusion front
domain: {z: [0, 10], t: [0, 10]}
equations: c_t = D*c_zz + c*(1 - c)*(c - alpha)
conditions:
  - c(z, 0) = if(z < 5, 0, 1)
  - c(0, t) = 1
  - c(10, t) = 0
constants: {D: 1, alpha: 0.5}
output: {t: [5, 8, 10]}
sections:
  - {title: Euler's steps, method: ftcs, steps: {z: 10, t: 2000}}
  - {title: The same lines with controlled steps, method: method-of-lines, steps: {z: 10}}
