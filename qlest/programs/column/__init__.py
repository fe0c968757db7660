"""The `column` program: batch and continuous distillation."""
