"""qlest beside COPASI and AMICI on PEtab problems. `python -m leaders` in benchmarks/ runs it.

Each tool is a module with `SETTINGS`, and `prepare(problem, setting)`, which gives a `Fit`.
"""
