"""What a fitted g holds, and its value at any marker."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxsurrogate.data.request import Columns, event_free_value, names_of
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.learners.grid import Grid
from jaxsurrogate.next_trial.predictor import LazyPredictor
from jaxsurrogate.next_trial.score import FittedScore
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.keywords import choice
from jaxsurrogate.support.marker_values import (
    as_columns,
    as_floats,
    as_marker,
    namespace,
    register_constant,
)
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import option, quote

KINDS = ("optimal", "treated_mean")


class Piece(NamedTuple):
    """A piece of D_0, where only controls are seen and g = m_0 + c.

    Attributes:
        low: Where it starts.
        high: Where it ends; the same as `low` for a single level.
        junction: s*, the point of the treated support at which g is joined.
        shift: The constant c.
    """

    low: float
    high: float
    junction: float
    shift: float


class Curve(NamedTuple):
    """g itself: a line in each cell, a value at each atom, and one for early failures."""

    grid: Grid
    left: Floats
    right: Floats
    at_atoms: Floats
    early: float | None

    def at(self, marker: Any, xp: ModuleType = np) -> Any:
        """g at an array of marker values, in its dtype. NaN gives NaN."""
        # The last knot opens no cell, and the cell after the atoms is that of NaN.
        rest = [*([0.0] if len(self.left) else []), *self.at_atoms, 0.0]
        start, rise = np.append(self.left, rest), np.pad(self.right - self.left, (0, len(rest)))
        start, rise = xp.asarray(start, marker.dtype), xp.asarray(rise, marker.dtype)
        cell, offset = self.grid.locate(marker, xp)
        return xp.where(xp.isnan(marker), np.nan, start[cell] + offset * rise[cell])


class Origin(NamedTuple):
    """The analysis that g came from.

    Attributes:
        surrogate: The marker's name.
        outcome: The outcome's name.
        method: The method of estimation.
        treated: The number of treated patients.
        control: The number of controls.
        landmark: When the marker was measured, if the outcome was censored.
        early_failures: What was done with patients who failed by then.
        version: The version of jaxsurrogate.
        covariates: The columns that the analysis was adjusted for.
        cluster: The column of its clusters, if it had any.
        surrogate_levels: The labels that the marker's values 0, 1, 2, ... stand for, if any.
        time_markers: For each marker that is a censored time: its name, the keyword that gave its
            status, and that column.
        landmark_events: The share of its patients with an event by the landmark, by which a new
            trial's units of time are checked. None without a landmark, and in older files.
    """

    surrogate: str
    outcome: str
    method: str
    treated: int
    control: int
    landmark: float | int | None
    early_failures: str
    version: str
    covariates: tuple[str, ...] = ()
    cluster: str | None = None
    surrogate_levels: tuple[str, ...] = ()
    time_markers: tuple[tuple[str, ...], ...] = ()
    landmark_events: float | None = None


def landmark_events(trial: TrialData, weights: Floats) -> float:
    """The weighted share of patients who fail, or have a time marker's event, by the landmark."""
    columns, happened = trial.columns, trial.early
    for name in columns.time_markers:
        happened = happened | (trial.named_markers[name] <= (columns.landmark or 0))
    return float(np.average(happened, weights=weights[: len(trial)] * trial.in_marker_means))


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """The part of a `Transformation` that its file and the test of a new trial are built on."""

    lam: float
    pieces: tuple[Piece, ...]
    treated_support: tuple[float, float]
    control_support: tuple[float, float]
    direction: int
    warnings: tuple[Notice, ...]
    curve: Curve
    origin: Origin
    kind: str = "optimal"
    score: FittedScore | None = None
    predictor: LazyPredictor | None = None
    labels: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        choice("kind", self.kind, KINDS)
        register_constant(type(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        register_constant(type(self))

    @property
    def levels(self) -> tuple[float, ...]:
        """The marker values with a g of their own: a discrete marker's levels, or point masses."""
        return tuple(self.curve.grid.atoms.tolist())

    @property
    def markers(self) -> tuple[str, ...]:
        """The names of the markers that g is a function of."""
        return (self.origin.surrogate,) if self.score is None else self.score.names

    def label(self, name: str) -> str:
        """What the text calls a name of `origin`, or a marker."""
        return (self.labels or {}).get(name, name)

    def check_times(self, columns: Columns) -> None:
        """Refuse a trial whose markers, by name or else by place, are not times where g's were."""
        given = names_of(columns.surrogate)
        given = self.markers if set(self.markers) <= set(given) else given
        learned = {each[0] for each in self.origin.time_markers}
        for own, name in zip(self.markers, given, strict=False):
            if (own in learned) != (name in columns.time_markers):
                how, remedy = ("", "Give") if own in learned else ("not ", "Leave out")
                raise InputError(
                    f"g was {how}learned with {quote(own)} as a censored time. {remedy} "
                    f"{option('surrogate_event')} or {option('surrogate_censored')} for "
                    f"{quote(name)}."
                )
        if learned and columns.landmark != self.origin.landmark:
            raise InputError(
                f"g is a function of the events up to {self.origin.landmark:g}, so "
                f"{option('landmark')} must be that, with the times in the same units."
            )

    @property
    def early_value(self) -> float | None:
        """g for a patient who fails by the landmark; None if g has no such category."""
        return self.curve.early

    def _at_landmark(self, markers: Any, names: Sequence[str]) -> Any:
        """The markers, whose last axis is `names`, with all times past the landmark made alike."""
        timed = [name in (each[0] for each in self.origin.time_markers) for name in names]
        if not any(timed) or self.origin.landmark is None:
            return markers
        xp, landmark = namespace(markers), self.origin.landmark
        free = (markers > landmark) & xp.broadcast_to(xp.asarray(timed).squeeze(), markers.shape)
        return xp.where(free, event_free_value(landmark), markers)

    def __call__(self, s: Any, *, early: Any = None) -> Any:
        """g at a number, list, array or Series of marker values. Beyond the data, g is flat.

        Under `jit`, `vmap` and `grad` it gives a JAX array, in the dtype of `s`.

        Args:
            s: The marker, in its own units. With a score, a frame or dict that has the score's
                columns, or an array with a last axis for them. NaN gives NaN, unless g has an
                early-failure category and `early` is left out: then a patient with no marker at
                all stands for an early failure. For a marker that is a time, any value past the
                landmark stands for being free of its event then.
            early: True for each patient who failed by the landmark. With it, any other NaN is a
                missing marker and gives NaN.
        """
        if self.score is None:
            return self.of_score(s, early=early)
        xp = namespace(s, early)
        markers = self._at_landmark(as_columns(s, self.score.names, xp), self.score.names)
        if early is None and self.early_value is not None:
            early = xp.isnan(markers).all(axis=-1)
        return _like(s, self.of_score(self.score(markers), early=early))

    def of_score(self, values: Any, *, early: Any = None) -> Any:
        """The curve at values of the score. Without a score, this is g itself."""
        register_constant(type(self))
        xp = namespace(values, early)
        given = as_floats(values, xp)
        marker = given.astype("float32") if given.dtype.itemsize < 4 else given
        marker = self._at_landmark(marker, [self.origin.surrogate])
        result = self.curve.at(marker.ravel(), xp).reshape(marker.shape)
        if early is not None:
            result = xp.where(self._failed(early, marker.shape), self._at_failure, result)
        elif self.early_value is not None:
            result = xp.where(xp.isnan(marker), self.early_value, result)
        return _like(values, result) if xp is np else result.astype(given.dtype)

    @property
    def _at_failure(self) -> float:
        return np.nan if self.early_value is None else self.early_value

    def _failed(self, early: Any, shape: tuple[int, ...]) -> Any:
        xp = namespace(early)
        failed = xp.asarray(early)
        if failed.shape != shape or failed.dtype != bool:
            raise InputError("early must hold one True or False for each marker value.")
        if self.early_value is None and xp is np and failed.any():
            raise InputError(
                "This g has no value for patients who fail by the landmark, because it was learned "
                "without any. Leave them out, with early_failures='exclude' in a test."
            )
        return failed

    def outside(self, s: Any) -> Flags:
        """Which patients lie where g is extrapolated. `s` is what g is called on."""
        if self.score is None:
            return self.score_outside(s)
        markers = self._at_landmark(as_columns(s, self.score.names, np), self.score.names)
        return self.score_outside(self.score(markers))

    def score_outside(self, values: Any) -> Flags:
        """The same at values of the score, as `of_score` takes them."""
        marker, (knots, atoms) = as_marker(values), self.curve.grid
        marker = self._at_landmark(marker, [self.origin.surrogate])
        learned = np.isin(marker, atoms) | np.isnan(marker)
        for low, high in (self.treated_support, self.control_support) if len(knots) else ():
            learned |= (marker >= max(low, knots[0])) & (marker <= min(high, knots[-1]))
        return ~learned


def _like(given: Any, values: Any) -> Any:
    """`values` as a float for one patient, and as a Series with the index of a pandas input."""
    if namespace(values) is not np:
        return values
    if not np.ndim(values):
        return float(values)
    if hasattr(given, "iloc") and values.ndim == 1:
        if given.ndim == 1:
            return type(given)(values, index=given.index, name=given.name)
        return type(given.iloc[:, 0])(values, index=given.index)
    return values


def origin_line(g: Fitted) -> str:
    """Where g came from."""
    origin, verb = g.origin, "raised" if g.direction > 0 else "lowered"
    return (
        f"{g.label(origin.surrogate)} in {origin.treated + origin.control:,} patients, by the "
        f"{origin.method} method; treatment {verb} {g.label(origin.outcome)}"
    )
