"""The textbook methods that a deck can name."""
