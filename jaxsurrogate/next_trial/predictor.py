"""What a transformation keeps of its own trial, to predict a new trial's effect on the outcome."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsurrogate.support.arrays import Floats

if TYPE_CHECKING:
    from jaxsurrogate.inference.random_effects.bivariate import BivariateRandomEffects

# The places of Δ and of the effect on m_1(S) among the estimates. m_1's nodes follow them.
DELTA, PREDICTIVE, FIRST_NODE = 0, 1, 2
# A factor leaves at most this share of each variance to the diagonal, unless it has the most rows.
_UNEXPLAINED, _MOST_ROWS, _DECIMALS = 1e-4, 200, 4


class LowRankCovariance(NamedTuple):
    """Standard errors, and correlations FᵀF with whatever more makes their diagonal 1."""

    se: Floats
    factor: Floats

    @classmethod
    def of(cls, covariance: Floats) -> "LowRankCovariance":
        """By Cholesky's factorisation with pivoting, which starts from the two effects."""
        se = np.sqrt(np.maximum(np.diag(covariance), 0))
        unit = np.where(se > 0, se, np.inf)
        rest, rows = covariance / np.outer(unit, unit), []
        for step in range(_MOST_ROWS):
            pivot = step if step < FIRST_NODE else np.argmax(np.diag(rest))
            if rest[pivot, pivot] > _UNEXPLAINED:
                rows.append(rest[pivot] / np.sqrt(rest[pivot, pivot]))
                rest = rest - np.outer(rows[-1], rows[-1])
            elif step >= FIRST_NODE:
                break
        return cls(se, np.reshape(rows, (-1, len(se))).round(_DECIMALS) + 0.0)

    def influence(self, gradient: Floats) -> Floats:
        """Independent parts of the error of `gradient` times the estimates."""
        scaled, rest = gradient * self.se, np.maximum(1 - np.sum(self.factor**2, 0), 0)
        return np.concatenate([self.factor @ scaled, np.sqrt(rest) * scaled])


@dataclass(frozen=True, eq=False)
class Predictor:
    """Summaries of the earlier trial, or trials, in the outcome's units. None is a patient's row.

    Attributes:
        delta: Δ, the effect on the outcome.
        delta_predictive: The effect on m_1(S).
        treated_mean: m_1 at each knot, at each level, and for early failures.
        covariance: Of all those in turn, and then of a score's parameters.
        df: Its degrees of freedom; infinite unless it comes from clusters or several trials.
        centres: The markers' means, about which a score's coefficients turn it.
        pullback: For a score of the user's own, from markers and a weight for each patient to the
            derivative of the weighted sum of their scores in its parameters.
        trials: From a meta-analysis, each trial's two effects and their covariance. If some share
            controls, also each one's group and the part of its covariance that is shared.
    """

    delta: float
    delta_predictive: float
    treated_mean: Floats
    covariance: LowRankCovariance
    df: float
    centres: Floats | None = None
    pullback: Callable[[Floats, Floats], Floats] | None = None
    trials: dict[str, list[list[float]]] | None = None

    @cached_property
    def across_trials(self) -> "BivariateRandomEffects | None":
        """The posterior of the meta-analysis, if there was one."""
        from jaxsurrogate.inference.random_effects.bivariate import BivariateRandomEffects

        return None if self.trials is None else BivariateRandomEffects.from_dict(self.trials)


class LazyPredictor:
    """A predictor that is computed when it is first needed, and then lets go of its trial."""

    def __init__(self, source: Predictor | Callable[[], Predictor]) -> None:
        self._source = source

    def get(self) -> Predictor:
        """The predictor."""
        if not isinstance(self._source, Predictor):
            self._source = self._source()
        return self._source

    def __getstate__(self) -> dict[str, Predictor]:
        # No patient's data may reach a pickle.
        return {"_source": self.get()}
