"""The warnings about one trial, whoever asks: a fit, a new trial, or each of several."""
