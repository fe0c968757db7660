"""Quasilinearization by collocation: Newton's method on a whole trajectory at once."""
