"""Whether a fit's numbers can be trusted."""
