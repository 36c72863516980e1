"""Test the treatment effect on g(S) in a new trial, with g fixed beforehand."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsurrogate.data.load import Reading, load_trial
from jaxsurrogate.data.trial import Columns, Trial
from jaxsurrogate.engine import record
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.displayable import Displayable, jsonable
from jaxsurrogate.support.keywords import build, number, settle
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import option, quote
from jaxsurrogate.transformation.file import encode
from jaxsurrogate.transformation.fitted import Fitted

FEW_PATIENTS = 10
MUCH_OUTSIDE = 0.1


@dataclass(frozen=True)
class _Levels:
    level: float = 0.95
    alpha: float = 0.05

    def __post_init__(self) -> None:
        settle(
            self, level=number("level", self.level, 0, 1), alpha=number("alpha", self.alpha, 0, 1)
        )


@dataclass(frozen=True, eq=False, repr=False)
class MarkerTest(Displayable):
    """What `Transformation.test` returns: Welch's t test on g(marker).

    Attributes:
        delta_g: Δ_g in the new trial, in the outcome's units.
        statistic: Δ_g over its standard error.
        df: The degrees of freedom.
        p_value: The two-sided p-value.
        outside: The share of patients whose marker lies where g was not learned.
        warnings: Those of this trial, then those of the fit that g came from.
    """

    _view = "new_trial"

    delta_g: Estimate
    statistic: float
    df: float
    p_value: float
    outside: float
    warnings: list[Notice]
    transformation: Fitted
    trial: Trial
    level: float
    alpha: float

    @property
    def significant(self) -> bool:
        """Whether the p-value is below α, in either direction."""
        return self.p_value < self.alpha

    @property
    def n(self) -> dict[str, int]:
        """The rows analysed and left out, as in `Fit.n`."""
        return record.counts(self.trial)

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON."""
        trial = self.trial
        names = "n", "delta_g", "statistic", "df", "p_value", "significant", "outside", "warnings"
        roles = "surrogate", "arm", "time", "event", "landmark", "early_failures"
        settings = (
            {role: getattr(trial.columns, role) for role in roles}
            | {"treated": trial.treated_label, "control": trial.control_label}
            | {"level": self.level, "alpha": self.alpha}
            | {
                "direction": self.transformation.direction,
                "checksum": encode(self.transformation)["checksum"],
            }
        )
        shown = {name: getattr(self, name) for name in names}
        return jsonable({"format": record.FORMAT} | shown | {"settings": settings})


def analyse_new_trial(g: Fitted, data: Any, keywords: dict[str, Any]) -> MarkerTest:
    """Read the trial for its marker and arm, and compare the arms' mean g."""
    from scipy.special import stdtr, stdtrit

    columns, reading, levels = build(keywords, Columns, Reading, _Levels)
    if columns.time is not None:
        inherited = {name: getattr(g.origin, name) for name in ("landmark", "early_failures")}
        columns = replace(columns, **{k: v for k, v in inherited.items() if k not in keywords})
    trial = load_trial(data, columns, reading=reading, needs_outcome=False)
    _check_early_failures(g, trial)
    effect, se, df = _welch(g(trial.marker, early=trial.early), trial)
    margin = -float(stdtrit(df, (1 - levels.level) / 2)) * se
    p_value = 2 * float(stdtr(df, -abs(effect / se)))
    outside = float(g.outside(trial.marker).mean())
    opposite = p_value < levels.alpha and effect * g.direction < 0
    return MarkerTest(
        delta_g=Estimate(effect, se, (effect - margin, effect + margin)),
        statistic=effect / se,
        df=df,
        p_value=p_value,
        outside=outside,
        warnings=list(_cautions(g, trial, outside, opposite)),
        transformation=g,
        trial=trial,
        **vars(levels),
    )


def _check_early_failures(g: Fitted, trial: Trial) -> None:
    missing = trial.dropped.treated + trial.dropped.control
    if g.early_value is not None and trial.time is None and missing:
        raise InputError(
            f"Column {quote(trial.columns.surrogate)} has no marker in {missing:,} of the rows, "
            "and this g has a value for patients who fail before it is measured. To tell those "
            f"from missing markers, give {option('time')} and {option('event')}."
        )


def _welch(values: Floats, trial: Trial) -> tuple[float, float, float]:
    """The difference in means, its standard error and Satterthwaite's degrees of freedom."""
    arms = values[~trial.treated], values[trial.treated]
    if not any(np.ptp(arm) for arm in arms):
        raise InputError(
            f"g of {quote(trial.columns.surrogate)} is constant within each arm, so there is no "
            "standard error. Check that the marker is in the units that g was learned in."
        )
    unit = np.ptp(values)
    variance = np.array([np.var(arm / unit, ddof=1) / len(arm) for arm in arms])
    df = 1 / np.sum((variance / variance.sum()) ** 2 / [len(arm) - 1 for arm in arms])
    return (
        float(arms[1].mean() - arms[0].mean()),
        float(unit * math.sqrt(variance.sum())),
        float(df),
    )


def _cautions(g: Fitted, trial: Trial, outside: float, opposite: bool) -> Iterator[Notice]:
    if outside:
        count = round(outside * len(trial))
        message = (
            f"The marker of {100 * outside:.3g}% of the patients ({count:,} of {len(trial):,}) "
            "lies outside the range where g was learned. They get g from the nearest values."
        )
        if outside > MUCH_OUTSIDE:
            message += " Check that the marker's units and the kind of patient are the same."
        yield Notice("outside_range", message)
    if opposite:
        message = (
            "The effect on g(marker) is significant, but against the direction of the treatment "
            "effect in the trial that g came from. Check which arm is the treated one."
        )
        yield Notice("opposite_direction", message)
    landmark = g.origin.landmark
    if g.early_value is not None and trial.time is None:
        message = (
            f"g was learned with a value for patients who fail by time {landmark:g}, and this "
            "trial is read as having none. If it has any, include them, and give "
            f"{option('time')} and {option('event')}."
        )
        yield Notice("no_early_failures", message)
    if trial.time is not None and landmark not in (None, trial.columns.landmark):
        message = f"g was learned with the landmark at {landmark:g}. Check the units of time."
        yield Notice("other_landmark", message)
    if (smallest := min(trial.treated.sum(), (~trial.treated).sum())) < FEW_PATIENTS:
        message = f"The smaller arm has {smallest} patients, so the p-value is only approximate."
        yield Notice("small_sample", message)
    yield from trial.notices
    for notice in g.warnings:
        yield Notice(f"source_{notice.code}", f"In the trial that g came from: {notice.message}")
