"""A fitted g that outlives its trial. It needs neither JAX nor the estimator."""
