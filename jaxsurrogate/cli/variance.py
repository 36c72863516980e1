"""The command `variance`."""

from typing import Annotated, Any

import typer

import jaxsurrogate as js
from jaxsurrogate.cli.flags import TRIAL, File, Json, with_flags, words
from jaxsurrogate.cli.output import show
from jaxsurrogate.runtime.startup import start_jax


@with_flags(TRIAL)
def variance(
    file: File,
    keywords: dict[str, Any],
    methods: Annotated[
        list[str] | None, typer.Option(help="Of perturbation, bootstrap, jackknife (default all).")
    ] = None,
    as_json: Json = False,
) -> None:
    """Compare the delta method's standard errors with those of resampling."""
    start_jax()
    fit = js.evaluate(file, **keywords)
    show(fit.check_variance(methods=words(methods) if methods else None), as_json)
