"""Studies of many decks, or of one deck over many values."""
