"""Analyse a block of simulated trials, with their derivatives in one batch."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsurrogate.analysis.comparing.comparison import comparator_statistic
from jaxsurrogate.core.comparators import NAMES
from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.trial import Columns
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.results import FirstOrder, compute, first_order
from jaxsurrogate.engine.setup import Setup, set_up
from jaxsurrogate.inference.intervals import fieller
from jaxsurrogate.inference.spread import from_jacobian, value_and_jacobian
from jaxsurrogate.runtime.batching import map_batch
from jaxsurrogate.simulation.model import Setting
from jaxsurrogate.support.problems import InputError

Record = dict[str, Any]
"""One replication: by SE method and estimand, [value, se, lower, upper]; or an "error"."""

COMPARATORS = "comparators"


def draw_replication(setting: Setting, n: int, seed: int, number: int) -> tuple[Any, int]:
    """A replication's trial and the seed of its analysis. Neither depends on the other cells."""
    generator = np.random.default_rng([seed, zlib.crc32(setting.name.encode()), number])
    return setting.draw(n, generator), int(generator.integers(2**62))


def replicate(
    trials: Sequence[tuple[Any, int]], variants: Sequence[Options], method: str, columns: Columns
) -> list[Record]:
    """A record for each trial. The `variants` of the options differ only in `se`."""
    records: list[Record] = [{} for _ in trials]
    setups = {}
    for k, (data, seed) in enumerate(trials):
        try:
            setups[k] = set_up(load_trial(data, columns), replace(variants[0], seed=seed))
        except InputError as error:
            records[k] = {"error": str(error)}
    if method == COMPARATORS:
        for k, outcome in _batched(_comparators, _comparator_inputs, setups).items():
            records[k] = {"delta": _comparator_estimates(setups[k], *outcome)}
        return records
    for k, first in _batched(_estimator, _estimator_inputs, setups).items():
        try:
            records[k] = {str(each.se): _estimates(setups[k], each, first) for each in variants}
        except InputError as error:
            records[k] = {"error": str(error)}
    return records


def _batched(
    function: Callable[[Any], Any], inputs: Callable[[Setup], Any], setups: dict[int, Setup]
) -> dict[int, Any]:
    """`function(inputs(setup))` for each, with the trials of one shape under one vmap."""
    groups: dict[Any, dict[int, Any]] = defaultdict(dict)
    for k, setup in setups.items():
        item = inputs(setup)
        leaves, structure = jax.tree.flatten(item)
        groups[structure, tuple(map(np.shape, leaves))][k] = item
    outcomes = {}
    for group in groups.values():
        items, setup = list(group.values()), setups[next(iter(group))]

        def stacked(start: int, stop: int, items: list[Any] = items) -> Any:
            chosen = [items[min(k, len(items) - 1)] for k in range(start, stop)]
            return jax.tree.map(lambda *leaves: np.stack(leaves), *chosen)

        batching = setup.options.batching._replace(progress=False)
        result = map_batch(Partial(function), stacked, len(items), 40 * len(setup.ones), batching)
        for place, k in enumerate(group):
            outcomes[k] = jax.tree.map(lambda leaf, place=place: leaf[place], result)
    return outcomes


def _estimator_inputs(setup: Setup) -> Any:
    return setup.plan, setup.ones, setup.bandwidth


def _estimator(inputs: Any) -> FirstOrder:
    return first_order(*inputs)


def _estimates(setup: Setup, options: Options, first: FirstOrder) -> dict[str, list[float]]:
    options = replace(options, seed=setup.options.seed, progress=False)
    results = compute(replace(setup, options=options), first)
    found = {name: results.estimate(name) for name in ("delta", "pte")}
    found |= {f"rp_{n}": results.rp(n, n) for n in options.n_bar}
    return {name: [each.value, each.se, *each.ci] for name, each in found.items()}


def _comparator_inputs(setup: Setup) -> Any:
    return comparator_statistic(setup), setup.ones


def _comparators(inputs: Any) -> Any:
    return value_and_jacobian(*inputs)


def _comparator_estimates(setup: Setup, value: Any, jacobian: Any) -> dict[str, list[float]]:
    spread = from_jacobian(value, jacobian, len(setup.trial))
    delta, found = spread.select(lambda each: each.delta), {}
    for k, name in enumerate(NAMES):
        explained = spread.select(lambda each, k=k: each.explained[..., k])
        pte = spread.select(lambda each, k=k: each.pte[..., k])
        ends = fieller(explained, delta, setup.options.level)
        found[name] = [float(pte.value), float(pte.se), *ends]
    return found
