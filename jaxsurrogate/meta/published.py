"""Reading a table of published effects, with a row for each comparison or for each endpoint."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurrogate.data.columns.labels import recorded, to_labels
from jaxsurrogate.data.columns.values import to_numbers
from jaxsurrogate.data.notices import MISSING_CODES
from jaxsurrogate.data.patients.lookup import SUMMARY_WORDS
from jaxsurrogate.data.patients.roster import SelectedRows, Selection, read_rows
from jaxsurrogate.data.printed import (
    FOOTNOTE_MARKS,
    Printed,
    readings,
    rounding,
    says_standard_error,
    stated_level,
)
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.roles import check_request
from jaxsurrogate.data.table import Column, Use
from jaxsurrogate.data.words import name_words, spelling
from jaxsurrogate.meta import checks, effects
from jaxsurrogate.meta.effects import PRINTED_LEVEL, Scale, TrialEffects
from jaxsurrogate.meta.options import ENDPOINTS, LABELS, EffectColumns
from jaxsurrogate.support.arrays import Flags, Floats, Integers
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import casefolded, listing, option, quote
from jaxsurrogate.support.warning_table import Severity

_SMALLEST, _LARGEST = 1e-75, 1e75
# A code such as -99 is not believed if it is so many times as large as any other in its column.
_CODE_FACTOR = 4


class _Comparison(NamedTuple):
    """One treated arm against its control: its trial, and the row that has each role's cell."""

    name: str
    trial: str | None
    rows: Mapping[str, int]


class _UnusableError(Exception):
    """Why a comparison is left out."""


def read_effects(
    source: object, request: EffectColumns, reading: Reading
) -> tuple[TrialEffects, list[Notice], dict[str, str]]:
    """The usable comparisons, what to know of how they were read, and why others are left out."""
    table = _read(source, request, reading)
    roles = {role: table.selections[name] for role, name in request.named.items()}
    pooled, notices = _pooled_rows(roles, table.leading)
    roles = {role: each._replace(rows=each.rows & ~pooled) for role, each in roles.items()}
    comparisons, left_out = _comparisons(roles := _with_their_effects(roles))
    cells = {
        role: _Cells(roles[role], role, reading.decimal) for role in roles if role not in LABELS
    }
    marker, outcome = (_Endpoint(name, request, cells, comparisons) for name in ENDPOINTS)
    kept, figures = [], []
    for each in comparisons:
        try:
            pair = marker.estimate(each), outcome.estimate(each)
            figures.append([*pair[0], *pair[1], _correlation(each, cells, request)])
            kept.append(each)
        except _UnusableError as error:
            left_out[each.name] = str(error)
    numbers, given = np.reshape(figures, (-1, 5)), request.correlation
    trials = TrialEffects(
        marker=marker.label,
        outcome=outcome.label,
        names=[each.name for each in kept],
        values=numbers[:, [0, 2]],
        ses=numbers[:, [1, 3]],
        correlations=numbers[:, 4],
        unknown_range=(given[0], given[1]) if isinstance(given, tuple) else None,
        marker_scale=marker.scale,
        outcome_scale=outcome.scale,
        implied_benefit=_implied_benefit(outcome.label, outcome.scale),
        control_groups=_control_groups(kept, roles.get("control_group")),
    )
    notices += table.notices
    for k, endpoint in enumerate((marker, outcome)):
        notices += endpoint.notices(trials.values[:, k], trials.ses[:, k], trials.names)
    return trials, [*notices, *_sharing(trials), *_duplicates(trials)], left_out


def _read(source: object, request: EffectColumns, reading: Reading) -> SelectedRows:
    if isinstance(source, list | tuple):
        raise InputError("Give one table of effects, and not a list.")
    uses: dict[str, Use] = {
        name: "label" if role in LABELS else "value" for role, name in request.named.items()
    }
    # The reader takes only the rows to keep and the missing codes from this request.
    rows = Columns(
        surrogate="effects",
        arm="trials",
        where=request.where,
        missing_values=request.missing_values,
    )
    try:
        return read_rows(source, uses, check_request(rows, False), reading)
    except InputError as error:
        raise InputError(str(error).replace("for each patient", "for each trial")) from None


