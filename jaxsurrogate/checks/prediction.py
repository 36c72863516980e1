"""What PTE and RP rest on: does the outcome follow the marker, or does g only tell arms apart?"""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from jaxsurrogate.checks.association import Residuals
from jaxsurrogate.checks.conduct import rarer_outcomes
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.results import Results
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.learners.layouts import hard_edges
from jaxsurrogate.learners.levels import credit, evidence
from jaxsurrogate.support.arrays import Flags, Floats, Integers
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import quote
from jaxsurrogate.support.warning_table import (
    EVENTS_FOR_SEPARATION,
    EXCESSIVE,
    SMALL_ARM,
    SUBSTANTIAL,
    Severity,
)
from jaxsurrogate.weighting.regression import marker_terms
from jaxsurrogate.weighting.two_phase import rough_sampling_weights

Grade = Literal["substantial", "partial", "weak", "inconclusive"]
BEYOND_TREATED = 0.10
SEPARATED = 0.75
TAIL = 0.01
# A gap holds this share of the controls, this many times its share of the treated, and this many.
GAP_SHARE = 0.05
GAP_RATIO = 8
GAP_CONTROLS = 15


def share_beyond_treated(trial: TrialData, discrete: bool) -> float:
    """The share of controls whose marker lies where next to no treated patient's does."""
    (control, of_control), (treated, of_treated) = _sorted_arms(trial)
    if discrete:
        levels, level = np.unique(treated, return_inverse=True)
        common = levels[np.bincount(level, of_treated) >= TAIL / 2 * of_treated.sum()]
        return float(np.average(~np.isin(control, common), weights=of_control))
    rank = np.cumsum(of_treated) - of_treated / 2
    low, high = np.interp(rank[0] + np.ptp(rank) * np.array([TAIL, 1 - TAIL]), rank, treated)
    beyond = (control < low) | (control > high)
    for stride in {1, max(round(TAIL * len(treated)), 1)}:
        beyond |= _in_gaps(control, treated, stride)
    return float(np.average(beyond, weights=of_control))


def _sorted_arms(trial: TrialData) -> Iterator[tuple[Floats, Floats]]:
    """The controls' markers and then the treated's, in order, with how many each stands for."""
    weights = rough_sampling_weights(trial)
    for arm in (0, 1):
        rows = np.flatnonzero(trial.has_marker_and_outcome & (trial.treated == arm))
        rows = rows[np.argsort(trial.marker[rows])]
        yield trial.marker[rows], weights[rows]


def _in_gaps(control: Floats, treated: Floats, stride: int) -> Flags:
    """The sorted controls who crowd between every `stride`-th of the sorted treated."""
    posts = treated[::stride]
    start, stop = np.searchsorted(control, posts[:-1], "right"), np.searchsorted(control, posts[1:])
    each = len(control) / len(treated)
    least = max(GAP_SHARE * len(control), GAP_RATIO * stride * each, GAP_CONTROLS * max(each, 1))
    crowded = np.zeros(len(control), bool)
    for k in np.flatnonzero(stop - start > least):
        crowded[start[k] : stop[k]] = True
    return crowded


def clearly_poor(trial: TrialData, share: float) -> bool:
    """Whether the share beyond the treated has a one-sided 95% bound over `BEYOND_TREATED`.

    Its log odds vary with the controls, and with the few treated patients who place the limits.
    The second term is about right for normal markers that differ by a shift.
    """
    if not BEYOND_TREATED < share <= SEPARATED:
        return share > SEPARATED
    control, treated = (each.sum() ** 2 / (each @ each) for _, each in _sorted_arms(trial))
    variance = 1 / (control * share * (1 - share)) + 1 / (2 * TAIL * treated + 1)
    odds_ratio = share / (1 - share) * (1 - BEYOND_TREATED) / BEYOND_TREATED
    return bool(np.log(odds_ratio) > 1.645 * np.sqrt(variance))


