"""Delimited text, from its bytes to its fields."""
