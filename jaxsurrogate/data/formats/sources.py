"""Opening what the user gave: a file, a frame, a dict, or a list of them."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from jaxsurrogate.data.formats.files import open_file
from jaxsurrogate.data.formats.frames import open_frame
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.table import Source, blaming
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import fold, listing, option, quote


@contextmanager
def open_sources(given: Any, wanted: Collection[str], reading: Reading) -> Iterator[list[Source]]:
    """A source for each that is given. The `wanted` names help to find a header or a sheet."""
    items = given if isinstance(given, list | tuple) else [given]
    if not items:
        raise InputError("The list of data is empty. Give at least one file or frame.")
    with ExitStack() as cleanup:
        sources = []
        for number, item in enumerate(items, 1):
            is_file = isinstance(item, str | os.PathLike)
            title = quote(os.path.basename(item)) if is_file else f"frame {number}"
            with blaming(title if len(items) > 1 else ""):
                tables = (
                    open_file(item, wanted, reading, cleanup) if is_file else [open_frame(item)]
                )
                source = _choose(tables, wanted, reading.sheet)
            sources.append(replace(source, title=title if len(items) > 1 else ""))
        yield sources


def _choose(tables: Sequence[Source], wanted: Collection[str], choice: str | int | None) -> Source:
    """The table that the user chose, or the only one that has most of the columns."""
    if len(tables) == 1 and tables[0].part is None:
        return tables[0]
    tables = [replace(table, options=(*table.options, "sheet")) for table in tables]
    parts = [table.part for table in tables]
    if choice is not None:
        for keys in (map(fold, parts), map(str, range(1, len(parts) + 1))):
            if table := dict(zip(keys, tables, strict=True)).get(fold(choice)):
                return table
        raise InputError(
            f"There is no sheet {quote(choice)}. Set {option('sheet')} to one of "
            f"{listing(parts)}, or to its position counted from 1."
        )
    names = {fold(name) for name in wanted}
    matches = [len(names & set(map(fold, table.names))) if table.names else -1 for table in tables]
    best = [table for table, count in zip(tables, matches, strict=True) if count == max(matches)]
    if len(best) > 1 and max(matches) > 1:
        raise InputError(
            f"More than one table has these columns: {listing(table.part for table in best)}. "
            f"Choose one with {option('sheet')}."
        )
    if len(tables) == 1:
        return best[0]
    advice = f"{best[0].advice} The table read is {quote(best[0].part)}, of {listing(parts)}."
    return replace(best[0], advice=advice)
