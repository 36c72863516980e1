"""Render blocks as HTML, for notebooks and for the reports."""

import base64
from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from jaxsurrogate.render.blocks import Block
from jaxsurrogate.support.text import printable


def _as_text(value: object) -> Markup:
    """Everything that a template prints is escaped, unless it is marked as HTML."""
    return value if isinstance(value, Markup) else escape(printable(value))


@cache
def environment() -> Environment:
    """The templates of this package."""
    return Environment(
        loader=PackageLoader("jaxsurrogate", "."),
        autoescape=True,
        finalize=_as_text,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(blocks: Iterable[Block]) -> Markup:
    """The blocks as a fragment of HTML."""
    tagged = [(type(block).__name__, block) for block in blocks]
    fragment = environment().get_template("render/blocks.html").render(blocks=tagged)
    # In an element of its own, a dollar sign cannot open a formula in a notebook.
    return Markup(fragment.replace("$", "<span>$</span>"))


class Section(NamedTuple):
    """A title, its tables as HTML, and each picture with its caption."""

    title: str
    tables: str
    pictures: list[tuple[str, str]]


def embedded_svg(draw: Callable[..., object], rows: int = 0) -> str:
    """A plot in base64. As an image it can run no script."""
    from jaxsurrogate.render.plots import picture  # A table needs no matplotlib.

    return base64.b64encode(picture(draw, rows=rows)).decode()
