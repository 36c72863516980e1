"""Test the treatment effect on g(S) in a new trial, with g fixed beforehand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.metadata import covariates_as_read, patient_facts, time_marker_facts
from jaxsurrogate.inference.difference import is_plain, tested_difference
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.next_trial import cautions
from jaxsurrogate.next_trial.file import encode
from jaxsurrogate.next_trial.fitted import Fitted, origin_line
from jaxsurrogate.next_trial.prediction import Prediction, predict
from jaxsurrogate.next_trial.request import complete
from jaxsurrogate.next_trial.score import OwnScore
from jaxsurrogate.render.blocks import Block, Facts, Paragraph, estimates_table, with_warnings
from jaxsurrogate.render.displayable import RESULT_FORMAT, Displayable, blocks_of, jsonable
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import option, quote

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NOT_READ = ("outcome", "outcome_value", "horizon", "censoring", "endpoint")


@dataclass(frozen=True, eq=False, repr=False)
class MarkerTest(Displayable):
    """What `Transformation.test` returns: a t test on g(marker), which is Welch's in a plain trial.

    Attributes:
        delta_g: Δ_g in the new trial, in the outcome's units.
        statistic: Δ_g over its standard error.
        df: The degrees of freedom.
        p_value: The two-sided p-value.
        outside: The share of patients whose marker lies where g is extrapolated.
        warnings: Those of this trial, then those of the fit that g came from.
        transformation: The g that was tested.
        trial: The new trial, as it was read.
        level: The interval's confidence level.
        alpha: The test's two-sided level.
    """

    delta_g: Estimate
    statistic: float
    df: float
    p_value: float
    outside: float
    warnings: list[Notice]
    transformation: Fitted
    trial: TrialData
    level: float
    alpha: float

    @property
    def significant(self) -> bool:
        """Whether the p-value is below α, in either direction."""
        return self.p_value < self.alpha

    @cached_property
    def predicted(self) -> Prediction | None:
        """The effect on the outcome under stated assumptions. If None, see `why_not_predicted`."""
        g = self.transformation
        if g.predictor is None or self.why_not_predicted:
            return None
        score = _score(g, self.trial.raw_markers)
        return predict(g, g.predictor.get(), self.trial, score, self.level)

    @property
    def why_not_predicted(self) -> str | None:
        """Why the effect on the outcome cannot be predicted, or None if it can."""
        g, columns = self.transformation, self.trial.columns
        if g.predictor is None:
            return (
                "This g was saved before version 3 of the file format, without the treated arm's "
                "mean outcome and its covariance. Evaluate the earlier trial and save g again."
            )
        timed = g.origin.landmark is not None and columns.time is not None
        if timed and columns.early_failures != g.origin.early_failures:
            return (
                "Early failures count in one trial and not in the other, so their effects are "
                f"of different patients. Leave out {option('early_failures')}."
            )
        return None

    @property
    def n(self) -> dict[str, int]:
        """The rows analysed and left out, as in `Fit.n`."""
        return self.trial.counts()

    @property
    def method(self) -> str:
        """`"welch"`, or `"regression"` where there are covariates, clusters or weights."""
        return "welch" if is_plain(self.trial) else "regression"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the predicted effects on the outcome, on `ax` or on new axes, and return them."""
        if self.predicted is None:
            raise InputError(f"There is no prediction to draw. {self.why_not_predicted}")
        return self.predicted.plot(ax)

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON."""
        trial, g = self.trial, self.transformation
        names = "n", "delta_g", "statistic", "df", "p_value", "significant", "outside", "warnings"
        checksum = None if isinstance(g.score, OwnScore) else encode(g)["checksum"]
        settings = (
            {name: value for name, value in vars(trial.columns).items() if name not in _NOT_READ}
            | trial.columns.arm_settings(trial.treated_label, trial.control_label)
            | {"level": self.level, "alpha": self.alpha, "method": self.method}
            | {"direction": g.direction, "kind": g.kind, "checksum": checksum}
        )
        shown = {name: getattr(self, name) for name in (*names, "predicted", "why_not_predicted")}
        return jsonable({"format": RESULT_FORMAT} | shown | {"settings": settings})

    def _blocks(self) -> list[Block]:
        """The patients, Δ_g, the verdict, the predicted effect on the outcome, and the warnings."""
        trial, g = self.trial, self.transformation
        facts = [
            *patient_facts(trial),
            ("g is from", origin_line(g)),
            ("Outside", f"{100 * self.outside:.3g}% of the patients lie where g is extrapolated"),
            *_design_facts(self),
        ]
        finding = "not significant"
        if self.significant:
            side = "in" if self.delta_g.value * g.direction > 0 else "against"
            finding = f"significant, {side} the direction of the earlier trial's effect"
        p_value = f"= {self.p_value:.3g}" if self.p_value > 1e-300 else "< 1e-300"
        name = "Welch's t" if self.method == "welch" else "t"
        verdict = (
            f"{name} = {self.statistic:.2f} on {self.df:.1f} degrees of freedom; two-sided p "
            f"{p_value}. At α = {self.alpha:g} the effect is {finding}. It is evidence about "
            f"{g.label(g.origin.outcome)} only if the marker relates to that outcome as it did in "
            "the earlier trial."
        )
        body: list[Block] = [
            Facts(facts),
            estimates_table({"Δ_g, effect on g(marker)": self.delta_g}, self.level),
            Paragraph(verdict),
        ]
        if self.predicted is None:
            body.append(
                Paragraph(f"The effect on the outcome is not predicted. {self.why_not_predicted}")
            )
        else:
            body += blocks_of(self.predicted)
        return with_warnings(f"Treatment effect on g({trial.marker_label})", body, self.warnings)


def analyse_new_trial(g: Fitted, data: Any, keywords: dict[str, Any]) -> MarkerTest:
    """Read the trial for its marker and arm, and compare the arms' mean g."""
    from scipy.special import stdtr, stdtrit

    # Here, since applying a saved g needs no JAX.
    from jaxsurrogate.checks.catalogue import Known, run_checks
    from jaxsurrogate.inference.marker_effect import recording_chances

    columns, reading, levels, ignored = complete(g, keywords)
    trial = load_trial(data, columns, reading=reading, needs_outcome=False)
    # g's labels outrank those of the new file, unless the user gives others.
    learned, own = dict(g.labels or {}), dict(trial.labels or {})
    trial = replace(trial, labels=learned | own if trial.columns.labels else own | learned)
    g.check_times(trial.columns)
    _check_early_failures(g, trial)
    markers = trial.marker[:, None] if trial.markers is None else trial.markers
    score = _score(g, markers)
    found = tested_difference(g.of_score(score, early=trial.early), trial)
    effect, se, df = found.value, found.se, found.df
    margin = -float(stdtrit(df, (1 - levels.level) / 2)) * se
    p_value = 2 * float(stdtr(df, -abs(effect / se)))
    outside = int(g.score_outside(score).sum())
    warnings = [
        *cautions.about_markers(g, markers[trial.complete_case], outside),
        *cautions.about_spread(g, markers[trial.complete_case]),
        *cautions.about_direction(p_value < levels.alpha and effect * g.direction < 0),
        *cautions.about_design(g, trial),
        *cautions.about_times(g, trial, found.weights),
        *cautions.about_missing(trial),
        *cautions.about_size(trial, found),
        *cautions.about_weights(trial, found.weights, recording_chances(trial)),
        *ignored,
        *run_checks(Known(trial=trial, has_outcome=False)),
        *cautions.from_source(g),
    ]
    return MarkerTest(
        delta_g=Estimate(effect, se, (effect - margin, effect + margin)),
        statistic=effect / se,
        df=df,
        p_value=p_value,
        outside=outside / int(trial.complete_case.sum()),
        warnings=warnings,
        transformation=g,
        trial=trial,
        level=levels.level,
        alpha=levels.alpha,
    )


