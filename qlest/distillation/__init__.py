"""The distillation model of the course notes: phase equilibrium, stage balances and their solution."""
