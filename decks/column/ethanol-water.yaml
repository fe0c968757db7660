# One mixture under each activity model, with constants that do not vary with temperature.
# Antoine: Poling, Prausnitz and O'Connell, as tabulated in Caleb Bell's `chemicals`. Wilson and NRTL: the
# tests of his `thermo`. Van Laar: emilioalvizo/termoquimica.jl. Margules borrows van Laar's pair, and so is
# no fit to this mixture.
program: column
title: Ethanol and water at one atmosphere
components:
  ethanol: {antoine: [10.33675, 1648.22, -42.232]}
  water: {antoine: [10.11564, 1687.537, -42.98]}
antoine: {form: log10(P) = A - B/(T + C), pressure: Pa, temperature: K}
units: {pressure: kPa}
pressure: 101.325
bubble: [0.252, 0.748]
txy: 6
sections:
  - title: Wilson
    liquid: {model: wilson, lambda: [[1, 0.154], [0.888, 1]]}
  - title: NRTL
    liquid: {model: nrtl, tau: [[0, -0.178], [1.963, 0]], alpha: 0.2974}
  - title: Van Laar
    liquid: {model: van-laar, A12: 1.6798, A21: 0.9227}
  - title: Margules
    liquid: {model: margules, A12: 1.6798, A21: 0.9227}
