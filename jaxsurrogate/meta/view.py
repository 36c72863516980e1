"""A meta-analysis of several trials."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxsurrogate.data.request import names_of
from jaxsurrogate.inference.intervals import Estimate, critical_value
from jaxsurrogate.meta.effects import DIFFERENCE, HAZARD_RATIO
from jaxsurrogate.meta.model import TrialLevelModel
from jaxsurrogate.meta.prediction import MetaPrediction
from jaxsurrogate.render.blocks import (
    Block,
    Facts,
    Paragraph,
    Table,
    Warnings,
    figure,
    interval,
    with_warnings,
)
from jaxsurrogate.support.text import listing, printable, quote

_LABELS = {
    "correlation": "Correlation",
    "early_survival_alone": "Early survival alone",
    "early_survival_added": "Marker beyond it",
    "r2": "R²",
    "slope": "Slope",
    "intercept": "Intercept",
    "residual_sd": "Residual SD",
    "effect_size_mean": "Mean effect size on g",
    "effect_size_sd": "Its SD between trials",
}
# Correlations and R² are shown to three decimals.
_UNIT_SCALE = 0.5


def describe(meta: TrialLevelModel, predicted: MetaPrediction | None = None) -> list[Block]:
    """The conclusion, any new trial, the estimates, what they rest on, and the warnings."""
    new_trial = [] if predicted is None else prediction(meta, predicted)
    body = [Paragraph(conclusion(meta)), *new_trial, *estimates(meta)]
    return with_warnings(title(meta), body, meta.warnings)


def prediction(meta: TrialLevelModel, predicted: MetaPrediction) -> list[Block]:
    """A new trial's predictions, with the warnings that are not also the analysis's."""
    own = [each for each in predicted.warnings if each not in meta.warnings]
    return [*predicted.body(), Warnings(own)] if own else predicted.body()


def title(meta: TrialLevelModel) -> str:
    """What was analysed."""
    return f"Meta-analysis of {_count(meta)}: {meta.trials.marker} for {meta.trials.outcome}"


def _count(meta: TrialLevelModel) -> str:
    return f"{len(meta.trials.names):,} {'comparisons' if meta.trials.sharing else 'trials'}"


def conclusion(meta: TrialLevelModel) -> str:
    """Whether effects on the marker predict effects on the outcome, and from what size on."""
    return " ".join(_findings(meta))


def _findings(meta: TrialLevelModel) -> Iterator[str]:
    ends = f"{100 * meta.level:g}% interval {interval(meta.correlation.ci, _UNIT_SCALE)}"
    if not meta.identified:
        yield (
            "These trials cannot show whether effects on the marker predict effects on the "
            f"outcome. They are too few, so the trial-level correlation is not identified ({ends})."
        )
        return
    if meta.correlated:
        yield "Effects on the marker and on the outcome are correlated across trials."
    elif any(notice.code == "early_survival_only" for notice in meta.warnings):
        yield "These trials do not show that the marker adds to survival at the landmark."
    else:
        yield "These trials do not show that effects on the marker predict effects on the outcome."
    yield f"The trial-level correlation is {figure(meta.correlation.value, _UNIT_SCALE)} ({ends})."
    if meta.early_survival is not None:
        alone, added = (_with_interval(x.value, x.ci, _UNIT_SCALE) for x in meta.early_survival)
        yield (
            f"Early survival alone gives {alone}, and what the marker adds to it is a partial "
            f"correlation of {added}."
        )
    for notice in meta.warnings:
        if notice.code == "influential_trial" and notice.severity != "note":
            yield notice.message.rpartition("). ")[0] + ")."
    if not meta.correlated:
        yield from _no_threshold(meta)
    elif meta.benefit is None:
        yield "The direction of benefit is unclear, so there is no threshold."
    elif meta.threshold is None:
        yield "No effect on the marker is large enough to predict a benefit."
    else:
        yield (
            f"The threshold is {threshold(meta)}: a true {meta.trials.marker_scale.name} on the "
            f"marker {meta.beneficial_side} that predicts a benefit, taken as {_benefit(meta)}."
        )


def _no_threshold(meta: TrialLevelModel) -> Iterator[str]:
    tried = meta.sensitivity
    rows = None if tried is None else tried.xs("correlation", level="estimand")
    if rows is None or not (rows.lower * rows.upper > 0).any():
        yield "So there is no threshold."
        return
    yield "The answer depends on the unknown correlation of the estimation errors."
    if found := {k: x for k, x in (meta.threshold_sensitivity or {}).items() if x is not None}:
        nearest = min(found, key=lambda assumed: abs(assumed - np.median(rows.index)))
        value = _threshold(meta, found[nearest])
        yield f"If that were {nearest:zg}, the threshold would be {value}."


def threshold(meta: TrialLevelModel) -> str:
    """The surrogate threshold effect, to the precision of the trials' effects."""
    return _threshold(meta, meta.threshold)