# A forest plot's pooled row has one of these words, and only fillers besides.
_POOLED_WORDS = (
    rf"{SUMMARY_WORDS}|sub-total|pooled|summary|combined|all|meta-?analysis"
    r"|(random|fixed|common|equal)[ -]effects?|(re|fe|ee|ce) model|prediction interval"
)
_FILLERS = (
    r"models?|effects?|estimates?|results?|trials|studies|patients|subgroups?|weighted|grand|for|of"
    r"|the|hr|or|rr|hazard|odds|risk|ratio|ci|d\+l|i-v|m-h|iv|dl|reml|random|fixed|re|fe"
)
_POOLED = re.compile(
    rf"(({_FILLERS}) )*({_POOLED_WORDS})( ({_POOLED_WORDS}|{_FILLERS}))*"
    r"|(sub-?total|heterogeneity|test (for|of)) .*|heterogeneity"
)


def _pooled_rows(
    roles: Mapping[str, Selection], leading: Sequence[Column]
) -> tuple[Flags, list[Notice]]:
    """The rows that sum up others, by their label before any bracket, colon or comma.

    A row's label is its trial's name, or else its first text.
    """
    unlabelled = wanted = np.any([each.rows for each in roles.values()], axis=0)
    found, named = np.zeros_like(unlabelled), []
    columns = [roles["trial"].column] if "trial" in roles else []
    for column in [*columns, *(each for each in leading if not each.numeric)]:
        try:
            codes, names = to_labels(column)
        except InputError:  # Nested values are no labels.
            continue
        heads = [re.split(r"[(\[:,;]| [-–] ", _bare(name))[0] for name in names]
        words = [" ".join(re.findall(r"[^\W\d][\w+-]*", head)) for head in heads]
        pooling = [code for code, text in enumerate(words) if _POOLED.fullmatch(text)]
        rows = unlabelled & np.isin(codes, pooling)
        # In a column of categories, such as populations, "Overall" may be most of the rows.
        if 2 * (found | rows).sum() < wanted.sum():
            found |= rows
            named += [names[code] for code in np.unique(codes[rows])]
        unlabelled = unlabelled & (codes < 0)
    if not named:
        return found, []
    message = f"Rows that pool other rows are left out ({found.sum():,}): {listing(named)}."
    return found, [Notice("summary_rows", message)]


def _bare(name: str) -> str:
    """A trial's name as it is compared: without footnote marks."""
    return casefolded(name).strip(FOOTNOTE_MARKS + " ")


def _with_their_effects(roles: Mapping[str, Selection]) -> dict[str, Selection]:
    """A standard error or an interval with no selector of its own comes from its effect's rows."""
    found = dict(roles)
    for role, own in roles.items():
        endpoint = role.partition("_")[0]
        if endpoint in ENDPOINTS and not own.selects:
            effect = roles[f"{endpoint}_effect"]
            found[role] = own._replace(rows=effect.rows, order=effect.order)
    figures = [role for role in found if role not in LABELS]
    for k, role in enumerate(figures):
        for other in figures[:k]:
            first, second = found[other], found[role]
            same = first.source == second.source and (first.rows & second.rows).any()
            if same and first.order is None is second.order:
                keywords = (option(re.sub("lower|upper", "ci", each)) for each in (other, role))
                raise InputError(
                    f"Column {quote(second.column.name)} is given as both {' and '.join(keywords)}."
                    " Name a column for each, or choose each endpoint's rows, as in "
                    "'HR[endpoint=OS]'. An interval in the effect's own cell needs no keyword."
                )
    return found


