# Kjær 1965, test program d-208: how many levels SIMPS2 needs when the integrand has a steep end.
# `levels` is the book's max1. Its max2 is the level needed, or max1 + 1 where the levels ran out.
program: integral
title: Program d-208. Test of SIMPS2.
domain: {x: [limit, 1]}
integrand: sqrt(x)
method: romberg
exact: 2/3*(1 - limit^1.5)
sections:
  - {constants: {limit: 0.5}, tolerance: 1e-5, levels: 4}
  - {levels: 5}
  - {constants: {limit: 0.5}, tolerance: 1e-7, levels: 4}
  - {levels: 5}
  - {levels: 6}
  - {constants: {limit: 0}, tolerance: 1e-5, levels: 4, expect: failure}
  - {levels: 5, expect: failure}
  - {levels: 6, expect: failure}
  - {levels: 7, expect: failure}
  - {levels: 8, expect: failure}
  - {levels: 9, expect: failure}
  - {levels: 10}
  - {constants: {limit: 0}, tolerance: 1e-7, levels: 4, expect: failure}
  - {levels: 5, expect: failure}
  - {levels: 6, expect: failure}
  - {levels: 7, expect: failure}
  - {levels: 8, expect: failure}
  - {levels: 9, expect: failure}
  - {levels: 10, expect: failure}
