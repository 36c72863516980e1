"""Simulation settings, their exact values, and Monte Carlo studies."""
