"""A fitted g that outlives its trial. It needs neither JAX nor the estimator."""

import os
from typing import Any

import numpy as np

from jaxsurrogate.data.request import event_free_value
from jaxsurrogate.next_trial import file
from jaxsurrogate.next_trial.fitted import Fitted, origin_line
from jaxsurrogate.next_trial.new_trial import MarkerTest, analyse_new_trial
from jaxsurrogate.next_trial.request import MarkerTestArguments
from jaxsurrogate.next_trial.score import AdditiveScore, LinearScore
from jaxsurrogate.render.blocks import (
    Block,
    Facts,
    Table,
    figure,
    interval,
    with_warnings,
    without_rounding,
)
from jaxsurrogate.render.displayable import Displayable
from jaxsurrogate.support.keywords import method_takes


class Transformation(Fitted, Displayable):
    """ĝ, which puts the marker on the outcome's scale. Call it on marker values.

    Get one from `fit.transformation` or `Transformation.load(path)`. It can be an argument of a
    jitted function, as a constant, if JAX was imported before it was made or last called.

    Attributes:
        lam: The multiplier λ in g = m_1 + λ r.
        pieces: The pieces of D_0, each with `low`, `high`, `junction` (s*) and `shift` (c).
        treated_support: The least and greatest marker value taken as the treated arm's support.
        control_support: The same for the controls.
        direction: 1 if treatment raised the outcome in the trial that g came from; else −1.
        warnings: Those of the fit that g came from.
        curve: The knots and levels, and g at each.
        origin: The analysis that g came from, and what it was adjusted for.
        kind: `"optimal"`, or `"treated_mean"` for m_1 alone, where λ = 0.
        score: None for one marker. For several, the score that g is a function of; the supports,
            pieces and levels are then in the score's units.
        predictor: What a test needs to predict the effect on the outcome. It is computed when g is
            first saved or asked to predict. None for a file of version 1 or 2.
        labels: The reader's words for the names in `origin`. Columns are still found by name.
    """

    @method_takes(MarkerTestArguments)
    def test(self, data: Any, **options: Any) -> MarkerTest:
        """Test the treatment effect on g(marker) in a new trial, which needs no outcome.

        The result's `predicted` says what the trial means for the outcome.

        Give `time` and `event` to find early failures and dropout before the landmark. `outcome`,
        `horizon` and `censoring` do not apply, and get a warning that says so.
        """
        return analyse_new_trial(self, data, options)

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes."""
        return file.encode(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write g as versioned JSON. docs/reference/formats.md says what the file holds."""
        file.write(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Transformation":
        """Read a saved g, which gives identical values. A damaged or newer file is refused."""
        return Transformation(**vars(file.read(path)))

    def _blocks(self) -> list[Block]:
        """The origin, the supports, λ, the pieces of D_0, and g at any levels."""
        curve = self.curve
        spread = np.ptp([*curve.left, *curve.right, *curve.at_atoms])

        def in_outcome_units(value: float) -> str:
            return figure(without_rounding(value, spread))

        facts = [
            ("Learned from", origin_line(self)),
            ("Kind", _KINDS[self.kind]),
            ("Treated support", interval(self.treated_support)),
            ("Control support", interval(self.control_support)),
            ("λ", in_outcome_units(self.lam)),
        ]
        facts += [
            (
                "Controls only",
                f"{interval(piece[:2])}: s* = {figure(piece.junction)}, "
                f"c = {in_outcome_units(piece.shift)}",
            )
            for piece in self.pieces
        ]
        if self.origin.time_markers:
            names, landmark = (
                ", ".join(self.label(x[0]) for x in self.origin.time_markers),
                self.origin.landmark or 0,
            )
            free = f"any later time means no event by then, shown as {event_free_value(landmark):g}"
            facts.append(("Time marker", f"{names}, up to {landmark:g}; {free}"))
        if self.early_value is not None:
            facts.append(("Early failures", f"g = {in_outcome_units(self.early_value)}"))
        if self.origin.covariates:
            facts.append(("Adjusted for", ", ".join(map(self.label, self.origin.covariates))))
        if self.origin.cluster is not None:
            facts.append(("Clusters", self.label(self.origin.cluster)))
        blocks: list[Block] = [Facts(facts), *_score(self)]
        if 0 < len(self.levels) <= _MOST_LEVELS:
            rows = [[f"{s:g}", in_outcome_units(self.of_score(s))] for s in self.levels]
            blocks.append(Table(["Level", "g"], rows))
        return with_warnings(f"g({self.label(self.origin.surrogate)})", blocks, self.warnings)


_MOST_LEVELS = 20
_KINDS = {
    "optimal": "optimal, m_1 + λ r",
    "treated_mean": "treated_mean, the treated patients' mean outcome m_1 alone",
}


def _score(g: Fitted) -> list[Block]:
    score = g.score
    if score is None:
        return []
    if not isinstance(score, LinearScore):
        return [Facts([("Score", f"your own function of {', '.join(map(g.label, score.names))}")])]
    part = "coefficient × marker"
    if isinstance(score, AdditiveScore):
        part = f"({part} + a curve about that line)"
    formula = f"{figure(score.intercept)} + Σ {part}, each held within its limits"
    parts = zip(score.names, score.coefficients, score.low, score.high, strict=True)
    rows = [[g.label(name), figure(slope), interval(limits)] for name, slope, *limits in parts]
    return [Facts([("Score", formula)]), Table(["Marker", "Coefficient", "Limits"], rows)]
