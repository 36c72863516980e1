"""The command `bandwidth`."""

from typing import Annotated, Any

import typer

from jaxsurrogate.cli.flags import TRIAL, File, Json, numbers, with_flags
from jaxsurrogate.cli.output import show
from jaxsurrogate.runtime.startup import start_jax


@with_flags(TRIAL)
def bandwidth(
    file: File,
    keywords: dict[str, Any],
    factors: Annotated[
        list[str] | None,
        typer.Option(help="The path's multiples of the bandwidth (default nine, 0.25 to 4)."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Show how much the estimates owe to the bandwidth, and what cross-validation chooses."""
    multiples = None if factors is None else numbers("factors", factors)
    start_jax()
    from jaxsurrogate.analysis.bandwidth.review import review_bandwidth

    show(review_bandwidth(file, keywords, multiples), as_json)
