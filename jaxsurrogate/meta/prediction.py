"""A new trial's effect on the outcome, predicted from its effect on the marker."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxsurrogate.data.printed import readings, rounding
from jaxsurrogate.inference.intervals import Estimate, critical_value
from jaxsurrogate.inference.random_effects.bivariate import BivariateRandomEffects
from jaxsurrogate.inference.random_effects.posterior import NormalMixture
from jaxsurrogate.meta import checks
from jaxsurrogate.meta.effects import PRINTED_LEVEL, Scale, TrialEffects, spanning
from jaxsurrogate.render.blocks import Block, Paragraph, Table, Warnings, figure, interval
from jaxsurrogate.render.displayable import Displayable, jsonable
from jaxsurrogate.support.keywords import number, several
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import quote

_LARGEST = 1e75
# A new effect is unlike the trials' if one so far out has less than this chance, or if shrinking it
# moves the prediction by more than so many of that prediction's standard errors.
_UNLIKELY, _PARTING = 0.05, 1.5


class NewEffect(NamedTuple):
    """A new trial's estimated effect on the marker and its standard error, on the model's scale.

    `ends` are the limits that were given, or else the 95% limits.
    """

    value: float
    se: float
    ends: tuple[float, float]


@dataclass(frozen=True, repr=False)
class MetaPrediction(Displayable, Estimate):
    """A new trial's true effect on the outcome, if the trial is one more like the others.

    For a ratio, `value` and `ci` are ratios, and `se` is that of the logarithm.

    Attributes:
        unshrunk: The prediction that takes the new effect on the marker as it stands, and does not
            pull it towards the trials' mean. It holds for an effect beyond the trials' too.
        probability_of_benefit: The chance that the true effect on the outcome is a benefit. None
            if the direction of benefit is unclear.
        unshrunk_probability_of_benefit: The same, by the unshrunk prediction.
        marker_effect: The new trial's effect on the marker, with its interval.
        level: The level of the prediction intervals.
        warnings: What to know before relying on the prediction.
    """

    unshrunk: Estimate
    probability_of_benefit: float | None
    unshrunk_probability_of_benefit: float | None
    marker_effect: Estimate
    level: float
    warnings: tuple[Notice, ...]
    _scales: tuple[Scale, Scale]

    def to_dict(self) -> dict[str, Any]:
        """The keys of an `Estimate`, and one for each attribute."""
        return jsonable({name: each for name, each in vars(self).items() if name != "_scales"})

    def _blocks(self) -> list[Block]:
        return [*self.body(), Warnings(self.warnings)]

    def body(self) -> list[Block]:
        """What is shown of it, without the warnings."""
        (marker, outcome), given = self._scales, self.marker_effect
        size = marker.precision(given)
        ends = f" ({interval(given.ci, size)})" if given.se else ", taken as exact"
        lead = f"A new trial's {marker.name} on the marker is {figure(given.value, size)}{ends}."
        size, rows = outcome.precision(self), []
        for label, each, chance in (
            ("If it is like the other trials", self, self.probability_of_benefit),
            ("Unshrunk, if it may not be", self.unshrunk, self.unshrunk_probability_of_benefit),
        ):
            rows.append(
                [label, figure(each.value, size), interval(each.ci, size), _percent(chance)]
            )
        header = [
            "Predicted for the outcome",
            outcome.name.capitalize(),
            f"{100 * self.level:g}% interval",
            "Chance of benefit",
        ]
        return [Paragraph(lead), Table(header, rows)]


def _percent(chance: float | None) -> str:
    if chance is None:
        return "-"
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"


def read_new_effect(
    effect: float | str, se: float | None, ci: Sequence[float] | str | None, scale: Scale
) -> NewEffect:
    """From an effect with its standard error or its 95% limits, or from text that holds both."""
    given: list[float | Sequence[float]] = [] if se is None else [se]
    level = PRINTED_LEVEL
    for text in (each for each in (effect, ci) if isinstance(each, str)):
        if (printed := next(iter(readings(text).values()), None)) is None:
            raise InputError(f"{quote(text)} cannot be read as a new trial's effect. {_FORMS}")
        effect = printed.value if text is effect else effect
        level = printed.level or level
        if printed.says_se:
            given.append(se := printed.spread)
        elif text is ci or not math.isnan(printed.lower):
            given.append((printed.lower, printed.upper))
    if not isinstance(ci, str | None):
        given.append(ci)
    if len(given) != 1:
        raise InputError(f"A new trial's effect needs one standard error or one interval. {_FORMS}")
    name, least = ("effect, as a ratio,", 0) if scale.is_ratio else ("effect", -_LARGEST)
    value = number(name, effect, least, _LARGEST)
    if se is not None:
        exact = np.ndim(se) == 0 and se == 0
        value, se = scale.modelled(value), 0.0 if exact else min(number("se", se), _LARGEST)
        reach = critical_value(PRINTED_LEVEL) * se
        return NewEffect(value, se, (value - reach, value + reach))
    ends = [number("Each limit of ci", end, least, _LARGEST) for end in several("ci", given[0])]
    if len(ends) != 2 or not ends[0] <= value <= ends[1] or ends[0] == ends[1]:
        raise InputError(
            f"ci must be a lower and an upper limit, with the effect, {value:g}, between them, and "
            f"not {quote(tuple(ends))}."
        )
    lower, upper = ends
    if checks.asymmetry(value, lower, upper, scale, rounding(lower, upper)) > checks.MISTYPED:
        raise InputError(
            f"The new trial's effect, {value:g}, is far from the middle of its interval, "
            f"{lower:g} to {upper:g}. Check the three figures, or give a standard error."
        )
    se = scale.standard_error(lower, upper, level)
    return NewEffect(scale.modelled(value), se, (scale.modelled(lower), scale.modelled(upper)))


_FORMS = (
    "Write it as '0.70 (0.58 to 0.85)' or '0.70 (SE 0.1)', or in Python give se= or ci=. A true "
    "effect has an SE of 0."
)


def predict_outcome(
    models: Sequence[BivariateRandomEffects],
    trials: TrialEffects,
    new: NewEffect,
    benefit: str | None,
    level: float,
    warnings: Sequence[Notice],
) -> MetaPrediction:
    """Both predictions. With several models, intervals span them, and a chance is their least."""

    def chance_of_benefit(mixtures: Sequence[NormalMixture]) -> float | None:
        if benefit is None:
            return None
        return min(each.cdf(0) if benefit == "lower" else 1 - each.cdf(0) for each in mixtures)

    like = [model.predictive(new.value, new.se) for model in models]
    unlike = [model.unshrunk(new.value, new.se) for model in models]
    shrunk, unshrunk = (spanning([x.estimate(level) for x in each]) for each in (like, unlike))
    shown = trials.outcome_scale.shown_estimate(shrunk)
    return MetaPrediction(
        shown.value,
        shown.se,
        shown.ci,
        unshrunk=trials.outcome_scale.shown_estimate(unshrunk),
        probability_of_benefit=chance_of_benefit(like),
        unshrunk_probability_of_benefit=chance_of_benefit(unlike),
        marker_effect=trials.marker_scale.shown_estimate(Estimate(*new)),
        level=level,
        warnings=(*warnings, *_unlike(models[len(models) // 2], trials, new, shrunk, unshrunk)),
        _scales=(trials.marker_scale, trials.outcome_scale),
    )


def _unlike(
    model: BivariateRandomEffects,
    trials: TrialEffects,
    new: NewEffect,
    shrunk: Estimate,
    unshrunk: Estimate,
) -> Iterator[Notice]:
    below = model.marker_predictive(new.se).cdf(new.value)
    far = 2 * min(below, 1 - below) < _UNLIKELY
    if not (far or abs(shrunk.value - unshrunk.value) > _PARTING * shrunk.se):
        return
    marker, outcome, seen = (
        trials.marker_scale.shown,
        trials.outcome_scale.shown,
        trials.values[:, 0],
    )
    cause = "is unlike" if far else "is imprecise, and far from the middle of"
    yield Notice(
        "unlike_other_trials",
        f"The new effect on the marker, {marker(new.value):.3g}, {cause} the trials' "
        f"({marker(seen.min()):.3g} to {marker(seen.max()):.3g}). Pulled towards their mean it "
        f"predicts {outcome(shrunk.value):.3g}, and as it stands {outcome(unshrunk.value):.3g}. Go "
        "by the unshrunk prediction, which still assumes that the trials' straight line holds "
        "there.",
    )
