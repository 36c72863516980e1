"""The table of warnings holds every code in the source and no other, and the manual shows it."""

import ast
import json
import pickle
import re
from dataclasses import replace
from pathlib import Path

import pytest
from common import FIXTURES

import jaxsurrogate as js
from jaxsurrogate.support.warning_table import RULES, SECTIONS, section_markdown

PAGE = Path(__file__).parents[2] / "docs/reference/warnings.md"
# The calls that make a notice. The code is their first argument.
MAKERS = {"Notice", "noting"}
# Codes that are put together, and what they can be.
BUILT = {
    "f'{name}_violated'": {"c1_violated", "c2_violated"},
    "f'source_{notice.code}'": set(),
}
PASSED_ON = {"code", "notice.code", "each.code", "str(content['code'])"}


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


def test_the_table_has_the_codes_of_the_source():
    assert set(RULES) == set(codes_in_source())


def test_the_page_gives_each_code_one_row():
    sections = re.findall(r"<!-- warnings: (\w+) -->", PAGE.read_text(encoding="utf-8"))
    assert sections == list(SECTIONS)
    text = "\n".join(map(section_markdown, sections))
    listed = re.findall(r"^\| `(\w+)` \| \w+ \| [^|]+ \| [^|]+ \|$", text, re.MULTILINE)
    assert sorted(listed) == sorted(RULES)


def test_a_notice_has_its_codes_severity_unless_given_another():
    listed = "separation", "source_separation", "recoded", "my_own"
    found = [js.Notice(code, "").to_dict()["severity"] for code in listed]
    assert found == ["serious", "serious", "note", "caution"]
    graded = js.Notice("separation", "", "note")
    assert pickle.loads(pickle.dumps(graded)).severity == "note"
    with pytest.raises(js.InputError, match="severity"):
        js.Notice("separation", "", "grave")


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_file_keeps_its_checksum_and_a_new_one_its_severities(version, tmp_path):
    path = FIXTURES / f"transformation_v{version}.json"
    g = js.Transformation.load(path)
    assert g.to_dict()["checksum"] == json.loads(path.read_text(encoding="utf-8"))["checksum"]
    notices = js.Notice("separation", "a", "note"), js.Notice("separation", "b")
    replace(g, warnings=notices).save(tmp_path / "g.json")
    assert js.Transformation.load(tmp_path / "g.json").warnings == notices
