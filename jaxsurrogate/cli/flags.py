"""The flags that commands share, and their tables in the manual. Each is a keyword with hyphens."""

import inspect
import re
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Annotated, Any, get_args, get_origin

import typer

from jaxsurrogate.cli.output import check_outputs
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns
from jaxsurrogate.engine.options import NAMED_TRANSFORMATIONS, Options
from jaxsurrogate.support.keywords import Keyword, grouped, keywords_of
from jaxsurrogate.support.problems import InputError

Flags = dict[str, Keyword]

PYTHON_ONLY = ("bandwidth_loss", "bandwidth_optimizer", "devices")
_INPUTS = ("transformation", "weights")
_OUTPUTS = ("checkpoint", "output", "plot", "report", "save_draws", "save_transformation")


def flags_of(kind: Any, *without: str) -> Flags:
    """A flag for each of a dataclass's options that can be typed, other than those named."""
    found = keywords_of(kind).items()
    return {name: each for name, each in found if name not in (*PYTHON_ONLY, *without)}


METHOD = flags_of(Options, *_INPUTS)
TRIAL = flags_of(Columns) | flags_of(Reading) | flags_of(Options)
OWN = {name: TRIAL[name] for name in _INPUTS}

File = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE",
        help="The trial: CSV, TSV, Excel, Parquet, SAS, Stata, SPSS, R or Dataset-JSON. "
        "Several are joined by --id.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print strict JSON instead of text.")]
Report = Annotated[str | None, typer.Option(help="Also write a self-contained HTML report here.")]


def with_flags(flags: Flags) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add the flags to a command, whose `keywords` argument gets those that were given.

    A flag that the command declares itself is left to it. Before it runs, each file that it would
    write is checked against all that it reads or writes. A lone `file` is passed as its path.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own = dict(inspect.signature(command).parameters)
        del own["keywords"]
        added = {name: _parameter(flags[name]) for name in flags if name not in own}

        @wraps(command)
        def run(**values: Any) -> None:
            _guard(values)
            if "file" in values:
                values["file"] = one_or_list(values["file"])
            given = {name: values.pop(name) for name in added}
            keywords = {k: _PARSERS.get(k, _same)(v) for k, v in given.items() if v is not None}
            command(keywords=keywords, **values)

        everything = [p.replace(kind=p.KEYWORD_ONLY) for p in (added | own).values()]
        run.__signature__ = inspect.Signature(everything)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in everything}
        return run

    return decorate


def _guard(values: dict[str, Any]) -> None:
    outputs = [values[name] for name in _OUTPUTS if values.get(name) is not None]
    named = [values.get(name) for name in _INPUTS]
    inputs = [path for path in named if path not in (None, *NAMED_TRANSFORMATIONS)]
    if outputs:
        check_outputs([*values.get("file", ()), *inputs], *outputs)


def _parameter(keyword: Keyword) -> inspect.Parameter:
    """The flag is None unless it is given, so that the default stays the dataclass's."""
    parameter, text = keyword.parameter, keyword.description.replace("`", "")
    kind, default = _flag_type(parameter), parameter.default
    if kind == list[str]:
        text += _SEVERAL.get(parameter.name, " For several, repeat the flag or use commas.")
    if default is parameter.empty:
        return parameter.replace(annotation=Annotated[kind, typer.Option(help=text)])
    if default not in (None, False, ()):
        text += (
            f" Default: {','.join(map(str, default)) if isinstance(default, tuple) else default}."
        )
    return parameter.replace(
        annotation=Annotated[kind | None, typer.Option(help=text)], default=None
    )


def _flag_type(parameter: inspect.Parameter) -> Any:
    """The keyword's type if it is plain; else text, repeated if the keyword takes a list."""
    hint = parameter.annotation
    for plain in (bool, int, float):
        if hint in (plain, plain | None):
            return plain
    listed = parameter.name in _SEVERAL or Sequence in [*map(get_origin, (hint, *get_args(hint)))]
    return list[str] if listed and parameter.name != "bandwidth" else str


