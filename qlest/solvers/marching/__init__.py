"""Marching in time: integrators behind one protocol, and the one driver for output, events and limits."""