def poor_overlap(share: float, matters: bool) -> Iterator[Notice]:
    """A warning if the `share` of controls beyond the treated, or in their gaps, is large."""
    if share <= BEYOND_TREATED:
        return
    finding = f"{share:.0%} of the controls have marker values that are rare among the treated."
    if share > SEPARATED:
        message = (
            f"The arms hardly overlap: {finding} The data cannot identify g. The marker all but "
            "reveals the arm, so it would seem to explain any effect: do not rely on PTE or RP."
        )
        yield Notice("poor_overlap", message, "serious")
    elif matters:
        message = (
            f"The arms overlap poorly: {finding} There g is extrapolated, and PTE and RP depend on "
            "that."
        )
        yield Notice("poor_overlap", message)
    else:
        message = f"{finding} In a trial of this size, chance can explain that."
        yield Notice("poor_overlap", message, "note")


# Each of three shapes is tested at this level, so an irrelevant marker passes under 5% of the time.
SHAPE_LEVEL = 0.05 / 3
SUGGESTIVE = 0.05
STEPS = 12
PER_STEP = 25
# The part of PTE from separation is large at this size, or at half of it if that is most of PTE.
LARGE_PART = 0.3
MOST = 2 / 3
# Poor overlap has a consequence if that part is of this size.
NOTABLE_PART = 0.2
LIMITED_SHARE = 0.2
# In standard errors of the log of a ratio of variances.
CLEARLY = 1.645
RARE_LEVELS_SHARE = 0.02
RARE_LEVELS_CONTROLS = 10


def prediction_warnings(results: Results) -> Iterator[Notice]:
    """The warnings on whether the marker predicts the outcome, and on the arms' overlap."""
    about = results.about
    yield from _prediction(results)
    yield from _overstated(results)
    if about.own_g:
        return
    part = _part_from_separation(results)
    share = share_beyond_treated(about.trial, about.discrete)
    matters = clearly_poor(about.trial, share) or (part.ci[0] > 0 and part.value > NOTABLE_PART)
    if results.setup.g_is_optimal:
        yield from _separation(results, part)
        yield from _ratio_limited(results, matters)
    yield from poor_overlap(share, matters)


def _prediction(results: Results) -> Iterator[Notice]:
    marker, p_value = quote(results.about.marker), _association(results.setup)
    lower, upper = results.estimate("pte_predictive").ci
    if p_value >= SHAPE_LEVEL:
        message = (
            f"Within arms, these data do not show that the outcome is associated with {marker}. "
            "PTE and RP can be high merely because treatment moves the marker, and a trial on it "
            "would show no more than that."
        )
        # A test that finds nothing is no evidence against the marker, unless the fit speaks for it.
        misleads = lower > 0 or results.estimate("pte").ci[0] >= SUBSTANTIAL
        unsettled: Severity = "caution" if misleads and p_value >= SUGGESTIVE else "note"
        yield Notice("not_predictive", message, "serious" if upper < SUBSTANTIAL else unsettled)
    elif upper < 0:
        raised = results.estimate("delta").value > 0
        message = (
            f"This is the surrogate paradox: treatment moves {marker} the way that predicts a "
            f"{'lower' if raised else 'higher'} outcome, yet it {'raises' if raised else 'lowers'} "
            "the outcome. A trial on this marker would point the wrong way."
        )
        yield Notice("surrogate_paradox", message)


def overstates(predictive: Estimate) -> bool:
    """Whether the marker clearly predicts more than the whole effect, and probably far more."""
    return predictive.ci[0] > 1 and predictive.value > EXCESSIVE


def grade_of(predictive: Estimate) -> Grade:
    """The grade that the predicted share's interval supports, by its distance from 100%."""
    lower, upper = predictive.ci
    if not math.isfinite(upper - lower):
        return "inconclusive"
    if overstates(predictive):
        return "weak" if lower > EXCESSIVE else "partial"
    if lower >= SUBSTANTIAL:
        return "substantial"
    if upper < SUBSTANTIAL:
        return "weak"
    return "partial" if lower > 0 else "inconclusive"


