"""How the estimates move if the missing outcomes were worse than the model takes them to be."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurrogate.engine.metadata import Metadata, analysis_facts
from jaxsurrogate.engine.results import Results, compute
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.estimands.plan import DeltaAdjusted
from jaxsurrogate.render.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    Warnings,
    estimand_label,
    figure,
    interval,
)
from jaxsurrogate.render.displayable import RESULT_FORMAT, Displayable, jsonable
from jaxsurrogate.support.arrays import as_leaf
from jaxsurrogate.support.keywords import number, several
from jaxsurrogate.support.problems import InputError, Notice

MAX_SHIFTS = 50
_ARMS = {"both": (1, 1), "treated": (0, 1), "control": (1, 0)}
_SHOWN = ("delta", "pte", "pte_predictive", "rp")
_USUAL_SHIFTS = np.linspace(0, 1, 6)


@dataclass(frozen=True, eq=False, repr=False)
class TippingPoint(Displayable):
    """What `Fit.tipping_point` returns.

    This is a delta adjustment. A shift δ makes the missing outcomes worse by δ than missing at
    random implies. It is in the outcome's units, and worse means against the treatment's effect.

    Attributes:
        path: A row for each `arm` whose missing outcomes are shifted (`both`, `treated` or
            `control`), `shift` and `estimand`, with `value`, `se`, `lower` and `upper`.
        tips: For each `arm`, the least shift tried at which a finding no longer holds, or None.
            The findings are `delta` and `pte` (the interval is on the same side of 0) and the
            first RP (its interval is on the same side of 1). One that the fit itself does not
            make is left out.
        warnings: One if a shift is impossible, and those of the fit.
        about: What was analysed, and how.
    """

    path: pd.DataFrame
    tips: dict[str, dict[str, float | None]]
    warnings: list[Notice]
    about: Metadata
    _printed: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A copy of `path`."""
        return self.path.copy()

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON."""
        shown = {"path": self.path.to_dict("records"), "tips": self.tips}
        return jsonable({"format": RESULT_FORMAT} | shown | {"warnings": self.warnings})

    def _blocks(self) -> list[Block]:
        """The estimates at each shift, and where each finding gives way."""
        about = self.about
        names = list(self._printed.estimand.unique())
        key = (
            "The analysis assumes that outcomes are missing at random, which the data cannot "
            f"check. This delta adjustment makes the unknown values of {about.outcome} "
            f"{'lower' if about.direction > 0 else 'higher'} than that assumption implies, by a "
            f"shift. Brackets hold {100 * about.options.level:g}% intervals. The frame has PTE too."
        )
        path, rows = self._printed.set_index("estimand"), []
        scales = {"delta": path.value["delta"].abs().max()}
        for (arm, shift), point in path.groupby(["arm", "shift"], sort=False):
            if shift or arm == "both":
                cells = [_cell(point.loc[name], scales.get(name, 10)) for name in names]
                rows.append([ARMS[arm] if shift else "As analysed", f"{shift:g}", *cells])
        return [
            Heading(f"Tipping-point analysis: {about.marker} for {about.outcome}"),
            Facts(analysis_facts(about)),
            Paragraph(key),
            Table(["Shifted", "Shift", *map(estimand_label, names)], rows),
            *_tips_table(_tips_by_arm(self._printed, names)),
            Warnings(self.warnings),
        ]


def tipping_point(results: Results, shifts: Any, warnings: list[Notice]) -> TippingPoint:
    """Refit at each shift, in both arms and in each alone."""
    setup = results.setup
    if not results.about.models_outcome:
        raise InputError(
            "A tipping-point analysis needs missing outcomes that are handled by inverse "
            "probability weighting, and this fit has none. Pass missing='weight' (--missing "
            "weight), or for a censored outcome censoring='marker' (--censoring marker)."
        )
    shifts, options = _checked(setup, shifts), setup.options
    shown, refitted = results.shown_size, results.with_shown_size
    rows = [
        (arm, shift, name, each.value, each.se, *each.ci)
        for arm, which in _ARMS.items()
        for shift in shifts
        for name, each in _shifted(refitted, shift * np.array(which)).estimates(*_SHOWN).items()
    ]
    path = pd.DataFrame(rows, columns=["arm", "shift", "estimand", "value", "se", "lower", "upper"])
    printed = path[path.estimand.isin(["delta", "pte_predictive", f"rp_{shown}"])]
    path = path[path.estimand.isin([*_SHOWN, *options.rp_sizes])].reset_index(drop=True)
    tips = _tips_by_arm(path, ["delta", "pte", next(iter(options.rp_sizes))])
    notices = [*_impossible(setup, shifts), *warnings]
    return TippingPoint(path, tips, notices, results.about, printed)


def _outcome_ends(setup: Setup) -> tuple[Any, bool]:
    """The least and greatest outcome in the plan's units, and whether there are no others."""
    outcome = np.asarray(setup.plan.rows.outcome)[np.flatnonzero(setup.trial.complete_case)]
    ends = np.array([outcome.min(), outcome.max()])
    return ends, bool(np.isin(outcome, ends).all())


