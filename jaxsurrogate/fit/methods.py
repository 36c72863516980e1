"""A paragraph for a paper or an analysis plan, which says how one analysis was done."""

from collections.abc import Iterator, Sequence

from jaxsurrogate._version import __version__
from jaxsurrogate.data.patients.selectors import where_conditions
from jaxsurrogate.data.request import names_of
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.metadata import Metadata
from jaxsurrogate.fit.references import REFERENCES
from jaxsurrogate.support.text import printable

_ERRORS = {
    "delta": "the nonparametric delta method, using automatic differentiation",
    "perturbation": "perturbation resampling",
    "bootstrap": "the nonparametric bootstrap",
    "jackknife": "the jackknife",
}
_INTERVALS = {
    "fieller": "used Fieller's method for both shares (Fieller, 1954), the range over the "
    "confidence ellipse of the two effect sizes for RP, and Wald's method otherwise",
    "normal": "were Wald intervals",
    "percentile": "were percentile intervals (Efron and Tibshirani, 1993)",
    "basic": "were basic bootstrap intervals (Efron and Tibshirani, 1993)",
    "bca": "were bias-corrected and accelerated (BCa) intervals (Efron, 1987)",
    "studentized": "were studentized bootstrap intervals (Efron and Tibshirani, 1993)",
    "abc": "were approximate bootstrap confidence (ABC) intervals (DiCiccio and Efron, 1992)",
}


def methods_text(about: Metadata) -> str:
    """The paragraph, followed by its references."""
    text = paragraph(about)
    return "\n".join([text, "", "References", *references(text)])


def paragraph(about: Metadata) -> str:
    """The patients, the estimands, the estimator, its options, the assumptions and the version."""
    parts = (_endpoints, _estimands, _estimator, _censoring, _missing, _design, _inference, _limits)
    return printable(" ".join(sentence for part in parts for sentence in part(about)))


def references(text: str) -> list[str]:
    """The sources that the text cites, in alphabetical order."""
    return [source for citation, source in REFERENCES.items() if citation in text]


def _listed(items: Sequence[object]) -> str:
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def _given(trial: TrialData, *terms: str) -> str:
    """What an assumption conditions on: the arm, these terms, and any covariates."""
    return _listed(
        ["the arm", *terms, *(["the covariates"] if trial.covariates is not None else [])]
    )


def _endpoints(about: Metadata) -> Iterator[str]:
    trial, columns, n = about.trial, about.trial.columns, about.counts
    markers = [trial.label(name) for name in names_of(columns.surrogate)]
    outcome, time = about.outcome, trial.label(columns.time)
    if columns.horizon is not None:
        outcome = f"being event-free at time {columns.horizon:g} ({time})"
        if columns.endpoint == "rmst":
            outcome = f"the restricted mean survival time to {columns.horizon:g} ({time}; "
            outcome += "Royston and Parmar, 2013)"
    elif columns.outcome_value is not None:
        outcome += f" (coded 1 for {_shown(columns.outcome_value)}, and otherwise 0)"
    yield (
        f"We evaluated {_listed(markers)}{' jointly' if len(markers) > 1 else ''} as a surrogate "
        f"for {outcome} in {len(trial):,} patients: {n['treated']:,} treated "
        f"({trial.arm_in_words(True)}) and {n['control']:,} controls ({trial.arm_in_words(False)})."
    )
    if conditions := where_conditions(columns.where):
        rules: dict[str, list[object]] = {}
        for column, sign, value in conditions:
            rules.setdefault(f"{trial.label(column)} {sign}", []).append(value)
        kept = [f"{test} {_shown(values)}" for test, values in rules.items()]
        yield f"The analysis was restricted to {_listed(kept)}."
    if columns.surrogate_levels:
        yield f"The marker's levels were scored in the order {_listed(columns.surrogate_levels)}."


def _shown(value: object) -> str:
    return " or ".join(map(str, value)) if isinstance(value, list | tuple | set) else str(value)


