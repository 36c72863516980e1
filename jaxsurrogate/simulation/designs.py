"""The parts of a `Setting` that make a trial less tidy. Each can be used alone or with others.

Behind each patient are two independent standard normal scores. One is the rank of the marker in
the arm, and the other the rank of the outcome given the marker. Covariates and clusters are tied
to those scores, so they leave the marker's laws and the means m_a as the setting states them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsurrogate.support.arrays import Flags, Floats, Integers
from jaxsurrogate.support.keywords import (
    MAX_ROWS,
    choice,
    number,
    set_frozen_fields,
    several,
    whole_number,
)
from jaxsurrogate.support.problems import InputError

Patients = dict[str, NDArray]
"""Columns by name, each with an entry for every patient."""

Rate = float | Callable[[Patients], ArrayLike]
"""A chance or a hazard: one number, or a function of the patients' complete columns."""


def rate_at(name: str, rate: Rate, patients: Patients, most: float = 1.0) -> Floats:
    """The rate of each patient, checked."""
    given = rate(patients) if callable(rate) else rate
    try:
        values = np.broadcast_to(np.asarray(given, float), patients["a"].shape)
    except (TypeError, ValueError):
        raise InputError(f"{name} must give one number, or one for each patient.") from None
    wrong = ~((values >= 0) & (values <= most))
    if wrong.any():
        raise InputError(f"{name} must be from 0 to {most:g}, but it gives {values[wrong][0]:g}.")
    return values


def _numbers(
    name: str, values: object, least: float = -np.inf, below: float = np.inf
) -> tuple[float, ...]:
    checked = tuple(number(name, each, -np.inf) for each in several(name, values))
    if not least <= min(checked) <= max(checked) < below:
        raise InputError(f"{name} must be at least {least:g} and below {below:g}, not {values}.")
    return checked


def _by_arm(name: str, values: object, below: float = np.inf) -> tuple[float, float]:
    checked = _numbers(name, values, 0, below)
    if len(checked) > 2:
        raise InputError(f"{name} must be one number, or (control, treated).")
    return checked[0], checked[-1]


def check_shares(name: str, shares: Sequence[float]) -> None:
    """Refuse shares that do not divide the patients into two groups or more."""
    if abs(sum(number(f"Each of {name}", share, 0, 1) for share in shares) - 1) > 1e-9:
        raise InputError(f"{name} must add up to 1, not to {sum(shares):g}.")


@dataclass(frozen=True)
class Covariate:
    """A baseline column, standard normal or cut from a standard normal.

    Attributes:
        name: The column's name.
        marker: The normal's correlation with the marker's score.
        outcome: Its correlation with the score of the outcome given the marker.
        levels: For a categorical column, each level's share, from the lowest up.
    """

    name: str
    marker: float = 0.0
    outcome: float = 0.0
    levels: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if sum(number("A correlation", x, -1, 1) ** 2 for x in (self.marker, self.outcome)) >= 1:
            raise InputError("A covariate's two squared correlations must add up to less than 1.")
        if self.levels is not None:
            check_shares("a covariate's shares", list(self.levels.values()))

    @property
    def cuts(self) -> Floats:
        """The normal's values at which one level gives way to the next."""
        from scipy.special import ndtri

        return ndtri(np.cumsum(list((self.levels or {}).values()))[:-1])

    def draw(self, scores: Floats, generator: np.random.Generator) -> NDArray:
        """The column, given the two rows of scores."""
        tied = np.array([self.marker, self.outcome])
        normal = tied @ scores + np.sqrt(1 - tied @ tied) * generator.normal(size=scores.shape[1])
        if self.levels is None:
            return normal
        return np.array(list(self.levels))[np.searchsorted(self.cuts, normal)]


