"""The flags that commands share. Each is a Python keyword with hyphens."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from jaxsurrogate.support.problems import InputError

Flags = dict[str, tuple[Any, str]]

ARMS: Flags = {
    "surrogate": (str, "The marker's column."),
    "arm": (str, "The column of randomised arms."),
    "treated": (str, "The treated arm's label."),
    "control": (str, "The control arm's label."),
}
OUTCOME: Flags = {
    "outcome": (str, "The outcome's column, binary or continuous."),
    "time": (str, "Follow-up time, for a censored outcome."),
    "event": (str, "1 where follow-up ended in the event, 0 where it was censored."),
    "horizon": (float, "The outcome is being event-free at this time."),
    "landmark": (float, "When the marker was measured."),
    "early_failures": (str, "category (default) or exclude."),
}
READING: Flags = {
    "encoding": (str, "The text encoding, if it is not detected."),
    "delimiter": (str, "The column separator, if it is not detected."),
    "decimal": (str, "The decimal mark, if it is not detected."),
    "sheet": (str, "The worksheet of a workbook."),
}
METHOD: Flags = {
    "method": (str, "robust (default) or paper."),
    "se": (str, "delta (default), perturbation (default for paper), bootstrap or jackknife."),
    "resamples": (int, "The number of draws (default 500)."),
    "interval": (str, "auto (default), normal or percentile."),
    "level": (float, "The confidence level (default 0.95)."),
    "n_bar": (list[str], "Total sample sizes for RP (default 50,100,150)."),
    "alpha": (float, "The two-sided level of the planned trial's test (default 0.05)."),
    "two_sided": (bool, "Count rejections in the wrong direction as power, as PTERP does."),
    "allocation": (float, "The treated share of the planned trial (default 0.5)."),
    "bandwidth": (str, "scott (default), cv, a number, or control,treated."),
    "bandwidth_per_arm": (bool, "With cv, choose a bandwidth for each arm."),
    "selection_se": (bool, "With cv, include the choice of bandwidth in the standard errors."),
    "discrete": (bool, "Treat the marker as discrete, or not (default: by its values)."),
    "folds": (int, "Cross-fitting folds (default 5; 2 for paper)."),
    "repeats": (int, "Repeats of the split (default 10; 1 for paper)."),
    "knots": (int, "The size of the grid (default 48; 158 for paper)."),
    "seed": (int, "For folds and draws (default 0)."),
    "precision": (str, "float64 (default) or float32."),
    "chunk_size": (int, "Draws on each device at a time."),
    "progress": (bool, "Show a progress bar on a terminal (default)."),
}
OWN: Flags = {
    "transformation": (str, "Evaluate this g instead: identity, or a saved transformation."),
    "weights": (str, "A .npy or .csv matrix of perturbation weights, with a row for each draw."),
}
TRIAL = ARMS | OUTCOME | READING | METHOD | OWN
_REQUIRED = ("surrogate", "arm")

File = Annotated[
    str, typer.Argument(help="The trial: CSV, TSV, xlsx, Parquet, SAS, Stata or SPSS.")
]
Json = Annotated[bool, typer.Option("--json", help="Print strict JSON instead of text.")]
Report = Annotated[str | None, typer.Option(help="Also write a self-contained HTML report here.")]


def with_flags(flags: Flags) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add the flags to a command, whose `keywords` argument gets those that were given.

    A flag that the command declares itself is left to it.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own = dict(inspect.signature(command).parameters)
        del own["keywords"]
        added = {name: _parameter(name, *flags[name]) for name in flags if name not in own}

        @wraps(command)
        def run(**values: Any) -> None:
            given = {name: values.pop(name) for name in added}
            keywords = {k: _PARSERS.get(k, _same)(v) for k, v in given.items() if v is not None}
            command(keywords=keywords, **values)

        everything = [p.replace(kind=p.KEYWORD_ONLY) for p in (added | own).values()]
        run.__signature__ = inspect.Signature(everything)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in everything}
        return run

    return decorate


def _parameter(name: str, kind: Any, text: str) -> inspect.Parameter:
    required = name in _REQUIRED
    annotation = Annotated[kind if required else kind | None, typer.Option(help=text)]  # type: ignore[valid-type]
    default = inspect.Parameter.empty if required else None
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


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


def _bandwidth(text: str) -> Any:
    try:
        widths = numbers("bandwidth", [text])
    except InputError:
        return text
    return widths[0] if len(widths) == 1 else widths


def _transformation(text: str) -> Any:
    if text == "identity":
        return text
    from jaxsurrogate.transformation.transformation import Transformation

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


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "n_bar": lambda values: numbers("n-bar", values),
    "bandwidth": _bandwidth,
    "transformation": _transformation,
    "weights": _weights,
}