def _estimands(about: Metadata) -> Iterator[str]:
    options, given = about.options, about.options.transformation
    g = "the optimal transformation g of the marker"
    if given == "treated_mean":
        g = "g, the treated arm's regression of the outcome on the marker"
    elif about.own_g:
        g = "the untransformed marker" if given == "identity" else "a given transformation g"
    yield (
        "The main measure, the predicted share, was the difference between the arms in the mean "
        "of the treated arm's regression of the outcome on the marker, divided by that in the "
        "outcome (Parast et al., 2016)."
    )
    yield (
        "The proportion of the treatment effect explained (PTE) was the same ratio for "
        f"{g} (Wang et al., 2022)."
    )
    yield (
        "Relative power (RP) was the power of a trial on the "
        f"{'' if given == 'identity' else 'transformed '}marker over that of a trial on the "
        f"outcome, with {100 * options.allocation:.3g}% of patients treated, a two-sided level "
        f"of {options.alpha:g}, and rejections counted in "
        f"{'either' if options.two_sided else 'the observed'} direction."
    )


def _estimator(about: Metadata) -> Iterator[str]:
    options, trial = about.options, about.trial
    if about.own_g:
        yield "That transformation was treated as fixed."
        return
    if trial.markers is not None:
        models = {"additive": "an additive regression", "linear": "a linear ridge regression"}
        model = models.get(options.score_model, "a user-specified model")
        yield (
            f"The markers were combined into one score by {model} of the outcome on them within "
            "arms, which was refitted in each training set."
        )
        if options.score_model == "additive":
            yield (
                "Each marker had a line and up to three curved terms in its normal scores, with an "
                "adaptive ridge penalty that favoured the line."
            )
    if not about.smoothed:
        yield (
            f"The marker was treated as discrete, with {len(about.levels)} levels, and g was "
            "estimated from each level's frequencies and mean outcomes."
        )
    elif options.method == "paper":
        yield f"We estimated g by Gaussian kernel smoothing, with {_bandwidth(about)}."
    else:
        ratio = ", and the density ratio was truncated (Ionides, 2008)"
        yield (
            f"We estimated g by penalised splines on at most {options.knots} knots, with "
            f"{_bandwidth(about)}{ratio if options.transformation is None else ''}."
        )
    if options.method == "paper":
        yield (
            f"It was fitted on each of {options.folds} random folds and evaluated on the rest, and "
            "the folds' estimates were averaged."
        )
    else:
        splits = f"{options.repeats} random splits" if options.repeats > 1 else "one random split"
        yield (
            f"Estimates were cross-fitted (Chernozhukov et al., 2018) over {options.folds} folds "
            f"in {splits}, and RP was corrected for the sampling noise in g."
        )


def _bandwidth(about: Metadata) -> str:
    control, treated = about.bandwidth
    size = f"a bandwidth of {control:.3g}"
    if control != treated:
        size = f"bandwidths of {control:.3g} for controls and {treated:.3g} for the treated"
    how = "as specified"
    if about.options.bandwidth == "cv":
        loss = " of a user-specified loss" if about.options.bandwidth_loss is not None else ""
        how = f"chosen by cross-validation{loss} and undersmoothed"
    elif about.options.bandwidth == "scott":
        how = "from an undersmoothed normal reference rule (Scott, 1992)"
        how += " and narrowed after a test showed lack of fit" if about.narrowed else ""
    return f"{size} in {about.bandwidth_units}, {how}"


def _censoring(about: Metadata) -> Iterator[str]:
    trial, columns, n = about.trial, about.trial.columns, about.counts
    if columns.horizon is None:
        return
    if columns.landmark is not None:
        start = f"The marker was assessed at a landmark time of {columns.landmark:g}"
        yield (
            f"{start}, and the {n['before_landmark']:,} patients whose follow-up had ended by then "
            "were excluded, so the arms compared are not those randomised."
            if columns.early_failures == "exclude"
            else f"{start}, and failure by then ({n['early_failures']:,} patients) was a category "
            "of the surrogate (Parast et al., 2017)."
        )
    if columns.time_markers:
        yield (
            f"For {_listed([*map(trial.label, columns.time_markers)])}, the marker was the time of "
            "the intermediate event if that came by the landmark, and otherwise a category of its "
            "own."
        )
    if n.get("marker_censored"):
        yield (
            f"Censoring of that time before the landmark ({n['marker_censored']:,} patients) was "
            "taken as independent, with Kaplan–Meier weights calibrated to the outcome."
        )
    model = "Kaplan–Meier estimates in each arm (Kaplan and Meier, 1958)"
    assumed = "the outcome and the marker within each arm"
    if columns.censoring == "marker":
        model += (
            " up to the landmark, and a Cox model of censoring after it (Cox, 1972; Robins and "
        )
        model += "Finkelstein, 2000)"
        assumed = f"the outcome given {_given(trial, 'the marker')}"
    yield (
        f"Censoring before the horizon ({n['censored']:,} patients) was handled by inverse "
        f"probability of censoring weighting (Robins and Rotnitzky, 1992), using {model}. This "
        f"assumes that censoring is independent of {assumed}."
    )
    if columns.event_value is not None:
        yield (
            f"The event was {trial.label(columns.event)} = {_shown(columns.event_value)}, and any "
            "other event was treated as censoring."
        )


