"""Analyse a block of simulated trials, with their derivatives in one batch."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxsurrogate.comparison.comparison import comparator_estimates, comparator_statistic
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.first_order import FirstOrder, first_order
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.results import compute
from jaxsurrogate.engine.setup import Setup, set_up
from jaxsurrogate.fit.evaluation import Evaluation
from jaxsurrogate.inference.distribution import value_and_jacobian
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.runtime.batching import map_batch
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.simulation.model import Setting
from jaxsurrogate.support.problems import InputError, Notice

Record = dict[str, Any]
"""One replication: by SE method and estimand, [value, se, lower, upper]; or an "error".

Its "warnings" give each code's severity by SE method, and "trial" is a generated trial's mark.
"""
Findings = tuple[dict[str, Estimate], list[Notice] | None]
"""An analysis's estimates and its warnings, which the comparators do not have."""

COMPARATORS = "comparators"
ESTIMANDS = ("delta", "pte", "rp", "pte_predictive")


class Replication(NamedTuple):
    """A simulated trial or why it could not be read, its analysis's seed, and its fingerprint."""

    trial: TrialData | InputError
    seed: int
    mark: str | None = None


def draw_replication(setting: Setting, n: int, seed: int, number: int) -> tuple[Any, int]:
    """A replication's trial and the seed of its analysis. Neither depends on the other cells."""
    generator = np.random.default_rng([seed, zlib.crc32(setting.name.encode()), number])
    return setting.draw(n, generator), int(generator.integers(2**62))


def replicate(
    trials: Sequence[Replication], variants: Sequence[Options], method: str
) -> list[Record]:
    """A record for each trial. The `variants` of the options differ only in `se`."""
    records: list[Record] = [{"trial": each.mark} if each.mark else {} for each in trials]
    inputs, derive, findings = _COMPARATORS if method == COMPARATORS else _ESTIMATOR
    setups, items = {}, {}
    for k, (trial, seed, _) in enumerate(trials):
        try:
            if isinstance(trial, InputError):
                raise trial
            setups[k] = set_up(trial, replace(variants[0], seed=seed))
            items[k] = inputs(setups[k])
        except InputError as error:
            records[k]["error"] = str(error)
    for k, derived in _batched(derive, items, setups).items():
        found = {}
        try:
            for each in variants:
                options = replace(each, seed=trials[k].seed, progress=False)
                found[str(each.se)] = findings(replace(setups[k], options=options), derived)
            records[k] |= _recorded(found)
        except InputError as error:
            records[k]["error"] = str(error)
    return records


def _recorded(found: dict[str, Findings]) -> Record:
    record: Record = {}
    for se, (estimates, notices) in found.items():
        record[se] = {name: [x.value, x.se, *x.ci] for name, x in estimates.items()}
        if notices is not None:
            # The most severe come first, and a code that is given twice keeps that severity.
            record.setdefault("warnings", {})[se] = {x.code: x.severity for x in notices[::-1]}
    return record


def _batched(
    function: Callable[[PyTree], PyTree], inputs: dict[int, PyTree], setups: dict[int, Setup]
) -> dict[int, PyTree]:
    """`function` at each trial's inputs, with the trials of one shape under one vmap."""
    groups: dict[Any, dict[int, PyTree]] = defaultdict(dict)
    for k, item in inputs.items():
        leaves, structure = jax.tree.flatten(item)
        groups[structure, tuple(map(np.shape, leaves))][k] = item
    outcomes: dict[int, PyTree] = {}
    for group in groups.values():
        items, setup = list(group.values()), setups[next(iter(group))]

        batching = setup.options.batching._replace(progress=False)
        if batching.gains_nothing:
            outcomes |= {k: function(item) for k, item in group.items()}
            continue

        def stacked(start: int, stop: int, items: list[PyTree] = items) -> PyTree:
            chosen = [items[min(k, len(items) - 1)] for k in range(start, stop)]
            return jax.tree.map(lambda *leaves: np.stack(leaves), *chosen)

        result = map_batch(Partial(function), stacked, len(items), 40 * len(setup.ones), batching)
        for place, k in enumerate(group):
            outcomes[k] = jax.tree.map(lambda leaf, place=place: leaf[place], result)
    return outcomes


def _estimator_inputs(setup: Setup) -> PyTree:
    return setup.plan, setup.ones, setup.bandwidth


def _estimator(inputs: PyTree) -> FirstOrder:
    return first_order(*inputs)


def _findings(setup: Setup, first: FirstOrder) -> Findings:
    results = compute(setup, first)
    return results.estimates(*ESTIMANDS), Evaluation(results).warnings


def _comparator_inputs(setup: Setup) -> PyTree:
    return comparator_statistic(setup), setup.ones


def _comparators(inputs: PyTree) -> PyTree:
    return compiled(value_and_jacobian, quick_compile=True)(*inputs)


def _comparator_findings(setup: Setup, derived: PyTree) -> Findings:
    sampling = setup.sampling
    spread = sampling.from_jacobian(*derived)
    if sampling.options.se != "delta" or sampling.options.interval == "abc":
        spread = sampling.distribution(comparator_statistic(setup), spread)
    return comparator_estimates(setup.intervals, spread), None


# What a method takes from a trial, what it derives in a batch, and how it reads the estimates off.
_Steps = tuple[Callable[[Setup], PyTree], Callable[[PyTree], PyTree], Callable[..., Findings]]
_ESTIMATOR: _Steps = _estimator_inputs, _estimator, _findings
_COMPARATORS: _Steps = _comparator_inputs, _comparators, _comparator_findings
