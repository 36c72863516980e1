"""From a size by the normal approximation to one for a trial with clusters or covariates.

Such a trial has few degrees of freedom, and pays for estimating its regression. Its size is the
least at which its t test has the power that the normal approximation promised.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.inference.cr2 import arm_regressions, degrees_of_freedom
from jaxsurrogate.inference.intervals import critical_value
from jaxsurrogate.weighting.model import leverage_correction

_FEWEST_DEGREES = 2


class PlannedTTest(NamedTuple):
    """What a next trial that is run like this one loses to its small size.

    Attributes:
        size: The mean patients in a cluster; 1 without clusters.
        whole: Whether whole clusters are randomised.
        df_per_unit: The degrees of freedom that each cluster or patient adds.
        df_used: Those that the arms' means and the covariates use up.
        terms: The number of covariate terms.
        alpha: The test's two-sided level.
        allocation: The treated share.
    """

    size: float
    whole: bool
    df_per_unit: float
    df_used: float
    terms: int
    alpha: float
    allocation: float

    @classmethod
    def of(cls, setup: Setup) -> "PlannedTTest | None":
        """None for a simple trial."""
        if not setup.weighting.has_design_effect:
            return None
        units, covariates, options = setup.units, setup.trial.covariates, setup.options
        terms = 0 if covariates is None else covariates.values.shape[1]
        rest = terms, options.alpha, options.allocation
        if setup.trial.clusters is None:
            return cls(1.0, False, 1.0, 2 + 2 * terms, *rest)
        # The next trial has these clusters, but is unweighted and loses nobody.
        trial, ones = setup.trial, np.ones(len(setup.trial))
        trial = replace(trial, case_weights=None)
        # Its degrees of freedom are the least: those of errors that a cluster's patients share.
        df = degrees_of_freedom(arm_regressions(trial, 0 * ones, ones), correlation=1.0)
        df_used = float(np.sum(1 - 1 / leverage_correction(trial, ones)))
        size, whole = len(setup.trial) / units.count, bool(setup.trial.unit_arms.max() < 2)
        return cls(size, whole, df / (units.count - df_used), df_used, *rest)

    def units(self, n: int) -> int:
        """The clusters that hold n patients."""
        return math.ceil((n - 0.5) / self.size)

    def power(self, effect_size: float, n: int) -> float:
        """That of the t test with n patients; 0 if it has too few degrees of freedom."""
        from scipy.special import nctdtr

        left = self.units(n) - self.df_used
        df, spare = self.df_per_unit * left, n - 2 * self.terms - 4
        if left < _FEWEST_DEGREES - 0.1 or spare <= 0:
            return 0.0
        # Chance imbalance in the covariates, of patients or of whole clusters, adds variance.
        of_clusters = max(self.df_used - 2, 0) / 2 if self.whole else 0
        inflation = 1 + max(self.terms / spare, of_clusters / max(left - 2, 1))
        shift = effect_size * math.sqrt(n / inflation)
        miss = float(nctdtr(df, shift, critical_value(1 - self.alpha, df)))
        return float(shift > 0) if math.isnan(miss) else 1 - miss

    def enough(self, n: int, power: float) -> int:
        """The size that has `power`, given the n that has it by the normal approximation."""
        shift = critical_value(1 - self.alpha) + critical_value(2 * power - 1)
        units = math.ceil(n / self.size - 1e-9)
        while shift > 0 and self.power(shift / math.sqrt(n), round(units * self.size)) < power:
            units += max(1, units // 1000)
        if self.whole:
            shares = self.allocation, 1 - self.allocation
            units = sum(max(math.ceil(units * share - 1e-9), 2) for share in shares)
        return round(units * self.size)