def _score(g: Fitted, markers: Floats) -> Floats:
    """What g's curve is a function of; NaN where there is no marker."""
    if g.score is None:
        return markers[:, 0]
    score = g.score(markers)
    if wrong := np.count_nonzero(np.isnan(score) & ~np.isnan(markers[:, 0])):
        raise InputError(
            f"The score is NaN for {wrong:,} of the patients who have every marker. It must give "
            "each of them a number. Check the markers' units."
        )
    return score


def _check_early_failures(g: Fitted, trial: TrialData) -> None:
    if trial.time is not None:
        return
    if g.origin.time_markers and (
        g.early_value is not None or g.origin.early_failures == "exclude"
    ):
        raise InputError(
            "This g tells death by the landmark from the marker's event, and the marker's own "
            f"columns do not. Give {option('time')} and {option('event')} for the outcome, which "
            "need follow-up only to the landmark."
        )
    missing = trial.dropped.treated + trial.dropped.control + np.count_nonzero(~trial.complete_case)
    if g.early_value is not None and missing:
        raise InputError(
            f"Column {quote(trial.marker_name)} has no marker in {missing:,} of the rows, "
            "and this g has a value for patients who fail before it is measured. To tell those "
            f"from missing markers, give {option('time')} and {option('event')}."
        )


def _design_facts(test: MarkerTest) -> Iterator[tuple[str, str]]:
    n, trial = test.n, test.trial
    yield from time_marker_facts(trial)
    if early := n["early_failures"]:
        yield "Early", f"{early:,} failed by the landmark and share one value of g"
    if censored := n["censored"]:
        yield "Dropout", f"{censored:,} censored by the landmark, handled by Kaplan–Meier IPCW"
    if missing := n.get("missing_marker"):
        model = "arm" if trial.covariates is None else "arm and covariates"
        yield (
            "Missing",
            f"{missing:,} have no marker, handled by inverse probability weighting on {model}",
        )
    if trial.covariates is not None:
        names = covariates_as_read(trial)
        yield "Adjusted for", f"{names}, by a regression in each arm"
    if trial.clusters is not None:
        clusters = trial.label(trial.columns.cluster)
        yield "Clusters", f"{n['clusters']:,} of {clusters}, with the CR2 correction"
    if trial.case_weights is not None:
        yield "Weights", f"{trial.label(trial.columns.case_weights)}, taken as known"
