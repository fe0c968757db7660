# A batch with the full energy balance. The column and its schedule are chosen. Antoine constants and heat
# capacities: Poling, Prausnitz and O'Connell, as tabulated in Caleb Bell's `chemicals`.
program: column
title: A batch of hexane and heptane
components:
  hexane:
    antoine: [9.00139, 1170.875, -48.833]
    cp: [8.831, -1.66e-4, 1.4302e-4, -1.8314e-7, 7.124e-11]
  heptane:
    antoine: [9.02023, 1263.909, -56.718]
    cp: [9.634, 4.156e-3, 1.5494e-4, -2.0066e-7, 7.77e-11]
antoine: {form: log10(P) = A - B/(T + C), pressure: Pa, temperature: K}
units: {pressure: kPa, time: min, amount: mol, energy: kJ, cp: R}
pressure: 101.325
pressure_drop: 0.5
trays: 5
efficiency: 0.7
holdup: {still: 100, tray: 1, drum: 10}
weir: {time_constant: 4/60, flow: 10}
charge: {hexane: 0.5, heptane: 0.5}
duty: 300
phases:
  - {name: start-up, reflux: total, until: {time: 60}}
  - {name: hexane, reflux_ratio: 3, until: {time: 15}}
