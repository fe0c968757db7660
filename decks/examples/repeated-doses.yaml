# A tablet every twelve hours, with first-order absorption and saturable elimination.
# The constants are made up.
program: ivp
title: Repeated doses
domain: {t: [0, 48]}
equations:
  - gut' = -ka*gut
  - body' = ka*gut - Vmax*C/(Km + C)
  - C = body/V
conditions:
  - gut(0) = 0
  - body(0) = 0
constants: {ka: 1.2, Vmax: 20, Km: 4, V: 30}
events:
  - {at: [0, 12, 24, 36], set: {gut: gut + 100}}
output: {t: {step: 4}}
