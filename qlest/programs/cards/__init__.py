"""The documents' card programs, with their original layouts."""
