"""Finding trials that share patients, as when two comparisons were given one control arm."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import pdtrc

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import Integers
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote

# The chance of a false alarm over all pairs of trials, and the least overlap that is refused.
_FALSE_ALARM, _FEWEST_ROWS, _LEAST_SHARE = 1e-6, 5, 0.2
# Rows of few kinds are told by their order, if that has so many more changes than sorting leaves.
_FEWEST_CHANGES = 30
_USUAL = 0.02


def refuse_shared_patients(trials: Mapping[str, TrialData]) -> None:
    """Refuse two trials whose markers and outcomes agree in more rows than chance allows."""
    names = list(trials)
    for arm, label in enumerate(("control", "treated")):
        records = [_records(trial)[trial.treated == arm] for trial in trials.values()]
        codes = pd.factorize(np.concatenate(records))[0]
        arms = np.split(codes, np.cumsum([len(each) for each in records])[:-1])
        for first, second in (*_in_the_same_order(arms), *_overlapping(arms)):
            raise InputError(
                f"The trials {quote(names[first])} and {quote(names[second])} have the same values "
                f"in many rows of their {label} arms, so they seem to share patients, who would be "
                "counted twice. Keep one of the two. If they share a control arm, give it once, "
                f"in one trial whose treated arms are pooled with {option('treated')}."
            )


def _records(trial: TrialData) -> Integers:
    """A hash of each patient's values."""
    columns = [*trial.raw_markers.T, trial.outcome if trial.time is None else trial.time]
    hashes = np.zeros(len(trial), np.uint64)
    for column in columns:
        hashes = hashes * np.uint64(1_000_003) + pd.util.hash_array(column + 0.0)
    return hashes


def _in_the_same_order(arms: list[Integers]) -> Iterator[tuple[int, int]]:
    seen: dict[bytes, int] = {}
    for k, codes in enumerate(arms):
        first = seen.setdefault(codes.tobytes(), k)
        if first != k and np.count_nonzero(np.diff(codes)) > _FEWEST_CHANGES + len(set(codes)):
            yield first, k


def _overlapping(arms: list[Integers]) -> Iterator[tuple[int, int]]:
    """By the distinct rows in common, against how often rows agree within a trial."""
    whole = np.array([len(each) for each in arms])
    # A value that many patients have, such as a missing marker, would hide the others' agreement.
    counted = (np.unique(codes, return_counts=True) for codes in arms)
    usual = np.unique(
        np.concatenate([x[n > max(_FEWEST_ROWS, _USUAL * n.sum())] for x, n in counted])
    )
    arms = [codes[~np.isin(codes, usual)] for codes in arms]
    distinct, counts = zip(*(np.unique(codes, return_counts=True) for codes in arms), strict=True)
    sizes, kinds = (np.array([len(each) for each in parts]) for parts in (arms, distinct))
    agreeing = sum(float(each @ (each - 1)) / 2 for each in counts)
    chance = (agreeing + 3) / max(sizes @ (sizes - 1) / 2, 1)
    places = np.repeat(np.arange(len(arms)), kinds), np.concatenate(distinct)
    shape = len(arms), places[1].max(initial=0) + 1
    has = sparse.csr_array((np.ones(kinds.sum()), places), shape)
    common = sparse.triu(has @ has.T, 1).tocoo()
    first, second, count = common.row, common.col, common.data
    large = count >= np.maximum(
        _FEWEST_ROWS, _LEAST_SHARE * np.minimum(whole[first], whole[second])
    )
    first, second, count = first[large], second[large], count[large]
    unlikely = pdtrc(count - 1, chance * sizes[first] * sizes[second]) * len(arms) ** 2
    yield from zip(first[unlikely < _FALSE_ALARM], second[unlikely < _FALSE_ALARM], strict=True)
