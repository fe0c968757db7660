"""`fit`: estimate a model's parameters from data."""