def _comparisons(roles: Mapping[str, Selection]) -> tuple[list[_Comparison], dict[str, str]]:
    """In the table's order, and why any trial's rows cannot be paired."""
    marker = roles["marker_effect"]
    codes, labels = to_labels(roles["trial"].column) if "trial" in roles else (None, [])
    if all((each.rows == marker.rows).all() and each.order is None for each in roles.values()):
        groups = np.flatnonzero(marker.rows)[:, None].tolist()
    else:
        groups = _rows_of_trials(roles)
    filled = {
        role: recorded(roles[role].column) & roles[role].rows
        for role in roles.keys() & {"correlation", "control_group"}
    }
    found, unpaired = [], {}
    for rows in groups:
        trial = None if codes is None or codes[rows[0]] < 0 else labels[codes[rows[0]]]
        name = trial or marker.column.place(rows[0])
        try:
            pairs = _paired(rows, roles, filled)
            found += [_Comparison(name, trial and _bare(trial), each) for each in pairs]
        except _UnusableError as error:
            unpaired[name] = str(error)
    uses, seen = Counter(each.name for each in found), Counter[str]()
    for k, each in enumerate(found):
        if uses[each.name] > 1:
            seen[each.name] += 1
            found[k] = each._replace(name=f"{each.name} [{seen[each.name]}]")
    return found, unpaired


def _rows_of_trials(roles: Mapping[str, Selection]) -> list[list[int]]:
    """Each trial's rows, where selectors choose among them."""
    if "trial" not in roles:
        chooser = next(each.column.name for each in roles.values() if each.selects)
        raise InputError(
            f"{quote(chooser)} selects some of a trial's rows, so it needs {option('trial')}, the "
            "column that names the trial."
        )
    trial = roles["trial"]
    codes, labels = to_labels(trial.column)
    needed = roles["marker_effect"].rows | roles["outcome_effect"].rows
    if (unnamed := trial.rows & needed & (codes < 0)).any():
        raise trial.column.refuse(unnamed, "is missing", "Name the trial in every row.")
    groups: dict[str, list[int]] = {}
    for row in np.flatnonzero(trial.rows & (codes >= 0)).tolist():
        groups.setdefault(_bare(labels[codes[row]]), []).append(row)
    return list(groups.values())


def _paired(
    rows: Sequence[int], roles: Mapping[str, Selection], filled: Mapping[str, Flags]
) -> list[dict[str, int]]:
    """For each comparison among these rows, the row of each role. Several are paired in order.

    A correlation or a control arm comes from whichever endpoint's row has it `filled`.
    """
    chosen = {}
    for role, each in roles.items():
        own = [row for row in rows if each.rows[row]]
        if each.order is not None and len(own) > 1:
            if np.isnan(moments := each.order[own]).any():
                raise _UnusableError(f"Its rows of {quote(each.column.name)} cannot be ordered.")
            own = [row for row in own if each.order[row] == moments.max()]
        if role.partition("_")[0] in ENDPOINTS or (each.selects and own):
            chosen[role] = own
    counts = {len(own) for own in chosen.values()}
    if 0 in counts:
        raise _UnusableError(checks.NOT_REPORTED)
    if len(counts) > 1:
        sizes = (f"{len(own)} of {quote(roles[role].column.name)}" for role, own in chosen.items())
        raise _UnusableError(
            f"Its rows cannot be paired, since it has {', '.join(sizes)}. Narrow the selectors, or "
            f"choose rows with {option('where')}."
        )
    found = [{role: own[k] for role, own in chosen.items()} for k in range(counts.pop())]
    for role in filled.keys() - chosen.keys():
        for pair in found:
            for row in (pair["marker_effect"], pair["outcome_effect"]):
                if filled[role][row]:
                    pair.setdefault(role, row)
    return found


