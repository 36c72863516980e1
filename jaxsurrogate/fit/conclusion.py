"""A fit's answer: can the marker be used, and how many patients would a next trial need?"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

from jaxsurrogate.checks.prediction import overstates
from jaxsurrogate.comparison.differences import differences
from jaxsurrogate.engine.results import Results
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.next_trial.candidates import early_outcome, raw_marker
from jaxsurrogate.next_trial.sizing import Size, both_for_power, fitted_g_for_power
from jaxsurrogate.support.problems import Notice, one_for_each_cause, serious
from jaxsurrogate.support.text import printable
from jaxsurrogate.support.warning_table import EXCESSIVE, SUBSTANTIAL

Grade = Literal["substantial", "partial", "weak", "inconclusive"]
POWER = 0.8
_BAR = f"the conventional bar of {SUBSTANTIAL:.0%}"
_READING: dict[Grade, str] = {
    "substantial": f"clearly above {_BAR}",
    "partial": f"clearly some, but not clearly above {_BAR}",
    "weak": f"clearly below {_BAR}",
    "inconclusive": f"which could be none, or above {_BAR}",
}


def grade_of(predictive: Estimate) -> Grade:
    """The grade that the predicted share's interval supports, by its distance from 100%."""
    lower, upper = predictive.ci
    if not math.isfinite(upper - lower):
        return "inconclusive"
    if overstates(predictive):
        return "weak" if lower > EXCESSIVE else "partial"
    if lower >= SUBSTANTIAL:
        return "substantial"
    if upper < SUBSTANTIAL:
        return "weak"
    return "partial" if lower > 0 else "inconclusive"


def _reading(predictive: Estimate) -> str:
    grade = grade_of(predictive)
    if overstates(predictive):
        return "far more than there is" if grade == "weak" else "clearly more than there is"
    if grade == "substantial" and predictive.value > EXCESSIVE:
        return f"{_READING[grade]}, but perhaps far more than there is"
    return _READING[grade]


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
        self.grade: Grade = grade_of(self._predictive)

    @cached_property
    def sentences(self) -> list[str]:
        """The grade, the sizes for 80% power, a simpler marker's worth and any serious warning."""
        simpler = self._no_gain() or self._raw_marker()
        found = self._share(), self._sizes(), simpler, self._warning()
        return [sentence for sentence in found if sentence]

    def __repr__(self) -> str:
        return printable(" ".join(self.sentences))

    def _share(self) -> str:
        trial, (lower, upper) = self._about.trial, self._predictive.ci
        start = f"{self.grade.capitalize()}:"
        if not math.isfinite(upper - lower):
            return (
                f"{start} the treatment effect on the outcome could be chance, so this trial "
                f"cannot say how much of it {trial.marker_label} predicts."
            )
        return (
            f"{start} in this one trial, {trial.marker_label} predicts "
            f"{self._predictive.value:z.0%} of the treatment effect ({self._level} {lower:z.0%} to "
            f"{upper:z.0%}), {_reading(self._predictive)}."
        )

    def _sizes(self) -> str:
        on_g, on_y = both_for_power(self._results, POWER)
        start = f"For {POWER:.0%} power, a next trial needs"
        outcome = f"{_patients(on_y)} on the outcome"
        if on_g.n is None:
            return f"{start} {outcome}, and no size is enough on the marker."
        but = ", but the first would say little about the outcome" if self.grade == "weak" else ""
        return f"{start} {_patients(on_g)} on the transformed marker g, or {outcome}{but}."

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

    def _raw_marker(self) -> str | None:
        if self._about.own_g or math.isinf(self._predictive.ci[1]):
            return None
        linear = self._results.by_delta_method
        identity = raw_marker(linear)
        lower, upper = differences(linear, identity, ["effect_size"])["effect_size"].ci
        verdict = "less" if lower > 0 else "more" if upper < 0 else None
        n = fitted_g_for_power(identity, POWER).n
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


def _patients(size: Size) -> str:
    return (
        "more patients than any trial has"
        if size.n is None
        else f"{size.n:,} patients ({size.ends})"
    )
