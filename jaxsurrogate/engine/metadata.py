"""What was analysed and how: the settings that repeat it, and the lines that say so."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, fields
from typing import Any, Protocol

import numpy as np

from jaxsurrogate._version import __version__
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.options import Options
from jaxsurrogate.render.displayable import jsonable
from jaxsurrogate.support.arrays import Floats

_HOW_IT_RAN = {"chunk_size", "devices", "progress"}
_USERS_OWN = ("weights", "transformation", "bandwidth_loss", "bandwidth_optimizer", "score")


class _Described(Protocol):
    @property
    def about(self) -> "Metadata": ...


@dataclass(frozen=True, eq=False, repr=False)
class Metadata:
    """What was analysed, and how.

    Attributes:
        trial: The analysed patients, with their markers and arms.
        options: The options, with their defaults filled in.
        direction: The sign of the treatment effect that power is for.
        discrete: Whether the marker is treated as discrete.
        levels: The marker's values that have a value of g of their own.
        smoothed: Whether the bandwidth plays a part.
        bandwidth: The control and the treated arm's.
        bandwidth_units: What it is measured in.
        df: The degrees of freedom of the intervals; infinite without clusters.
        interval: The kind of interval, which is `"fieller"` for Fieller's and the ellipse's.
        draws: The number of resamples; None for the delta method.
        refit: How they refitted g, `"exact"` or `"control_variate"`.
        narrowed: Whether the rule-of-thumb bandwidth was narrowed for lack of fit.
    """

    trial: TrialData
    options: Options
    direction: int
    discrete: bool
    levels: Floats
    smoothed: bool
    bandwidth: tuple[float, ...]
    bandwidth_units: str
    df: float
    interval: str
    draws: int | None
    refit: str | None
    narrowed: bool

    @property
    def marker(self) -> str:
        """The marker in the reader's words."""
        return self.trial.marker_label

    @property
    def outcome(self) -> str:
        """The outcome in the reader's words."""
        return self.trial.outcome_label

    @property
    def counts(self) -> dict[str, int]:
        """Rows analysed in each arm, and rows left out by cause."""
        return self.trial.counts()

    @property
    def own_g(self) -> bool:
        """Whether g was given, and not fitted."""
        return self.options.own_g

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.marker!r} for {self.outcome!r}, n={len(self.trial)})"

    @property
    def settings(self) -> dict[str, Any]:
        """The columns and options, under their keywords, then what they came to."""
        import jax  # Here, since a new trial's test prints its patients without it.

        trial, options = self.trial, self.options
        chosen = {field.name: getattr(options, field.name) for field in fields(options)}
        if trial.markers is not None:
            chosen["score"] = options.score_model
        for name in _USERS_OWN:
            if not isinstance(chosen[name], str | None):
                chosen[name] = "custom"
        rule = options.bandwidth if isinstance(options.bandwidth, str) else "given"
        versions = {"jaxsurrogate": __version__, "jax": jax.__version__, "numpy": np.__version__}
        return jsonable(
            asdict(trial.columns)
            | trial.columns.arm_settings(trial.treated_label, trial.control_label)
            | {name: value for name, value in chosen.items() if name not in _HOW_IT_RAN}
            | {
                "resamples": self.draws,
                "refit": self.refit,
                "bandwidth": as_given(self.bandwidth) if self.smoothed else None,
                "bandwidth_rule": rule if self.smoothed else None,
                "discrete": self.discrete,
                "direction": self.direction,
                "versions": versions,
            }
        )

    @property
    def models_outcome(self) -> bool:
        """Whether unknown outcomes have inverse probability weights given the marker."""
        return bool(self.trial.models_outcome)

    @classmethod
    def of(cls, results: _Described) -> "Metadata":
        """The description of these results."""
        return results.about


def as_given(bandwidth: Iterable[float]) -> float | tuple[float, float]:
    """The arms' bandwidths as users give them: one number, unless they differ."""
    control, treated = map(float, bandwidth)
    return control if control == treated else (control, treated)


Fact = tuple[str, str]


def patient_facts(trial: TrialData) -> list[Fact]:
    """The rows used and left out, and which arm is which."""
    n = trial.counts()
    used = (
        f"n = {len(trial):,}: {n['treated']:,} treated ({trial.arm_in_words(True)}) and "
        f"{n['control']:,} control ({trial.arm_in_words(False)})"
    )
    no_arm = f", {trial.dropped.no_arm:,} with no arm" if trial.dropped.no_arm else ""
    causes = {
        f"with a missing value ({n['dropped_treated']:,} treated, "
        f"{n['dropped_control']:,} control{no_arm})": n["dropped"],
        "in other arms": n["other_arms"],
        "whose follow-up ended by the landmark": n["before_landmark"],
        "with a case weight of 0": n.get("zero_weight"),
        "not selected by where": trial.dropped.not_selected,
        "of totals or means": trial.dropped.summary_rows,
    }
    left_out = "; ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
    return [("Rows used", used), ("Dropped", left_out or "none")]


def covariates_as_read(trial: TrialData) -> str:
    """Each covariate in the model, and whether it is numeric or categorical."""
    sources = trial.covariates.sources if trial.covariates else ()
    categorical = trial.columns.categorical or ()
    return ", ".join(
        f"{trial.label(name)} (categorical, {sources.count(name) + 1} levels)"
        if name in categorical
        else f"{trial.label(name)} (numeric)"
        for name in dict.fromkeys(sources)
    )


