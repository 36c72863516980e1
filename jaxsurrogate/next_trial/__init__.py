"""The next trial: its size, the saved g that it tests, and what it predicts."""
