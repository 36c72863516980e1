"""One marker beside other estimators, and beside other markers."""
