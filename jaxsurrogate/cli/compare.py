"""The command `compare`."""

from typing import Annotated, Any

import typer

import jaxsurrogate as js
from jaxsurrogate.cli.flags import TRIAL, File, Json, names, numbers, with_flags
from jaxsurrogate.cli.output import show
from jaxsurrogate.runtime.startup import start_jax

_MARKERS = "The marker's column. For several, repeat the flag or separate them by commas."
_HORIZONS = "The outcome is being event-free at this time. Several are given likewise."


@with_flags(TRIAL)
def compare(
    file: File,
    keywords: dict[str, Any],
    surrogate: Annotated[list[str], typer.Option(help=_MARKERS)],
    horizon: Annotated[list[str] | None, typer.Option(help=_HORIZONS)] = None,
    as_json: Json = False,
) -> None:
    """Set PTE beside four earlier estimators, for one marker or several, at one or more times."""
    markers = names(surrogate)
    horizons: list[Any] = numbers("horizon", horizon) if horizon else [None]
    start_jax()
    if len(markers) == len(horizons) == 1:
        fit = js.evaluate(file, surrogate=markers[0], horizon=horizons[0], **keywords)
        show(fit.compare(), as_json)
    else:
        show(js.screen(file, surrogate=markers, horizon=horizons, **keywords), as_json)
