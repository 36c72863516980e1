"""The warnings that change what a fit's numbers mean, and so come before them."""

from collections.abc import Sequence

from jaxsurrogate.report.blocks import Warnings
from jaxsurrogate.support.problems import Notice

# In words for a reader who is no statistician.
DOUBTS = {
    "not_predictive": "Within each arm, these data do not show that {outcome} follows {marker}. A "
    "marker that treatment moves gets a high proportion explained and a high relative power even "
    "if it has nothing to do with the outcome. A trial on {marker} might show only that treatment "
    "moves {marker}.",
    "separation": "Much of the proportion explained comes from the fact that {marker} tells the "
    "two arms apart, and not from its predicting {outcome}. Go by the predictive share.",
    "ratio_limited": "Some values of {marker} are common among the controls but rare among the "
    "treated, so the best transformation cannot be learned there. The figures describe the "
    "transformation that was fitted, and not the best one in theory.",
}


def doubts(notices: Sequence[Notice]) -> list[Notice]:
    """Those of the warnings that must not be missed."""
    return [notice for notice in notices if notice.code in DOUBTS]


def split_warnings(notices: Sequence[Notice]) -> tuple[list[Warnings], list[Warnings]]:
    """The blocks to show before a result, and those to show after it."""
    first = doubts(notices)
    rest = [notice for notice in notices if notice not in first]
    return [Warnings(first)] * bool(first), [Warnings(rest)] * (bool(rest) or not first)