def names(values: list[str]) -> list[str]:
    """Names that are repeated or separated by commas. One in brackets or double quotes is kept."""
    pattern = r'\s*"((?:[^"]|"")*)"\s*(?=,|$)|((?:\[[^\]]*\]|[^,])+)'
    found = (each for value in values for each in re.findall(pattern, value))
    return [name for quoted, bare in found if (name := quoted.replace('""', '"') or bare.strip())]


def words(values: list[str]) -> list[str]:
    """The values of a flag that may be repeated or separated by commas."""
    return [word.strip() for value in values for word in value.split(",") if word.strip()]


def numbers(flag: str, values: list[str]) -> list[float]:
    """The same, as numbers."""
    try:
        return [float(word) for word in words(values)]
    except ValueError:
        raise InputError(f"--{flag} takes numbers, not {','.join(values)[:60]!r}.") from None


def _same(value: Any) -> Any:
    return value


def one_or_list(values: list[str]) -> str | list[str]:
    """The values of a repeated flag; a lone one as it is."""
    return values[0] if len(values) == 1 else values


def _bandwidth(text: str) -> Any:
    try:
        widths = numbers("bandwidth", [text])
    except InputError:
        return text
    return widths[0] if len(widths) == 1 else widths


def _transformation(text: str) -> Any:
    if text in NAMED_TRANSFORMATIONS:
        return text
    from jaxsurrogate.next_trial.transformation import Transformation

    return Transformation.load(text)


def _weights(path: str) -> Any:
    import numpy as np

    try:
        if path.endswith(".npy"):
            return np.load(path, allow_pickle=False)
        with open(path, encoding="utf-8-sig") as file:
            return np.loadtxt(file, delimiter=",", ndmin=2)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"Cannot read weights from {path!r}: {error}") from None


_SEVERAL = {
    "surrogate": " For several, repeat the flag.",
    "surrogate_event": " Repeat the flag for each, with '' for a marker that is not a time.",
    "surrogate_censored": " Several are given likewise.",
    "treated": " To pool arms, repeat the flag.",
    "control": " To pool arms, repeat the flag.",
    "labels": " Write 'COLUMN=LABEL', and repeat the flag for several.",
    "marker_ci": " For two, repeat the flag or use a comma.",
    "outcome_ci": "",
    "where": " Write NAME=VALUE or 'NAME>=VALUE', and repeat the flag for several.",
}
_PARSERS: dict[str, Callable[[Any], Any]] = {
    "surrogate": one_or_list,
    "surrogate_event": one_or_list,
    "surrogate_censored": one_or_list,
    "treated": one_or_list,
    "control": one_or_list,
    "marker_ci": names,
    "outcome_ci": names,
    "covariates": names,
    "categorical": names,
    "surrogate_levels": names,
    "outcome_value": lambda values: one_or_list(names(values)),
    "event_value": lambda values: one_or_list(names(values)),
    "missing_values": names,
    "n_bar": lambda values: numbers("n-bar", values),
    "bandwidth": _bandwidth,
    "transformation": _transformation,
    "weights": _weights,
}


def options_markdown() -> str:
    """A heading and a Markdown table for each group of `evaluate`'s options."""
    known, lines = keywords_of(Columns) | keywords_of(Reading) | keywords_of(Options), []
    for group in grouped(known)[1]:
        lines += [f"## {group.title}", "", "| Option | Default | Meaning |", "| --- | --- | --- |"]
        lines += [*(_row(known[name]) for name in group.names), "", group.note, ""]
    return "\n".join(lines)


def _row(keyword: Keyword) -> str:
    parameter = keyword.parameter
    default = "" if parameter.default is None else f"`{parameter.default!r}`".replace("'", '"')
    if parameter.default is parameter.empty:
        default = "required"
    meaning = keyword.description + (" It has no flag." if parameter.name in PYTHON_ONLY else "")
    return f"| `{parameter.name}` | {default} | {meaning} |"
