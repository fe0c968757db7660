"""PEtab version 1 (Schmiester et al. 2021)."""
