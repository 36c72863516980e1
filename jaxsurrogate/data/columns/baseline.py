"""Covariates, clusters and weights: reading them, and the terms that a regression can use."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurrogate.data.columns.labels import Labels, to_labels
from jaxsurrogate.data.columns.values import holds_numbers, to_numbers
from jaxsurrogate.data.notices import missing_codes, numbered_labels
from jaxsurrogate.data.request import Columns, names_of
from jaxsurrogate.data.table import Column, KeptRows, check_row_count
from jaxsurrogate.data.trial import ClusterLabels, Covariates
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import listing, option, quote


@dataclass(frozen=True, eq=False)
class Baseline:
    """Covariates, clusters and weights, with one entry for each row of the source."""

    covariates: dict[str, Floats | Labels]
    clusters: Labels | None
    weights: Floats | None

    @property
    def categorical(self) -> tuple[str, ...] | None:
        """The covariates that are read as categories, if any."""
        return tuple(n for n, x in self.covariates.items() if isinstance(x, Labels)) or None


def read_baseline(
    found: Mapping[str, Column], columns: Columns, rows: Flags, decimal: str | None
) -> Baseline:
    """Read the `rows` that are otherwise usable."""
    weights = clusters = None
    if columns.case_weights is not None:
        weights = _weights(found[columns.case_weights], rows, decimal)
        rows = rows & (weights > 0)
    if columns.cluster is not None:
        clusters = to_labels(found[columns.cluster])
        if (unnamed := rows & (clusters.codes < 0)).any():
            raise found[columns.cluster].refuse(
                unnamed, "is missing", "Name every patient's cluster."
            )
    covariates = {
        name: to_numbers(found[name], rows, decimal)
        if holds_numbers(found[name], rows)
        else to_labels(found[name])
        for name in names_of(columns.covariates)
    }
    return Baseline(covariates, clusters, weights)


def _weights(column: Column, rows: Flags, decimal: str | None) -> Floats:
    weights = to_numbers(column, rows, decimal)
    for bad, problem in ((rows & np.isnan(weights), "is missing"), (weights < 0, "is negative")):
        if bad.any():
            raise column.refuse(
                bad, problem, "Give every patient a weight above 0, or 0 to leave the patient out."
            )
    return weights


def repeated_rows(column: Column, decimal: str | None) -> NDArray[np.intp]:
    """Each row's position, as many times as the column counts patients in it."""
    counts = to_numbers(column, np.ones(len(column.cells), bool), decimal)
    if (bad := ~((counts >= 0) & (counts % 1 == 0))).any():
        remedy = f"Give 0 or more in every row. For weights, use {option('case_weights')}."
        raise column.refuse(bad, "is not a whole number of patients", remedy)
    if not counts.any():
        raise InputError(f"Column {quote(column.name)} counts no patients: it is 0 in every row.")
    check_row_count(int(counts.sum()))
    return np.repeat(np.arange(len(counts)), counts.astype(np.intp))


def number_clusters(clusters: Labels, keep: KeptRows) -> ClusterLabels | None:
    """The clusters of the rows kept, or None if no two of them share one."""
    code, present = pd.factorize(clusters.codes[keep])
    if len(present) == len(code):
        return None
    return ClusterLabels(code, np.array(clusters.names, dtype=object)[present])


def relative_weights(weights: Floats) -> Floats | None:
    """The weights with mean 1, or None if they are all equal."""
    return weights / weights.mean() if (weights != weights[:1]).any() else None


MAX_TERMS = 100
PATIENTS_A_TERM = 5
# The share of a term's variance that the terms before it must leave unexplained.
_INDEPENDENT = 1e-8
_BLOCK = 1 << 16


class _Term(NamedTuple):
    source: str
    name: str
    values: Floats | Flags


