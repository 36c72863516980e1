"""Make the pages whose source is elsewhere: the notebooks, options, warnings and changelog.

Links are written so that they work in the repository, and are turned here into the site's own.
"""

import base64
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files

from jaxsurrogate.cli.flags import options_markdown
from jaxsurrogate.support.warning_table import section_markdown

ROOT = Path(__file__).parents[2]


def on_files(files: Files, config: Any) -> None:
    def add(address: str, content: str | bytes) -> None:
        files.append(File.generated(config, address, content=content))

    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        add(f"tutorials/{path.stem}.md", "\n\n".join(_blocks(path, add)))
    changelog = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    add("reference/changelog.md", changelog.replace("](docs/", "](../"))


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"\]\(([./]*)\.\./notebooks/(\w+)\.ipynb", r"](\1tutorials/\2.md", markdown)
    markdown = re.sub(r"<!-- warnings: (\w+) -->", lambda x: section_markdown(x[1]), markdown)
    return markdown.replace("<!-- options -->", options_markdown())


def _blocks(path: Path, add: Callable[[str, bytes], None]) -> Iterator[str]:
    """A notebook's cells and their saved output, as Markdown."""
    for index, cell in enumerate(nbformat.read(path, 4).cells):
        if cell.cell_type == "markdown":
            yield cell.source.replace("](../docs/", "](../").replace(".ipynb)", ".md)")
            continue
        yield f"```python\n{cell.source}\n```"
        for k, output in enumerate(cell.outputs):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}_{index}_{k}.png"
                add(f"tutorials/{name}", base64.b64decode(data["image/png"]))
                yield f"![The plot that this code draws]({name})"
            elif "text/html" in data:
                yield f'<div class="cell-output">\n{_plain_tables(data["text/html"])}\n</div>'
            elif text := output.get("text") or data.get("text/plain"):
                yield f"```output\n{text.rstrip()}\n```"
    yield f"This page is `notebooks/{path.name}` in the repository, where you can run it."


def _plain_tables(html: str) -> str:
    """Without their own classes and styles, tables take the theme's."""
    html = re.sub(r"<style.*?</style>", "", html, flags=re.DOTALL)
    return re.sub(r"<table[^>]*>", "<table>", html)
