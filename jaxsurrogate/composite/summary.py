"""What `fit.score` holds and shows: the coefficients, what each marker adds, and the advice."""

import math
from collections.abc import Iterator
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from jax.tree_util import Partial
from jaxtyping import Array

from jaxsurrogate.composite.subsets import Advice, Gaps, Subsets
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.metadata import Metadata
from jaxsurrogate.engine.results import Results
from jaxsurrogate.engine.score import Score
from jaxsurrogate.engine.scoring import Scoring
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.render.blocks import (
    Block,
    Heading,
    Paragraph,
    Table,
    Warnings,
    estimand_label,
    figure,
    interval,
)
from jaxsurrogate.render.displayable import RESULT_FORMAT, Displayable, estimates_frame, jsonable
from jaxsurrogate.support.keywords import number
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import listing
from jaxsurrogate.weighting.model import WeightingModel

# Past this share of a marker's variance, the penalty has a large say in its coefficient.
DETERMINED = 0.99


_PART_POINTS = 101


def _slopes(weighting: WeightingModel, score: Score, places: Array, weights: Array) -> Array:
    return score.learn(weighting.reweight(weights).outcome)[places]


def standardised_coefficients(results: Results, scoring: Scoring) -> list[Estimate]:
    """Each marker's slope in the whole sample's regression, by the fit's own `se` method."""
    setup = results.setup
    lines = 2 + np.arange(len(scoring.scales), dtype=np.int32)
    statistic = Partial(_slopes, setup.plan.weighting, scoring.score, lines)
    distribution = setup.sampling.distribution(statistic, setup.sampling.linearise(statistic))
    return [
        results.setup.intervals.scalar(distribution.select(itemgetter((..., k))))
        for k in range(len(distribution.value))
    ]


def rescaled(estimate: Estimate, factor: float) -> Estimate:
    """The estimate in other units. The factor is not negative."""
    low, high = estimate.ci
    return Estimate(factor * estimate.value, factor * estimate.se, (factor * low, factor * high))


def outliers(trial: TrialData, scoring: Scoring) -> dict[str, int]:
    """For each marker, how many of its values were held at a fence."""
    markers, (low, high) = trial.raw_markers[trial.has_analysed_marker], scoring.fences
    counts = np.sum((markers < low) | (markers > high), axis=0)
    return dict(zip(trial.named_markers, counts.tolist(), strict=True))


def outliers_held(counts: dict[str, int], additive: bool) -> Iterator[Notice]:
    """The warning `outliers_held`."""
    if total := sum(counts.values()):
        names = listing(name for name, count in counts.items() if count)
        remedy = "" if additive else ", and give a skewed marker as its logarithm"
        message = (
            f"{total:,} {'value' if total == 1 else 'values'} of {names} lay far from the rest. "
            "The score winsorises such a value at a fence, here and in a next trial, and no "
            f"patient is dropped. Check for errors{remedy}."
        )
        yield Notice("outliers_held", message)


def collinear_markers(trial: TrialData, scoring: Scoring) -> Iterator[Notice]:
    """The warning `collinear_markers`."""
    terms = np.asarray(scoring.score.examples.terms, float)[
        np.flatnonzero(trial.has_marker_and_outcome), : 2 + len(scoring.scales)
    ]
    gram = terms.T @ terms / len(terms)
    # The inverse's diagonal is 1 over the variance that the arms and the other markers leave.
    left = 1 / np.diag(np.linalg.inv(gram + 1e-8 * np.eye(len(gram))))[2:]
    shares = zip(trial.named_markers, left, strict=True)
    if names := [name for name, share in shares if share < 1 - DETERMINED]:
        message = (
            f"The arm and the other markers all but determine {listing(names)}. The score is "
            "sound, but the data cannot say how to share the credit among such markers: do not "
            "read their coefficients, or those intervals, one by one."
        )
        yield Notice("collinear_markers", message)


MARGIN = 0.2


