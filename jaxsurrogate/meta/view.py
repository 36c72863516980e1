"""A meta-analysis of several trials."""

from jaxsurrogate.meta.model import TrialLevelModel
from jaxsurrogate.render.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    Warnings,
    figure,
    interval,
)

_LABELS = {
    "correlation": "Correlation",
    "r2": "R²",
    "slope": "Slope",
    "effect_size_mean": "Mean effect size on g",
    "effect_size_sd": "Its SD between trials",
}
# Correlations and R² are shown to three decimals.
_UNIT_SCALE = 0.5


def describe(meta: TrialLevelModel) -> list[Block]:
    """The conclusion, the estimates, what they rest on, and the warnings."""
    return [
        Heading(title(meta)),
        Paragraph(conclusion(meta)),
        *estimates(meta),
        Warnings(meta.warnings),
    ]


def title(meta: TrialLevelModel) -> str:
    """What was analysed."""
    trials = meta.trials
    return f"Meta-analysis of {len(trials.names):,} trials: {trials.marker} for {trials.outcome}"


def conclusion(meta: TrialLevelModel) -> str:
    """Whether effects on the marker predict effects on the outcome, and from what size on."""
    ends = f"{100 * meta.level:g}% interval {interval(meta.correlation.ci, _UNIT_SCALE)}"
    if not meta.identified:
        few = any(notice.code == "few_trials" for notice in meta.warnings)
        return (
            "These trials cannot show whether effects on the marker predict effects on the "
            f"outcome. {'They are too few' if few else 'Their effects differ too little'}, so the "
            f"trial-level correlation is not identified ({ends})."
        )
    found = f"trial-level correlation is {figure(meta.correlation.value, _UNIT_SCALE)} ({ends})"
    if not meta.correlated:
        tried = meta.sensitivity
        rows = None if tried is None else tried.xs("correlation", level="estimand")
        depends = rows is not None and (rows.lower * rows.upper > 0).any()
        return (
            "These trials do not show that effects on the marker predict effects on the outcome. "
            f"The {found}."
        ) + (
            " The answer depends on the unknown correlation of the estimation errors."
            if depends
            else ""
        )
    if meta.threshold is None:
        consequence = "No effect on the marker is large enough to predict a benefit."
    else:
        consequence = (
            f"A true effect on the marker {meta.beneficial_side} {threshold(meta)} predicts a "
            f"benefit, taken as an effect on the outcome {_benefit(meta)}."
        )
    return (
        f"Effects on the marker and on the outcome are correlated across trials. The {found}. "
        f"{consequence}"
    )


def threshold(meta: TrialLevelModel) -> str:
    """The surrogate threshold effect, to the precision of the trials' effects."""
    if meta.threshold is None:
        return "none"
    return figure(meta.threshold, max(abs(meta.threshold), meta.prior_scales[0]))


def _benefit(meta: TrialLevelModel) -> str:
    return "above 0" if meta.benefit == "higher" else "below 0"


def estimates(meta: TrialLevelModel) -> list[Block]:
    """The trial-level estimates, and what they rest on."""
    rows = []
    for name, each in meta.estimates.items():
        scale = _UNIT_SCALE if name in ("correlation", "r2") else max(abs(each.value), each.se)
        rows.append([_LABELS[name], figure(each.value, scale), interval(each.ci, scale)])
    covered, (marker, outcome) = meta.leave_one_out.covered, meta.prior_scales
    chosen = "as given" if meta.settings["benefit"] else "like the trials' pooled effect"
    facts = [
        ("Threshold", f"{threshold(meta)}; benefit is an effect {_benefit(meta)}, {chosen}"),
        (
            "Leave-one-out",
            f"{covered.sum():,} of {len(covered):,} trials lie in their {100 * meta.level:g}% "
            "prediction interval",
        ),
        *_patient_facts(meta),
        ("Model", "bivariate random effects, for trials that share no patients"),
        (
            "Prior",
            f"half-normal between-trial SDs, with scales {figure(marker)} (marker) and "
            f"{figure(outcome)} (outcome); uniform arcsine of the correlation; flat means",
        ),
    ]
    header = ["", "Median", f"{100 * meta.level:g}% interval"]
    return [Table(header, rows), *_sensitivity(meta), Facts(facts)]


def _patient_facts(meta: TrialLevelModel) -> list[tuple[str, str]]:
    if (sizes := meta.trials.patients) is None:
        return []
    each = f"{min(sizes):,}" + f" to {max(sizes):,}" * (min(sizes) < max(sizes))
    return [
        ("Patients", f"{sum(sizes):,}, with {each} in a trial"),
        (
            "Marker",
            "effects are on m_1, the treated patients' mean outcome at each value of the marker, "
            "learned within the other trials; so they are in the outcome's units",
        ),
    ]


def _sensitivity(meta: TrialLevelModel) -> list[Block]:
    if (tried := meta.sensitivity) is None:
        return []
    scales = {"correlation": _UNIT_SCALE, "slope": max(abs(meta.slope.value), meta.slope.se)}
    rows = []
    for assumed in tried.index.unique("error_correlation"):
        cells = [
            f"{figure(row['value'], scale)} ({interval((row['lower'], row['upper']), scale)})"
            for name, scale in scales.items()
            for row in [tried.loc[assumed, name]]
        ]
        rows.append([f"{assumed:zg}", *cells])
    return [Table(["Error correlation", "Trial-level correlation", "Slope"], rows, labels=0)]


def effects_table(meta: TrialLevelModel) -> Table:
    """Each trial's effects with their standard errors."""
    trials, rows = meta.trials, []
    for name, values, ses, correlation in zip(
        trials.names, trials.values, trials.ses, trials.correlations, strict=True
    ):
        cells = [
            f"{figure(value, scale)} ({figure(se, scale)})"
            for value, se, scale in zip(values, ses, meta.prior_scales, strict=True)
        ]
        rows.append([name, *cells, figure(correlation, _UNIT_SCALE)])
    return Table(["Trial", "Marker (SE)", "Outcome (SE)", "Error correlation"], rows)


def predictions_table(meta: TrialLevelModel) -> Table:
    """Each trial's effect on the outcome, beside what the others predict."""
    scale = meta.prior_scales[1]
    rows = [
        [
            row.Index,
            figure(row.observed, scale),
            figure(row.predicted, scale),
            interval((row.lower, row.upper), scale),
            "yes" if row.covered else "no",
        ]
        for row in meta.leave_one_out.itertuples()
    ]
    header = ["Trial", "Observed", "Predicted", f"{100 * meta.level:g}% interval", "Covered"]
    return Table(header, rows)
