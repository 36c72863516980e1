"""How a command starts JAX, and where its result goes."""

import json
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.progress import working


def check_outputs(inputs: Sequence[str | None] | str | None, *outputs: str | None) -> None:
    """Refuse, before any work, to write where that would fail or would spoil another file.

    No output may be an input or another output, under any name. Streams, such as `/dev/stdout`,
    are only added to, so several outputs may share one. Entries that are None are skipped.
    """
    from jaxsurrogate.support.output import check_writable, file_identity, is_stream

    sources = [inputs] if isinstance(inputs, str) else inputs or []
    taken = {file_identity(source) for source in sources if source}
    paths = [path for path in outputs if path is not None]
    for path in paths:
        check_writable(path)
    for path in sorted(paths, key=is_stream):
        identity = file_identity(path)
        if identity is not None and identity in taken:
            raise InputError(f"This command already uses {path!r}. Write to another file.")
        if not is_stream(path):
            taken.add(identity)


def show(result: Any, as_json: bool) -> None:
    """Print a result as text, or as strict JSON."""
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else result)


def check_plot(path: str | None) -> None:
    """Refuse a file for `--plot` whose kind cannot be drawn."""
    if path is not None and not path.lower().endswith((".svg", ".png", ".pdf")):
        raise InputError("--plot must name a file that ends in .svg, .png or .pdf.")


def write_plot(path: str | None, draw: Callable[..., object], rows: int = 0) -> None:
    """Write what `draw(ax=...)` draws, with room for so many rows, if `--plot` was given."""
    if path is not None:
        from jaxsurrogate.render.plots import picture
        from jaxsurrogate.support.output import write_atomically

        write_atomically(path, picture(draw, path[-3:].lower(), rows))


def start_jax(one_shot: bool = True) -> None:
    """With `one_shot`, favour compiling quickly."""
    with working("Loading JAX"):
        _configure(one_shot)


def _configure(one_shot: bool) -> None:
    from jaxsurrogate.runtime.compiling import ONE_SHOT

    ONE_SHOT.set(one_shot)
    # JAX's own cache is on if the user has given it a folder. A fault there only costs time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
