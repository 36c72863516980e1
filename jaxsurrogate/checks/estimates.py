"""The warnings of a fit: each way in which its numbers could mislead."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxsurrogate.checks.conduct import conduct
from jaxsurrogate.checks.marker import marker_after_landmark, marker_missing_by_outcome
from jaxsurrogate.checks.prediction import prediction_warnings
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.results import Results
from jaxsurrogate.inference.distribution import draw_notices
from jaxsurrogate.inference.intervals import ALWAYS_BOUNDED
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import option
from jaxsurrogate.support.warning_table import (
    FEW_EVENTS,
    FEW_TREATED_EVENTS,
    RARE_SHARE,
    SMALL_ARM,
    SUBSTANTIAL,
    TINY_ARM,
    Severity,
)

FEW_DRAWS = 100
STRONG_EFFECT = 3.0
SENSITIVE = 1.0


def cautions(results: Results, violations: Sequence[Notice] = ()) -> tuple[Notice, ...]:
    """Every warning. `violations` are those of (C1) and (C2)."""
    setup = results.setup
    return (
        *marker_after_landmark(setup.trial),
        *marker_missing_by_outcome(setup.trial),
        *_weak_effect(results),
        *prediction_warnings(results),
        *_share_explained(results),
        *violations,
        *conduct(setup),
        *_small_sample(setup.trial),
        *lack_of_fit(results),
        *_bandwidth_sensitive(results),
        *(setup.selection.notices if setup.selection else ()),
        *_resampling(results),
        *setup.trial.notices,
    )


def _weak_effect(results: Results) -> Iterator[Notice]:
    delta = results.estimate("delta")
    z = abs(delta.value) / delta.se if delta.se else np.inf
    start = f"The treatment effect on the outcome is only {z:.1f} standard errors from zero"
    if z <= results.critical:
        interval = (
            "its interval is unbounded"
            if results.interval not in ALWAYS_BOUNDED
            else f"its {results.interval} interval, though finite, cannot be trusted"
        )
        message = (
            f"{start}, so there may be none, or one in the other direction. PTE divides by this "
            f"effect: its value says little, and {interval}. RP is just as uncertain."
        )
        yield Notice("weak_effect", message, "serious")
    elif z < STRONG_EFFECT:
        message = f"{start}. PTE and RP divide by it: read their intervals, not their SEs."
        yield Notice("weak_effect", message)


def _share_explained(results: Results) -> Iterator[Notice]:
    pte, effect = results.estimate("pte"), results.estimate("delta_g")
    if results.setup.own_g is not None:
        message = (
            "With a transformation of your own, PTE is a proportion only if g is in the outcome's "
            "units. RP does not depend on g's scale, but g must move the way the outcome does."
        )
        yield Notice("own_transformation", message)
    if not 0 <= pte.value <= 1:
        cause = (
            "g(S) moves against the outcome, so a trial on this marker could point the wrong way"
            if pte.value < 0
            else "the effect on g(S) is larger than the effect on the outcome"
        )
        by_chance = pte.ci[0] <= 1 and pte.ci[1] >= 0
        chance = "may" if by_chance else "does not"
        shown = "just above 1" if 1 < pte.value < 1.005 else f"{pte.value:.3g}"
        message = f"PTE is {shown}, outside 0 to 1, which chance {chance} explain. Here {cause}."
        harmless = by_chance or (pte.value > 1 and results.setup.options.own_g)
        severity: Severity = "note" if harmless else "serious" if pte.value < 0 else "caution"
        yield Notice("pte_outside_range", message, severity)
    if effect.ci[0] <= 0 <= effect.ci[1]:
        message = (
            "The interval for the treatment effect on g(S) includes zero. These data do not show "
            "that the marker captures any of the effect."
        )
        yield Notice("weak_marker", message, "serious" if pte.ci[1] < SUBSTANTIAL else "note")


def _rare_outcome(trial: TrialData) -> str | None:
    """A sentence, if one of two outcomes is rare in all, or among the treated, who give m_1."""
    outcome = trial.outcome[trial.complete_case]
    high, treated = outcome == outcome.max(), trial.treated[trial.complete_case]
    if (outcome[~high] != outcome.min()).any():
        return None
    if (count := min(high.sum(), (~high).sum())) < min(FEW_EVENTS, RARE_SHARE * len(outcome)):
        return f"Only {count} patients have the rarer outcome, under {FEW_EVENTS}."
    if (count := min(high[treated].sum(), (~high)[treated].sum())) < FEW_TREATED_EVENTS:
        return (
            f"Only {count} of the treated have that arm's rarer outcome, under "
            f"{FEW_TREATED_EVENTS}, which is too few to learn how it follows the marker."
        )
    return None


def _small_sample(trial: TrialData) -> Iterator[Notice]:
    weights = trial.complete_case * (1.0 if trial.case_weights is None else trial.case_weights)
    # Kish's effective size, which without case weights is the count.
    total, squares = (np.bincount(trial.treated, weights**k) for k in (1, 2))
    smallest, rare = round(min(total**2 / squares)), _rare_outcome(trial)
    if rare:
        finding = rare
    elif smallest < SMALL_ARM:
        verb = "has" if trial.case_weights is None else "has an effective size of"
        finding = (
            f"The smaller arm {verb} {smallest} patients with a known outcome, under {SMALL_ARM}."
        )
    else:
        return
    if rare or smallest < TINY_ARM:
        consequence = (
            "Estimates may be biased, and intervals may have less than their nominal coverage."
        )
        yield Notice("small_sample", f"{finding} {consequence}")
    else:
        yield Notice("small_sample", f"{finding} Go by the intervals, not the estimates.", "note")


def _bandwidth_sensitive(results: Results) -> Iterator[Notice]:
    if not results.setup.smoothed:
        return
    n, slopes = results.setup.options.n_bar[0], results.bandwidth_slopes()
    pairs = {
        "PTE": (slopes.select("pte"), results.select("pte")),
        f"RP({n})": (slopes.rp_distribution(n, n)[0], results.rp_distribution(n, n)[0]),
    }
    moves = {
        name: np.log(2) * abs(slope.influence.sum()) / own.se
        for name, (slope, own) in pairs.items()
        if own.se > 1e-6
    }
    if moves and max(moves.values()) > SENSITIVE:
        name = max(moves, key=moves.__getitem__)
        message = (
            f"Doubling the bandwidth would move {name} by about {moves[name]:.1f} standard errors, "
            "so smoothing bias may rival the sampling error. See fit.bandwidth_sensitivity() or "
            "the bandwidth command."
        )
        yield Notice("bandwidth_sensitive", message)


def _resampling(results: Results) -> Iterator[Notice]:
    if results.distribution.draws is None:
        return
    scheme = results.setup.scheme()
    yield from draw_notices(results.distribution, scheme, results.setup.options.weights is not None)
    if results.interval == "bca" and scheme.count >= FEW_DRAWS:
        from jaxsurrogate.inference.bootstrap import extreme_ends

        options = results.setup.options
        parts = {f"RP({n})": results.rp_distribution(n, n)[0] for n in options.n_bar}
        bounded = (
            {"PTE": results.select("pte")} if np.isfinite(results.estimate("pte").ci[0]) else {}
        )
        yield from extreme_ends(bounded | parts, options.level)
    if scheme.count < FEW_DRAWS and scheme.name != "jackknife":
        message = (
            f"With only {scheme.count} draws, the standard errors are themselves uncertain by "
            f"about {(2 * (scheme.count - 1)) ** -0.5:.0%}."
        )
        yield Notice("few_resamples", message)


def lack_of_fit(results: Results) -> Iterator[Notice]:
    """A warning if g flattens such detail, or if the bandwidth was narrowed so that it does not."""
    setup = results.setup
    if results.oversmoothed:
        remedy = "bandwidth='cv' (--bandwidth cv)"
        if setup.selection or results.narrowed:
            remedy = f"a smaller bandwidth on a finer grid, with more {option('knots')}"
        message = (
            "The outcome follows the marker in finer detail than g does at this bandwidth. The "
            "estimates describe this smoothed g, and their intervals may miss the values of the "
            f"optimal one, RP's above all. Try {remedy}."
        )
        yield Notice("lack_of_fit", message)
    elif results.narrowed:
        message = (
            "The outcome follows the marker in jumps or fine waves, which the rule-of-thumb "
            f"bandwidth of {setup.rule_of_thumb:.3g} would oversmooth. So this fit uses "
            f"{setup.bandwidth[1]:.3g}. Look at the plot of g, and compare with bandwidth='cv' "
            "(--bandwidth cv)."
        )
        yield Notice("lack_of_fit", message, "note")