class _Cells:
    """One role's cells as figures."""

    def __init__(self, selection: Selection, role: str, decimal: str | None) -> None:
        column = self.column = selection.column
        rows = np.flatnonzero(selection.rows).tolist()
        self._wanted = "lower" if role.endswith("_ci") else "value"
        self._read: dict[int, list[Printed]] = {}
        if column.numeric or column.operands:
            values = (
                to_numbers(column, selection.rows, decimal) if column.operands else column.floats()
            )
            self._read = {row: self._fitting({".": Printed(values[row])}) for row in rows}
        else:
            self._read = self._as_text(rows, decimal)
        sizes = {row: abs(found[0].value) for row, found in self._read.items() if len(found) == 1}
        codes = {row for row, size in sizes.items() if size >= 9 and size in MISSING_CODES}
        others = [size for row, size in sizes.items() if row not in codes and size > 0]
        self._codes = {
            row
            for row in codes
            if math.isnan(self._read[row][0].lower)
            and sizes[row] > _CODE_FACTOR * max(others, default=math.inf)
        }

    def _fitting(self, found: Mapping[str, Printed]) -> list[Printed]:
        """The distinct readings that are empty or hold what this role needs."""
        fit = [
            each
            for each in found.values()
            if np.isnan(each[:4]).all() or not math.isnan(getattr(each, self._wanted))
        ]
        return fit[:1] if fit[:1] == fit[1:] else fit

    def _as_text(self, rows: Sequence[int], decimal: str | None) -> dict[int, list[Printed]]:
        """With the decimal mark that is given, or else the one that most cells prove."""
        column, found = self.column, {}
        for row in rows:
            cell = column.cells[row]
            absent = (column.unknown is not None and column.unknown[row]) or pd.isna(cell) is True
            own = readings("" if absent else spelling(cell))
            if not isinstance(cell, str):  # A workbook's number has no decimal mark to doubt.
                own = dict.fromkeys(".,", own["."]) if "." in own else {}
            found[row] = {mark: each for mark, each in own.items() if self._fitting({mark: each})}
        votes = Counter(mark for own in found.values() if len(own) == 1 for mark in own)
        mark = decimal or max(votes, key=votes.__getitem__, default=column.decimal)
        read = {}
        for row, own in found.items():
            # Among decimal points, 1,234 may be a slip of the finger or a thousand.
            lone = mark in own and np.isnan(own[mark][1:4]).all()
            settled = mark in own and (not lone or str(mark) in str(column.cells[row]))
            read[row] = self._fitting(
                {x: own[x] for x in own if x == mark} if decimal or settled else own
            )
        return read

    def at(self, row: int) -> Printed:
        """The figures in one cell."""
        found = self._read[row]
        if len(found) > 1:
            raise self.unusable(row, f"has two readings. Set {option('decimal')} to '.' or ','")
        if not found:
            kind = (
                "an interval"
                if self._wanted == "lower"
                else "a number, with or without an interval"
            )
            raise self.unusable(row, f"is not {kind}. {_IF_MISSING}")
        if row in self._codes:
            raise self.unusable(row, f"looks like a code for a missing value. {_IF_MISSING}")
        if np.any(np.abs(found[0][:4]) > _LARGEST):
            raise self.unusable(row, "is too large to work with. Correct it")
        return found[0]

    def unusable(self, row: int, problem: str) -> _UnusableError:
        """The reason for leaving a row out, with its cell and its column."""
        cell = "The value" if self.column.operands else quote(spelling(self.column.cells[row]))
        return _UnusableError(f"{cell} in column {quote(self.column.name)} {problem}.")


_IF_MISSING = f"Correct it, or list it in {option('missing_values')}"


def _correlation(
    comparison: _Comparison, cells: Mapping[str, _Cells], request: EffectColumns
) -> float:
    if (row := comparison.rows.get("correlation")) is None:
        return request.correlation if isinstance(request.correlation, float) else math.nan
    if abs(value := cells["correlation"].at(row).value) > 1:
        remedy = "Give a number from -1 to 1, or leave the cell empty if it is unknown"
        raise cells["correlation"].unusable(row, f"is not a correlation. {remedy}")
    return value


