"""Steady PDEs on a rectangle, by second-order differences."""
