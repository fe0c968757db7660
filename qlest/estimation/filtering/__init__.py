"""Estimates that follow a record, each from the readings up to its own time."""