class _Endpoint:
    """The effects on the marker or on the outcome, each with its standard error."""

    def __init__(
        self,
        name: str,
        request: EffectColumns,
        cells: Mapping[str, _Cells],
        comparisons: Sequence[_Comparison],
    ) -> None:
        self._name = name
        self._cells = {
            role.removeprefix(f"{name}_"): each
            for role, each in cells.items()
            if role.startswith(name)
        }
        self.label = self._cells["effect"].column.name
        is_ratio = getattr(request, f"{name}_scale") == "ratio"
        self.scale = _kind_of_ratio(self.label) if is_ratio else effects.DIFFERENCE
        self._level = self._level_in_names()
        self._lopsided: set[str] = set()
        readable = list(self._readable(comparisons))
        self._check_column(readable)
        self._unlogged = None if is_ratio else _unlogged(self.label, readable)

    def _level_in_names(self) -> float:
        """As in "HR (90% CI)", or in R's "2.5 %" for a lower limit."""
        for part in (part for part in ("ci", "lower", "upper", "effect") if part in self._cells):
            name = self._cells[part].column.name
            if part != "effect" and (found := re.search(r"(\d+(\.\d+)?) ?%", name)):
                share = float(found[1]) / 100
                if part == "lower" and 0 < share <= 0.1:
                    return 1 - 2 * share
                if part != "upper" and 0.8 <= share < 1:
                    return share
            if level := stated_level(name):
                return level
        return PRINTED_LEVEL

    def _readable(self, comparisons: Sequence[_Comparison]) -> Iterator[Printed]:
        for each in comparisons:
            try:
                printed = self._printed(each)
            except _UnusableError:
                continue
            if not math.isnan(printed.value):
                yield printed

    def _printed(self, comparison: _Comparison) -> Printed:
        """The effect's cell, with what other columns add. `spread` is then a standard error."""
        rows = {part: comparison.rows[f"{self._name}_{part}"] for part in self._cells}
        read = {part: cells.at(rows[part]) for part, cells in self._cells.items()}
        printed = read["effect"]
        if not (printed.says_se or says_standard_error(self.label)):
            printed = printed._replace(spread=math.nan)
        for part, kind in (("se", "standard error"), ("variance", "variance")):
            if part in read and not math.isnan(value := read[part].value):
                if value < _SMALLEST:
                    raise self._cells[part].unusable(
                        rows[part], f"is not a positive {kind}. {_IF_MISSING}"
                    )
                return printed._replace(spread=value if part == "se" else math.sqrt(value))
        if "ci" in read:
            return read["ci"]._replace(value=printed.value)
        if "lower" in read:
            return Printed(printed.value, read["lower"].value, read["upper"].value)
        return printed

    def _check_column(self, readable: Sequence[Printed]) -> None:
        """Refuse what is wrong with the whole column, and not with a row."""
        name, label = self._name, quote(self.label)
        bare = all(np.isnan(each[1:4]).all() for each in readable)
        if readable and bare and len(self._cells) == 1:
            raise InputError(
                f"The cells of column {label} hold no intervals. Name their columns with "
                f"{option(f'{name}_ci')}, or give {option(f'{name}_se')} or "
                f"{option(f'{name}_variance')}. A standard error in the effect's cell is read if "
                "the cell or the column's name says SE."
            )
        negative = sum(each.value <= 0 or each.lower < 0 for each in readable)
        if self.scale.is_ratio and negative > max(1, len(readable) / 4):
            raise InputError(
                f"Column {label} is not above 0 in {negative:,} rows, so it does not hold ratios. "
                f"For differences and logarithms, leave out {option(f'{name}_scale')}."
            )

    def estimate(self, comparison: _Comparison) -> tuple[float, float]:
        """The effect and its standard error, on the model's scale."""
        value, lower, upper, se, _, level = self._printed(comparison)
        if math.isnan(value) or (math.isnan(se) and math.isnan(lower + upper)):
            raise _UnusableError(checks.NOT_REPORTED)
        figures = f"{value:g} ({lower:g} to {upper:g})" if math.isnan(se) else f"{value:g}"
        subject, check = f"Its {self._name} has {figures}", "Check the figures against the paper."
        if self.scale.is_ratio and (value <= 0 or (math.isnan(se) and lower <= 0)):
            raise _UnusableError(f"{subject}, but a ratio must be above 0. {check}")
        if not math.isnan(se):
            if se < _SMALLEST:
                raise _UnusableError(f"{subject}, with a standard error of {se:g}. {check}")
            return self.scale.modelled(value), se
        if upper - lower < _SMALLEST:
            raise _UnusableError(f"{subject}, whose limits are equal or out of order. {check}")
        off = checks.asymmetry(value, lower, upper, self.scale, rounding(lower, upper))
        if off > checks.LOPSIDED and not self._unlogged:
            if off > checks.MISTYPED:
                raise _UnusableError(
                    f"{subject}, which is far from the middle of its limits, so a figure seems to "
                    f"be mistyped. {check}"
                )
            self._lopsided.add(comparison.name)
        se = self.scale.standard_error(lower, upper, level or self._level)
        return self.scale.modelled(value), se

    def notices(self, values: Floats, ses: Floats, names: Sequence[str]) -> Iterator[Notice]:
        """What looks wrong with the effects that are analysed."""
        if self._unlogged:
            yield Notice(
                "unlogged_ratios",
                f"The effects in {quote(self.label)} look like ratios, for which 1 is no effect. "
                "The analysis takes 0 as no effect, so a benefit could be read as harm. If they "
                f"are hazard, odds or risk ratios, set {option(f'{self._name}_scale')} to 'ratio', "
                "or give their logarithms.",
                self._unlogged,
            )
        if lopsided := [name for name in names if name in self._lopsided]:
            yield Notice(
                "lopsided_interval",
                f"In {listing(lopsided)}, the effect on the {self._name} is off the middle of its "
                "interval by more than rounding explains. Check the figures against the paper. If "
                "they are right, the standard error that the limits give is rough.",
            )
        yield from self._suspect_errors(values, ses)

    def _suspect_errors(self, values: Floats, ses: Floats) -> Iterator[Notice]:
        for part, other, meaning, names in (
            ("se", "variance", "variances", r"\b(v|vi|var|variances?)\b"),
            ("variance", "se", "standard errors", r"\b(se|sei|stderr|std err|standard error)\b"),
        ):
            if part not in self._cells:
                continue
            column = self._cells[part].column.name
            words = name_words(column)
            named = re.search(names, words) and not re.search(rf"\b({part}|{part}i|sqrt)\b", words)
            if named or (part == "se" and _scatter_as_if_variances(values, ses)):
                evidence = "its name" if named else "how widely the effects scatter"
                yield Notice(
                    "suspect_standard_errors",
                    f"Column {quote(column)} is given as {option(f'{self._name}_{part}')}, but by "
                    f"{evidence} it holds {meaning}. Every interval is then wrong. If it does, "
                    f"give it as {option(f'{self._name}_{other}')}.",
                    None if named else "caution",
                )


