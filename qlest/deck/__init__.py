"""YAML and data tables to checked values that remember their line."""
