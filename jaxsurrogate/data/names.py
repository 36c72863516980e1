"""Finding the requested columns among the source's names."""

import difflib
from collections.abc import Sequence

from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import fold, listing, quote


class UnknownColumnError(InputError):
    """No column has the name. A reader may add what it knows about why."""


def locate(wanted: Sequence[str], names: Sequence[object]) -> dict[str, int]:
    """The position of each wanted name. An exact match wins over one that ignores case."""
    spelled = [str(name).strip() for name in names]
    return {name: _position(name, spelled) for name in wanted}


def _position(name: str, names: list[str]) -> int:
    exact, loose = str(name).strip(), fold(name)
    found = [i for i, other in enumerate(names) if other == exact] or [
        i for i, other in enumerate(names) if fold(other) == loose
    ]
    if len(found) == 1:
        return found[0]
    if found:
        matches = ", ".join(f"{quote(names[i])} (column {i + 1})" for i in found[:5])
        raise InputError(
            f"More than one column is named {quote(name)}: {matches}. "
            "Rename them so that each name is used once."
        )
    folded = {fold(other): other for other in names if other}
    near = difflib.get_close_matches(loose, folded, n=1)
    suggestion = f" Did you mean {quote(folded[near[0]])}?" if near else ""
    present = f"The columns are {listing(filter(None, names))}." if folded else "None has a name."
    raise UnknownColumnError(f"There is no column {quote(name)}.{suggestion} {present}")
