"""A next trial's sizes in words: the sentence that leads, a table, and a protocol's paragraph."""

import math
from collections.abc import Iterator

from jaxsurrogate.engine.metadata import Metadata
from jaxsurrogate.next_trial.sizing import Endpoint, Enrolment, Sizes
from jaxsurrogate.render.blocks import Table, figure
from jaxsurrogate.support.text import quote

TRANSPORTABILITY = (
    "These sizes assume transportability: that the effect size of g(marker), Δ_g / σ_g, will be "
    "the same in the next trial as in this one. That needs the same kind of patient, treatment "
    "and assay, and these data cannot check it."
)


def percent(share: float) -> str:
    """A share that the user gave, with the digits that it has."""
    return f"{100 * share:.4g}%"


def tested(about: Metadata) -> str:
    """What a trial on the marker tests."""
    if about.options.transformation == "identity":
        return "the raw marker"
    return "the given g" if about.own_g else "the transformed marker g"


def total(sizes: Sizes, n: int | None) -> str:
    """A size, with any clusters."""
    if n is None:
        return "none"
    clusters = sizes.in_clusters(n)
    return f"{n:,} in {clusters:,} clusters" if clusters else f"{n:,}"


def answer(sizes: Sizes) -> str:
    """The sizes that lead everywhere, and their kind, as a sentence without its full stop."""
    on_g, on_y = sizes.for_assurance("g"), sizes.for_assurance("y")
    kind = f"{percent(sizes.goal.power)} assurance (power, averaged over the effect's uncertainty)"
    marker = tested(sizes.about)
    if on_g is None and on_y is None:
        return f"No size gives a next trial {kind}, on {marker} or on the outcome"
    if on_g is None:
        needs = f"{_patients(sizes, on_y)} on the outcome, and no size is enough on {marker}"
    elif on_y is None:
        needs = f"{_patients(sizes, on_g)} on {marker}, and no size is enough on the outcome"
    elif sizes.grade == "weak":
        needs = f"{_patients(sizes, on_y)} on the outcome, or {total(sizes, on_g)} on {marker}"
    else:
        needs = f"{_patients(sizes, on_g)} on {marker}, or {total(sizes, on_y)} on the outcome"
    if not sizes.weighted:
        return f"For {kind}, a next trial needs {needs}"
    trial = sizes.about.trial
    plain = [total(sizes, sizes.unweighted.for_assurance(on)) for on in sizes.ENDPOINTS]
    return (
        f"For {kind}, a next trial that is also weighted by "
        f"{quote(trial.label(trial.columns.case_weights))} needs {needs} (without weights, "
        f"{plain[0]} on the marker or {plain[1]} on the outcome)"
    )


def _patients(sizes: Sizes, n: int | None) -> str:
    clusters = sizes.in_clusters(n)
    return f"{n:,} patients in {clusters:,} clusters" if clusters else f"{n:,} patients in all"


def size_table(sizes: Sizes) -> Table:
    """Both kinds of size for both endpoints, by arm, with any clusters and events."""
    power, level = percent(sizes.goal.power), percent(sizes.about.options.level)
    names = {"g": "g(marker)", "y": "Outcome"}
    found = [(on, "assurance", sizes.for_assurance(on), "") for on in sizes.ENDPOINTS]
    found += [(on, "power", (x := sizes.for_power(on)).n, x.ends) for on in sizes.ENDPOINTS]
    rows = []
    for on, kind, n, ends in found:
        row = {"Test on": names[on], f"For {power}": kind, "Patients": "none"}
        if enrolled := sizes.enrolment(n, on):
            row |= {"Patients": f"{n:,}"} | _cells(enrolled)
        rows.append(row | {f"{level} interval": ends})
    order = "Test on", f"For {power}", "Patients", "Treated", "Control", "Clusters", "Events"
    header = [name for name in order if any(name in row for row in rows)] + [f"{level} interval"]
    return Table(header, [[row.get(name, "") for name in header] for row in rows], labels=2)


