"""How a simulated trial is generated: the laws of its marker, and the `Setting` that has them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsurrogate.data.request import event_free_value
from jaxsurrogate.simulation.designs import (
    Clusters,
    Covariate,
    Markers,
    Missing,
    Patients,
    Progression,
    Rate,
    Subgroup,
    Survival,
    check_shares,
    rate_at,
)
from jaxsurrogate.support.arrays import Flags, Floats, Integers
from jaxsurrogate.support.keywords import choice, set_frozen_fields, several
from jaxsurrogate.support.problems import InputError

Curve = Callable[[Floats], Any]

_CELLS = 100_000
_TAIL_CELLS = 40_000
# The body of a law reaches this normal score, and leaves this chance to each tail.
_REACH, _TAIL_MASS = 7.0, 1.28e-12
_KINDS = {
    "covariates": Covariate,
    "clusters": Clusters,
    "missing": Missing,
    "survival": Survival,
    "subgroups": Subgroup,
    "markers": Markers,
    "progression": Progression,
}
_OWN_COLUMNS = ("y", "s", "a", "time", "event", "cluster", "subgroup", "weight")
_SAMPLING_ROUNDS = 1000


class Tail(NamedTuple):
    """Points that run outwards far past the body, for integrals that rare patients decide.

    Attributes:
        points: The marker's values.
        depth: How far out each is, on a log scale that rises along the tail.
        log_stretch: The log of the marker's change for a unit of depth.
        width: The depth that each point stands for; 0 where the body already covers it.
    """

    points: Floats
    depth: Floats
    log_stretch: Floats
    width: Floats


def nearest_index(known: Floats, values: Floats) -> Integers:
    """Where in the sorted `known` each value's nearest is. A tie goes to the lower."""
    return np.searchsorted((known[1:] + known[:-1]) / 2, values)


class Continuous:
    """A law with a density."""

    def __init__(self, law: Any) -> None:
        self._law = law
        self.ends: tuple[float, float] = law.support()

    def draw(self, size: int, generator: np.random.Generator) -> Floats:
        """Independent values."""
        return self._law.rvs(size=size, random_state=generator)

    def quantile(self, level: Floats) -> Floats:
        """The inverse of the distribution function."""
        return self._law.ppf(level)

    def log_density(self, marker: Floats) -> Floats:
        """−∞ outside the support."""
        return self._law.logpdf(marker)

    def body(self, breaks: Sequence[float]) -> tuple[Floats, Floats]:
        """Rising points and their chances: the midpoints of cells even in the normal score."""
        from scipy.special import ndtr

        even = ndtr(np.linspace(-_REACH, _REACH, _CELLS))
        levels = np.union1d(even, self._law.cdf(breaks).clip(even[0], even[-1]))
        return self.quantile((levels[1:] + levels[:-1]) / 2), np.diff(levels)

    def tails(self) -> Iterator[Tail]:
        """From each quartile, ever further from the median or ever closer to a finite end."""
        edges = np.geomspace(1e-3, 600, _TAIL_CELLS + 1)
        depth, median = (edges[1:] + edges[:-1]) / 2, self._law.ppf(0.5)
        for end, quantile in zip(self.ends, (self._law.ppf, self._law.isf), strict=True):
            anchor, outwards = (end, -1) if np.isfinite(end) else (median, 1)
            quartile, covered = quantile([0.25, _TAIL_MASS]) - anchor
            offset = quartile * np.exp(outwards * depth)
            width = np.diff(np.maximum(edges, outwards * np.log(covered / quartile)))
            tail = anchor + offset, depth, np.log(np.abs(offset)), np.nan_to_num(width)
            resolved = np.abs(offset) > 1e-9 * abs(anchor)
            yield Tail(*(each[resolved] for each in tail))


