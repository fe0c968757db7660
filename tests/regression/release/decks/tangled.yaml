# Only a + b is determined. The data are synthetic: exp(-0.6 t) + 0.01 cos 7t.
program: fit
domain: {t: [0, 4]}
equations: y' = -(a + b)*y
conditions: y(0) = 1
parameters: {a: 0.1, b: 1}
data:
  columns: [t, y]
  rows:
    - [0.0, 1.0100]
    - [0.5, 0.7315]
    - [1.0, 0.5564]
    - [1.5, 0.4018]
    - [2.0, 0.3026]
    - [2.5, 0.2253]
    - [3.0, 0.1598]
    - [3.5, 0.1305]
    - [4.0, 0.0811]
