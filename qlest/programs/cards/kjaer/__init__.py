"""Kjær 1965: DE-1 and DE-2."""
