"""Typeset $...$ as MathML when the site is built, so that reading it needs no script or font."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: Any) -> str:
    def typeset(found: re.Match[str]) -> str:
        tag, source = found[1], html.unescape(found[2]).strip()
        formula = convert(source, display="block" if tag == "div" else "inline")
        if unknown := re.search(r">(\\[a-zA-Z]+)<", formula):
            raise ValueError(f"{unknown[1]} cannot be typeset, in: {source}")
        return f'<{tag} class="formula">{formula}</{tag}>'

    return FORMULA.sub(typeset, content)
