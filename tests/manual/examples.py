"""The manual's examples. To rewrite the output that pages show: python examples.py [PAGE ...]

A page's `python` blocks run in order, as do the calls of the command in its `sh` blocks. An
`output` block holds what the block before it prints. One paragraph of it may be an ellipsis,
which stands for those that are left out.
"""

import contextlib
import io
import math
import re
import shlex
import sys
import tempfile
from pathlib import Path

import matplotlib

import jaxsurrogate as js
from jaxsurrogate.cli.main import main

matplotlib.use("agg")
ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```(python|sh|output)\n(.*?)^```", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?)")


def commands(text):
    lines = text.replace("\\\n", " ").splitlines()
    return [shlex.split(x, comments=True)[1:] for x in lines if x.startswith("jaxsurrogate ")]


def pages():
    """Those with something to run."""
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]:
        blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
        if any(language == "python" or commands(text) for language, text in blocks):
            yield page


def run(page):
    """Run a page's examples in an empty folder. Yield each output block, and what was printed."""
    names, printed = {}, ""
    blocks = BLOCK.finditer(page.read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        js.simulate("1", n=2000).to_csv("trial.csv", index=False)
        for block in blocks:
            language, text = block.groups()
            if language == "output":
                yield block, _abridged(printed, text)
                continue
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                if language == "python":
                    exec(compile(text, page.name, "exec"), names)
                else:
                    for arguments in commands(text):
                        _call(arguments)
            printed = "".join(f"{line.rstrip()}\n" for line in stream.getvalue().splitlines())


def _abridged(printed, shown):
    parts, kept = (text.rstrip("\n").split("\n\n") for text in (printed, shown))
    if "…" not in kept:
        return printed
    before = kept.index("…")
    after = len(kept) - before - 1
    return "\n\n".join([*parts[:before], "…", *parts[len(parts) - after :]]) + "\n"


def _call(arguments):
    try:
        main(arguments)
    except SystemExit as stopped:
        assert not stopped.code, f"jaxsurrogate {shlex.join(arguments)} failed"


def agree(shown, printed):
    """The same words, and the same numbers but for rounding, which differs between machines."""
    first, second = (NUMBER.split(" ".join(text.split())) for text in (shown, printed))
    return first[::2] == second[::2] and all(map(_close, first[1::2], second[1::2]))


def _close(shown, printed):
    last_digit = 10.0 ** -len(shown.partition(".")[2]) if "." in shown else 0
    values = (float(text.replace(",", "")) for text in (shown, printed))
    return math.isclose(*values, rel_tol=1e-3, abs_tol=1.5 * last_digit)


def refresh(page):
    text = page.read_text(encoding="utf-8")
    for block, printed in reversed(list(run(page))):
        text = text[: block.start(2)] + printed + text[block.end(2) :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        print(each.relative_to(ROOT), flush=True)
        refresh(each)
