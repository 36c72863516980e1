"""PTE beside four earlier estimators of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.tree_util import Partial

from jaxsurrogate.comparison.assumptions import assumption_notices
from jaxsurrogate.comparison.comparators import (
    NAMES,
    comparators,
    estimator_label,
    prepare_comparators,
)
from jaxsurrogate.engine.metadata import analysis_facts
from jaxsurrogate.engine.results import Results
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.inference.distribution import SamplingDistribution, draw_notices
from jaxsurrogate.inference.intervals import Estimate, IntervalRule
from jaxsurrogate.render.blocks import Block, Facts, Heading, Paragraph, Warnings, estimates_table
from jaxsurrogate.render.displayable import RESULT_FORMAT, Displayable, estimates_frame, jsonable
from jaxsurrogate.runtime.compiling import at_precision
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import quote


def comparator_statistic(setup: Setup) -> Partial:
    """The four comparators as a function of the padded weights."""
    trial = replace(setup.trial, marker=setup.held_out_marker())
    if not np.ptp(trial.marker[trial.has_marker_and_outcome]):
        raise InputError(
            f"The marker {quote(trial.marker_name)} is constant among the patients whose "
            "outcome is known, so the comparators are not defined. Choose another marker."
        )
    plan = prepare_comparators(trial, setup.plan.weighting, setup.discrete)
    return Partial(comparators, at_precision(plan, setup.bandwidth.dtype))


class Comparison(Displayable):
    """PTE and the comparators on one trial. Print it for a table.

    Attributes:
        estimates: An `Estimate` for `pte`, `pte_wang2020`, `pte_parast`, `pte_wang_taylor` and
            `pte_freedman`.
        warnings: The fit's, then those about the comparators' own assumptions.
        about: What was analysed, and how.
    """

    def __init__(self, results: Results, warnings: Sequence[Notice]) -> None:
        self._delta, setup = results.estimate("delta"), results.setup
        self.about, self._predicted = results.about, results.estimate("pte_predictive")
        distribution, notices = _spread(setup), assumption_notices(setup)
        if distribution.failed:
            notices += draw_notices(distribution, setup.sampling.scheme(), custom=False)
        self.estimates = {"pte": results.estimate("pte")} | comparator_estimates(
            setup.intervals, distribution
        )
        self.warnings: list[Notice] = list(dict.fromkeys([*warnings, *notices]))

    def to_frame(self) -> pd.DataFrame:
        """A row for each estimator, with the warnings in `attrs["warnings"]`."""
        frame = estimates_frame(self.estimates)
        frame.attrs["warnings"] = list(self.warnings)
        return frame

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON, with None for an unbounded end."""
        return jsonable(
            {"format": RESULT_FORMAT, "n": self.about.counts, "delta": self._delta}
            | self.estimates
            | {"warnings": self.warnings, "settings": self.about.settings}
        )

    def _blocks(self) -> list[Block]:
        """What was analysed, the shares, what sets them apart, and the warnings."""
        about = self.about
        shares = {"pte_predictive": self._predicted} | self.estimates
        rows = {estimator_label(name): each for name, each in shares.items()}
        return [
            Heading(f"Shares of the effect: {about.marker} for {about.outcome}"),
            Facts(analysis_facts(about)),
            estimates_table(rows, about.options.level),
            Paragraph(KEY),
            Warnings(self.warnings),
        ]


def _spread(setup: Setup) -> SamplingDistribution:
    statistic = comparator_statistic(setup)
    linear = setup.sampling.linearise(statistic)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((linear.value, linear.se))):
        raise InputError(
            f"The comparators overflow on {quote(setup.trial.marker_name)}. Check it for "
            "wild values, and use precision='float64'."
        )
    return setup.sampling.distribution(statistic, linear)


def comparator_estimates(
    rule: IntervalRule, distribution: SamplingDistribution
) -> dict[str, Estimate]:
    """Each comparator, with the kind of interval that PTE has."""
    delta = distribution.select(lambda each: each.delta)

    def one(column: int) -> Estimate:
        pte = distribution.select(lambda each: each.pte[..., column])
        explained = distribution.select(lambda each: each.explained[..., column])
        return rule.ratio(pte, explained, delta)

    return {name: one(column) for column, name in enumerate(NAMES)}


KEY = (
    "Each is a share of the same effect Δ, but they define the explained part differently, so "
    "they need not agree. The grade rests on the predicted share. PTE also credits a marker for "
    "merely differing between the arms. Wang 2020 transforms the marker by a fit to both arms "
    "together. Parast and Wang–Taylor predict the controls' outcomes from the treated arm, by a "
    "kernel and by a line. Freedman adjusts the arm's regression coefficient for the marker."
)
