"""Kallianpur 1978: the tubular reactor and drying concrete."""
