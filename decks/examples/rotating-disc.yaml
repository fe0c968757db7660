# The flow above a rotating disc (von Kármán 1921), on a half line. F, G and H are the radial, swirling and
# axial speeds. F'(0) = 0.510233 and G'(0) = -0.615922 give the drag, and far away H = -0.884474.
program: bvp
title: The flow above a rotating disc
domain: {z: [0, inf]}
equations:
  - F'' = F^2 - G^2 + H*F'
  - G'' = 2*F*G + H*G'
  - H' = -2*F
conditions:
  - F(0) = 0
  - G(0) = 1
  - H(0) = 0
  - F(inf) = 0
  - G(inf) = 0
output: {z: [0, 0.5, 1, 2, 4, 8]}
