"""Solvers. They see arrays and callables: no YAML and no printing."""
