"""Check the two conditions that together keep PTE between 0 and 1."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurrogate.checks.contrasts import Contrast, Patients, Sharing, conditional_means, exceedance
from jaxsurrogate.engine.metadata import Metadata
from jaxsurrogate.engine.results import Results
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.estimands.effects import OutcomeScaling
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.learners.gopt import GridTransformation
from jaxsurrogate.render.blocks import (
    Block,
    Heading,
    Paragraph,
    Table,
    Warnings,
    figure,
    interval,
    without_rounding,
)
from jaxsurrogate.render.displayable import RESULT_FORMAT, Displayable, jsonable
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import Notice

VIOLATED, NOT_REJECTED, NOT_CHECKED = "violated", "not rejected", "not checked"
_ROUNDING = 1e-5
# The check of (C2) must be able to see a reversal of this share of Δ, wherever it lies.
_LEAST_REVERSAL = 0.5
_FINDING = {
    "c1": "near g(marker) = {u:.3g}, treatment shifts g(marker) against its effect on the outcome.",
    "c2": "among patients with g(marker) near {u:.3g}, the effect on the outcome is the reverse of "
    "the overall effect.",
}
# What each condition guarantees, and the danger without it.
_STAKES = {
    "c1": ("above 0", "a trial on this marker could point the wrong way (the surrogate paradox)"),
    "c2": ("below 1", "the marker could overstate the effect"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Conditions(Displayable):
    """What `Fit.check_conditions` returns.

    Where treatment raises the outcome, (C1) says that P{g(S) > u} is no less among the treated at
    any u, and (C2) says the same of E{Y | g(S) = u}. Where it lowers it, both are reversed.

    Each patient's u comes from a fit that left that patient out. (C1) is tested at up to 25
    quantiles, and (C2) in about eight bins. Weights for censoring and for missing values are taken
    as known. The check is of the fitted g, so where a condition barely holds, the rougher fit of
    `method="paper"` can break it a little more often than `level` says.

    Attributes:
        level: The confidence level of the bands.
        about: What was analysed, and how.
    """

    _scaling: OutcomeScaling
    _contrasts: dict[str, Contrast]
    _units_of_g: tuple[float, float]
    _pte: Estimate
    _delta: float
    level: float
    about: Metadata

    def _columns(self, name: str) -> dict[str, Floats]:
        u, control, treated, margin = self._contrasts[name]
        scaling = self._scaling
        centre, scale = float(scaling.centre), float(scaling.scale)
        shift, unit = (centre, scale) if name == "c2" else (0, 1)
        difference = float(scaling.direction) * (treated - control)
        return {
            "u": self._units_of_g[0] + self._units_of_g[1] * u,
            "treated": shift + unit * treated,
            "control": shift + unit * control,
            "difference": unit * difference,
            "lower": unit * (difference - margin),
            "upper": unit * (difference + margin),
        }

    @property
    def c1(self) -> pd.DataFrame:
        """P{g(S) > u} in each arm, and a simultaneous band for their `difference`.

        The difference is signed so that the condition makes it 0 or more.
        """
        return pd.DataFrame(self._columns("c1"))

    @property
    def c2(self) -> pd.DataFrame:
        """The same for E{Y | g(S) = u}, a row for each bin of u."""
        return pd.DataFrame(self._columns("c2"))

    def _excess(self, name: str) -> Floats:
        """How far the band lies below zero at each u, in the plan's units."""
        _, control, treated, margin = self._contrasts[name]
        return self.about.direction * (control - treated) - margin - _ROUNDING

    @property
    def verdicts(self) -> dict[str, str]:
        """For `"c1"` and `"c2"`: `"violated"`, `"not rejected"` or `"not checked"`.

        A condition is not checked if too few patients share values of g. Nor is (C2) if its band
        is somewhere too wide to show a reversal of half the overall effect.
        """
        return {name: self._verdict(name) for name in self._contrasts}

    def _verdict(self, name: str) -> str:
        excess, band = self._excess(name), self._columns(name)
        if not len(excess):
            return NOT_CHECKED
        if excess.max() > 0:
            return VIOLATED
        margin = np.max(band["upper"] - band["difference"])
        powerless = name == "c2" and margin > _LEAST_REVERSAL * abs(self._delta)
        return NOT_CHECKED if powerless else NOT_REJECTED

    @property
    def violated(self) -> bool:
        """Whether the data contradict either condition."""
        return VIOLATED in self.verdicts.values()

    @cached_property
    def overlap(self) -> dict[str, dict[str, float]]:
        """Each arm's `low` and `high` marker, and its share `outside` the other arm's range."""
        control, treated = (self.about.trial.arm_markers(arm) for arm in (0, 1))

        def describe(own: Floats, other: Floats) -> dict[str, float]:
            inside = (own >= other.min()) & (own <= other.max())
            outside = np.mean(~(np.isin(own, other) if self.about.discrete else inside))
            return {"low": float(own.min()), "high": float(own.max()), "outside": float(outside)}

        return {"treated": describe(treated, control), "control": describe(control, treated)}

    @property
    def warnings(self) -> list[Notice]:
        """A warning for each violated condition."""
        return list(self._notices())

    def _notices(self) -> Iterator[Notice]:
        for name, verdict in self.verdicts.items():
            if verdict == VIOLATED:
                worst = self._columns(name)["u"][self._excess(name).argmax()]
                u = without_rounding(worst, self._units_of_g[1])
                yield self._violation(name, _FINDING[name].format(u=u))

    def _violation(self, name: str, finding: str) -> Notice:
        """The conditions are sufficient, not necessary, so PTE may be in range without them."""
        (low, high), (bound, danger) = self._pte.ci, _STAKES[name]
        start = f"Condition ({name.upper()}) does not hold"
        if low > 0 if name == "c1" else high < 1:
            message = (
                f"{start}, but PTE is clearly {bound} all the same. It need not be in another "
                f"population: {finding}"
            )
            return Notice(f"{name}_violated", message, "note")
        message = f"{start}: {finding} PTE need not be {bound}, and {danger}."
        return Notice(f"{name}_violated", message)

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON, with each table as a list for each column."""
        return jsonable(
            {"format": RESULT_FORMAT, "verdicts": self.verdicts, "overlap": self.overlap}
            | {name: self._columns(name) for name in self._contrasts}
            | {"warnings": self.warnings}
            | {"settings": self.about.settings | {"level": self.level}}
        )

    def _blocks(self) -> list[Block]:
        """Each condition at its least favourable point, and the overlap of the arms."""
        rows = []
        for name, verdict in self.verdicts.items():
            table, cells = getattr(self, name), ["-"] * 3
            if len(table):
                worst = table.loc[table.upper.idxmin()]
                unit = float(self._scaling.scale) if name == "c2" else 1
                width = without_rounding(worst.upper - worst.lower, unit) or unit
                band = interval((worst.lower, worst.upper), width)
                u = without_rounding(worst.u, self._units_of_g[1])
                cells = [figure(u), figure(worst.difference, width), band]
            rows.append([_COMPARED[name], verdict, *cells])
        overlap = [
            [arm.capitalize(), interval((each["low"], each["high"])), f"{each['outside']:.1%}"]
            for arm, each in self.overlap.items()
        ]
        order = "treated less control" if self.about.direction > 0 else "control less treated"
        key = (
            f"Each difference is {order}, and is shown at the u where its simultaneous band is "
            "lowest. If both are 0 or more at every u, PTE lies between 0 and 1. A condition is "
            "violated where its band lies wholly below 0. Not rejected does not mean that it "
            "holds; not checked means that too few patients of both arms share values of g or, for "
            "(C2), that the band is too wide to show a reversal of half the overall effect."
        )
        return [
            Heading(f"Conditions for {self.about.marker} as a surrogate"),
            Paragraph(_MEANING),
            Table(
                ["", "Verdict", "u", "Difference", f"{100 * self.level:g}% band"], rows, labels=2
            ),
            Paragraph(key),
            Table(["Arm", "Marker's range", "Outside the other arm's"], overlap),
            Warnings(self.warnings),
        ]


def check_conditions(results: Results, level: float) -> Conditions:
    """Both checks. Each band's upper end is one-sided, so a false alarm has chance 1 − level."""
    setup = results.setup
    trial, (g, units) = setup.trial, _standardised_g(results)

    def contrast(compare: Any, rows: Flags, weights: Floats) -> Contrast:
        known = np.flatnonzero(rows)
        columns = g, setup.plan.rows.outcome, weights
        u, outcome, weight = (np.asarray(column, float)[known] for column in columns)
        patients = Patients(u, outcome, trial.treated[known].astype(int), weight)
        cluster = None if trial.cluster is None else trial.cluster[known]
        return compare(patients, level, Sharing(cluster, setup.units))

    contrasts = {
        "c1": contrast(exceedance, trial.in_marker_means, setup.marker_weights),
        "c2": contrast(conditional_means, trial.complete_case, setup.outcome_weights),
    }
    pte, delta = results.estimate("pte"), results.estimate("delta").value
    return Conditions(setup.plan.scaling, contrasts, units, pte, delta, level, results.about)


