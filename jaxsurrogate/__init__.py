"""Evaluate a surrogate marker."""
