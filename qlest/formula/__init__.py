"""Text or operation codes to expression trees, derivatives and fast callables."""