def _threshold(meta: TrialLevelModel, value: float | None) -> str:
    if value is None:
        return "none"
    size = meta.trials.marker_scale.precision(Estimate(value, meta.prior_scales[0], (value, value)))
    return figure(value, size)


def _benefit(meta: TrialLevelModel) -> str:
    scale = meta.trials.outcome_scale
    article = "an" if scale.name[0] in "aeiou" else "a"
    side = "above" if meta.benefit == "higher" else "below"
    return f"{article} {scale.name} on the outcome {side} {scale.shown(0):g}"


def _benefit_and_its_source(meta: TrialLevelModel) -> str:
    if meta.benefit is None:
        return "unclear"
    if meta.settings["benefit"]:
        return f"{_benefit(meta)}, as given"
    if meta.trials.implied_benefit:
        return f"{_benefit(meta)}, as is usual for survival"
    return f"{_benefit(meta)}, like the trials' mean effect"


def _logged(meta: TrialLevelModel) -> str:
    """Which effects the model takes the logarithms of, if any."""
    marker, outcome = meta.trials.marker_scale, meta.trials.outcome_scale
    if marker.is_ratio and outcome.is_ratio:
        return f"the log {marker.name if marker == outcome else 'ratio'}s"
    if marker.is_ratio:
        return f"the marker's log {marker.name}s"
    return f"the outcome's log {outcome.name}s" if outcome.is_ratio else ""


def _size(name: str, estimate: Estimate) -> float:
    unitless = name in ("correlation", "r2", "early_survival_alone", "early_survival_added")
    return _UNIT_SCALE if unitless else max(abs(estimate.value), estimate.se)


def _with_interval(value: float, ends: Sequence[float], size: float) -> str:
    return f"{figure(value, size)} ({interval(ends, size)})"


def estimates(meta: TrialLevelModel) -> list[Block]:
    """The trial-level estimates beside the weighted regression's, and what they rest on."""
    found, regression, rows = meta.estimates, meta.regression._asdict(), []
    for name in (name for name in _LABELS if name in found):
        each, size = found[name], _size(name, found[name])
        plain = regression.get(name)
        beside = "" if plain is None else _with_interval(plain.value, plain.ci, size)
        rows.append([_LABELS[name], figure(each.value, size), interval(each.ci, size), beside])
    level = f"{100 * meta.level:g}%"
    header = ["", "Median", f"{level} interval", "Weighted regression"]
    if meta.trials.unknown:
        assumed = meta.trials.assumed_correlations
        header[1:3] = f"Median at {assumed[len(assumed) // 2]:zg}", f"Span of {level} intervals"
    covered, (marker, outcome) = meta.leave_one_out.covered, meta.prior_scales
    model = "bivariate random effects" + (f", on {_logged(meta)}" if _logged(meta) else "")
    sharing = (
        "allowing for shared control arms" if meta.trials.sharing else "for independent trials"
    )
    facts = [
        ("Benefit", _benefit_and_its_source(meta)),
        (
            "Leave-one-out",
            f"{covered.sum():,} of {_count(meta)} lie in their {level} prediction interval",
        ),
        *_patient_facts(meta),
        (
            "Regression",
            "takes the estimates for true effects, so noise lowers its R², and errors that move "
            "together raise it; go by the model, which allows for both",
        ),
        ("Model", f"{model}, {sharing}"),
        (
            "Prior",
            f"half-normal between-trial SDs, with scales {figure(marker)} (marker) and "
            f"{figure(outcome)} (outcome); uniform arcsine of the correlation; flat means",
        ),
    ]
    return [Table(header, rows), *_sensitivity(meta), Facts(facts)]


