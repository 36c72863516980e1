"""Render blocks as HTML, for notebooks and for the report."""

from collections.abc import Iterable
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from jaxsurrogate.report.blocks import Block
from jaxsurrogate.support.text import printable


def _as_text(value: object) -> Markup:
    """Everything that a template prints is escaped, unless it is marked as HTML."""
    return value if isinstance(value, Markup) else escape(printable(value))


@cache
def environment() -> Environment:
    """The templates of this package."""
    return Environment(
        loader=PackageLoader("jaxsurrogate.report"),
        autoescape=True,
        finalize=_as_text,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(blocks: Iterable[Block]) -> Markup:
    """The blocks as a fragment of HTML."""
    tagged = [(type(block).__name__, block) for block in blocks]
    fragment = environment().get_template("blocks.html").render(blocks=tagged)
    # In an element of its own, a dollar sign cannot open a formula in a notebook.
    return Markup(fragment.replace("$", "<span>$</span>"))
