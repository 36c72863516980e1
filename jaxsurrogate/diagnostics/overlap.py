"""Whether the treated reach the marker values of the controls."""

from collections.abc import Iterator

import numpy as np

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import Notice

BEYOND_TREATED = 0.10
SEPARATED = 0.75
TAIL = 0.01
# A gap holds this share of the controls, this many times its share of the treated, and this many.
GAP_SHARE = 0.05
GAP_RATIO = 8
GAP_CONTROLS = 15


def share_beyond_treated(trial: TrialData, discrete: bool) -> float:
    """The share of controls whose marker lies where next to no treated patient's does."""
    known = trial.complete_case & ~np.isnan(trial.marker)
    treated, control = (np.sort(trial.marker[known & (trial.treated == arm)]) for arm in (1, 0))
    if discrete:
        levels, counts = np.unique(treated, return_counts=True)
        return float(np.mean(~np.isin(control, levels[counts >= TAIL / 2 * len(treated)])))
    low, high = np.quantile(treated, [TAIL, 1 - TAIL])
    beyond = (control < low) | (control > high)
    for stride in {1, max(round(TAIL * len(treated)), 1)}:
        beyond |= _in_gaps(control, treated, stride)
    return float(beyond.mean())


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
    control, treated = np.bincount(trial.treated[trial.complete_case & ~np.isnan(trial.marker)])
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
