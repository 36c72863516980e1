"""Several markers, horizons, landmarks and subgroups of one trial, side by side."""