class AtLandmark(Continuous):
    """A time to an event as it is known at the landmark, where all later times are one level."""

    def __init__(self, law: Any, landmark: float) -> None:
        super().__init__(law)
        self._landmark, self._free = landmark, event_free_value(landmark)
        self.ends = self.ends[0], self._free

    def state(self, time: Floats) -> Floats:
        """The marker, from the time of its event."""
        return np.where(time > self._landmark, self._free, time)

    def quantile(self, level: Floats) -> Floats:
        return self.state(super().quantile(level))

    def later_time(self, level: Floats) -> Floats:
        """A quantile of the time, given that it is after the landmark."""
        return self._law.isf((1 - level) * self._law.sf(self._landmark))

    def log_density(self, marker: Floats) -> Floats:
        free = self._law.logsf(self._landmark)
        return np.where(marker > self._landmark, free, super().log_density(marker))

    def body(self, breaks: Sequence[float]) -> tuple[Floats, Floats]:
        points, mass = super().body([*breaks, self._landmark])
        before = points < self._free
        return np.append(points[before], self._free), np.append(mass[before], mass[~before].sum())

    def tails(self) -> Iterator[Tail]:
        yield next(super().tails())


class Discrete:
    """A law with a mass at each level.

    Its `loc` is added here, because SciPy rounds a shifted draw and misses a shifted level.
    """

    def __init__(self, law: Any) -> None:
        family, shapes = getattr(law, "dist", law), getattr(law, "args", ())
        named, count = dict(getattr(law, "kwds", {})), getattr(family, "numargs", 0)
        self._shift = named.pop("loc", sum(shapes[count:]))
        self._law = family(*shapes[:count], **named) if shapes or named else family
        self._listed = getattr(family, "xk", None)
        self.ends: tuple[float, float] = law.support()

    def draw(self, size: int, generator: np.random.Generator) -> Floats:
        """Independent values."""
        return self._law.rvs(size=size, random_state=generator) + self._shift

    def quantile(self, level: Floats) -> Floats:
        """The least level at which the distribution function reaches `level`."""
        return self._law.ppf(level) + self._shift

    def log_density(self, marker: Floats) -> Floats:
        """The log of the mass; −∞ between the levels."""
        plain = marker - self._shift
        if self._listed is None:
            level = np.round(plain)
            log_mass = self._law.logpmf(level)
        else:
            place = nearest_index(self._listed, plain)
            level, log_mass = self._listed[place], np.log(self._law.pk[place])
        on_level = np.abs(plain - level) <= 1e-12 * (np.abs(marker) + abs(self._shift))
        return np.where(on_level, log_mass, -np.inf)

    def body(self, breaks: Sequence[float]) -> tuple[Floats, Floats]:
        """The levels and their chances."""
        levels = self._listed
        if levels is None:
            low, high = self._range()
            levels = np.arange(low, high + 1)
        points = levels + float(self._shift)
        mass = np.exp(self.log_density(points))
        return points[mass > 0], mass[mass > 0]

    def tails(self) -> Iterator[Tail]:
        """The levels on each side of the body. A law that lists its levels has none."""
        if self._listed is not None:
            return
        steps = np.arange(1.0, _TAIL_CELLS)
        for start, outwards, end in zip(self._range(), (-1, 1), self.ends, strict=True):
            points = start + outwards * steps + self._shift
            # The levels up to a finite end add up to a finite sum, so they are given no depth.
            depth = np.log(steps) * np.isinf(end)
            yield Tail(points, depth, depth, np.exp(-depth))

    def _range(self) -> tuple[float, float]:
        return self._law.ppf(_TAIL_MASS), self._law.ppf(1 - _TAIL_MASS)


Law = Continuous | Discrete


def _law_of(law: Any) -> Law:
    """The user's law, with the methods of its kind."""
    return Discrete(law) if hasattr(law, "pmf") else Continuous(law)


