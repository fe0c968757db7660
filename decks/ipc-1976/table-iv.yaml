# The 1976 wet-press report, Table IV: a dry mat in motion, against its thickness at rest.
program: press
title: Table IV
calculation: static
sections:
  # The loads are the corrected ones printed in Table III. The basis weight is not printed: it is
  # inferred from Table IV itself, as the median of its calculated thickness times the density.
  - title: From the dry constants of Table I, with an inferred basis weight
    basis_weight: 0.19474
    compressibility: {c0: 0.1544, M: 0.02171, N: 0.1701}
    load:
      columns: [t, P, thickness]
      rows:
        - [0, null, 0.6826]
        - [5e-3, 0.06429e6, 0.6755]
        - [6e-3, 0.07133e6, 0.6735]
        - [7e-3, 0.08168e6, 0.6695]
        - [8e-3, 0.09835e6, 0.6643]
        - [9e-3, 0.1461e6, 0.6558]
        - [10e-3, 0.2056e6, 0.6469]
        - [11e-3, 0.3046e6, 0.6353]
        - [12e-3, 0.3919e6, 0.6199]
        - [13e-3, 0.4728e6, 0.6040]
        - [14e-3, 0.7208e6, 0.5846]
        - [15e-3, 1.096e6, 0.5649]
        - [16e-3, 1.274e6, 0.5532]
        - [17e-3, 1.436e6, 0.5408]
        - [18e-3, 1.537e6, 0.5356]
        - [19e-3, 1.602e6, 0.5322]
        - [20e-3, 1.603e6, 0.5305]
        - [21e-3, 1.621e6, 0.5282]
        - [22e-3, 1.755e6, 0.5265]
        - [23e-3, 1.991e6, 0.5204]

  # The report worked out the last columns from its own rounded thicknesses.
  - title: With the printed static thickness imposed
    load:
      columns: [t, thickness, static_thickness]
      rows:
        - [0, 0.6826, null]
        - [5e-3, 0.6755, 0.6554]
        - [6e-3, 0.6735, 0.6498]
        - [7e-3, 0.6695, 0.6429]
        - [8e-3, 0.6643, 0.6326]
        - [9e-3, 0.6558, 0.6114]
        - [10e-3, 0.6469, 0.5931]
        - [11e-3, 0.6353, 0.5722]
        - [12e-3, 0.6199, 0.5588]
        - [13e-3, 0.6040, 0.5489]
        - [14e-3, 0.5846, 0.5259]
        - [15e-3, 0.5649, 0.5050]
        - [16e-3, 0.5532, 0.4973]
        - [17e-3, 0.5408, 0.4912]
        - [18e-3, 0.5356, 0.4877]
        - [19e-3, 0.5322, 0.4856]
        - [20e-3, 0.5305, 0.4853]
        - [21e-3, 0.5282, 0.4828]
        - [22e-3, 0.5265, 0.4804]
        - [23e-3, 0.5204, 0.4746]
