"""Compiling, the disk cache, and batching over devices."""
