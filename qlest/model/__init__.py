"""Equations and conditions to systems that the numerics can solve."""