def _checked(setup: Setup, shifts: Any) -> list[float]:
    (ends, binary), scale = _outcome_ends(setup), float(setup.plan.scaling.scale)
    most = scale * float(np.ptp(ends)) if binary else 100 * scale
    if shifts is None:
        greatest = float(f"{most / 4 if binary else scale:.2g}")
        return [float(f"{each:.6g}") for each in greatest * _USUAL_SHIFTS]
    given = [number("Each of shifts", each, -most, most) for each in several("shifts", shifts)]
    if len(given) > MAX_SHIFTS:
        raise InputError(f"shifts may list at most {MAX_SHIFTS} numbers.")
    return sorted({0.0, *given})


def _impossible(setup: Setup, shifts: list[float]) -> Iterator[Notice]:
    """The mean of the unknown values of a binary outcome must stay between its two values."""
    (ends, binary), rows, scaling = _outcome_ends(setup), setup.plan.rows, setup.plan.scaling
    unknown = np.maximum(setup.outcome_weights - setup.marker_weights, 0)
    mass, total = (np.bincount(rows.arm, unknown * x) for x in (1, rows.outcome))
    for arm, name in enumerate(("control", "treated")):
        if not binary or mass[arm] < 0.5:
            continue
        low, high = np.sort(scaling.direction * scaling.scale * (total[arm] / mass[arm] - ends))
        if beyond := [f"{each:g}" for each in shifts if each and not low <= each <= high]:
            message = (
                f"The outcome has only two values, so the unknown ones of the {name} arm can "
                f"shift only from {low:.2g} to {high:.2g}. Disregard the results that shift them "
                f"by {', '.join(beyond)}."
            )
            yield Notice("impossible_shift", message)


def _shifted(results: Results, by: Any) -> Results:
    if not by.any():
        return results
    setup, scaling = results.setup, results.setup.plan.scaling
    ends, binary = _outcome_ends(setup)
    adjusted = DeltaAdjusted(
        by=as_leaf(-scaling.direction * by / scaling.scale),
        ends=ends,
        binary=as_leaf(float(binary)),
    )
    setup = setup.with_options(selection_se=False)
    return compute(setup.with_plan(outcome=adjusted))


def _tips_by_arm(path: pd.DataFrame, names: list[str]) -> dict[str, dict[str, float | None]]:
    return {str(arm): _tips(own, names) for arm, own in path.groupby("arm", sort=False)}


def _tips(path: pd.DataFrame, names: list[str]) -> dict[str, float | None]:
    tips: dict[str, float | None] = {}
    for name in names:
        null = 1 if name.startswith("rp_") else 0
        own = path[path.estimand == name].set_index("shift")
        side = 1 * (own.lower > null) - 1 * (own.upper < null)
        if side[0.0]:
            tips[name] = min(map(float, side.index[side != side[0.0]]), key=abs, default=None)
    return tips


ARMS = {"both": "Both arms", "treated": "Treated only", "control": "Controls only"}


def _cell(row: Any, scale: float) -> str:
    return f"{figure(row['value'], scale)} ({interval((row['lower'], row['upper']), scale)})"


def _tips_table(by_arm: dict[str, dict[str, float | None]]) -> list[Block]:
    names = list(by_arm["both"])
    if not names:
        return [Paragraph("The analysis itself makes no clear finding that a shift could undo.")]
    rows = [
        [ARMS[arm], *("not tipped" if tip is None else f"{tip:g}" for tip in tips.values())]
        for arm, tips in by_arm.items()
    ]
    key = (
        "The tipping point is the least shift tried at which an interval reaches 0 (for RP, 1). "
        "Not tipped means that no shift tried does so. An estimand whose interval reaches that "
        "without a shift has no column."
    )
    return [Paragraph(key), Table(["Shifted", *map(estimand_label, names)], rows)]
