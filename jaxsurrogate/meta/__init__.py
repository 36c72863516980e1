"""Evidence across trials, from patients' rows or from a table of effects."""
