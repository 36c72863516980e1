"""The commands `simulate` and `study`."""

import sys
from typing import Annotated, Any

import typer

import jaxsurrogate as js
from jaxsurrogate.cli.flags import METHOD, TRIAL, Json, with_flags, words
from jaxsurrogate.cli.output import check_outputs, show, start_jax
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


@with_flags(METHOD | {name: TRIAL[name] for name in ("transformation", "missing", "censoring")})
def study(
    keywords: dict[str, Any],
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[SETTING]...", help="1 (default), 2, 2b, 3, 3b, 4, 5, ..."),
    ] = None,
    setting: Annotated[list[str] | None, typer.Option(help="The same, as a flag.")] = None,
    n: Annotated[int, typer.Option("--n", "-n", help="Patients in each trial.")] = 2000,
    replications: Annotated[int, typer.Option(help="Trials in each setting.")] = 500,
    method: Annotated[
        list[str] | None, typer.Option(help="robust (default), paper or both.")
    ] = None,
    se: Annotated[list[str] | None, typer.Option(help="One SE method or several.")] = None,
    comparators: Annotated[
        bool, typer.Option("--comparators", help="Add the comparators.")
    ] = False,
    checkpoint: Annotated[
        str | None, typer.Option(help="Keep finished replications here, and resume from them.")
    ] = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", help="Also write the summary as CSV.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure bias, standard errors and coverage over many simulated trials."""
    from jaxsurrogate.support.output import write_atomically

    start_jax(one_shot=False)
    result = js.study(
        words([*(names or []), *(setting or [])]) or "1",
        n,
        replications,
        method=words(method) if method else "robust",
        se=words(se) if se else None,
        comparators=comparators,
        checkpoint=checkpoint,
        **keywords,
    )
    if output is not None:
        write_atomically(output, result.to_frame().to_csv(index=False, lineterminator="\n"))
    show(result, as_json)