def _cells(enrolled: Enrolment) -> dict[str, str]:
    cells = {"Treated": f"{enrolled.treated:,}", "Control": f"{enrolled.control:,}"}
    if enrolled.treated_clusters:
        cells["Clusters"] = f"{enrolled.treated_clusters:,} + {enrolled.control_clusters:,}"
    elif enrolled.clusters:
        cells["Clusters"] = f"{enrolled.clusters:,}"
    if enrolled.events is not None:
        cells["Events"] = f"{enrolled.events:,}"
    return cells


def assumptions(sizes: Sizes) -> str:
    """The effect, the test and the dropout that the sizes are for, in brief."""
    about, goal = sizes.about, sizes.goal
    parts = ["this trial's effects recur"]
    if sizes.effect is not None:
        parts = [f"an effect of {sizes.effect:g} on the outcome, and on the marker in proportion"]
    parts += [
        f"two-sided α = {about.options.alpha:g}",
        f"{percent(goal.dropout)} drop out" if goal.dropout else "no dropout",
    ]
    if about.trial.covariates is not None:
        parts.append("the same covariates")
    if sizes.cluster_size:
        parts.append(f"clusters of {sizes.cluster_size:,.1f}")
    if about.trial.case_weights is not None and not sizes.weighted:
        parts.append("no weights")
    if _arms_exceed_total(sizes):
        parts.append("each arm rounded up")
    return "; ".join(parts)


def _arms_exceed_total(sizes: Sizes) -> bool:
    return any(
        (arms := sizes.enrolment(n, on)) is not None and arms.treated + arms.control != n
        for on in sizes.ENDPOINTS
        for n in (sizes.for_assurance(on), sizes.for_power(on).n)
    )


def protocol(sizes: Sizes) -> str:
    """A paragraph for the protocol of a trial on g, with every assumption of its size."""
    parts = _endpoint, _analysis, _effect, _enrolment, _limits
    return " ".join(sentence for part in parts for sentence in part(sizes))


def _endpoint(sizes: Sizes) -> Iterator[str]:
    about, columns = sizes.about, sizes.about.trial.columns
    endpoint = f"a prespecified transformation g of {about.marker}"
    if about.options.transformation == "identity":
        endpoint = about.marker
    when = "" if columns.landmark is None else f", as known at time {columns.landmark:g}"
    yield f"The primary endpoint is {endpoint}{when}."
    yield f"The outcome that it stands in for is {about.outcome}."
    share = sizes.results.estimate("pte_predictive")
    earlier = f"In an earlier trial of {len(about.trial):,} patients"
    if math.isfinite(share.ci[1] - share.ci[0]):
        yield (
            f"{earlier}, the marker predicted {share.value:z.0%} "
            f"({percent(about.options.level)} interval {share.ci[0]:z.0%} to {share.ci[1]:z.0%}) "
            f"of a treatment effect of {figure(sizes.results.estimate('delta').value)} on that "
            "outcome."
        )
    else:
        yield f"{earlier}, the treatment effect on that outcome could have been chance."


def _analysis(sizes: Sizes) -> Iterator[str]:
    trial, options, t_test = sizes.about.trial, sizes.about.options, sizes.test.t_test
    who = "Clusters" if t_test and t_test.whole else "Patients"
    yield f"{who} will be randomised, {100 * options.allocation:.3g}% of them to treatment."
    how = []
    if sizes.weighted:
        how.append(f"weighted by {trial.label(trial.columns.case_weights)}")
    if trial.covariates is not None:
        names = map(trial.label, dict.fromkeys(trial.covariates.sources))
        how.append(f"adjusted for {', '.join(names)}")
    if trial.clusters is not None:
        how.append("with cluster-robust standard errors")
    test = f"a t test ({', '.join(how)})" if how else "Welch's t test"
    tails = "either direction" if options.two_sided else "the expected direction"
    yield (
        f"The arms' means will be compared once, by {test} at a two-sided level of "
        f"{options.alpha:g}. Power counts rejections in {tails}."
    )


