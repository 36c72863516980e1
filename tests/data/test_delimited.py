"""Text files as people and programs write them give the clean file's values, or a message."""

import pytest
from data.loading import assert_says, load

from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.trial import Dropped
from jaxsurrogate.support.problems import InputError

ROWS = [(int(i % 3 == 0), i + 0.25, i % 2) for i in range(30)]
FULL_WIDTH = {code: code + 0xFEE0 for code in range(33, 127)}


def text(row="{y},{s},{a}", header="y,s,a", rows=ROWS):
    lines = [
        row.format(y=y, s=s, a=a, i=i, answer=("No", "YES")[y], arm=("Placebo", "active")[a])
        for i, (y, s, a) in enumerate(rows, 1)
    ]
    return "\n".join([header, *lines, ""])


CLEAN = text()


def with_line(number, line, base=CLEAN):
    lines = base.split("\n")
    lines[number - 1] = line
    return "\n".join(lines)


@pytest.fixture
def load_text(tmp_path):
    def run(content, treated=None, **reading):
        path = tmp_path / "trial.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load(path, reading=reading, treated=treated)

    return run


ORDINARY = {
    "clean": CLEAN,
    "no final newline": CLEAN.strip(),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": text("{y},{s},{a},Zürich", "y,s,a,site").encode("cp1252"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": text('{y},"{s}",{a}').replace(".", ","),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Trial 7, final\nExported 2024-01-05,,\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n", 3),
    "spreadsheet blank rows": CLEAN.replace("\n", "\n,,\n", 2) + ",,",
    "blank lines at the end": CLEAN + "\n\n",
    "wide": text("{y},{s},{a}" + ",x" * 20, "y,s,a" + ",other" * 20),
    "index column": text('"{i}",{y},{s},{a}', '"","y","s","a"'),
    "write.table": text('"{i}" {y} {s} {a}', '"y" "s" "a"'),
    "aligned": text("  {y}   {s:8}  {a} ", "  y          s  a"),
    "spaces and case": text(' {y} , {s}\xa0, "{arm}" ', " Y , S,a "),
    "words": text("{answer},{s},{arm}"),
    "trailing delimiters": text("{y},{s},{a},"),
    "notes": text('{y},{s},{a},"well,\n""so far"""', "y,s,a,note"),
    "full-width": text("{y}\t{s}\t{arm}", "y\ts\ta").translate(FULL_WIDTH),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_files(load_text, kind):
    trial = load_text(ORDINARY[kind])
    assert list(zip(trial.outcome, trial.marker, trial.treated, strict=True)) == ROWS
    assert (trial.dropped, trial.notices) == (Dropped(), ())


@pytest.mark.parametrize("cell", ["", " ", "NA", ".", " n/a ", "NaN", ".A", "#N/A"])
def test_missing_cells(load_text, cell):
    trial = load_text(with_line(3, f"0,1.25,{cell}", with_line(2, f"1,{cell},0")))
    assert trial.marker.tolist() == [s for _, s, _ in ROWS[2:]]
    assert trial.dropped == Dropped(control=1, no_arm=1)


def test_a_total_row_is_dropped_with_a_notice(load_text):
    trial = load_text(text("{i},{y},{s},{a}", "id,y,s,a") + "Total,,442.5,\n")
    assert (len(trial), trial.dropped) == (30, Dropped(summary_rows=1))
    assert_says(trial, "summary_rows", "left out (1, from line 32): 'Total'")


def test_an_arm_called_none_is_an_arm(load_text):
    trial = load_text(text("{y},{s},{arm}").replace("Placebo", "None"))
    assert (len(trial), trial.control_label) == (30, "None")


@pytest.mark.parametrize(("delimiter", "mark"), [(";", ","), (";", "."), ("\t", ","), (",", ",")])
def test_thousands_or_decimals_is_never_guessed(load_text, delimiter, mark):
    content = text(delimiter.join(["{y}", f'"{{i}}{mark}234"', "{a}"]), delimiter.join("ysa"))
    with pytest.raises(InputError, match=r"line 2.*ambiguous.*--decimal"):
        load_text(content)
    assert load_text(content, decimal=mark).marker[0] == 1.234
    assert load_text(content, decimal=",."[mark == ","]).marker[0] == 1234


def test_a_cell_that_settles_its_own_marks(load_text):
    assert load_text(with_line(2, '1,"1,234.5",0')).marker[:2].tolist() == [1234.5, 1.25]
    european = with_line(2, "1;−1.234,5;0", ORDINARY["decimal commas"])
    assert load_text(european).marker[:2].tolist() == [-1234.5, 1.25]


def test_code_pages(load_text):
    content = text("{y},{s},{arm}").replace("active", "lék č").encode("cp1250")
    assert load_text(content, treated="LÉK Č", encoding="cp1250").treated_label == "lék č"
    with pytest.raises(InputError, match="--encoding"):
        load_text(content, treated="lék č")
    misread = load_text(content, treated="lék è")
    assert_says(misread, "encoding_assumed", "Windows-1252", "'lék è' looks wrong", "--encoding")
    with pytest.raises(InputError, match="Line 3 is not valid 'utf-8'"):
        load_text(content, encoding="utf-8")


def test_delimiter_option(load_text):
    with pytest.raises(InputError, match="--delimiter"):
        load_text(CLEAN.replace(",", "~"))
    assert load_text(CLEAN.replace(",", "~"), delimiter="~").marker[1] == 1.25
    assert load_text(ORDINARY["tabs"], delimiter="tab").marker[1] == 1.25


REFUSED = {
    "'s', line 9: '<500' is a limit": "Title\n\n" + with_line(7, "1,<500,1"),
    "'s', line 8: 'x'": with_line(7, "1,x,1").replace("\n", "\n\n", 1),
    "line 4: 'inf' is infinite": with_line(4, "1,inf,1"),
    "line 4: '#DIV/0!' is not a number": with_line(4, "1,#DIV/0!,1"),
    "line 4: '2,306' is ambiguous": with_line(4, '1,"2,306",1'),
    "line 4: '2.306' is ambiguous": with_line(4, "1;2.306;1", ORDINARY["decimal commas"]),
    "line 4: '2.5' is not a number with ','": with_line(4, "1;2.5;1", ORDINARY["decimal commas"]),
    "Line 5 has 2 fields where 3": with_line(5, "1,2.5"),
    "Line 5 has 4 fields where 3": with_line(5, "1,2,5,"),
    "Line 2 has 4 fields where 3": CLEAN.replace(".", ","),
    "Line 32 has 1 field where 3": CLEAN + "End of listing\n",
    "Line 6 opens a quotation mark": with_line(6, '1,2.5,"1'),
    "Line 6 holds a NUL": with_line(6, "1,2\0,1"),
    "rows of data above": "1,2.5,0\n" + CLEAN,
    "More than one column is named 's'": text("{y},{s},{s},{a}", "y,s,s,a"),
    "no column 's'.*'Y', 'marker', 'a'": "Trial 7\n" + text(header="Y,marker,a"),
    "no rows": "y,s,a\n",
    "is empty": "",
    "not text": bytes(range(256)),
    "cannot be read as xls": b"\xd0\xcf\x11\xe0" + bytes(99),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(load_text, message):
    with pytest.raises(InputError, match=message):
        load_text(REFUSED[message])


def test_a_quoted_delimiter_in_every_row(load_text):
    trial = load_text(
        with_line(9, '"b, c",0,x,1', text('"b, c",{y},{s},{a}', "k,y,s,a")).replace("x", "NA")
    )
    assert trial.marker.tolist() == [s for _, s, _ in ROWS[:7] + ROWS[8:]]
    with pytest.raises(InputError, match="Line 9 has 5 fields where 4"):
        load_text(with_line(9, '5", 6",0,7.25,1', text('"b, c",{y},{s},{a}', "k,y,s,a")))


def test_endless_lines_are_refused_before_they_are_split(load_text):
    with pytest.raises(InputError, match="does not begin with a table"):
        load_text(b"," * 5_000_000)
    with pytest.raises(InputError, match="limit is 20,000,000"):
        load_text(b"y,s,a" + b"\n" * 41_000_000)


def test_a_file_large_enough_to_be_parsed_in_pieces(load_text):
    content = CLEAN + "1,0.123456789012,1\n" * 400_000
    trial = load_text(content + "NA,2,0\nyes,7,0\n")
    assert (len(trial), trial.marker[-1], trial.outcome[-1]) == (400_031, 7, 1)
    assert trial.dropped == Dropped(control=1)
    with pytest.raises(InputError, match=r"line 400032: '<2'"):
        load_text(content + "1,<2,0\n")


def test_bad_paths(tmp_path):
    for path, message in [(tmp_path, "is a folder"), (tmp_path / "x.csv", "does not exist")]:
        with pytest.raises(InputError, match=message):
            load(path)


@pytest.mark.parametrize("name", ["encoding", "delimiter", "decimal"])
def test_bad_options(name):
    with pytest.raises(InputError, match=f"--{name}"):
        Reading(**{name: "other"})
