"""From files and frames to a validated trial. No JAX."""
