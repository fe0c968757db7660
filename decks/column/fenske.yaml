# Total reflux with ideal trays. By Fenske's equation the drum's light/heavy ratio is the still's times
# 2.5^6 = 244.140625: five trays and the still separate, and the total condenser does not.
# The course notes print no distillation results, so the inputs here are chosen.
program: column
title: Total reflux, and Fenske's equation
components:
  light: {volatility: 2.5}
  heavy: {volatility: 1}
trays: 5
holdup: {still: 100, tray: 1, drum: 10}
charge: [0.5, 0.5]
boilup: 10
phases:
  - {name: start-up, reflux: total, until: steady}
sections:
  - title: Ideal trays
  - title: A Murphree efficiency of 0.7
    efficiency: 0.7
