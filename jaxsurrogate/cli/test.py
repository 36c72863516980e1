"""The command `test`."""

from typing import Annotated, Any

import typer

import jaxsurrogate as js
from jaxsurrogate.cli.flags import METHOD, File, Json, flags_of, with_flags
from jaxsurrogate.cli.output import show
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.trial import Columns

_LEVELS = {name: METHOD[name] for name in ("level", "alpha")}


@with_flags(flags_of(Columns, "outcome", "horizon") | flags_of(Reading) | _LEVELS)
def test(
    file: File,
    keywords: dict[str, Any],
    transformation: Annotated[str, typer.Option(help="The file that g was saved to.")],
    as_json: Json = False,
) -> None:
    """Test the treatment effect on a saved g(marker), in a new trial without the outcome."""
    show(js.Transformation.load(transformation).test(file, **keywords), as_json)
