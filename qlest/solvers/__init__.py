"""Solvers. They see models, arrays and callables, and neither read decks nor print."""