def time_marker_facts(trial: TrialData, counted: bool = True) -> Iterator[Fact]:
    """How the markers that are censored times were read."""
    columns, n = trial.columns, trial.counts()
    if not columns.time_markers:
        return
    names = " and ".join(
        f"{trial.label(name)} (with {trial.label(status)})"
        for name, (_, status) in columns.time_markers.items()
    )
    text = "the time of the event, as far as it is known at the landmark"
    if counted:
        text = f"{names}, as known at the landmark, {columns.landmark:g}"
        if trial.event_free is not None:
            free = int(trial.has_marker.sum()) - n["marker_events"]
            text += f": {n['marker_events']:,} had its event by then, and {free:,} were free of it"
        if n["marker_censored"]:
            text += (
                f"; {n['marker_censored']:,} reached the landmark but were censored for the "
                "marker, handled by Kaplan–Meier weights"
            )
    yield "Time marker", f"{text}."


def conduct_facts(about: Metadata, counted: bool = True) -> Iterator[Fact]:
    """What was done about the way the trial was run; with its counts if `counted`."""
    trial, columns, n = about.trial, about.trial.columns, about.counts
    and_covariates = "" if trial.covariates is None else " and the covariates"
    yield from time_marker_facts(trial, counted)
    if columns.horizon is not None:
        weights = "Kaplan–Meier estimates, assuming independent censoring"
        if columns.censoring == "marker":
            weights = f"a Cox model of dropout on the marker{and_covariates}"
        text = f"{n['censored']:,} censored before the horizon, " if counted else ""
        text += f"handled by inverse probability of censoring weights from {weights}"
        if counted and n["early_failures"]:
            text += f"; {n['early_failures']:,} failed by the landmark and share one value of g"
        yield "Censoring", f"{text}. Power is that of a trial without censoring."
    if columns.missing == "weight":
        kinds = [kind for kind in ("outcome", "marker") if n.get(f"missing_{kind}")]
        text = " and ".join(f"{n[f'missing_{kind}']:,} lack the {kind}" for kind in kinds)
        remedy = (
            "inverse probability weighting, which assumes missing at random given the arm and any "
            f"observed marker{and_covariates}. Power is that of a trial with nothing missing."
        )
        yield "Missing", (f"{text}; " if counted and text else "") + remedy
    if trial.two_phase:
        text = (
            f"{trial.has_marker.sum():,} of {trial.marker_expected.sum():,} have the marker; "
            if counted
            else ""
        )
        if counted and (unknown := np.sum(~trial.observed)) and trial.time is None:
            text += f"{unknown:,} lack the outcome; "
        remedy = (
            "inverse probability weighting, which assumes that sampling depends only on the arm "
            f"and the outcome{and_covariates}. Power is that of a trial that assays everyone."
        )
        yield "Two-phase", text + remedy
    if trial.covariates is not None:
        names = covariates_as_read(trial)
        yield "Adjusted for", f"{names}. RP and sizes are for a next trial adjusted the same way."
    if trial.clusters is not None:
        text = f"{n['clusters']:,} " if counted else ""
        text += f"by {trial.label(columns.cluster)}; intervals use t"
        text += f" on {about.df:.1f} degrees of freedom" if counted else ""
        yield "Clusters", f"{text}. RP and sizes are for a next trial with such clusters."
    if trial.case_weights is not None:
        text = "sampling weights taken as known. Results are for the weighted population."
        yield "Weights", f"{trial.label(columns.case_weights)}, {text}"


def analysis_facts(about: Metadata) -> list[Fact]:
    """The patients, how the trial was run, the direction, the method and the kind of interval."""
    verb = "raises" if about.direction > 0 else "lowers"
    return [
        *patient_facts(about.trial),
        *conduct_facts(about),
        ("Direction", f"treatment {verb} {about.outcome}; power is for that direction"),
        ("Method", _method(about)),
        ("Errors", errors_line(about)),
    ]


def errors_line(about: Metadata, counted: bool = True) -> str:
    """Where the standard errors and the intervals come from."""
    errors = "delta method"
    if about.draws is not None:
        errors = f"{about.options.se}" + (f", {about.draws:,} draws" if counted else "")
    if about.options.selection_se:
        errors += ", with the choice of bandwidth"
    kinds = {"fieller": "Fieller (shares) and ellipse (RP)", "bca": "BCa", "abc": "ABC"}
    return f"{errors}; {kinds.get(about.interval, about.interval)} intervals"


def _method(about: Metadata) -> str:
    options = about.options
    if about.own_g:
        return "g is the raw marker" if options.transformation == "identity" else "g is your own"
    split = f"{options.folds} folds" + (f" × {options.repeats}" if options.repeats > 1 else "")
    smoothing = f"discrete marker with {len(about.levels)} levels"
    if about.smoothed:
        widths = " and ".join(f"{h:.3g}" for h in dict.fromkeys(about.bandwidth))
        smoothing = f"bandwidth {widths} in {about.bandwidth_units}"
        smoothing += ", cross-validated" if options.bandwidth == "cv" else ""
    kind = (
        "g is the treated arm's mean outcome at each marker value; "
        if options.transformation
        else ""
    )
    return f"{kind}{options.method}; {split}, seed {options.seed}; {smoothing}"
