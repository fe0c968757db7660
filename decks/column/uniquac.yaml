# The constants of UNIQUAC are rounded from the tests of Caleb Bell's `thermo`. Antoine: Poling, Prausnitz
# and O'Connell, as tabulated in his `chemicals`.
program: column
title: Ethanol and water by UNIQUAC
components:
  ethanol: {antoine: [10.33675, 1648.22, -42.232]}
  water: {antoine: [10.11564, 1687.537, -42.98]}
antoine: {form: log10(P) = A - B/(T + C), pressure: Pa, temperature: K}
liquid: {model: uniquac, r: [2.1055, 0.92], q: [1.972, 1.4], tau: [[1, 1.092], [0.3745, 1]]}
units: {pressure: kPa}
pressure: 101.325
bubble: [0.252, 0.748]
txy: 6
