"""Pure JAX: the estimator and its comparators. No pandas, no files, no printing."""
