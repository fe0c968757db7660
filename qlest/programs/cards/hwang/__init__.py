"""Hwang 1970: the stream programs."""
