"""The 1976 wet-press report."""
