"""Where a command's result goes."""

import json
import os
from typing import Any

from jaxsurrogate.support.problems import InputError


def check_outputs(source: str | None, *paths: str | None) -> None:
    """Refuse, before any work, to write where that would fail or would replace the input."""
    from jaxsurrogate.support.output import check_writable

    taken = {os.path.realpath(os.path.expanduser(source))} if source else set()
    for path in paths:
        if path is not None:
            check_writable(path)
            target = os.path.realpath(os.path.expanduser(path))
            if target in taken:
                raise InputError(f"This command already uses {path!r}. Write to another file.")
            taken.add(target)


def show(result: Any, as_json: bool) -> None:
    """Print a result as text, or as strict JSON."""
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else result)
