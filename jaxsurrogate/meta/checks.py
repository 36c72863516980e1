"""When a meta-analysis cannot say what it seems to."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy.special import chdtrc

from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.inference.random_effects.bivariate import BivariateRandomEffects
from jaxsurrogate.inference.random_effects.posterior import LEAST_VARIANCE, total_spread
from jaxsurrogate.meta.effects import EarlySurvival, Scale, TrialEffects
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import listing, option

# With fewer trials than the first, the correlation is never taken as identified. With fewer than
# the second, it is not if its interval covers more than half of the possible values.
_TOO_FEW, _FEW = 6, 10
_HOMOGENEITY_LEVEL = 0.05
# Chances that a mean or a correlation has its sign: it is clear above the first, and gone below the
# second.
_CLEAR, _GONE = 0.975, 0.8
# A trial stands apart if a programme has one so far from the others with less than this chance.
_APART = 0.05
# Distances of an estimate from the middle of its interval, as shares of the interval's half-width.
# Exact and profile intervals reach the first. Beyond the second, a figure is wrong.
LOPSIDED, MISTYPED = 0.15, 0.5
NOT_REPORTED = "An effect, or its standard error or interval, is not reported."
_OF_CORRELATION = (
    "few_trials",
    "homogeneous_effects",
    "threshold_extrapolated",
    "influential_trial",
    "early_survival_only",
)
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
        message = " ".join([f"{count} left out.", *parts])
        yield Notice("trials_left_out", message, "note" if [*groups] == [NOT_REPORTED] else None)


def asymmetry(value: float, lower: float, upper: float, scale: Scale, rounding: float) -> float:
    """How far an estimate is from the middle of its limits, beyond what their rounding explains."""
    slack = 2 * rounding
    if scale.is_ratio:
        slack = rounding * (1 / value + (1 / lower + 1 / upper) / 2)
    value, lower, upper = map(scale.modelled, (value, lower, upper))
    return max(abs(value - (lower + upper) / 2) - slack, 0) / ((upper - lower) / 2)


def _variances(effects: TrialEffects) -> tuple[Floats, Floats]:
    """Each estimate's sampling variance, kept above 0, and each endpoint's total spread."""
    variances = np.diagonal(effects.covariances(0), axis1=1, axis2=2)
    spread = total_spread(effects.values, variances)
    return np.maximum(variances, (LEAST_VARIANCE * spread) ** 2), spread


def benefit(effects: TrialEffects, given: str | None) -> str:
    """Which effects on the outcome are good: as given or implied, or else those like the mean.

    A result states the last only if `mean_is_clear`.
    """
    if known := given or effects.implied_benefit:
        return known
    variances, spread = _variances(effects)
    weights = 1 / np.maximum(variances[:, 1], spread[1] ** 2)
    return "lower" if weights @ effects.values[:, 1] < 0 else "higher"


def mean_is_clear(models: Sequence[BivariateRandomEffects], direction: str) -> bool:
    """Whether the mean of the true effects on the outcome is clearly on that side of 0."""
    below = [model.outcome_mean.cdf(0) for model in models]
    return (min(below) if direction == "lower" else 1 - max(below)) > _CLEAR


def unclear_benefit(effects: TrialEffects, correlated: bool) -> Notice:
    """That nothing says which effects are good. It matters most where there may be a threshold."""
    return Notice(
        "benefit_unclear",
        "The direction of benefit is unclear, since the trials' mean effect on the outcome is not "
        f"clearly above or below {effects.outcome_scale.shown(0):g}. So there is no threshold and "
        f"no chance of benefit. Set {option('benefit')} to 'higher' or 'lower'.",
        None if correlated else "note",
    )


def homogeneity_p_values(effects: TrialEffects) -> Floats:
    """Cochran's Q tests that all trials have one true effect on the marker, and on the outcome."""
    variances, _ = _variances(effects)
    centred = effects.values - np.average(effects.values, 0, 1 / variances)
    # A column of ones and the effects, each made independent and of variance 1.
    whitened = np.stack([np.ones_like(centred), centred], 2) / np.sqrt(variances)[:, :, None]
    if shared := effects.shared_controls(0):
        shares = np.diagonal(shared.covariances, axis1=1, axis2=2) / variances
        for rows in effects.sharing:
            for endpoint, roots in enumerate(np.sqrt(shares[rows].clip(0, 0.999)).T):
                correlations = np.outer(roots, roots) + np.diag(1 - roots**2)
                factor = np.linalg.cholesky(correlations)
                whitened[rows, endpoint] = np.linalg.solve(factor, whitened[rows, endpoint])
    ones, values = whitened.transpose(2, 0, 1)
    residuals = values - ones * np.sum(ones * values, 0) / np.sum(ones**2, 0)
    return chdtrc(len(effects.names) - 1, np.sum(residuals**2, 0))


def few_trials(effects: TrialEffects, correlation: Estimate) -> Iterator[Notice]:
    """That these trials are too few to identify the trial-level correlation."""
    count, (lower, upper) = len(effects.names), correlation.ci
    if count < _TOO_FEW or (count < _FEW and upper - lower > 1):
        yield Notice(
            "few_trials",
            f"With {count} trials the correlation is not identified, and its estimate, R² and the "
            "slope owe much to the prior. Go by the prediction intervals.",
        )


