"""`filter`: estimation reading by reading."""