def _patient_facts(meta: TrialLevelModel) -> list[tuple[str, str]]:
    if (sizes := meta.trials.patients) is None:
        return []
    each = f"{min(sizes):,} to {max(sizes):,}" if min(sizes) < max(sizes) else f"{min(sizes):,}"
    patients = "Patients", f"{sum(sizes):,}, with {each} in a trial"
    if meta.trials.sharing:
        patients = "Patients", f"{each} in a comparison, of whom some controls are in several"
    if meta.trials.marker_scale != DIFFERENCE:
        return [patients, ("Effects", _estimators(meta))]
    return [
        patients,
        (
            "Marker",
            "effects are on m_1, the treated patients' mean outcome at each value of the marker, "
            "learned within the other trials; so they are in the outcome's units",
        ),
    ]


def _estimators(meta: TrialLevelModel) -> str:
    """How conventional effects were estimated from patients' data."""
    marker, outcome = meta.trials.marker_scale, meta.trials.outcome_scale
    parts = [f"{marker.name}s for the marker and {outcome.name}s for the outcome"]
    if marker == outcome:
        parts = [f"{marker.name}s"]
    if HAZARD_RATIO in (marker, outcome):
        parts.append("from Cox models with Efron's rule for ties")
    if covariates := names_of(meta.settings["covariates"]):
        parts.append(f"stratified by {listing(covariates)}")
    return ", ".join(parts)


def _sensitivity(meta: TrialLevelModel) -> list[Block]:
    if (tried := meta.sensitivity) is None or (thresholds := meta.threshold_sensitivity) is None:
        return []
    sizes = {"correlation": _UNIT_SCALE, "slope": _size("slope", meta.slope)}
    rows = []
    for assumed, own_threshold in thresholds.items():
        cells = [
            _with_interval(row["value"], (row["lower"], row["upper"]), size)
            for name, size in sizes.items()
            for row in [tried.loc[assumed, name]]
        ]
        rows.append([f"{assumed:zg}", *cells, _threshold(meta, own_threshold)])
    header = ["Error correlation", "Trial-level correlation", "Slope", "Threshold"]
    return [Table(header, rows, labels=0)]


def effects_table(meta: TrialLevelModel) -> Table:
    """Each trial's effects: a difference with its standard error, and a ratio with its interval."""
    trials, rows = meta.trials, []
    scales, z = (trials.marker_scale, trials.outcome_scale), critical_value(meta.level)
    for name, values, ses, correlation in zip(
        trials.names, trials.values, trials.ses, trials.correlations, strict=True
    ):
        cells = []
        for value, se, scale, size in zip(values, ses, scales, meta.prior_scales, strict=True):
            if scale.is_ratio:
                ends = scale.shown(value - z * se), scale.shown(value + z * se)
                cells.append(_with_interval(scale.shown(value), ends, _UNIT_SCALE))
            else:
                cells.append(f"{figure(value, size)} ({figure(se, size)})")
        rows.append([name, *cells, figure(correlation, _UNIT_SCALE)])
    header = [
        f"{role}, {scale.name} ({100 * meta.level:g}% interval)"
        if scale.is_ratio
        else f"{role} (SE)"
        for role, scale in zip(("Marker", "Outcome"), scales, strict=True)
    ]
    return Table(["Trial", *header, "Error correlation"], rows)


def predictions_table(meta: TrialLevelModel) -> Table:
    """Each trial's effect on the outcome, beside what the others predict."""
    scale = meta.trials.outcome_scale
    size = _UNIT_SCALE if scale.is_ratio else meta.prior_scales[1]
    rows = [
        [
            row.Index,
            figure(scale.shown(row.observed), size),
            figure(scale.shown(row.predicted), size),
            interval((scale.shown(row.lower), scale.shown(row.upper)), size),
            "yes" if row.covered else "no",
        ]
        for row in meta.leave_one_out.itertuples()
    ]
    observed = f"Observed {scale.name}"
    return Table(
        ["Trial", observed, "Predicted", f"{100 * meta.level:g}% interval", "Covered"], rows
    )


