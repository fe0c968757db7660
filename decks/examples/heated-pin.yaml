# A steel pin on a hot wall, with a tip of copper, cooled by air. The sizes and properties are chosen.
# What comes in through the base must leave through the surface, so the two totals agree.
program: elliptic
title: A pin of two metals
domain: {r: [0, R], z: [0, L]}
geometry: cylinder
equations:
  - div(k*T_r) + (k*T_z)_z = 0
  - k = if(z < L/2, 15, 400)
  - supplied = -2*pi*integral(15*T_z(r, 0))
  - lost = 2*pi*h*(R*integral(T(R, z) - air) + integral(T(r, L) - air))
conditions:
  - T(r, 0) = 100
  - -k*T_r(R, z) = h*(T - air)
  - -k*T_z(r, L) = h*(T - air)
constants: {R: 0.01, L: 0.04, h: 100, air: 20}
output: {r: [0, R], z: {step: 0.01}}
