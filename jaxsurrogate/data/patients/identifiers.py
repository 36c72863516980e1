"""Telling patients apart: within a source, across sources, and where the user has not."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurrogate.data.table import Column, KeptRows
from jaxsurrogate.data.words import MISSING, spelling
from jaxsurrogate.support.arrays import Flags
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import casefolded, option, quote

_SUFFIX = r"(id|identifier|no|nr|num|number|nummer|code|key)"
# The surest first. A plain "id" may number the rows and not the patients.
_NAMES = [
    re.compile(pattern)
    for pattern in (
        rf"usubjid|uniquesubject{_SUFFIX}",
        rf".*(patient(en)?|subject|subj|participant|paciente|paziente|proband){_SUFFIX}"
        rf"|(id)?(patient|subject|subj|participant|person|individual|paciente|paziente|proband)"
        rf"|(pat|pt|sub|ppt|person|rand|screening){_SUFFIX}|(pid|mrn){_SUFFIX}?|(id)?pat|pt",
        rf"id{_SUFFIX}?|(record|study|case|child|unique|anon)(id|no|number)|uid|sid",
    )
]
_SITE = re.compile(rf"(study|trial|site|centre|center|clinic|hospital|inv){_SUFFIX}?")
_FEWEST_PATIENTS = 10


def number_patients(
    columns: Sequence[Column], rows: Sequence[Flags]
) -> tuple[list[NDArray[np.intp]], NDArray]:
    """For each source, the patient of each row; and the patients' labels, by first appearance.

    Only the `rows` must name a patient. Another that does not gets -1.
    """
    found = [_identify(column, needed) for column, needed in zip(columns, rows, strict=True)]
    if len(found) == 1:
        return [found[0][0]], found[0][1]
    keys = [np.array(list(map(spelling, labels)), dtype=object) for _, labels in found]
    # One program writes 007 where another writes 7. That is one patient unless a file has both.
    loose = [np.array([k.casefold().lstrip("0") for k in each], dtype=object) for each in keys]
    if all(len(set(each)) == len(each) for each in loose):
        keys = loose
    patients, _ = pd.factorize(np.concatenate(keys))
    _, first = np.unique(patients, return_index=True)
    shares = np.split(patients, np.cumsum([len(each) for each in keys])[:-1])
    labels = np.concatenate([labels.astype(object) for _, labels in found])[first]
    return [np.append(s, -1)[codes] for s, (codes, _) in zip(shares, found, strict=True)], labels


def _identify(column: Column, needed: Flags) -> tuple[NDArray[np.intp], NDArray]:
    if column.numeric:
        codes, cells = pd.factorize(column.cells)
        labels = np.asarray(cells)
    else:
        codes, cells = column.distinct()
        texts = [cell.strip() if isinstance(cell, str) else spelling(cell) for cell in cells]
        known = [None if text.lower() in MISSING else text for text in texts]
        merged, labels = pd.factorize(np.array(known, dtype=object))
        codes = np.append(merged, -1)[codes]
    if (unnamed := needed & (codes < 0)).any():
        raise column.refuse(unnamed, "is missing", "Name the patient in every row.")
    return codes, labels


def possible_identifiers(names: Sequence[object]) -> tuple[list[int], list[int]]:
    """The positions of the names that may mean a patient, surest first, and of those for a site."""
    plain = [re.sub(r"[\W_]+", "", casefolded(name)) for name in names]
    found = [i for pattern in _NAMES for i, name in enumerate(plain) if pattern.fullmatch(name)]
    sites = [i for i, name in enumerate(plain) if _SITE.fullmatch(name)]
    return found, sites if found else []


def repeated_patients(
    identifiers: Sequence[Column], sites: Sequence[Column], rows: KeptRows
) -> Iterator[Notice]:
    """Warn if the `rows` analysed repeat a patient, by the first column whose values can be one."""
    for column in identifiers:
        if (codes := _codes(column, rows)) is None or codes.max(initial=0) < _FEWEST_PATIENTS - 1:
            continue
        named = codes >= 0
        size, patients = int(named.sum()), int(codes.max()) + 1
        # Patients are often numbered afresh at each site.
        within = (found for site in sites if (found := _codes(site, rows)) is not None)
        if patients < size and all(
            len(pd.unique((x * patients + codes)[named])) < size for x in within
        ):
            yield Notice(
                "repeated_patients",
                f"Column {quote(column.name)} looks like a patient identifier, and has only "
                f"{patients:,} values in {size:,} rows. Each row is analysed as a patient, so the "
                f"intervals are too narrow if patients repeat. Name it with {option('id')} or "
                f"{option('cluster')}, or keep one row for each patient with {option('where')}.",
            )
        return


def _codes(column: Column, rows: KeptRows) -> NDArray[np.intp] | None:
    """The rows' labels numbered from 0, or None if the cells cannot be labels."""
    try:
        codes, cells = pd.factorize(column.cells[rows])
    except (TypeError, NotImplementedError):
        return None
    if column.numeric:
        return None if (np.asarray(cells, dtype=np.float64) != np.round(cells)).any() else codes
    # What stands for a missing label repeats, so the labels that do not need no look.
    repeated = np.flatnonzero(np.bincount(codes + 1)[1:] > 1).tolist()
    if blank := [code for code in repeated if str(cells[code]).strip().lower() in MISSING]:
        named = ~np.isin(codes, [-1, *blank])
        codes[~named], codes[named] = -1, pd.factorize(codes[named])[0]
    return codes
