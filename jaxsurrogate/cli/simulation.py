"""The commands `simulate` and `study`."""

import os
import runpy
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

import jaxsurrogate as js
from jaxsurrogate.cli.flags import TRIAL, Json, numbers, with_flags, words
from jaxsurrogate.cli.output import check_outputs, show, start_jax
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import quote

# A setting names its own columns, so here no flag is required.
_FLAGS = {name: each for name, each in TRIAL.items() if name != "weights"} | {
    name: TRIAL[name]._replace(parameter=TRIAL[name].parameter.replace(default=None))
    for name in ("surrogate", "arm")
}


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


@with_flags(_FLAGS)
def study(
    keywords: dict[str, Any],
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SETTING]...",
            help="1 (default), 2, 2b, 3, 3b, 4, 5, ..., or FILE.py:FUNCTION for a generator.",
        ),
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
    truth: Annotated[
        list[str] | None, typer.Option(help="True values, such as pte=0.77,rp_50=2.1.")
    ] = None,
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

    studied = words([*(names or []), *(setting or [])]) or ["1"]
    scripts = [each.rpartition(":")[0] for each in studied if ".py" in each]
    check_outputs(scripts, output, checkpoint)
    start_jax(one_shot=False)
    result = js.study(
        [_generator(each) if ".py" in each else each for each in studied],
        n,
        replications,
        method=words(method) if method else "robust",
        se=words(se) if se else None,
        comparators=comparators,
        checkpoint=checkpoint,
        truth=_truth(truth) if truth else None,
        **keywords,
    )
    if output is not None:
        write_atomically(output, result.to_frame().to_csv(index=False, lineterminator="\n"))
    show(result, as_json)


def _generator(text: str) -> Callable[..., Any]:
    """Run the user's file as Python would, but not as `__main__`, and take its function."""
    path, _, name = text.rpartition(":")
    if not os.path.isfile(path):
        raise InputError(f"Give a generator as FILE.py:FUNCTION. {quote(text)} names no such file.")
    sys.path.insert(0, os.path.dirname(os.path.abspath(path)))
    function = runpy.run_path(path).get(name)
    if not callable(function):
        raise InputError(f"{quote(path)} defines no function {quote(name)}.")
    return function


def _truth(pairs: list[str]) -> dict[str, float]:
    found = {}
    for pair in words(pairs):
        name, _, value = pair.partition("=")
        if not value.strip():
            raise InputError(f"--truth takes pairs such as pte=0.77, not {quote(pair)}.")
        (found[name.strip()],) = numbers("truth", [value])
    return found
