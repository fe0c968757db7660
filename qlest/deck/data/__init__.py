"""Data files as people save them: from bytes, through rows of text, to columns of numbers."""
