"""Small numerical kernels with several callers."""
