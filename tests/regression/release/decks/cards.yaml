program: de1
zones: 1
initial: 1
tolerances: 1e-6
constants: {K: 1}
derivatives: -K*y1
