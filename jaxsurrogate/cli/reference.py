"""The options as tables for the manual."""

from typing import Any

from jaxsurrogate.cli.flags import PYTHON_ONLY
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.trial import Columns
from jaxsurrogate.engine.options import Options
from jaxsurrogate.inference.options import InferenceOptions
from jaxsurrogate.support.keywords import Keyword, keywords_of

_GROUPS: dict[str, tuple[Any, ...]] = {
    "Columns": (Columns,),
    "Reading the data": (Reading,),
    "The estimator and the planned trial": (Options, InferenceOptions),
    "Uncertainty and running": (InferenceOptions,),
}


def options_markdown() -> str:
    """A heading and a Markdown table for each group of `evaluate`'s options."""
    lines = []
    for title, (kind, *apart) in _GROUPS.items():
        elsewhere = {name for each in apart for name in keywords_of(each)}
        lines += [f"## {title}", "", "| Option | Default | Meaning |", "| --- | --- | --- |"]
        lines += [_row(each) for name, each in keywords_of(kind).items() if name not in elsewhere]
        lines.append("")
    return "\n".join(lines)


def _row(keyword: Keyword) -> str:
    parameter = keyword.parameter
    default = "" if parameter.default is None else f"`{parameter.default!r}`".replace("'", '"')
    if parameter.default is parameter.empty:
        default = "required"
    meaning = keyword.description + " It has no flag." * (parameter.name in PYTHON_ONLY)
    return f"| `{parameter.name}` | {default} | {meaning} |"
