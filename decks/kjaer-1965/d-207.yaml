# Kjær 1965, test program d-207: an integral by SIMPS2, beside its analytic value.
program: integral
title: Program d-207. Test of SIMPS2.
domain: {x: [5, 6]}
integrand: 1 + 27*x + 39*sin(x)
method: romberg
tolerance: 1e-5
levels: 8
exact: 1 + 13.5*(6^2 - 5^2) - 39*(cos(6) - cos(5))
