program: ivp
domain: {t: [0, 2]}
equations: y' = K*y^2
conditions: y(0) = 1
constants: {K: 1}
expect: failure
