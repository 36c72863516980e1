"""The command `meta`."""

import json
from collections.abc import Collection, Iterable
from typing import Annotated, Any

import typer

import jaxsurrogate as js
from jaxsurrogate.cli.flags import Flags, Json, Report, flags_of, numbers, with_flags
from jaxsurrogate.cli.output import start_jax
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns
from jaxsurrogate.meta.options import EffectColumns, MetaOptions, PatientOptions
from jaxsurrogate.support.problems import InputError

_FILE = (
    "Patients' rows, in one file with --trial or in one file for each trial. Or a table of "
    "published effects, with a row for each trial or for each endpoint."
)
_CORRELATION = (
    "For published effects, the correlation of a trial's two estimation errors: a column, a "
    "number, or a range such as 0.2,0.7. If it is unknown, results cover 0 to 0.9, or 0 to -0.9 "
    "for endpoints that move in opposite directions."
)
_PREDICT = (
    "Predict a new trial's effect on the outcome from its effect on the marker, written as "
    "'0.70 (0.58-0.85)' or '0.70 (SE 0.1)'."
)
_SHARED = flags_of(MetaOptions) | flags_of(Reading)
_PATIENTS = flags_of(Columns) | flags_of(PatientOptions)
_EFFECTS = flags_of(EffectColumns)
_BOTH_EFFECTS = ("marker_effect", "outcome_effect")


def _optional(flags: Flags) -> Flags:
    """Which flags are required depends on the kind of file."""
    return {
        name: each._replace(parameter=each.parameter.replace(default=None))
        if each.parameter.default is each.parameter.empty
        else each
        for name, each in flags.items()
    }


@with_flags(_optional(_EFFECTS | _PATIENTS) | _SHARED)
def meta(
    file: Annotated[list[str], typer.Argument(metavar="FILE", help=_FILE)],
    keywords: dict[str, Any],
    correlation: Annotated[str | None, typer.Option(help=_CORRELATION)] = None,
    predict: Annotated[str | None, typer.Option(help=_PREDICT)] = None,
    as_json: Json = False,
    report: Report = None,
    save_transformation: Annotated[
        str | None, typer.Option(help="Save the g of all the trials here, for the test command.")
    ] = None,
    power: Annotated[
        float | None, typer.Option(help="Also size a next trial, for this assurance.")
    ] = None,
    alpha: Annotated[
        float | None, typer.Option(help="That trial's two-sided level. Default: 0.05.")
    ] = None,
    dropout: Annotated[
        float | None, typer.Option(help="The share of its patients who will give no data.")
    ] = None,
) -> None:
    """Find whether effects on a marker predict effects on the outcome, across several trials."""
    sizing = {"power": power, "alpha": alpha, "dropout": dropout}
    goal = {name: x for name, x in sizing.items() if x is not None}
    keywords |= {} if correlation is None else {"correlation": _parsed(correlation)}
    if any(name.startswith("marker_") or name in _BOTH_EFFECTS for name in keywords):
        given = [*keywords, *goal] + (
            ["save_transformation"] if save_transformation is not None else []
        )
        _check(given, _BOTH_EFFECTS, _EFFECTS, "a table of published effects")
        result = js.MetaAnalysis.from_effects(file, **keywords)
    else:
        _check(keywords, ("surrogate", "arm"), _PATIENTS, "patients' data")
        if keywords.get("measure") == "conventional" and save_transformation is not None:
            raise InputError("With --measure conventional, leave out --save-transformation.")
        start_jax()
        result = js.meta_analysis(file, **keywords)
    design = result.sample_size(**goal) if goal else None
    predicted = None if predict is None else result.predict(predict)
    if save_transformation is not None and result.transformation is not None:
        result.transformation.save(save_transformation)
    if report is not None:
        result.report(report, predicted)
    if as_json:
        further = {"sample_size": design, "prediction": predicted}
        extras = {name: each.to_dict() for name, each in further.items() if each is not None}
        print(json.dumps(result.to_dict() | extras, indent=2, allow_nan=False))
        return
    from jaxsurrogate.meta.view import describe  # The command's help must not wait for it.
    from jaxsurrogate.render.text import render

    print(render(describe(result, predicted)))
    if design is not None:
        print(f"\n{design}")


def _check(given: Collection[str], required: Iterable[str], own: Flags, kind: str) -> None:
    if absent := [name for name in required if name not in given]:
        raise InputError(
            f"Give {_spelled(absent)}. Patients' data need --surrogate, --arm and an outcome, and "
            f"published effects need {_spelled(_BOTH_EFFECTS)}."
        )
    if foreign := [name for name in given if name not in own | _SHARED]:
        raise InputError(f"With {kind}, leave out {_spelled(foreign)}.")


def _spelled(names: Iterable[str]) -> str:
    return ", ".join(f"--{name.replace('_', '-')}" for name in names)


def _parsed(correlation: str) -> str | list[float]:
    """Numbers, or else a column's name."""
    try:
        return numbers("correlation", [correlation])
    except InputError:
        return correlation
