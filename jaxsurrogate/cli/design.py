"""The command `design`."""

from typing import Annotated, Any

import typer

import jaxsurrogate as js
from jaxsurrogate.cli.flags import TRIAL, File, Json, numbers, with_flags
from jaxsurrogate.cli.output import show
from jaxsurrogate.runtime.startup import start_jax


@with_flags(TRIAL)
def design(
    file: File,
    keywords: dict[str, Any],
    n_bar: Annotated[
        int, typer.Option(help="The total size of the trial on the outcome to compare with.")
    ] = 50,
    kappa: Annotated[float, typer.Option(help="The relative power to reach.")] = 1.0,
    power: Annotated[float, typer.Option(help="Also size for this power.")] = 0.8,
    shrinkage: Annotated[
        list[str] | None,
        typer.Option(help="Shares by which the effect size may shrink (default 0.1,0.25)."),
    ] = None,
    as_json: Json = False,
    save_transformation: Annotated[
        str | None, typer.Option(help="Also save g here, to test the next trial with.")
    ] = None,
) -> None:
    """Size a next trial that measures only the marker."""
    shares: dict[str, Any] = {"shrinkage": numbers("shrinkage", shrinkage)} if shrinkage else {}
    start_jax()
    fit = js.evaluate(file, n_bar=[n_bar], **keywords)
    result = fit.sample_size(n_bar, kappa, power=power, **shares)
    if save_transformation is not None:
        fit.transformation.save(save_transformation)
    show(result, as_json)