def _missing(about: Metadata) -> Iterator[str]:
    trial, n = about.trial, about.counts
    if n["dropped"]:
        yield (
            f"We excluded {n['dropped']:,} patients with a missing value (a complete-case "
            "analysis), which assumes that they are missing completely at random within each arm."
        )
    if trial.two_phase:
        yield from _two_phase(trial)
    if trial.columns.missing != "weight":
        return
    given = {"marker": _given(trial), "outcome": _given(trial, "the marker")}
    kinds = [kind for kind in given if n.get(f"missing_{kind}")]
    if kinds:
        counts = [f"{kind}s ({n[f'missing_{kind}']:,} patients)" for kind in kinds]
        yield (
            f"Missing {_listed(counts)} were handled by inverse probability weighting, with "
            "logistic models fitted in each arm by calibration (Deville and Särndal, 1992). This "
            "assumes that values are missing at random (Rubin, 1976): "
            f"{'; '.join(f'{kind}s given {given[kind]}' for kind in kinds)}."
        )


def _two_phase(trial: TrialData) -> Iterator[str]:
    if trial.time is None and (unknown := int((~trial.observed).sum())):
        yield (
            f"Missing outcomes ({unknown:,} patients) were handled by inverse probability "
            f"weighting, assuming that they are missing at random given {_given(trial)} (Rubin, "
            "1976)."
        )
    yield (
        f"The marker was assayed in a two-phase sample of {trial.has_marker.sum():,} of the "
        f"{trial.marker_expected.sum():,} eligible patients, who had calibrated inverse "
        "probability weights (Breslow et al., 2009). This assumes that sampling depended only on "
        f"{_given(trial, 'the outcome')}."
    )


def _design(about: Metadata) -> Iterator[str]:
    trial, columns = about.trial, about.trial.columns
    if trial.covariates is not None:
        covariates = _listed([*map(trial.label, dict.fromkeys(trial.covariates.sources))])
        yield (
            f"Effects were adjusted for {covariates} by linear regression with treatment "
            "interactions (Lin, 2013)."
        )
    if trial.case_weights is not None:
        weights = trial.label(columns.case_weights)
        yield f"Patients had sampling weights ({weights}), which were taken as known."
    if trial.clusters is not None:
        correction = "" if about.options.se == "jackknife" else (
            "the CR2 correction (Bell and McCaffrey, 2002) and "
        )  # fmt: skip
        yield (
            f"The {about.counts['clusters']:,} clusters ({trial.label(columns.cluster)}) were the "
            f"independent units, with {correction}{about.df:.1f} degrees of freedom (Imbens and "
            "Kolesár, 2016)."
        )


def _inference(about: Metadata) -> Iterator[str]:
    options, errors = about.options, _ERRORS[str(about.options.se)]
    if about.draws is not None:
        errors += f" with {about.draws:,} replicates"
    if options.se == "perturbation":
        errors += f" of {'exponential' if options.weights is None else 'user-specified'} weights"
    if not about.own_g:
        errors += ", and included the estimation of g"
        if options.bandwidth == "cv":
            errors += f" {'and' if options.selection_se else 'but not'} the choice of bandwidth"
    yield f"Standard errors came from {errors}."
    if about.refit == "control_variate":
        yield "A replicate refitted one repeat of the split, with a control variate for the rest."
    yield f"The {100 * options.level:g}% confidence intervals {_INTERVALS[about.interval]}."


def _limits(about: Metadata) -> Iterator[str]:
    trial, options = about.trial, about.options
    alike = ["clustering"] if trial.clusters is not None else []
    alike += ["covariate adjustment"] if trial.covariates is not None else []
    yield (
        "The analysis assumes that treatment was randomised. RP and sample sizes refer to a future "
        f"trial with {f'the same {_listed(alike)} and ' if alike else ''}complete data, and assume "
        "that the effect sizes are transportable to it. One trial cannot establish trial-level "
        "surrogacy."
    )
    precision = " in single precision" if options.precision == "float32" else ""
    yield f"We used jaxsurrogate {__version__}{precision}, with seed {options.seed}."