@dataclass(frozen=True)
class Setting:
    """How a two-arm trial is generated. The parts after `name` are in `jaxsurrogate.simulation`.

    The parts can be combined, except `sampling` with `clusters` and `progression` with `markers`.
    Their correlations refer to a Gaussian copula, in which each patient has two normal scores: one
    ranks the marker within the arm, and the other the outcome among patients with that marker. So
    a design never changes the marker's distributions, m_1 or m_0.

    Attributes:
        treated_marker: The distribution of S under treatment, frozen from `scipy.stats`.
        control_marker: The same under control. Both are continuous, or both discrete.
        treated_mean: m_1(s) = E(Y | S = s, A = 1), a function of an array.
        control_mean: m_0(s).
        noise: The SD of normal noise about the mean; None for a binary or censored outcome.
        treated_share: The probability that a patient is treated.
        name: What tables call it.
        covariates: A `Covariate` for each baseline column.
        clusters: `Clusters`, if patients come in them.
        missing: `Missing`, if some outcomes or markers are.
        survival: `Survival`, for a censored outcome.
        sampling: The probability of being sampled, a function of the complete columns. Its
            inverse is the column `weight`.
        subgroups: A `Subgroup` for each kind of patient.
        markers: `Markers`, to give several in place of S.
        progression: `Progression`, if the marker is a censored time. It needs `survival`.
        endpoint: With `survival`, `"rmst"` makes the outcome the restricted mean survival time.
    """

    treated_marker: Any
    control_marker: Any
    treated_mean: Curve
    control_mean: Curve
    noise: float | None = None
    treated_share: float = 0.5
    name: str = "custom"
    covariates: Sequence[Covariate] = ()
    clusters: Clusters | None = None
    missing: Missing | None = None
    survival: Survival | None = None
    sampling: Rate | None = None
    subgroups: Sequence[Subgroup] = ()
    markers: Markers | None = None
    progression: Progression | None = None
    endpoint: str = "survival"

    def __post_init__(self) -> None:
        if not all(hasattr(law, "ppf") for law in (self.treated_marker, self.control_marker)):
            raise InputError("Give each marker's law as a frozen scipy.stats distribution.")
        if hasattr(self.treated_marker, "pmf") != hasattr(self.control_marker, "pmf"):
            raise InputError("The marker's laws must be both continuous or both discrete.")
        if not 0 < self.treated_share < 1:
            raise InputError(f"treated_share must be between 0 and 1, not {self.treated_share}.")
        if self.noise is not None and not self.noise >= 0:
            raise InputError(f"noise must be None or at least 0, not {self.noise}.")
        for name, kind in _KINDS.items():
            self._check_kind(name, kind)
        self._check_together()

    def _check_kind(self, name: str, kind: type) -> None:
        given = getattr(self, name)
        if kind in (Covariate, Subgroup):
            parts = tuple(several(name, given)) if given else ()
            set_frozen_fields(self, **{name: parts})
        else:
            parts = () if given is None else (given,)
        if not all(isinstance(part, kind) for part in parts):
            raise InputError(f"{name} takes jaxsurrogate.simulation.{kind.__name__} objects.")

    def _check_together(self) -> None:
        if self.survival and self.noise is not None:
            raise InputError("With survival, the means are probabilities. Leave out noise.")
        choice("endpoint", self.endpoint, ("survival", "rmst"))
        if not self.survival and (self.progression or self.endpoint == "rmst"):
            raise InputError("progression and endpoint='rmst' also need survival.")
        if self.progression and self.survival:
            self._check_progression(self.survival.landmark)
        if self.clusters and self.sampling is not None:
            raise InputError("sampling would change the clusters' sizes. Leave out one of the two.")
        columns = [*_OWN_COLUMNS, *self._marker_names[1:], *(x.name for x in self.covariates)]
        for names in (columns, [each.name for each in self.subgroups]):
            if repeated := [name for name in names if names.count(name) > 1]:
                raise InputError(f"The name {repeated[0]!r} is taken. Choose another.")
        if self.subgroups:
            check_shares("the subgroups' shares", [each.share for each in self.subgroups])
            parts = np.array([each.share * each.effect for each in self.subgroups])
            if not abs(parts.sum()) <= 1e-9 * np.abs(parts).sum():
                raise InputError(f"The subgroups' effects must average 0, not {parts.sum():g}.")

    def _check_progression(self, landmark: float) -> None:
        if self.markers:
            raise InputError("progression is for one marker. Leave out markers.")
        for law in (self.control_marker, self.treated_marker):
            if hasattr(law, "pmf") or not 0 <= law.support()[0] < landmark < law.support()[1]:
                raise InputError(
                    "With progression, each marker's law must be that of a continuous time, which "
                    "can fall on either side of the landmark."
                )

    @property
    def design(self) -> dict[str, object]:
        """The parts that are in use, by name."""
        parts = {f.name: getattr(self, f.name) for f in fields(self)}
        parts["endpoint"] = None if self.endpoint == "survival" else self.endpoint
        return {name: parts[name] for name in (*_KINDS, "sampling", "endpoint") if parts[name]}

    @property
    def columns(self) -> dict[str, Any]:
        """The keywords that tell `evaluate` the role of each simulated column."""
        roles: dict[str, Any] = {"surrogate": self.markers.names if self.markers else "s"}
        roles |= {"arm": "a"}
        if self.survival:
            roles |= {"time": "time", "event": "event"}
            roles |= {"horizon": self.survival.horizon, "landmark": self.survival.landmark}
        else:
            roles["outcome"] = "y"
        if self.progression:
            roles |= {"surrogate": "s_time", "surrogate_event": "s_event"}
        if self.endpoint != "survival":
            roles["endpoint"] = self.endpoint
        if self.covariates:
            roles["covariates"] = [each.name for each in self.covariates]
        if self.clusters:
            roles["cluster"] = "cluster"
        if self.sampling is not None:
            roles["case_weights"] = "weight"
        return roles

    @property
    def laws(self) -> tuple[Law, Law]:
        """The control and the treated marker's law."""
        if self.progression and self.survival:
            at_landmark = partial(AtLandmark, landmark=self.survival.landmark)
            return at_landmark(self.control_marker), at_landmark(self.treated_marker)
        return _law_of(self.control_marker), _law_of(self.treated_marker)

    @property
    def early(self) -> tuple[float, float]:
        """The control and the treated chance of failing by the landmark."""
        control, treated = np.broadcast_to(self.survival.early if self.survival else 0.0, 2)
        return float(control), float(treated)

    @property
    def _marker_names(self) -> list[str]:
        times = ["s_time", "s_event"] if self.progression else []
        return ["s", *(self.markers.names if self.markers else times)]

    def mean(self, arm: int, marker: Floats, effect: Floats | float = 0.0) -> Floats:
        """m_a at the given marker values, checked. `effect` is a subgroup's, under treatment."""
        curve = self.treated_mean if arm else self.control_mean
        mean = np.broadcast_to(np.asarray(curve(marker), float), marker.shape) + arm * effect
        valid = np.isfinite(mean) if self.noise is not None else (mean >= 0) & (mean <= 1)
        if not valid.all():
            raise InputError(
                f"The {'treated' if arm else 'control'} mean is {mean[~valid][0]:g} at s = "
                f"{marker[~valid][0]:g}. It must be finite, and a probability unless noise is set."
            )
        return mean

    def draw(self, n: int, generator: np.random.Generator) -> Patients:
        """One trial, as arrays y, s and a, and those that the design adds."""
        patients = self._sampled(n, generator)
        recorded = {name: x for name, x in patients.items() if name != "y" or not self.survival}

        def hide(names: Sequence[str], rows: Flags) -> None:
            if rows.any():
                recorded.update({name: np.where(rows, np.nan, recorded[name]) for name in names})

        if self.survival:
            markers = ["s"] if self.progression else self._marker_names
            hide(markers, patients["time"] <= self.survival.landmark)
        if self.missing:
            outcome = ["time", "event"] if self.survival else ["y"]
            for role, names in (("outcome", outcome), ("marker", self._marker_names)):
                rate = getattr(self.missing, role)
                chance = rate_at(f"A missing {role}'s chance", rate, patients)
                hide(names, generator.random(n) < chance)
        return recorded

    def _sampled(self, n: int, generator: np.random.Generator) -> Patients:
        if self.sampling is None:
            return self.complete(n, generator)
        batches, size = [], max(n, 1000)
        for _ in range(_SAMPLING_ROUNDS):
            patients = self.complete(size, generator)
            chance = rate_at("sampling", self.sampling, patients)
            if not chance.all():
                raise InputError("sampling must give every patient a chance above 0.")
            kept = generator.random(size) < chance
            batches.append({k: x[kept] for k, x in (patients | {"weight": 1 / chance}).items()})
            if sum(len(batch["a"]) for batch in batches) >= n:
                return {k: np.concatenate([each[k] for each in batches])[:n] for k in batches[0]}
        raise InputError(f"sampling keeps under 1 patient in {_SAMPLING_ROUNDS:,}. Scale it up.")

    def complete(self, n: int, generator: np.random.Generator) -> Patients:
        """Every column of n patients, before any value is hidden."""
        if not self.design:
            return self._plain(n, generator)
        from scipy.special import ndtr

        scores, effect, added = generator.normal(size=(2, n)), np.zeros(n), {}
        if self.clusters:
            added["cluster"] = codes = self.clusters.codes(n)
            arm = self.clusters.arms(codes, self.treated_share, generator).astype(int)
            scores = self.clusters.correlate(scores, codes, generator)
        else:
            arm = (generator.random(n) < self.treated_share).astype(int)
        added |= {each.name: each.draw(scores, generator) for each in self.covariates}
        if groups := self.subgroups:
            group = generator.choice(len(groups), n, p=[each.share for each in groups])
            added["subgroup"] = np.take([each.name for each in groups], group)
            effect = np.take([each.effect for each in groups], group)

        level, rank = ndtr(scores[0]), ndtr(-scores[1])
        marker, mean = np.full(n, np.nan), np.zeros(n)
        for a, (law, early) in enumerate(zip(self.laws, self.early, strict=True)):
            rows = (arm == a) & (level > early)
            marker[rows] = law.quantile((level[rows] - early) / (1 - early))
            mean[rows] = self.mean(a, marker[rows], effect[rows])
        y = (rank < mean).astype(int) if self.noise is None else mean + self.noise * scores[1]
        patients = {"y": y, "s": marker, "a": arm} | added
        if self.markers:
            patients |= self.markers.draw(marker, arm, generator)
        if self.survival:
            patients |= self.survival.follow(patients, mean, rank, generator)
        if self.progression:
            onset = self._onset(patients, generator)
            patients |= self.progression.follow(patients, onset, generator)
        return patients

    def _onset(self, patients: Patients, generator: np.random.Generator) -> Floats:
        """When the marker's event would come. Beyond the state `s`, that says nothing of death."""
        onset, level = patients["s"].copy(), generator.random(len(patients["s"]))
        for a, law in enumerate(self.laws):
            assert isinstance(law, AtLandmark)
            rows = patients["a"] == a
            early, free = rows & np.isnan(onset), rows & (onset == law.ends[1])
            onset[free], onset[early] = law.later_time(level[free]), law.ends[1] * level[early]
        return onset

    def _plain(self, n: int, generator: np.random.Generator) -> Patients:
        """With no design, nothing is tied to the scores, and each law draws in its own way."""
        arm = (generator.random(n) < self.treated_share).astype(int)
        marker, mean = np.empty(n), np.empty(n)
        for a, law in enumerate(self.laws):
            rows = arm == a
            marker[rows] = law.draw(rows.sum(), generator)
            mean[rows] = self.mean(a, marker[rows])
        if self.noise is None:
            return {"y": (generator.random(n) < mean).astype(int), "s": marker, "a": arm}
        return {"y": mean + self.noise * generator.normal(size=n), "s": marker, "a": arm}
