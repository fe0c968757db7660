# A batch of three components through every kind of production phase. The mixture is made up.
program: column
title: Two products and a slop cut
components:
  light: {volatility: 6}
  middle: {volatility: 2.5}
  heavy: {volatility: 1}
units: {amount: kmol, time: h}
trays: 10
holdup: {still: 100, tray: 0.2, drum: 2}
charge: {light: 0.3, middle: 0.4, heavy: 0.3}
boilup: 50
phases:
  - {name: start-up, reflux: total, until: {steady: 0.01}}
  - {name: light product, purity: {light: 0.98}, until: {reflux_ratio: 20}}
  - {name: slop, distillate: 5, until: {distillate_rises_to: {middle: 0.9}}}
  - {name: middle product, reflux_ratio: 6, until: {distillate_falls_to: {middle: 0.9}}}
