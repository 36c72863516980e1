"""The command `test`."""

from typing import Annotated, Any

import typer

import jaxsurrogate as js
from jaxsurrogate.cli.flags import ARMS, METHOD, OUTCOME, READING, File, Flags, Json, with_flags
from jaxsurrogate.cli.output import show

_OWN: Flags = {
    "time": (str, "Follow-up time, to find the patients who failed by the landmark."),
    "event": OUTCOME["event"],
    "landmark": (float, "When the marker was measured (default: as when g was learned)."),
    "early_failures": (str, "category or exclude (default: as when g was learned)."),
    "level": METHOD["level"],
    "alpha": (float, "The test's two-sided level (default 0.05)."),
}


@with_flags(ARMS | _OWN | READING)
def test(
    file: File,
    keywords: dict[str, Any],
    transformation: Annotated[str, typer.Option(help="The file that g was saved to.")],
    as_json: Json = False,
) -> None:
    """Test the treatment effect on a saved g(marker), in a new trial without the outcome."""
    show(js.Transformation.load(transformation).test(file, **keywords), as_json)
