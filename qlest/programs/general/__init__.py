"""Programs for the user's own equations."""
