# Skogestad's column A. His 41 stages count the reboiler as 1 and the condenser as 41, so there are 39 trays,
# and his feed stage 21 is stage 20 here. He gives purities of 0.99 and 0.01, and a slowest time constant
# of 194 min. The inputs are those of public copies of his model files; the steps are chosen.
program: column
title: Skogestad's column A
components:
  light: {volatility: 1.5}
  heavy: {volatility: 1}
units: {amount: kmol, time: min}
trays: 39
holdup: {still: 0.5, tray: 0.5, drum: 0.5}
weir: {time_constant: 0.063}
level_control: {drum: 10, still: 10}
feed: {stage: 20, rate: 1, composition: [0.5, 0.5], quality: 1}
reflux: 2.70629
boilup: 3.20629
phases:
  - {name: 1% more feed, feed: {rate: 1.01}, until: {time: 500}}
  - {name: more boil-up to match, boilup: 3.21129, until: {time: 500}}