def _effect(sizes: Sizes) -> Iterator[str]:
    if sizes.effect is None:
        yield "The treatment is assumed to have the effects that it had in the earlier trial."
    else:
        yield (
            f"The effect to detect is a difference of {sizes.effect:g} in the outcome. The "
            "treatment is assumed to move the endpoint and the outcome in the same proportion as "
            "in the earlier trial, and their standard deviations to be unchanged."
        )
    if sizes.cost_of_risk > 1.005:
        yield (
            f"The outcome's standard deviation is raised by {sizes.cost_of_risk - 1:.0%}, however, "
            "to suit the risk that this effect implies."
        )
    if sizes.proportion_is_known:
        size = sizes.effect_size("g")
        yield (
            f"The endpoint's effect size is then {figure(size.value)}, with a standard error of "
            f"{figure(size.se, size.value)}. It is the difference in means over σ, where σ / √n "
            "is the standard error of that difference in a trial of n patients."
        )


def _enrolment(sizes: Sizes) -> Iterator[str]:
    power, dropout = percent(sizes.goal.power), sizes.goal.dropout
    yield "Assurance is power averaged over the uncertainty in the effect size."
    if dropout:
        yield (
            f"The sizes allow for {percent(dropout)} of patients to give no data, for reasons "
            "that are unrelated to their results."
        )
    else:
        yield "The sizes allow for no dropout."
    trials: dict[Endpoint, str] = {"g": "This trial", "y": "A trial on the outcome itself"}
    for on, trial in trials.items():
        if (enrolled := sizes.enrolment(sizes.for_assurance(on), on)) is None:
            yield f"{trial} has {power} assurance at no size."
            continue
        verb = "needs" if on == "g" else "would need"
        yield f"{trial} {verb} {_arms(sizes, enrolled)} for {power} assurance."
        if enrolled.events is not None:
            yield f"About {enrolled.events:,} of them are expected to have {_event(sizes, on)}."
        if (n := sizes.for_power(on).n) is not None:
            yield f"If its effect size were known exactly, {n:,} would give {power} power."


def _arms(sizes: Sizes, enrolled: Enrolment) -> str:
    arms = f"{enrolled.treated:,} treated patients and {enrolled.control:,} controls"
    if enrolled.treated_clusters:
        arms += f", in {enrolled.treated_clusters:,} and {enrolled.control_clusters:,} clusters,"
    elif enrolled.clusters:
        arms += f", in {enrolled.clusters:,} clusters,"
    return arms


def _event(sizes: Sizes, on: Endpoint) -> str:
    trial = sizes.about.trial
    if on == "g":
        return f"had the marker's event, or the outcome's, by time {trial.columns.landmark:g}"
    if trial.time is not None:
        return f"had the event by time {trial.columns.horizon:g}"
    return f"{sizes.about.outcome} coded {trial.outcome[trial.complete_case].max():g}"


def _limits(sizes: Sizes) -> Iterator[str]:
    trial = sizes.about.trial
    if sizes.cluster_size:
        yield (
            f"Clusters are assumed to hold {sizes.cluster_size:,.1f} patients on average, and to "
            "vary in size and be correlated within as they were before."
        )
    if sizes.weighted:
        yield "The weights are assumed to vary as they did before."
    if trial.time is not None:
        yield (
            "The outcome's size is for a comparison at the horizon with no other censoring, and "
            "not for a log-rank test."
        )
    if sizes.test.is_small(sizes.for_assurance("g")):
        yield "So small a trial needs two or three more patients in each arm for its t test."
    method = "the t distribution" if sizes.test.t_test else "the normal approximation"
    yield (
        f"Power is by {method}, with no interim look. The patients, the assay and the way that "
        "the treatment acts are assumed to be like those of the earlier trial, whose data cannot "
        "check this."
    )
