"""Estimating parameters: models that feed one least-squares iteration, and what the result is worth."""
