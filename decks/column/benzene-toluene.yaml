# Antoine constants: Poling, Prausnitz and O'Connell, The Properties of Gases and Liquids, as tabulated
# in Caleb Bell's `chemicals`. The equimolar liquid boils at 365.196 K, with 0.713915 benzene in the vapour.
program: column
title: Benzene and toluene at one atmosphere
components:
  benzene: {antoine: [8.98523, 1184.24, -55.578]}
  toluene: {antoine: [9.05043, 1327.62, -55.525]}
antoine: {form: log10(P) = A - B/(T + C), pressure: Pa, temperature: K}
units: {pressure: atm}
pressure: 1
bubble: [0.5, 0.5]
dew: [0.5, 0.5]
txy: 5
