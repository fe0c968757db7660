"""Models prepared for the textbook methods that a deck can name."""
