# One equation of state for both phases, at a pressure where the vapour is far from ideal and its holdup
# counts. The column is chosen. Critical points and heat capacities: as tabulated in Caleb Bell's `chemicals`.
program: column
title: Propane from butane at 17 bar
components:
  propane:
    critical: {temperature: 369.89, pressure: 42.512, acentric: 0.1521}
    cp: [3.847, 5.131e-3, 6.011e-5, -7.893e-8, 3.079e-11]
  butane:
    critical: {temperature: 425.125, pressure: 37.96, acentric: 0.201}
    cp: [5.547, 5.536e-3, 8.057e-5, -1.0571e-7, 4.134e-11]
liquid: {model: peng-robinson}
units: {pressure: bar, time: min, amount: kmol, energy: MJ, cp: R}
pressure: 17
pressure_drop: 0.007
trays: 14
feed: {stage: 7, rate: 2, composition: [0.4, 0.6]}
reflux: 3
boilup: 3.6
holdup: {still: 10, tray: 0.5, drum: 10}
sections:
  - title: With the vapour holdup neglected
  - title: With it, the same steady state is reached more slowly
    vapour_holdup: {still: 1, tray: 0.35}
