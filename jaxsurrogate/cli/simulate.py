"""The command `simulate`."""

import sys
from typing import Annotated

import typer

import jaxsurrogate as js
from jaxsurrogate.cli.output import check_outputs
from jaxsurrogate.support.problems import InputError


def simulate(
    name: Annotated[
        str | None, typer.Argument(metavar="[SETTING]", help="1 (default), 2, 2b, 3, 3b, 4, 5, ...")
    ] = None,
    setting: Annotated[str | None, typer.Option(help="The same, as a flag.")] = None,
    n: Annotated[int, typer.Option("--n", "-n", help="Patients in both arms together.")] = 2000,
    seed: Annotated[int, typer.Option(help="The same seed gives the same trial.")] = 0,
    output: Annotated[
        str | None, typer.Option("--output", "-o", help="The CSV file; by default it is printed.")
    ] = None,
) -> None:
    """Draw a trial, as CSV with columns y (outcome), s (marker) and a (1 = treated).

    A setting with a design, such as clusters or untidy, adds its own columns.
    """
    from jaxsurrogate.support.output import write_atomically

    if name and setting and name != setting:
        raise InputError("Name one setting.")
    check_outputs([], output)
    text = js.simulate(name or setting or "1", n, seed).to_csv(index=False, lineterminator="\n")
    if output is None:
        sys.stdout.write(text)
    else:
        write_atomically(output, text)
