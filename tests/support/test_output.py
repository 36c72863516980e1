"""Writing files, and showing the user's text."""

import errno
import os

import pytest

from jaxsurrogate.support.output import check_writable, write_atomically
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import printable


def test_writes_utf8_with_ordinary_permissions(tmp_path):
    path, ordinary = tmp_path / "out", tmp_path / "ordinary"
    ordinary.touch()
    write_atomically(path, "Δ\n")
    assert path.read_bytes() == b"\xce\x94\n"
    assert path.stat().st_mode == ordinary.stat().st_mode


def test_replacing_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "out", tmp_path / "link"
    path.touch(mode=0o600)
    link.symlink_to(path)
    write_atomically(link, b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "out"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(path, "new")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


@pytest.mark.parametrize(
    ("name", "message"),
    [("", "a folder"), ("new/", "a folder"), ("new/out", "does not exist"), ("a\0", "Cannot")],
)
def test_bad_paths_are_refused_early(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_writable(f"{tmp_path}/{name}")


def test_printable():
    assert printable("a\x1b[31m\n\u202eb") == r"a\x1b[31m\n\u202eb"
    assert printable("Δ CD4 (µL) 治療") == "Δ CD4 (µL) 治療"
