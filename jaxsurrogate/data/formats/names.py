"""Finding a requested column among a source's names."""

import difflib
from collections.abc import Iterable, Sequence

from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import fold, listing, quote


def position_of(name: str, names: Sequence[object]) -> int | None:
    """Where the name is, if anywhere. An exact match wins over one that ignores case."""
    spelled = [str(other).strip() for other in names]
    exact, loose = str(name).strip(), fold(name)
    found = [i for i, other in enumerate(spelled) if other == exact] or [
        i for i, other in enumerate(spelled) if fold(other) == loose
    ]
    if len(found) > 1:
        matches = ", ".join(f"{quote(spelled[i])} (column {i + 1})" for i in found[:5])
        raise InputError(
            f"More than one column is named {quote(name)}: {matches}. "
            "Rename them so that each name is used once."
        )
    return found[0] if found else None


def no_such_column(name: str, names: Iterable[object]) -> str:
    """The message for a name that is not among the `names`."""
    folded = {fold(other): str(other).strip() for other in names if fold(other)}
    near = difflib.get_close_matches(fold(name), folded, n=1)
    suggestion = f" Did you mean {quote(folded[near[0]])}?" if near else ""
    present = f"The columns are {listing(folded.values())}." if folded else "None has a name."
    return f"There is no column {quote(name)}.{suggestion} {present}"
