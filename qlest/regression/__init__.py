"""Golden files and their comparison with reports."""
