"""Equations and conditions, read into systems. Nothing here solves them."""