def methods(meta: TrialLevelModel) -> str:
    """What was done, as a paragraph for a paper."""
    return printable(" ".join([*_data_methods(meta), *_model_methods(meta)]))


def _data_methods(meta: TrialLevelModel) -> Iterator[str]:
    trials = meta.trials
    source = "published estimates"
    if trials.patients is not None:
        count = "individual" if trials.sharing else f"{sum(trials.patients):,}"
        source = f"the data of {count} patients"
    yield (
        f"We assessed {quote(trials.marker)} as a trial-level surrogate for "
        f"{quote(trials.outcome)} in {_count(meta)}, from {source}."
    )
    if meta.left_out:
        yield f"We left out {len(meta.left_out):,} more, for want of usable estimates."
    if logged := _logged(meta):
        yield f"We analysed {logged}."
    if trials.patients is not None:
        yield "The covariance of each trial's two estimates came from their influence values."
        if trials.marker_scale == DIFFERENCE:
            yield (
                "The effect on the marker was that on the treated patients' mean outcome at each "
                "value of the marker, as learned within the other trials."
            )
        else:
            yield f"The effects were {_estimators(meta)}."
        if meta.early_survival is not None:
            yield (
                "Failures before the landmark count in both effects, so we also required a partial "
                "correlation, given each trial's estimated effect on survival to the landmark."
            )
    else:
        if not all(
            meta.settings.get(f"{role}_se") or meta.settings.get(f"{role}_variance")
            for role in ("marker", "outcome")
        ):
            yield "Standard errors that were not reported came from the confidence limits."
        yield from _correlation_methods(meta)
    if groups := trials.sharing:
        how = "estimated from the patients' data"
        if trials.control_covariances is None:
            how = "taken to be one half, as with arms of equal size"
        yield (
            f"In {sum(map(len, groups)):,} comparisons that shared a control arm, the correlation "
            f"between like effects was {how}."
        )


def _correlation_methods(meta: TrialLevelModel) -> Iterator[str]:
    trials, subject = meta.trials, "The correlation of a trial's two estimation errors"
    known = trials.correlations[~np.isnan(trials.correlations)]
    if len(known):
        value = (
            f"{known[0]:g}"
            if np.ptp(known) == 0
            else f"as given, from {known.min():g} to {known.max():g}"
        )
        yield f"{subject} was taken to be {value}."
        subject = "Where it was not given, it"
    if trials.unknown:
        low, _, middle, _, high = trials.assumed_correlations
        yield (
            f"{subject} was varied from {low:zg} to {high:zg}; estimates are those at {middle:zg}, "
            "and intervals span the whole range."
        )


def _model_methods(meta: TrialLevelModel) -> Iterator[str]:
    level, (marker, outcome) = f"{100 * meta.level:g}%", meta.prior_scales
    yield (
        "We fitted a Bayesian bivariate random-effects model (Daniels and Hughes, 1997; Buyse et "
        "al., 2000) by numerical integration. The prior was flat in the means, uniform in the "
        "arcsine of the correlation, and half-normal in the between-trial standard deviations, "
        f"with scales {figure(marker)} and {figure(outcome)}. We report posterior medians with "
        f"equal-tailed {level} intervals, and beside them a linear regression with the trials "
        f"weighted by {meta.regression.weights}."
    )
    if meta.benefit is not None:
        yield f"Benefit was {_benefit_and_its_source(meta)}."
    if meta.threshold is not None:
        yield (
            "The surrogate threshold effect (Burzykowski and Buyse, 2006) is the true effect on "
            f"the marker at which the {level} prediction interval just excludes no effect."
        )
    yield (
        "We checked the model by predicting each trial from the others, and used jaxsurrogate "
        f"{meta.settings['versions']['jaxsurrogate']}."
    )
