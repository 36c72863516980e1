"""The cache's folder: where it is, whom it trusts, how large it grows, and its command."""

import json
import os
import signal
import subprocess
import sys

import pytest

from jaxsurrogate.cli.cache import cache
from jaxsurrogate.runtime.store import Store, chosen_store, switched_off_by
from jaxsurrogate.support.problems import InputError

A, B, C = (letter * 64 for letter in "abc")
posix = pytest.mark.skipif(os.name != "posix", reason="Needs POSIX permissions and signals")
WRITER = """
import os, signal, sys
from pathlib import Path
from jaxsurrogate.runtime.store import Store
store, mine = Store(Path(sys.argv[1]), 10**6), sys.argv[2].encode()
if mine == b"killed":
    def stop(partial, _):
        os.truncate(partial, 100)
        os.kill(os.getpid(), signal.SIGKILL)
    os.replace = stop
for _ in range(50):
    store.write("a" * 64, mine * 100_000)
    found = store.read("a" * 64)
    assert found is None or found == found[:1] * 100_000
"""


@pytest.fixture(autouse=True)
def environment(monkeypatch, tmp_path):
    for name in list(os.environ):
        if name.startswith("JAX") and "CACHE" in name:
            monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


@pytest.fixture
def store():
    store = chosen_store()
    store.write(A, b"first")
    assert store.read(A) == b"first"
    return store


def writer(store, content):
    return subprocess.Popen([sys.executable, "-c", WRITER, str(store.folder), content])


def test_the_folder_follows_the_environment(monkeypatch, tmp_path):
    assert chosen_store().folder == tmp_path / "jaxsurrogate"
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    assert chosen_store().folder == tmp_path / "jax" / "jaxsurrogate"
    monkeypatch.setenv("JAXSURROGATE_CACHE_DIR", str(tmp_path / "own"))
    assert chosen_store().folder == tmp_path / "own"
    assert switched_off_by() is None


def test_a_remote_folder_is_left_to_jax(monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/cache")
    assert switched_off_by() == "JAX_COMPILATION_CACHE_DIR"
    assert chosen_store().folder == tmp_path / "jaxsurrogate"
    monkeypatch.setenv("JAXSURROGATE_CACHE_DIR", str(tmp_path))
    assert switched_off_by() is None


@pytest.mark.parametrize(
    ("name", "value"), [("CACHE", "maybe"), ("CACHE_MB", "-1"), ("CACHE_DIR", "gs://bucket")]
)
def test_a_bad_setting_is_named(monkeypatch, name, value):
    monkeypatch.setenv(f"JAXSURROGATE_{name}", value)
    with pytest.raises(InputError, match=f"JAXSURROGATE_{name} must"):
        cache()


@pytest.mark.parametrize("spoil", [lambda b: b"", lambda b: b[:-1], lambda b: b[:-1] + b"?"])
def test_a_damaged_entry_is_not_read_and_is_replaced(store, spoil):
    (path,) = store.files()
    path.write_bytes(spoil(path.read_bytes()))
    assert store.read(A) is None
    store.write(A, b"again")
    assert store.read(A) == b"again"


def test_an_entry_serves_only_its_own_key(store):
    (path,) = store.files()
    path.rename(path.with_stem(B))
    assert store.read(B) is None


@posix
def test_nothing_that_another_user_can_write_is_read(store, monkeypatch):
    (path,) = store.files()
    assert (store.folder.stat().st_mode & 0o777, path.stat().st_mode & 0o777) == (0o700, 0o600)
    path.chmod(0o620)
    assert store.read(A) is None
    path.chmod(0o600)
    store.folder.chmod(0o707)
    store.write(B, b"second")
    assert store.read(A) is None and list(store.files()) == [path]
    store.folder.chmod(0o500)
    assert store.read(A) == b"first"
    store.folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1)
    assert store.read(A) is None and "another user" in store.obstacle()


def test_a_folder_that_cannot_be_made_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    store = Store(tmp_path / "file" / "cache", 1000)
    store.write(A, b"first")
    assert store.read(A) is None and "a file" in store.obstacle()


def test_the_entry_used_longest_ago_makes_room(tmp_path):
    store = Store(tmp_path / "small", 2500)
    for age, key in enumerate((A, B)):
        store.write(key, bytes(1000))
        os.utime(store.folder / f"{key}.program", (age, age))
    store.read(A)
    store.write(C, bytes(1000))
    store.write(B, bytes(3000))
    assert {path.stem for path in store.files()} == {A, C}


@posix
def test_a_kill_in_mid_write_leaves_the_old_entry_and_is_swept_up(store):
    assert writer(store, "killed").wait() == -signal.SIGKILL
    assert store.read(A) == b"first"
    (partial,) = store.folder.glob("*.partial")
    os.utime(partial, (0, 0))
    store.write(B, b"second")
    assert not partial.exists()


def test_eight_processes_write_and_read_at_once(store):
    processes = [writer(store, str(k)) for k in range(8)]
    assert [process.wait() for process in processes] == [0] * 8
    assert len(store.read(A)) == 100_000 and len(store.files()) == 1


def test_the_command_shows_the_cache_and_clears_only_its_own_files(store, capsys, monkeypatch):
    notes = store.folder / "notes.txt"
    notes.touch()
    (store.folder / f"trace-{B}").write_bytes(bytes(3))
    cache(as_json=True)
    shown = json.loads(capsys.readouterr().out)
    assert (shown["programs"], shown["bytes"], shown["obstacle"]) == (1, 32 + 5 + 3, None)
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
    cache(clear=True)
    assert list(store.folder.iterdir()) == [notes]
    assert "JAX_ENABLE_COMPILATION_CACHE turns the cache off" in capsys.readouterr().out
