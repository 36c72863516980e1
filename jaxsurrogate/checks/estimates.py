"""The warnings of a fit: each way in which its numbers could mislead."""

from collections.abc import Iterator

import numpy as np

from jaxsurrogate.engine.results import Results, linear_at
from jaxsurrogate.inference.distribution import SamplingDistribution, draw_notices
from jaxsurrogate.inference.intervals import ALWAYS_BOUNDED
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import option
from jaxsurrogate.support.warning_table import (
    SUBSTANTIAL,
    Severity,
)

FEW_DRAWS = 100
STRONG_EFFECT = 3.0
# No draw takes an effect of so many standard errors near 0.
SAFE_EFFECT = 6.0
# Draws are wild if their SD is this many times what their quartiles imply.
WILD = 1.5
SENSITIVE = 1.0
# So many of a change's own standard errors are put down to chance.
CHANCE = 1.0
# A small part of a doubling.
_STEP = 0.1


def weak_effect(results: Results) -> Iterator[Notice]:
    """An effect on the outcome that is too near 0 to divide by."""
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


def weak_effect_in_fold(results: Results) -> Iterator[Notice]:
    """The same in one fold, where PTE is a mean of the folds' own ratios."""
    if results.setup.method.pooled or results.setup.own_g is not None:
        return
    sizes = results.linear.select(lambda each: each.effect_sizes[..., 1])
    z, pte = float(np.min(sizes.value / sizes.se)), results.select("pte")
    consequence = "PTE may be far off" if z <= results.critical else None
    if pte.draws is not None and pte.method != "jackknife":
        low, high = np.quantile(pte.draws[pte.finite], [0.25, 0.75])
        usual = pte.units.inflation * (high - low) / 1.349
        if pte.se > WILD * usual > 0:
            consequence = (
                f"A few wild draws make PTE's standard error {pte.se:.2g}, where the middle half "
                f"of the draws suggests {usual:.2g}"
            )
    if consequence and z < SAFE_EFFECT:
        message = (
            f"{consequence}, since the paper's method divides by the treatment effect within each "
            f"fold. In one fold that is only {z:.1f} standard errors above zero. Use "
            "method='robust' (--method robust), which divides once, by the whole trial's effect."
        )
        yield Notice("weak_effect_in_fold", message)


def share_explained(results: Results) -> Iterator[Notice]:
    """A PTE that is no proportion, or that may be 0."""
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
        harmless = by_chance or (pte.value > 1 and results.about.own_g)
        severity: Severity = "note" if harmless else "serious" if pte.value < 0 else "caution"
        yield Notice("pte_outside_range", message, severity)
    if effect.ci[0] <= 0 <= effect.ci[1]:
        message = (
            "The interval for the treatment effect on g(S) includes zero. These data do not show "
            "that the marker captures any of the effect."
        )
        yield Notice("weak_marker", message, "serious" if pte.ci[1] < SUBSTANTIAL else "note")


def _pte_and_rp(results: Results, n: int) -> dict[str, SamplingDistribution]:
    return {"PTE": results.select("pte"), f"RP({n:,})": results.rp_distribution(n, n)[0]}


def bandwidth_sensitive(results: Results) -> Iterator[Notice]:
    """An estimate that doubling the bandwidth clearly moves by over a standard error.

    Smoothing a noisy curve moves the estimates too, and that is no sign of bias. So the derivative
    is set against its own standard error, which a slightly wider fit gives.
    """
    if not results.setup.smoothed:
        return
    results = results if results.distribution is results.linear else results.by_delta_method
    n = results.shown_size
    own, slopes = _pte_and_rp(results, n), _pte_and_rp(results.bandwidth_slopes(), n)
    moves = {
        name: np.log(2) * abs(slopes[name].influence.sum()) / each.se
        for name, each in own.items()
        if each.se > 1e-6
    }
    if max(moves.values(), default=0) <= SENSITIVE:
        return
    wider = _pte_and_rp(results.with_distribution(linear_at(results.setup, 2**_STEP)), n)
    moves = {
        name: move
        for name, move in moves.items()
        if move - CHANCE * wider[name].minus(own[name]).se / _STEP / own[name].se > SENSITIVE
    }
    if moves:
        name = max(moves, key=moves.__getitem__)
        message = (
            f"Doubling the bandwidth would move {name} by about {moves[name]:.1f} standard errors, "
            "so smoothing bias may rival the sampling error. See fit.bandwidth_sensitivity() or "
            "the bandwidth command."
        )
        yield Notice("bandwidth_sensitive", message)


def resampling(results: Results) -> Iterator[Notice]:
    """Draws that failed, or that are too few."""
    if results.distribution.draws is None:
        return
    scheme, options = results.setup.sampling.scheme(), results.about.options
    yield from draw_notices(results.distribution, scheme, options.weights is not None)
    if results.interval == "bca" and scheme.count >= FEW_DRAWS:
        from jaxsurrogate.inference.bootstrap import extreme_ends

        sizes = results.with_shown_size.rp_sizes.values()
        parts = {f"RP({n:,})": results.rp_distribution(n, n)[0] for n in sizes}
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
