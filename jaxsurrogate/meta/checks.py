"""When a meta-analysis cannot say what it seems to."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from scipy.special import chdtrc

from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.inference.random_effects.posterior import LEAST_VARIANCE, total_spread
from jaxsurrogate.meta.effects import TrialEffects
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import listing

# With fewer trials than the first, the correlation is never taken as identified. With fewer than
# the second, it is not if its interval covers more than half of the possible values.
_TOO_FEW, _FEW = 6, 10
_HOMOGENEITY_LEVEL = 0.05
_OF_CORRELATION = "few_trials", "homogeneous_effects", "threshold_extrapolated"
LEAST_TRIALS, _MOST_REASONS = 3, 4


def require_enough(count: int, notices: Iterable[Notice]) -> None:
    """Refuse too few trials, with the warnings that may say why."""
    if count < LEAST_TRIALS:
        cause = f"A meta-analysis needs {LEAST_TRIALS} trials or more, not {count}."
        raise InputError(" ".join([cause, *(notice.message for notice in notices)]))


def left_out(reasons: Mapping[str, str]) -> Iterator[Notice]:
    """Name the trials that are left out, together if their reason is the same."""
    groups: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        groups.setdefault(reason, []).append(name)
    parts = [f"{listing(names)}: {reason}" for reason, names in groups.items()][:_MOST_REASONS]
    if rest := [name for names in list(groups.values())[_MOST_REASONS:] for name in names]:
        parts.append(f"For {listing(rest)}, see the result's left_out.")
    if reasons:
        count = "1 trial is" if len(reasons) == 1 else f"{len(reasons):,} trials are"
        yield Notice("trials_left_out", " ".join([f"{count} left out.", *parts]))


def _precisions(effects: TrialEffects) -> Floats:
    variances = np.diagonal(effects.covariances(0), axis1=1, axis2=2)
    return 1 / np.maximum(
        variances, (LEAST_VARIANCE * total_spread(effects.values, variances)) ** 2
    )


def pooled_effects(effects: TrialEffects) -> Floats:
    """The inverse-variance weighted means of the effects on the marker and on the outcome."""
    return np.average(effects.values, axis=0, weights=_precisions(effects))


def benefit(effects: TrialEffects, given: str | None) -> str:
    """Which effects on the outcome are good: as given or implied, or like the pooled effect."""
    return (
        given
        or effects.implied_benefit
        or ("lower" if pooled_effects(effects)[1] < 0 else "higher")
    )


def homogeneity_p_values(effects: TrialEffects) -> Floats:
    """Cochran's Q tests that all trials have one true effect on the marker, and on the outcome."""
    q = np.sum(_precisions(effects) * (effects.values - pooled_effects(effects)) ** 2, axis=0)
    return chdtrc(len(effects.names) - 1, q)


def identification(effects: TrialEffects, correlation: Estimate) -> Iterator[Notice]:
    """Each reason why these trials do not identify the trial-level correlation."""
    count, (lower, upper) = len(effects.names), correlation.ci
    if count < _TOO_FEW or (count < _FEW and upper - lower > 1):
        yield Notice(
            "few_trials",
            f"With {count} trials the correlation is not identified, and its estimate, R² and the "
            "slope owe much to the prior. Go by the prediction intervals.",
        )
    tests = zip(("the marker", "the outcome"), homogeneity_p_values(effects), strict=True)
    if alike := [f"on {name} (p = {p:.2f})" for name, p in tests if p > _HOMOGENEITY_LEVEL]:
        yield Notice(
            "homogeneous_effects",
            f"By Cochran's Q, the trials' effects {' and '.join(alike)} differ no more than chance "
            "would make them, so the correlation is not identified. That takes larger trials, or "
            "treatments whose effects differ more.",
        )


def beyond_correlation(notices: Iterable[Notice]) -> list[Notice]:
    """The warnings that bear on more than the correlation and the threshold."""
    return [each for each in notices if each.code not in _OF_CORRELATION]


def unknown_correlation(effects: TrialEffects) -> Iterator[Notice]:
    """That the results cover a range of correlations of the errors."""
    if effects.unknown:
        low, high = effects.unknown_range
        count = len(effects.names)
        which = f" in {effects.unknown} of {count} trials" if effects.unknown < count else ""
        yield Notice(
            "unknown_error_correlation",
            f"The correlation of a trial's two estimation errors is unknown{which}. Each interval "
            f"spans those found as it goes from {low:g} to {high:g}, and each estimate is the "
            "middle of its range.",
        )


def extrapolation(effects: TrialEffects, threshold: float | None) -> Iterator[Notice]:
    """That the threshold lies beyond every trial."""
    seen = effects.values[:, 0]
    if threshold is not None and not seen.min() <= threshold <= seen.max():
        yield Notice(
            "threshold_extrapolated",
            "The surrogate threshold effect lies outside the trials' effects on the marker "
            f"({seen.min():.3g} to {seen.max():.3g}), so it rests on extending a straight line.",
        )