def _overstated(results: Results) -> Iterator[Notice]:
    share = results.estimate("pte_predictive")
    if overstates(share):
        predicted, delta = (results.select(name).value for name in ("delta_predictive", "delta"))
        message = (
            f"The marker overstates the effect: the shift in {quote(results.about.marker)} "
            f"predicts {predicted:.3g}, but the effect on the outcome is {delta:.3g}. So treatment "
            "also works against the outcome, by a path that the marker misses. Another treatment "
            "could move the marker as far and have the opposite effect (the surrogate paradox), "
            "so do not let this marker stand in for the outcome."
        )
        severity: Severity = "serious" if share.ci[0] > EXCESSIVE else "caution"
        yield Notice("effect_overstated", message, severity)


def _association(setup: Setup) -> float:
    """The least p-value of the shapes, or the first that passes."""
    trial = setup.trial
    rows = np.flatnonzero(trial.has_marker_and_outcome)
    cluster = None if trial.cluster is None else trial.cluster[rows]
    weights = setup.outcome_weights[rows]
    outcome = np.asarray(setup.plan.rows.outcome, float)[rows]
    residuals = Residuals.of(outcome, trial.treated[rows], weights, cluster)
    # The cells are in order unless there are atoms too, and they spare a large trial a sort.
    ordered = setup.discrete or not len(setup.layout.grid.atoms)
    cell = np.asarray(setup.plan.rows.cell)[rows] if ordered else None
    least = 1.0
    for terms in _shapes(trial.raw_markers[rows], cell, residuals):
        if (least := min(least, residuals.p_value(terms))) < SHAPE_LEVEL:
            break
    return least