@dataclass(frozen=True)
class Clusters:
    """Patients who come in clusters, in the column `cluster`.

    Attributes:
        size: The patients in a cluster, or several sizes that the clusters take in turn.
        marker: The intraclass correlation of the marker's score.
        outcome: That of the score of the outcome given the marker.
        randomised: `"clusters"`, or `"patients"` within them.
    """

    size: int | Sequence[int] = 25
    marker: float = 0.1
    outcome: float = 0.1
    randomised: str = "clusters"

    def __post_init__(self) -> None:
        sizes = tuple(whole_number("size", m, 1, MAX_ROWS) for m in several("size", self.size))
        set_frozen_fields(self, size=sizes)
        _numbers("An intraclass correlation", (self.marker, self.outcome), 0, 1)
        choice("randomised", self.randomised, ("clusters", "patients"))

    @property
    def companions(self) -> float:
        """How many others share the average patient's cluster."""
        return float(np.average(self.size, weights=self.size) - 1)

    def codes(self, n: int) -> Integers:
        """Each patient's cluster. The last is cut short if n asks for that."""
        turns = int(n // np.sum(self.size)) + 1
        return np.searchsorted(np.cumsum(np.tile(self.size, turns)), np.arange(n), side="right")

    def arms(self, codes: Integers, share: float, generator: np.random.Generator) -> Flags:
        """Who is treated. Of whole clusters, the share is fixed as nearly as it can be."""
        if self.randomised == "patients":
            return generator.random(len(codes)) < share
        count = codes[-1] + 1
        return (generator.permutation(count) + generator.random() < share * count)[codes]

    def correlate(self, scores: Floats, codes: Integers, generator: np.random.Generator) -> Floats:
        """The two rows of scores, with a part that each cluster shares."""
        shared = np.array([[self.marker], [self.outcome]])
        effects = generator.normal(size=(2, codes[-1] + 1))
        return np.sqrt(1 - shared) * scores + np.sqrt(shared) * effects[:, codes]


@dataclass(frozen=True)
class Missing:
    """Values that are not recorded.

    Attributes:
        outcome: The probability of a missing outcome: a number, or a function of the complete
            columns, such as `lambda patients: expit(-1 - patients["s"])`.
        marker: The same for the marker.
    """

    outcome: Rate = 0.0
    marker: Rate = 0.0


@dataclass(frozen=True)
class Survival:
    """A censored outcome, in the columns `time` and `event`.

    The marker's laws are those of patients who reach the landmark. They then fail at the constant
    rate that leaves them event-free at the horizon with chance m_a(s). Follow-up ends soon after.

    Attributes:
        landmark: When the marker is measured.
        horizon: The outcome is being event-free at this time.
        early: The probability of failing by the landmark; one number, or (control, treated).
        dropout: The hazard of dropping out; one number, or (control, treated).
        late_dropout: A function of the complete columns that gives that hazard after the landmark.
    """

    landmark: float = 1.0
    horizon: float = 3.0
    early: float | Sequence[float] = 0.0
    dropout: float | Sequence[float] = 0.1
    late_dropout: Rate | None = None

    def __post_init__(self) -> None:
        number("horizon", self.horizon, number("landmark", self.landmark))
        set_frozen_fields(self, early=_by_arm("early", self.early, 1))
        set_frozen_fields(self, dropout=_by_arm("dropout", self.dropout))

    def follow(
        self, patients: Patients, mean: Floats, rank: Floats, generator: np.random.Generator
    ) -> Patients:
        """`time` and `event`. A patient is event-free at the horizon if `rank` is below `mean`."""
        alive, span = ~np.isnan(patients["s"]), self.horizon - self.landmark
        hazard = np.take(self.dropout, patients["a"])
        later = hazard.copy()
        if self.late_dropout is not None:
            survivors = {name: column[alive] for name, column in patients.items()}
            later[alive] = rate_at("late_dropout", self.late_dropout, survivors, np.inf)
        first, second = generator.exponential(size=(2, len(rank)))
        with np.errstate(divide="ignore"):
            wait = span * np.abs(np.log(rank) / np.log(mean.clip(1e-300)))
            first, second = first / hazard, second / later
        failure = np.where(alive, self.landmark + wait, self.landmark * rank)
        leaves = np.where(first <= self.landmark, first, self.landmark + second)
        time = np.minimum(failure, np.minimum(leaves, self.horizon + span / 4))
        return {"time": time, "event": (time == failure).astype(int)}

    def restricted_time(self, chance: Floats, rank: Floats) -> Floats:
        """min(T, horizon) of a patient who reaches the landmark, as `follow` draws it."""
        with np.errstate(divide="ignore"):
            share = np.abs(np.log(rank) / np.log(chance.clip(1e-300)))
        return self.landmark + (self.horizon - self.landmark) * share.clip(max=1)

    def restricted_moments(self, chance: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of that."""
        from scipy.special import gammainc

        rate, span = -np.log(chance.clip(1e-300, 1 - 1e-12)), self.horizon - self.landmark
        first, second = gammainc(1, rate) / rate, 2 * gammainc(2, rate) / rate**2
        return self.landmark + span * first, span**2 * (second - first**2)


@dataclass(frozen=True)
class Progression:
    """A marker that is a censored time, in the columns `s_time` and `s_event`.

    The marker's laws are those of that time, among patients who reach the landmark. The means m_a
    are taken at the time of an event by then, and otherwise at twice the landmark, as in `s`.

    Attributes:
        dropout: The hazard that follow-up for the marker alone ends; one number, or (control,
            treated).
        death_is_event: Whether death is the marker's event, as in progression-free survival, or
            censors it, as in time to progression.
    """

    dropout: float | Sequence[float] = 0.0
    death_is_event: bool = True

    def __post_init__(self) -> None:
        set_frozen_fields(self, dropout=_by_arm("dropout", self.dropout))
        choice("death_is_event", self.death_is_event, (True, False))

    def follow(self, patients: Patients, onset: Floats, generator: np.random.Generator) -> Patients:
        """`s_time` and `s_event`, from the time at which the event would come."""
        with np.errstate(divide="ignore"):
            leaves = generator.exponential(size=len(onset)) / np.take(self.dropout, patients["a"])
        time = np.minimum(onset, np.minimum(leaves, patients["time"]))
        died = (time == patients["time"]) & (patients["event"] == 1) & self.death_is_event
        return {"s_time": time, "s_event": ((time == onset) | died).astype(int)}


@dataclass(frozen=True)
class Subgroup:
    """One kind of patient, named in the column `subgroup`.

    Attributes:
        name: Its label.
        share: Its share of the patients.
        effect: What it adds to m_1. Over all patients these must average 0.
    """

    name: str
    share: float
    effect: float = 0.0


@dataclass(frozen=True)
class Markers:
    """Several markers, in the columns `s1`, `s2`, ... The setting's marker `s` is their index.

    Attributes:
        coefficients: Each marker's weight in the index. With 0, it says nothing about the outcome.
        shifts: How far treatment moves each marker, in the directions that leave the index alone.
    """

    coefficients: Sequence[float]
    shifts: Sequence[float] | None = None

    def __post_init__(self) -> None:
        weights = _numbers("coefficients", self.coefficients)
        shifts = (0.0,) * len(weights) if self.shifts is None else _numbers("shifts", self.shifts)
        if len(weights) < 2 or not any(weights) or len(shifts) != len(weights):
            raise InputError("Give two coefficients or more, not all 0, and as many shifts.")
        set_frozen_fields(self, coefficients=weights, shifts=shifts)

    @property
    def names(self) -> list[str]:
        """The columns."""
        return [f"s{k + 1}" for k in range(len(self.coefficients))]

    def draw(self, index: Floats, arm: Integers, generator: np.random.Generator) -> Patients:
        """Shifted standard normals, moved along the coefficients until they give the index."""
        weights = np.array(self.coefficients)
        free = generator.normal(size=(len(weights), len(arm))) + np.outer(self.shifts or 0, arm)
        markers = free + np.outer(weights / (weights @ weights), index - weights @ free)
        return dict(zip(self.names, markers, strict=True))