def _scatter_as_if_variances(values: Floats, ses: Floats) -> bool:
    """I² is over 98% with these standard errors, and would be an ordinary one with their roots."""
    if len(values) < checks.LEAST_TRIALS:
        return False
    # Medians, so that one far trial does not decide it. That of χ² on 1 degree of freedom is 0.455.
    squares = (values - np.median(values)) ** 2 / 0.455
    return bool(np.median(squares / ses**2) > 50 and 0.3 < np.median(squares / ses) < 20)


_LOG = re.compile(r"\b(log|ln)")
_SURVIVAL = re.compile(r"\b(os|[a-z]?(pfs|dfs|efs|rfs|mfs|ffs)|ttp|survival)\b")
_HAZARD = re.compile(r"\b(log|ln|a|s|os|[a-z]fs)?hrs?(os|[a-z]fs)?\b|\bhazard")
_ODDS = re.compile(r"(^|\b(log|ln) ?)a?or\b|\ba?or( ci)?$|\bodds")
_RISK = re.compile(r"\b(log|ln|a)?rr\b|\b(risk ratio|relative risk)")
_NOT_HAZARD = re.compile(r"\b(median|rmst|time ratio|rate|years?|yr|months?)\b")
_DEATH = re.compile(r"\b(deaths?|mortality)\b")
_GOOD_EVENT = re.compile(r"recover|discharg|remission|respon|heal(ing|ed)|resol|improv|cure|clear")


def _words(label: str) -> str:
    """A column's name and its selector's, as words."""
    return name_words(label.replace("[", " "))


