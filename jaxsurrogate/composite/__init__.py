"""Several markers: what their score is made of, and what each adds to it."""
