"""The score beside analyses of fewer markers, and which assays a next trial can skip."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsurrogate.comparison.differences import differences
from jaxsurrogate.engine.results import Results, compute
from jaxsurrogate.engine.score import Trained
from jaxsurrogate.engine.setup import Setup, set_up
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.progress import progress_bar
from jaxsurrogate.support.text import listing

Gaps = dict[str, Estimate]
"""The score's `pte_predictive`, PTE and RPs, less those of an analysis of fewer markers."""

_UNKNOWN = Estimate(np.nan, np.nan, (np.nan, np.nan))
_RULE_OF_THUMB: dict[str, Any] = {
    "bandwidth": "scott",
    "bandwidth_per_arm": False,
    "bandwidth_optimizer": None,
    "selection_se": False,
}


class Advice(NamedTuple):
    """Which assays a next trial needs. Each marker is in one of the three lists.

    Attributes:
        skip: Markers that can all be left out together.
        keep: Markers without which the rest are shown to give another answer, or less power.
        unclear: Markers that this trial is too small to decide about.
        loss: What the score loses without all of `skip`; None if that is empty.
        margin: The share of the predicted share, and of RP, that may be given up.
    """

    skip: list[str]
    keep: list[str]
    unclear: list[str]
    loss: Gaps | None
    margin: float


class Subsets:
    """Analyses of some of the markers, on the score's own patients, folds and draws.

    Attributes:
        markers: All the markers' names.
        estimands: The keys of `Gaps` that members and frames give.
        shown: Those that the text gives and the advice reads.
        notices: One for each analysis so far that could not be made. Its gaps are NaN.
    """

    def __init__(self, results: Results) -> None:
        self._results = results
        self._found: dict[frozenset[str], Gaps] = {}
        self.markers = list(results.about.trial.named_markers)
        self.estimands = ["pte_predictive", "pte", *results.rp_sizes]
        self.shown = ["pte_predictive", "pte", f"rp_{results.shown_size}"]
        self.notices: list[Notice] = []

    def alone(self, estimands: Sequence[str]) -> dict[str, Gaps]:
        """What the score gains over each marker alone."""
        return self._each([{name} for name in self.markers], estimands, "Each marker alone")

    def without(self, estimands: Sequence[str]) -> dict[str, Gaps]:
        """What the score loses without each marker."""
        subsets = [{*self.markers} - {name} for name in self.markers]
        return self._each(subsets, estimands, "Without each")

    def advice(self, margin: float) -> Advice:
        """Leave out the markers in turn, the least missed first, while the joint loss is small.

        Markers that stand in for each other can each be spared, but not all at once. PTE has no
        say, and RP can only save a marker, since both reward a marker that merely tells the arms
        apart. A rise in the predicted share counts as a fall does: it hides a harm.
        """
        n = self._results.shown_size
        room = margin * self._results.estimate("pte_predictive").value
        room_rp = margin * self._results.rp(n, n).value
        losses, loss = self.without(self.shown), None
        skip: set[str] = set()
        keep: set[str] = set()
        for name in sorted(losses, key=lambda k: _farthest(losses[k]["pte_predictive"])):
            rest = {*self.markers} - skip - {name}
            gaps = self._gaps(rest) if rest else losses[name]
            change, weaker = gaps["pte_predictive"], gaps[f"rp_{n}"].ci[0] > room_rp
            if rest and _farthest(change) < room and not weaker:
                skip, loss = skip | {name}, {key: gaps[key] for key in self.estimands}
            elif not rest or weaker or change.ci[0] > 0 or change.ci[1] < 0:
                keep.add(name)
        skipped, kept, unclear = (
            [name for name in self.markers if name in group]
            for group in (skip, keep, {*self.markers} - skip - keep)
        )
        return Advice(skipped, kept, unclear, loss, margin)

    def _each(
        self, subsets: Sequence[Collection[str]], estimands: Sequence[str], label: str
    ) -> dict[str, Gaps]:
        found = {}
        with progress_bar(label, len(subsets), self._results.about.options.progress) as advance:
            for name, subset in zip(self.markers, subsets, strict=True):
                found[name] = {key: self._gaps(subset)[key] for key in estimands}
                advance(1)
        return found

    def _gaps(self, subset: Collection[str]) -> Gaps:
        key = frozenset(subset)
        if key not in self._found:
            used = np.array([name in key for name in self.markers])
            every = list(dict.fromkeys([*self.estimands, *self.shown]))
            try:
                fewer = compute(_set_up(self._results.setup, used))
                self._found[key] = differences(self._results, fewer, every)
            except InputError as error:
                names = listing(name for name in self.markers if name in key)
                message = f"The score could not be compared with {names} alone. {error}"
                self.notices.append(Notice("not_compared", message))
                self._found[key] = dict.fromkeys(every, _UNKNOWN)
        return self._found[key]


def _farthest(change: Estimate) -> float:
    return np.inf if np.isnan(change.value) else max(map(abs, change.ci))


def _set_up(whole: Setup, used: Any) -> Setup:
    """The same analysis of fewer markers. A lone one goes without the options made for a score."""
    assert whole.scoring is not None
    options, learner = replace(whole.options, progress=False), whole.scoring.score.learner
    if used.sum() > 1:
        own = learner if isinstance(learner, Trained) else options.score
        return set_up(whole.trial, replace(options, score=own), used=used)
    options = replace(options, score=None, discrete=None)
    plain = set_up(whole.trial, replace(options, **_RULE_OF_THUMB), used=used)
    selects = options.bandwidth == "cv" and plain.smoothed
    return set_up(whole.trial, options, used=used) if selects else plain