def _standardised_g(results: Results) -> tuple[Any, tuple[float, float]]:
    """Each patient's g, and the centre and scale that take it back to the user's units."""
    setup = results.setup
    if setup.own_g is None:
        scaling = setup.plan.scaling
        return _held_out_g(setup, results.fits), (float(scaling.centre), float(scaling.scale))
    known = setup.own_g[results.about.trial.in_marker_means]
    centre, scale = float(known.mean()), float(np.ptp(known))
    return (setup.own_g - centre) / scale, (centre, scale)


def _held_out_g(setup: Setup, fits: GridTransformation) -> Any:
    """Each patient's g in the plan's units, from a fit that did not see that patient."""
    rows, grid = setup.plan.rows, setup.layout.grid
    left, right = np.array(fits.left[0]), np.array(fits.right[0])
    # The folds would give one level several values of g, and a threshold between those would
    # compare folds. So each fold keeps its own order of the levels, on values that all share.
    atoms = slice(len(grid.knots), grid.early_cell)
    shared = np.sort(left[:, atoms].mean(0))
    left[:, atoms] = shared[left[:, atoms].argsort(1).argsort(1)]
    left[:, grid.early_cell] = left[:, grid.early_cell].mean()
    n = len(setup.trial)
    fold, cell, offset = rows.fold[0, :n], rows.cell[:n], rows.offset[:n]
    if setup.scoring is not None:
        cell, offset = grid.locate(setup.held_out_marker())  # type: ignore[assignment]
    fit = setup.held_out_fit(fold)
    return left[fit, cell] + offset * (right - left)[fit, cell]


_COMPARED = {"c1": "(C1) P{g(S) > u}", "c2": "(C2) E{Y | g(S) = u}"}
_MEANING = (
    "Two conditions guard against the surrogate paradox. (C1) says that treatment moves g the way "
    "it moves the outcome: it compares the arms' shares of patients above each value u of g. (C2) "
    "says that treatment does not reverse its effect among patients with the same g: it compares "
    "their mean outcomes."
)


def verdict_line(check: Conditions) -> str:
    """Both verdicts, for a summary."""
    return ", ".join(f"({name.upper()}) {verdict}" for name, verdict in check.verdicts.items())