def _shapes(markers: Floats, cell: Integers | None, residuals: Residuals) -> Iterator[Floats]:
    """A trend, a smooth curve in each arm, and steps. A score is not tested, but its markers."""
    everyone = np.ones(len(markers), bool)
    if markers.shape[1] > 1:
        yield marker_terms(markers, everyone, 1)
        yield marker_terms(markers, everyone, 2)
        yield residuals.by_group(marker_terms(markers, everyone, 2))
        return
    cell = np.unique(markers[:, 0], return_inverse=True)[1] if cell is None else cell
    counts = np.bincount(cell)
    rank = ((np.cumsum(counts) - counts / 2) / len(cell))[cell]
    yield rank[:, None]
    yield residuals.by_group(marker_terms(markers, everyone, 3))
    steps = int(np.clip(len(cell) // (2 * PER_STEP), 2, 2 * STEPS))
    yield np.floor(rank * steps)[:, None] == np.arange(steps)


def _part_from_separation(results: Results) -> Estimate:
    pte, predictive = results.select("pte"), results.select("pte_predictive")
    effect = results.select("delta_g").minus(results.select("delta_predictive"))
    return results.fieller_estimate(pte.minus(predictive), effect)


def _separation(results: Results, part: Estimate) -> Iterator[Notice]:
    pte, predictive = results.select("pte"), results.select("pte_predictive")
    if part.ci[0] > 0 and part.value > np.clip(MOST * pte.value, LARGE_PART / 2, LARGE_PART):
        message = (
            "Much of PTE comes from discriminating between the arms, not from predicting the "
            f"outcome: PTE is {pte.value:.2f}, but the outcome that the marker predicts carries "
            f"only {predictive.value:z.2f} of the effect. Any marker that treatment moves strongly "
            "gets a high PTE and RP, so judge this one by the predicted share."
        )
        yield Notice("separation", message)
        yield from _few_treated_events(results.about.trial)


def _few_treated_events(trial: TrialData) -> Iterator[Notice]:
    """Where m_1 and λ r pull apart, an error in m_1 that few events leave is large beside g."""
    if (count := rarer_outcomes(trial, trial.treated)) < EVENTS_FOR_SEPARATION:
        message = (
            f"Only {count} of the treated have that arm's rarer outcome, which is too few to part "
            "what the marker predicts from what merely tells the arms apart. The intervals of "
            "both shares and of RP are too narrow, and RP tends to be too high. That takes a "
            f"trial with at least {EVENTS_FOR_SEPARATION} such patients."
        )
        yield Notice("few_treated_events", message)


def _ratio_limited(results: Results, matters: bool) -> Iterator[Notice]:
    trial = results.about.trial
    rare, thin = _at_rare_levels(results.setup), _in_thin_tails(results)
    if rare or thin:
        where = "marker values, or early failures," if trial.early.any() else "values"
        message = (
            f"{rare + thin:.0%} of the controls have {where} that few treated patients share. The "
            "exact optimal g would depend heavily on those few, so the fit truncates the density "
            "ratio. PTE and RP describe this fitted g, which is the one that a next trial would "
            "use, and can be far from those of the exact optimal g, whose PTE is nearer to 1."
        )
        # In a small arm, a level can be short of patients without being rare.
        matters |= bool(rare and np.count_nonzero(trial.treated) >= SMALL_ARM)
        matters |= bool(thin) and _controls_more_spread(results.setup)
        yield Notice("ratio_limited", message, "caution" if matters else "note")


def _controls_more_spread(setup: Setup) -> bool:
    """Whether their normal scores clearly vary more, so that r grows without limit in a tail."""
    from scipy.special import ndtri

    rows, cells = setup.plan.rows, len(setup.layout.grid.knots) - 1
    weights = setup.marker_weights * (np.asarray(rows.cell) < cells)
    total, squares = (np.bincount(rows.arm, weights**k) for k in (1, 2))
    if not total.all():
        return False
    mass = _by_cell(setup, weights)[:, :cells]
    pooled = mass.mean(0)
    score = ndtri((np.cumsum(pooled) - pooled / 2).clip(1e-9, 1 - 1e-9))
    control, treated = mass @ score**2 - (mass @ score) ** 2
    return bool(control > treated * np.exp(CLEARLY * np.sqrt(2 * np.sum(squares / total**2))))


def _by_cell(setup: Setup, weights: Floats) -> Floats:
    """Each arm's share of the weights in each cell."""
    rows, nodes = setup.plan.rows, setup.layout.nodes
    mass = np.bincount(rows.arm * nodes + rows.cell, weights, 2 * nodes).reshape(2, -1)
    return mass / mass.sum(1, keepdims=True)


def _at_rare_levels(setup: Setup) -> float:
    """The share of controls at levels whose g is partly borrowed, if that is many."""
    levels = setup.plan.fitter.levels
    if levels is None:
        return 0.0
    control = _by_cell(setup, setup.marker_weights)[0]
    own = credit(evidence(control, _by_cell(setup, setup.outcome_weights)[1], levels.patients))
    share = float(control @ ((own < 0.8) & (levels.smooth == 0)))
    controls = share * np.bincount(setup.trial.treated, setup.trial.in_marker_means)[0]
    return share if share > RARE_LEVELS_SHARE and controls >= RARE_LEVELS_CONTROLS else 0.0


def _in_thin_tails(results: Results) -> float:
    """The share of controls where r is held down, if they make up much of its mean.

    That is where r nears its ceiling, and past a treated support that was cut in a thin tail. Past
    a hard edge, g is the exact g_opt.
    """
    setup, knots = results.setup, results.setup.layout.grid.knots
    if not len(knots):
        return 0.0
    cells, trial = len(knots) - 1, setup.trial
    ratio = np.asarray(results.fits.ratio, float).mean((0, 1))
    ratio[:cells] = np.sqrt(ratio[:cells] * ratio[1 : cells + 1])
    training = setup.method.training_share(setup.options.folds) * np.sum(
        trial.in_marker_means & trial.treated
    )
    limited = ratio[:cells] > np.sqrt(training) / 2
    low, high = setup.layout.edges[1]
    if np.isfinite([low, high]).any():
        hard = hard_edges(*(np.sort(trial.arm_markers(arm)) for arm in (0, 1)))[1]
        for beyond, edge in zip((knots[1:] <= low, knots[:-1] >= high), hard, strict=True):
            limited |= beyond & np.isinf(edge)
    control = _by_cell(setup, setup.marker_weights)[0]
    mass = control[:cells] * limited
    return float(mass.sum()) if mass @ ratio[:cells] > LIMITED_SHARE * (control @ ratio) else 0.0
