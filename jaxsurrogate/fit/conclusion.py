"""A fit's answer: can the marker be used, and how many patients would a next trial need?"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxsurrogate.checks.prediction import Grade, grade_of, overstates
from jaxsurrogate.comparison.differences import differences
from jaxsurrogate.engine.results import Results
from jaxsurrogate.inference.intervals import Estimate, fieller
from jaxsurrogate.next_trial.candidates import early_outcome, raw_marker
from jaxsurrogate.next_trial.protocol import answer, tested
from jaxsurrogate.next_trial.sizing import Goal, Sizes
from jaxsurrogate.support.problems import Notice, one_for_each_cause, serious, unreliable
from jaxsurrogate.support.text import printable
from jaxsurrogate.support.warning_table import EXCESSIVE, SUBSTANTIAL

_BAR = f"the conventional bar of {SUBSTANTIAL:.0%}"
_READING: dict[Grade, str] = {
    "substantial": f"clearly above {_BAR}",
    "partial": f"clearly some, but not clearly above {_BAR}",
    "weak": f"clearly below {_BAR}",
    "inconclusive": f"which could be none, or above {_BAR}",
}


def _may_overstate(predictive: Estimate) -> bool:
    return predictive.value > EXCESSIVE or predictive.ci[1] > 2 * EXCESSIVE


def _reading(predictive: Estimate) -> str:
    grade = grade_of(predictive)
    if overstates(predictive):
        return "far more than there is" if grade == "weak" else "clearly more than there is"
    if grade == "substantial" and _may_overstate(predictive):
        return f"{_READING[grade]}, but perhaps far more than there is"
    return _READING[grade]


def _share_of_given_g(linear: Results) -> Estimate | None:
    """The share of Δ that a given g predicts, by the treated arm's line of the outcome on it.

    Unlike PTE it does not depend on the units of g. It is None if g was fitted, or if the share is
    unbounded. The slope's error takes the patients' weights as known.
    """
    trial, g = linear.about.trial, linear.setup.own_g
    weights = linear.setup.outcome_weights[: len(trial)] * trial.treated
    if g is None or not np.ptp(g[weights > 0]):
        return None
    known = (np.where(weights > 0, each, 0) for each in (g, trial.outcome))
    x, y = (each - np.average(each, weights=weights) for each in known)
    slope = weights @ (x * y) / (weights @ x**2)
    moves = weights * x * (y - slope * x) / (weights @ x**2)
    if trial.cluster is not None:
        moves = np.bincount(trial.cluster, moves)
    on_g, delta = linear.select("delta_g"), linear.select("delta")
    influence = slope * on_g.influence + on_g.value * moves
    predicted = replace(on_g, value=slope * on_g.value, influence=influence)
    ends = fieller(predicted, delta, linear.about.options.level)
    share = float(predicted.value / delta.value)
    se = float(np.linalg.norm(influence - share * delta.influence) / abs(delta.value))
    return Estimate(share, se, ends) if math.isfinite(ends[0]) else None


class Conclusion:
    """What `Fit.conclusion` holds. `str` gives it in at most four sentences.

    Its comparisons are by the delta method, so that printing a fit never resamples.

    Attributes:
        grade: From the predicted share's interval. It is `"substantial"` if the lower limit is at
            least 0.5, `"weak"` if the upper limit is below 0.5, `"partial"` if otherwise the lower
            limit is above 0, and `"inconclusive"` if none of these holds or it is unbounded.
            Too much counts as too little does: a lower limit above 1.5 is `"weak"`, and one above
            1 with an estimate above 1.5 is `"partial"`.
    """

    def __init__(self, results: Results, warnings: Sequence[Notice]) -> None:
        self._results, self._about, self._warnings = results, results.about, warnings
        self._predictive = results.estimate("pte_predictive")
        self._level = f"{100 * self._about.options.level:g}% interval"
        self._goal = Goal(weighted=self._about.trial.case_weights is not None)
        if "pte_predictive" in unreliable(warnings):
            self._level = f"unreliable {self._level}"
        self.grade: Grade = grade_of(self._predictive)

    @cached_property
    def sentences(self) -> list[str]:
        """The grade, the sizes for 80% assurance, what g is worth, and any serious warning."""
        sizes, no_gain, warning = Sizes(self._results, self._goal), self._no_gain(), self._warning()
        given = _share_of_given_g(self._results.by_delta_method)
        doubted = bool(no_gain or warning) or not sizes.effect_size("g").ci[0] > 0
        doubted |= given is not None and grade_of(given) != "substantial"
        doubted |= "pte_predictive" in unreliable(self._warnings)
        worth = no_gain or self._given_g(given) or self._raw_marker()
        found = self._share(doubted), self._sizes(sizes), worth, warning
        return [sentence for sentence in found if sentence]

    def __repr__(self) -> str:
        return printable(" ".join(self.sentences))

    def _share(self, doubted: bool) -> str:
        trial, (lower, upper) = self._about.trial, self._predictive.ci
        start = f"{self.grade.capitalize()}:"
        if not math.isfinite(upper - lower):
            return (
                f"{start} the treatment effect on the outcome could be chance, so this trial "
                f"cannot say how much of it {trial.marker_label} predicts, or let it replace the "
                "outcome."
            )
        return (
            f"{start} in this one trial, {trial.marker_label} predicts "
            f"{self._predictive.value:z.0%} of the treatment effect ({self._level} {lower:z.0%} to "
            f"{upper:z.0%}), {_reading(self._predictive)}{self._advice(doubted)}."
        )

    def _advice(self, doubted: bool) -> str:
        if self.grade == "weak":
            return ", so it should not replace the outcome"
        if self.grade != "substantial":
            return ", so it is not yet shown fit to replace the outcome"
        if doubted or _may_overstate(self._predictive):
            return ", yet that alone does not show it fit to replace the outcome"
        return ", which supports its use in place of the outcome in a similar trial"

    def _sizes(self, sizes: Sizes) -> str:
        on_g, on_y = sizes.for_assurance("g"), sizes.for_assurance("y")
        if on_y is not None and sizes.for_power("y").ci[1] is None:
            return f"{answer(sizes)}, but no size is sure until you name the effect to detect."
        if on_g is not None and self.grade != "substantial":
            return f"{answer(sizes)}, but only a trial on the outcome can be relied on."
        if sizes.test.is_small(on_g):
            return f"{answer(sizes)}, plus two or three an arm in so small a trial."
        return f"{answer(sizes)}."

    def _no_gain(self) -> str | None:
        if not self._about.trial.early.any() or math.isinf(self._predictive.ci[1]):
            return None
        linear = self._results.by_delta_method
        (gain,) = differences(linear, early_outcome(linear), ["pte_predictive"]).values()
        if gain.ci[0] > 0:
            return None
        return (
            "The marker adds nothing that this trial can show to survival to the landmark alone: "
            f"it changes the share by {100 * gain.value:+z.0f} points ({100 * gain.ci[0]:z.0f} to "
            f"{100 * gain.ci[1]:z.0f})."
        )

    def _given_g(self, share: Estimate | None) -> str | None:
        if share is None:
            return None
        return (
            "The grade is for the marker's best transformation, and by a straight line "
            f"{tested(self._about)} itself predicts {share.value:z.0%} ({share.ci[0]:z.0%} to "
            f"{share.ci[1]:z.0%})."
        )

    def _raw_marker(self) -> str | None:
        if self._about.own_g or math.isinf(self._predictive.ci[1]):
            return None
        linear = self._results.by_delta_method
        identity = raw_marker(linear)
        lower, upper = differences(linear, identity, ["effect_size"])["effect_size"].ci
        verdict = "less" if lower > 0 else "more" if upper < 0 else None
        n = Sizes(identity, self._goal).for_assurance("g")
        raw = "marker" if self._about.trial.markers is None else "score"
        needs = "has no size that is enough" if n is None else f"needs {n:,}"
        differs = f"clearly has {verdict} power than" if verdict else "does not clearly differ from"
        return f"The raw {raw} {needs}, and {differs} g."

    def _warning(self) -> str | None:
        if not (found := serious(one_for_each_cause(self._warnings))):
            return None
        count = "A serious warning" if len(found) == 1 else f"{len(found)} serious warnings"
        first = "" if len(found) == 1 else ", the first being"
        headline = found[0].headline
        headline = headline[0].lower() + headline[1:] if headline[1:2].islower() else headline
        return f"{count} must be dealt with before you use these figures{first}: {headline}"
