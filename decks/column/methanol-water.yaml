# An activity model with a real vapour, weirs given by their dimensions, and a column that loses heat.
# The column, the losses and Wilson's constants are chosen. The pure components' constants are as tabulated
# in Caleb Bell's `chemicals`; methanol's Antoine equation is used beyond the range that is given there.
program: column
title: Methanol from water at 5 bar
components:
  methanol:
    antoine: [10.20277, 1580.08, -33.65]
    critical: {temperature: 513.38, pressure: 82.16, acentric: 0.5625}
    cp: [4.714, -6.986e-3, 4.211e-5, -4.443e-8, 1.535e-11]
    molar_volume: 40.75
  water:
    antoine: [10.11564, 1687.537, -42.98]
    critical: {temperature: 647.096, pressure: 220.64, acentric: 0.3443}
    cp: [4.395, -4.186e-3, 1.405e-5, -1.564e-8, 6.32e-12]
    molar_volume: 18.07
antoine: {form: log10(P) = A - B/(T + C), pressure: Pa, temperature: K}
liquid: {model: wilson, lambda: [[1, 0.55], [0.89, 1]]}
vapour: {model: soave-redlich-kwong}
units: {pressure: bar, time: min, amount: kmol, energy: MJ, cp: R, length: m}
pressure: 5
trays: 10
efficiency: 0.7
weir: {diameter: 0.8, length: 0.6, height: 0.04}
heat_loss: {still: 1, tray: 0.2}
feed: {stage: 3, rate: 2, composition: [0.4, 0.6]}
reflux_ratio: 2
duty: 82
holdup: {still: 25, drum: 12}