def build_covariates(
    given: Mapping[str, Floats | Labels],
    keep: KeptRows,
    arms: tuple[Flags, Flags],
) -> tuple[Covariates | None, list[Notice]]:
    """The terms for the rows kept. `arms` marks each arm's patients with a known outcome."""
    terms: list[_Term] = []
    notices: list[Notice] = []
    for name, column in given.items():
        if isinstance(column, Labels):
            terms += _indicators(name, Labels(column.codes[keep], column.names), arms, notices)
        else:
            terms += _filled(name, column[keep], notices)
            notices += [*missing_codes(name, column[keep]), *numbered_labels(name, column[keep])]
        if len(terms) > MAX_TERMS:
            raise _too_many(f"more than {MAX_TERMS}", MAX_TERMS, "")
    if constant := [name for name in given if all(term.source != name for term in terms)]:
        message = f"Covariates that do not vary are left out: {listing(constant)}."
        notices.append(Notice("covariate_dropped", message))
    values = _standardised(terms, len(arms[0]))
    kept = _independent([_covariance(values, rows) for rows in arms])
    smaller = min(int(rows.sum()) for rows in arms)
    if len(kept) > (most := smaller // PATIENTS_A_TERM):
        reason = f" by the {smaller:,} patients with a known outcome in the smaller arm"
        raise _too_many(str(len(terms)), most, reason)
    if redundant := [term.name for i, term in enumerate(terms) if i not in kept]:
        message = (
            "Terms that are constant within an arm, or follow from the covariates before them, "
            f"are left out: {listing(redundant)}."
        )
        notices.append(Notice("covariate_dropped", message))
    if not kept:
        return None, notices
    for position, term in enumerate(kept):
        values[:, position] = values[:, term]
    return Covariates(values[:, : len(kept)], tuple(terms[i].source for i in kept)), notices


def _too_many(terms: str, most: int, reason: str) -> InputError:
    return InputError(
        f"{option('covariates')} comes to {terms} terms, and at most {most} are allowed{reason}. "
        "A categorical covariate has a term for each level but one. Name fewer covariates, or "
        "merge levels."
    )


def _filled(name: str, values: Floats, notices: list[Notice]) -> Iterator[_Term]:
    gaps = np.isnan(values)
    if gaps.all():
        return
    varies = np.fmin.reduce(values) < np.fmax.reduce(values)
    if varies:
        yield _Term(
            name, name, np.where(gaps, np.nanmean(values), values) if gaps.any() else values
        )
    if gaps.any():
        notices.append(_gaps(name, gaps, "They get its mean, and a term that marks them."))
        yield _Term(name, f"{name} is missing", gaps)


def _indicators(
    name: str, labels: Labels, arms: tuple[Flags, Flags], notices: list[Notice]
) -> Iterator[_Term]:
    names, codes = ["(missing)", *labels.names], labels.codes + 1
    sizes = np.bincount(codes, minlength=len(names))
    if (levels := np.count_nonzero(sizes)) > MAX_TERMS:
        raise InputError(
            f"The covariate {quote(name)} has {levels:,} different labels, and at most "
            f"{MAX_TERMS} are allowed. Merge its levels or, if they are sites, use "
            f"{option('cluster')}. If it is a measurement, store it as numbers and not as text."
        )
    if sizes[0] and levels > 1:
        notices.append(_gaps(name, codes == 0, "They form a category of their own."))
    present = np.array([np.bincount(codes[rows], minlength=len(names)) > 0 for rows in arms])
    shared = present.all(axis=0)
    groups = [[level] for level in np.flatnonzero(shared).tolist()]
    # Ties go by name, so that the order of the rows does not matter.
    groups.sort(key=lambda group: (-sizes[group[0]], names[group[0]]))
    if lone := np.flatnonzero((sizes > 0) & ~shared).tolist():
        together = present[:, lone].any(axis=1).all() or not groups
        partner = "each other" if together else quote(names[groups[0][0]])
        message = (
            f"Levels of the covariate {quote(name)} that have no known outcome in one of the arms "
            f"are pooled with {partner}: {listing(sorted(names[level] for level in lone))}."
        )
        notices.append(Notice("covariate_pooled", message))
        groups += [lone] if together else []
    for group in groups[1:]:
        level = names[group[0]] if len(group) == 1 else "(pooled)"
        yield _Term(name, f"{name} = {level}", np.isin(codes, group))


def _gaps(name: str, gaps: Flags, treatment: str) -> Notice:
    return Notice(
        "covariate_missing",
        f"The covariate {quote(name)} is missing for {np.count_nonzero(gaps):,} of the patients. "
        f"{treatment}",
    )


def _standardised(terms: list[_Term], n: int) -> Floats:
    values = np.empty((n, len(terms)), order="F")
    for column, term in zip(values.T, terms, strict=True):
        np.subtract(term.values, term.values.mean(), out=column)
        column /= np.abs(column).max()  # Squares of very small units would underflow.
        column -= column.mean()
        column /= column.std()
    return values


def _covariance(values: Floats, rows: Flags) -> Floats:
    """That of the `rows`, a block at a time so that they are never copied whole."""
    share = rows / np.count_nonzero(rows)
    mean = share @ values
    gram = np.zeros((len(mean), len(mean)))
    for start in range(0, len(rows), _BLOCK):
        block = values[start : start + _BLOCK][rows[start : start + _BLOCK]] - mean
        gram += block.T @ block
    return gram / np.count_nonzero(rows)


def _independent(covariances: list[Floats]) -> list[int]:
    """The terms that add something to those before them in every arm, by elimination."""
    left = np.array(covariances)
    least = _INDEPENDENT * np.maximum(np.diagonal(left, axis1=1, axis2=2), _INDEPENDENT)
    kept = []
    for term in range(left.shape[1]):
        pivot = left[:, term, term]
        if (pivot > least[:, term]).all():
            kept.append(term)
            left = left - left[:, :, [term]] * left[:, [term], :] / pivot[:, None, None]
    return kept
