"""Blocks to text or HTML, and what the plots share. It knows no result."""
