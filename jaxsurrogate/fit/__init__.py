"""One marker in one trial: the call, its result, and the ways to show it."""