class ScoreSummary(Displayable):
    """What `fit.score` is: how several markers make one score, and what each adds to it.

    `gains`, `losses` and `advice` each take an analysis for each marker, when first asked for.

    Attributes:
        markers: The markers' names.
        kind: `"additive"`, `"linear"`, or `"own"` for a `ScoreModel`.
        logistic: Whether the outcome is binary, so that the coefficients are log odds ratios.
        pte_predictive: The score's own, of which the advice's margin is a share.
        predicts: Whether its interval lies above 0. If not, no advice is given.
        outliers: For each marker, how many values were winsorised.
    """

    def __init__(self, results: Results, scoring: Scoring) -> None:
        self._results, self._scoring, self._subsets = results, scoring, Subsets(results)
        self.markers: list[str] = self._subsets.markers
        self.logistic: bool = scoring.score.learner.logistic
        self.pte_predictive: Estimate = results.estimate("pte_predictive")
        self.predicts: bool = self.pte_predictive.ci[0] > 0
        self.outliers: dict[str, int] = outliers(results.about.trial, scoring)
        model = results.about.options.score_model
        self.kind: str = model if isinstance(model, str) else "own"
        self._notices = list(outliers_held(self.outliers, self.kind == "additive"))
        if self.kind != "own":
            self._notices += collinear_markers(results.about.trial, scoring)

    @classmethod
    def of(cls, results: Results) -> "ScoreSummary | None":
        """The summary; None with one marker, or if g was given."""
        scoring = results.setup.scoring
        return None if scoring is None or results.about.own_g else cls(results, scoring)

    @property
    def about(self) -> Metadata:
        """What was analysed, and how."""
        return self._results.about

    @property
    def warnings(self) -> list[Notice]:
        """Those about the markers, then one for each comparison so far that could not be made."""
        return [*self._notices, *self._subsets.notices]

    @cached_property
    def standardised(self) -> dict[str, Estimate]:
        """Each coefficient for one within-arm SD of its marker, in outcome SDs or log odds.

        The SDs count as known. A `ScoreModel` has no coefficients, and this is then empty.
        """
        if self.kind == "own":
            return {}
        found = standardised_coefficients(self._results, self._scoring)
        return dict(zip(self.markers, found, strict=True))

    @property
    def coefficients(self) -> dict[str, Estimate]:
        """Each coefficient for one unit of its marker, in the outcome's units or log odds.

        In an additive score it is the average slope of the marker's part: that of the least-squares
        line through it, within arms.
        """
        factors = dict(zip(self.markers, self._scoring.unit / self._scoring.scales, strict=True))
        return {
            name: rescaled(each, float(factors[name])) for name, each in self.standardised.items()
        }

    @cached_property
    def parts(self) -> dict[str, pd.DataFrame]:
        """Each marker's part of the score, in the outcome's units or log odds, with mean 0.

        A frame has a row for each of some quantiles of the `marker`, with the `part` there and the
        `line` that the coefficient is the slope of. For a `ScoreModel` this is empty.
        """
        if self.kind == "own":
            return {}
        trial, scoring, count = self.about.trial, self._scoring, len(self.markers)
        seen = trial.raw_markers[trial.has_analysed_marker].clip(*scoring.fences)
        levels = np.linspace(0, 1, _PART_POINTS)
        found, parameters = {}, scoring.unit * np.asarray(scoring.parameters, float)[2:]
        for k, name in enumerate(self.markers):
            marker = np.unique(np.quantile(np.unique(seen[:, k]), levels, method="nearest"))
            part = line = parameters[k] * (marker - scoring.centres[k]) / scoring.scales[k]
            if scoring.bends:
                part = line + scoring.bends[k].at(marker) @ parameters[count:].reshape(count, -1)[k]
            found[name] = pd.DataFrame({"marker": marker, "part": part, "line": line})
        return found

    @property
    def gains(self) -> dict[str, Gaps]:
        """By marker, the score's `pte_predictive`, `pte` and `rp_50`, ... less the marker's own."""
        return self._subsets.alone(self._subsets.estimands)

    @property
    def losses(self) -> dict[str, Gaps]:
        """By marker, the same less those of a score that is learned without it."""
        return self._subsets.without(self._subsets.estimands)

    def advice(self, margin: float = MARGIN) -> Advice:
        """Which assays a next trial can `skip`, which to `keep`, and which are `unclear`.

        Args:
            margin: Markers are skipped if, without them all, the whole interval of the change in
                the predicted share is within this share of it, and RP is not shown to fall by more.
        """
        margin = number("margin", margin, 0, 1)
        if not self.predicts:
            return Advice([], [], list(self.markers), None, margin)
        return self._subsets.advice(margin)

    def to_frame(self) -> pd.DataFrame:
        """Columns `value`, `se`, `lower` and `upper`, indexed by `marker` and `quantity`.

        The quantities are `coefficient`, `standardised`, then `gain_` and `loss_` each estimand.
        """
        slopes = {"coefficient": self.coefficients, "standardised": self.standardised}
        gaps = {"gain": self.gains, "loss": self.losses}
        rows: dict[Any, Estimate] = {}
        for name in self.markers:
            rows |= {(name, kind): each[name] for kind, each in slopes.items() if each}
            for kind, found in gaps.items():
                rows |= {(name, f"{kind}_{key}"): each for key, each in found[name].items()}
        index = pd.MultiIndex.from_tuples(list(rows), names=["marker", "quantity"])
        return estimates_frame(rows).set_axis(index)

    def to_dict(self, comparisons: bool = True) -> dict[str, Any]:
        """The result in the types of strict JSON; without `comparisons`, only what is quick."""
        names = ["markers", "logistic", "coefficients", "standardised", "outliers", "kind"]
        shown = {name: getattr(self, name) for name in names}
        if not comparisons:
            return jsonable(shown)
        shown |= {"gains": self.gains, "losses": self.losses, "advice": self.advice()._asdict()}
        return jsonable({"format": RESULT_FORMAT} | shown | {"warnings": self.warnings})

    def _blocks(self) -> list[Block]:
        """The coefficients, what each marker adds, and the warnings."""
        title = f"A score of {len(self.markers)} markers for {self.about.outcome}"
        return [Heading(title), *coefficients(self), *contributions(self), Warnings(self.warnings)]