def no_gain(early: EarlySurvival | None, correlation: Estimate) -> Iterator[Notice]:
    """That a correlation may be early survival's, since the marker is not shown to add to it."""
    if early is not None and min(np.sign(correlation.value) * np.array(early.added.ci)) <= 0:
        alone, added = (f"{x.value:z.2f} ({x.ci[0]:z.2f} to {x.ci[1]:z.2f})" for x in early)
        yield Notice(
            "early_survival_only",
            "The correlation may be owed to failures before the landmark, which count in both "
            f"effects whatever the marker is. Survival to the landmark alone gives {alone}, and "
            f"beyond it the marker's partial correlation is {added}. Do not credit the marker with "
            "the correlation. An earlier landmark leaves it more to add.",
        )


def homogeneity(effects: TrialEffects) -> Iterator[Notice]:
    """That the trials' effects hardly vary."""
    tests = zip(("the marker", "the outcome"), homogeneity_p_values(effects), strict=True)
    if alike := [f"on {name} (p = {p:.2f})" for name, p in tests if p > _HOMOGENEITY_LEVEL]:
        yield Notice(
            "homogeneous_effects",
            f"By Cochran's Q, the trials' effects {' and '.join(alike)} differ no more than chance "
            "would make them, so the correlation is poorly determined. Go by its interval. A "
            "narrower one takes larger trials, or treatments whose effects differ more.",
        )


def influential_trial(
    effects: TrialEffects, models: Sequence[BivariateRandomEffects], correlated: bool, level: float
) -> Iterator[Notice]:
    """That the verdict on the correlation changes without one trial.

    A finding that is only just made is lost without any good trial, and that is a note. It is a
    caution if the trial stands apart from the others, or if they hardly lean the same way.
    """
    weakest = min(models, key=lambda model: abs(model.probability_positive - 0.5))
    positive, enough = weakest.probability_positive > 0.5, (1 + level) / 2

    def support(probability_positive: float) -> float:
        """For the finding's sign or, without a finding, for either."""
        if correlated:
            return probability_positive if positive else 1 - probability_positive
        return max(probability_positive, 1 - probability_positive)

    omissions = list(weakest.omissions())
    farthest = min(omissions, key=lambda each: each.p_value)
    apart = [farthest] if farthest.p_value * len(omissions) < _APART else []
    needed = min(omissions, key=lambda each: support(each.positive))
    # The rough probability may be out by about as much as the tail itself.
    doubtful = (
        correlated
        and not (apart and needed is farthest)
        and support(needed.positive) < (1 + enough) / 2
    )
    for omission in [*apart, needed] if doubtful else apart:
        rest = weakest.without(omission.rows)
        left = support(rest.probability_positive)
        if (left > enough) == correlated:
            continue
        without, stands_apart = rest.correlation(level), bool(apart) and omission is farthest
        names = listing(effects.names[k] for k in omission.rows)
        decisive = stands_apart or left < _GONE
        finding, advice = "The finding is only just made", "Report that with it."
        if decisive:
            finding = (
                "The finding rests on one trial" if correlated else "One trial hides a correlation"
            )
            advice = "Check its figures, and report the analysis without it too."
        yield Notice(
            "influential_trial",
            f"{finding}: without {names} the correlation is {without.value:z.2f} "
            f"({without.ci[0]:z.2f} to {without.ci[1]:z.2f}). {advice}",
            None if decisive else "note",
        )
        return


def beyond_correlation(notices: Iterable[Notice]) -> list[Notice]:
    """The warnings that bear on more than the correlation and the threshold."""
    return [each for each in notices if each.code not in _OF_CORRELATION]


def unknown_correlation(effects: TrialEffects) -> Iterator[Notice]:
    """That the results cover a range of correlations of the errors."""
    if effects.unknown:
        low, _, middle, _, high = effects.assumed_correlations
        count = len(effects.names)
        which = f" in {effects.unknown} of {count} trials" if effects.unknown < count else ""
        yield Notice(
            "unknown_error_correlation",
            f"The correlation of a trial's two estimation errors is unknown{which}. Each interval "
            f"spans those found as it goes from {low:zg} to {high:zg}, and each estimate is that "
            f"at {middle:zg}. A threshold is the strictest of them. Give the correlation as "
            f"{option('correlation')} if you can.",
        )


def extrapolation(effects: TrialEffects, threshold: float | None) -> Iterator[Notice]:
    """That the threshold lies beyond every trial."""
    seen, shown = effects.values[:, 0], effects.marker_scale.shown
    if threshold is not None and not seen.min() <= threshold <= seen.max():
        yield Notice(
            "threshold_extrapolated",
            "The surrogate threshold effect lies outside the trials' effects on the marker "
            f"({shown(seen.min()):.3g} to {shown(seen.max()):.3g}), so it rests on extending a "
            "straight line.",
        )
