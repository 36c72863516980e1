"""The NumPy work that lays a trial out for the pure functions. It runs once for each trial."""
