"""Estimating parameters: models that supply one least-squares iteration, and what the result is worth."""
