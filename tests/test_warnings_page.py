"""The manual's page of warnings lists every code in the source, and no other."""

import ast
import re
from pathlib import Path

import jaxsurrogate as js

PAGE = Path(__file__).parents[1] / "docs/reference/warnings.md"
# The calls that make a notice. The code is their first argument.
MAKERS = {"Notice", "noting"}
# Codes that are put together, and how the page lists them.
BUILT = {
    "f'{name}_violated'": {"c1_violated", "c2_violated"},
    "f'source_{notice.code}'": {"source_…"},
}
PASSED_ON = {"code", "notice.code", "str(w['code'])"}


def codes_in_source():
    for path in Path(js.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in MAKERS:
                code = [*node.args, *(k.value for k in node.keywords if k.arg == "code")][0]
                if isinstance(code, ast.Constant):
                    yield code.value
                elif (written := ast.unparse(code)) not in PASSED_ON:
                    assert written in BUILT, f"{path.name} makes codes from {written}"
                    yield from BUILT[written]


def test_each_code_has_one_row_with_its_meaning_and_what_to_do():
    text = PAGE.read_text(encoding="utf-8")
    listed = re.findall(r"^\| `([\w…]+)` \| [^|]+ \| [^|]+ \|$", text, re.MULTILINE)
    assert sorted(listed) == sorted(set(codes_in_source()))
