"""Forward models: a model's values at the readings, and their Jacobian by the parameters."""