def contributions(score: ScoreSummary) -> list[Block]:
    """The advice, then the tables that it rests on."""
    level, subsets = f"{100 * score.about.options.level:g}%", score._subsets
    return [
        Paragraph(advice(score)),
        Paragraph(f"What the score loses without each marker, with paired {level} intervals:"),
        _gaps(score, subsets.without(subsets.shown)),
        Paragraph("What it gains over each marker alone:"),
        _gaps(score, subsets.alone(subsets.shown)),
        Paragraph(
            "Judge a marker by the predicted share, since PTE and RP also reward a marker that "
            "merely discriminates between the arms. The intervals are not adjusted for "
            "multiplicity."
        ),
    ]


def coefficients(score: ScoreSummary) -> list[Block]:
    """The table of coefficients, and how to read it."""
    if not score.standardised:
        return [Paragraph("The score is your own model, trained afresh in each fold.")]
    units, standard = ("log odds",) * 2 if score.logistic else ("units", "SDs")
    ends = f"{100 * score.about.options.level:g}% interval"
    largest = max(max(abs(each.value), each.se) for each in score.standardised.values())
    rows = [
        [score.about.trial.label(name), *_cells(each), *_cells(score.standardised[name], largest)]
        for name, each in score.coefficients.items()
    ]
    key = (
        f"The score predicts the outcome within arms. A coefficient is the change in the "
        f"outcome's {units} for one unit of a marker, with the others fixed. Standardised, it is "
        f"in {standard} for one SD of the marker."
    )
    if score.kind == "additive":
        key += " Each marker's part may curve, so this is its average slope."
    return [Paragraph(key), Table(["Marker", "Coefficient", ends, "Standardised", ends], rows)]


def advice(score: ScoreSummary) -> str:
    """Which assays the next trial can skip, in plain words."""
    if not score.predicts:
        return (
            "These data do not show that the score predicts any of the treatment effect, so they "
            "cannot say which assays a next trial needs."
        )
    *groups, loss, margin = score.advice()
    skip, keep, unclear = ([*map(score.about.trial.label, names)] for names in groups)
    sentences = ["No assay is shown to be safe to skip."]
    if loss is not None:
        value, ends = _cells(loss["pte_predictive"], 0.1)
        sentences = [
            f"The next trial can skip {_names(skip)}. Without {_them(skip)} the predicted share of "
            f"{figure(score.pte_predictive.value, 0.1)} loses {value} ({ends}), which is within "
            f"{margin:.0%} of it. Evaluate the rest again, to size that trial and to save its g."
        ]
    if keep:
        sentences.append(f"Keep {_names(keep)}: the other markers do not replace {_them(keep)}.")
    if unclear:
        sentences.append(
            f"This trial cannot tell whether leaving out {_names(unclear)} would change the "
            f"predicted share by {margin:.0%} or not at all."
        )
    return " ".join(sentences)


def _names(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _them(names: list[str]) -> str:
    return "it" if len(names) == 1 else "them"


def _cells(each: Estimate, scale: float | None = None) -> tuple[str, str]:
    scale = scale or max(abs(each.value), each.se)
    return figure(each.value, scale), interval(each.ci, scale)


def _gaps(score: ScoreSummary, gaps: dict[str, Gaps]) -> Table:
    names = list(next(iter(gaps.values())))

    def cell(each: Estimate) -> str:
        known = not math.isnan(each.value)
        return "{} ({})".format(*_cells(each, 10)) if known else "-"

    label = score.about.trial.label
    rows = [
        [label(marker), *(cell(found[name]) for name in names)] for marker, found in gaps.items()
    ]
    return Table(["Marker", *map(estimand_label, names)], rows)
