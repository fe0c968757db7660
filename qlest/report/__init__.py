"""Results, and their fixed-width, JSON, CSV and plot writers."""
