"""Outputs that are streams, and outputs that would spoil another file."""

import os
import subprocess
import sys

import pytest

from jaxsurrogate.cli.output import check_outputs
from jaxsurrogate.support.output import check_writable, write_atomically
from jaxsurrogate.support.problems import InputError

pytestmark = pytest.mark.skipif(os.name != "posix", reason="These are POSIX paths")

SCRIPT = """
import sys
from jaxsurrogate.support.output import write_atomically
print("before")
for name in ("/dev/stdout", "/dev/stderr", "/dev/fd/1", "/dev/null"):
    write_atomically(name, name + "\\n")
print("after")
"""
PRINTED = "before\n/dev/stdout\n/dev/stderr\n/dev/fd/1\nafter\n"


@pytest.mark.parametrize("mode", ["a", "w"])
def test_a_redirected_log_is_added_to_in_order(tmp_path, mode):
    path = tmp_path / "log"
    with path.open(mode) as log:
        print("earlier", file=log, flush=True)
        subprocess.run([sys.executable, "-c", SCRIPT], stdout=log, stderr=log, check=True)
    assert path.read_text() == "earlier\n" + PRINTED


def test_pipes_with_and_without_a_name(tmp_path):
    named = tmp_path / "pipe"
    os.mkfifo(named)
    check_outputs([], str(named))  # Must not wait for a reader.
    with open(os.open(named, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(named, "Δ")
        assert reader.read().decode() == "Δ" and named.is_fifo()
    out, into = os.pipe()
    with open(out, "rb") as reader:
        with open(into, "wb"):
            write_atomically(f"/dev/fd/{into}", b"rows")
        assert reader.read() == b"rows"


def test_a_descriptor_that_is_not_open_for_writing_is_refused(tmp_path):
    path = tmp_path / "data"
    path.write_text("kept")
    with path.open() as file:
        name = f"/dev/fd/{file.fileno()}"
        with pytest.raises(InputError, match="Cannot write"):
            write_atomically(name, "new")
    with pytest.raises(InputError, match="Cannot write"):
        check_writable(name)
    assert path.read_text() == "kept"


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_no_output_may_be_an_input_or_another_output(tmp_path, link):
    data, weights, alias, new = (str(tmp_path / name) for name in ("d", "w", "alias", "new"))
    for name in (data, weights):
        write_atomically(name, "1")
    link(weights, alias)
    check_outputs([data, None, weights], None, new)
    clashes = [
        ([data, weights], weights),
        ([data, weights], new, alias),
        ([alias], weights),
        ([], weights, alias),
        ([], new, f"{tmp_path}/./new"),
    ]
    for arguments in clashes:
        with pytest.raises(InputError, match="already uses"):
            check_outputs(*arguments)


def test_outputs_may_share_a_stream_unless_it_is_another_of_the_files(tmp_path):
    path = tmp_path / "log"
    with path.open("a") as log:
        stream = f"/dev/fd/{log.fileno()}"
        check_outputs(["/dev/null"], stream, stream, "/dev/null", "/dev/null")
        for arguments in ([[str(path)], stream], [[], stream, str(path)]):
            with pytest.raises(InputError, match="already uses"):
                check_outputs(*arguments)