def _kind_of_ratio(label: str) -> Scale:
    words = _words(label)
    for pattern, scale in (
        (_HAZARD, effects.HAZARD_RATIO),
        (_ODDS, effects.ODDS_RATIO),
        (_RISK, effects.RISK_RATIO),
    ):
        if pattern.search(words):
            return scale
    survival = _SURVIVAL.search(words) and not _NOT_HAZARD.search(words)
    return effects.HAZARD_RATIO if survival else effects.RATIO


def _implied_benefit(label: str, scale: Scale) -> str | None:
    """A lower hazard is good unless the event is, and so is a lower risk of death."""
    words = _words(label)
    # Without such a word, HR may be a heart rate.
    log_hazard = _HAZARD.search(words) and (_LOG.search(words) or _SURVIVAL.search(words))
    deaths = _DEATH.search(words) and scale in (effects.ODDS_RATIO, effects.RISK_RATIO)
    harmful = scale == effects.HAZARD_RATIO or log_hazard or deaths
    return "lower" if harmful and not _GOOD_EVENT.search(words) else None


def _unlogged(label: str, readable: Sequence[Printed]) -> Severity | None:
    """How surely positive effects are ratios: by their name, their limits or their values."""
    words = _words(label)
    values, lowers, uppers, ses = np.reshape([each[:4] for each in readable], (-1, 4)).T
    if not len(values) or values.min() <= 0 or (lowers <= 0).any() or _LOG.search(words):
        return None
    if any(each.search(words) for each in (_HAZARD, _ODDS, _RISK)) or "ratio" in words.split():
        return "serious"
    if limits := [each[:3] for each in readable if each.lower < each.upper]:
        as_differences, as_ratios = (
            np.mean([checks.asymmetry(*each, scale, rounding(*each[1:])) for each in limits])
            for scale in (effects.DIFFERENCE, effects.RATIO)
        )
        if as_differences > 0.02 and as_ratios < as_differences / 2:
            return "serious"
    reach = np.where(np.isnan(ses), (uppers - lowers) / 2, 1.96 * ses)
    about_one = np.mean(np.abs(values - 1) < reach)
    if _SURVIVAL.search(words) and about_one > 0 and values.max() < 3:
        return "caution"
    return "caution" if np.all(values > reach) and about_one >= 1 / 3 else None


def _control_groups(kept: Sequence[_Comparison], control: Selection | None) -> Integers | None:
    """Rows share a control arm if they have its label or, without one, their trial's name."""
    codes, _ = to_labels(control.column) if control else (None, [])
    groups: dict[tuple[str, object], int] = {}
    found = []
    for each in kept:
        key: tuple[str, object] = ("trial", each.trial) if each.trial else ("row", each.name)
        if codes is not None and (row := each.rows.get("control_group")) is not None:
            key = "control", codes[row]
        found.append(groups.setdefault(key, len(groups)))
    return np.array(found) if len(groups) < len(found) else None


def _sharing(trials: TrialEffects) -> Iterator[Notice]:
    if groups := trials.sharing:
        names = [trials.names[row] for rows in groups for row in rows]
        arms = "a control arm" if len(groups) == 1 else f"{len(groups):,} control arms"
        yield Notice(
            "shared_control_arms",
            f"{len(names):,} comparisons are taken to share {arms}: {listing(names)}. Arms are "
            "assumed to be of equal size, so like effects' errors have a correlation of one half. "
            f"If they share no patients, give each its own label in {option('control_group')}.",
            "caution" if 2 * max(map(len, groups)) > len(trials.names) else None,
        )


def _duplicates(trials: TrialEffects) -> Iterator[Notice]:
    rows = np.hstack([trials.values, trials.ses])
    _, group, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    if names := [trials.names[int(k)] for k in np.flatnonzero(counts[group.ravel()] > 1)]:
        yield Notice(
            "duplicate_trials",
            f"Some trials have the same effects and standard errors as another: {listing(names)}. "
            "If one trial was entered twice, remove a row, since it is now counted twice.",
        )
