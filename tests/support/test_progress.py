"""Slow work says what it is doing, where somebody is watching."""

import io
import time

import pytest

from jaxsurrogate.support import progress
from jaxsurrogate.support.progress import progress_bar, working


@pytest.fixture
def terminal(monkeypatch):
    """A way to wait until the terminal shows some words, which returns all that it has shown."""
    screen = io.StringIO()
    monkeypatch.setattr(progress, "_watched", lambda: True)
    monkeypatch.setattr(progress, "_PATIENCE", 0)

    def shown(words, patience=30):
        deadline = time.monotonic() + patience
        while words not in screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.02)
        return screen.getvalue()

    shown.start = lambda: monkeypatch.setattr("sys.stderr", screen)
    return shown


def test_the_innermost_step_is_named_until_an_outer_one_has_steps_to_count(terminal):
    terminal.start()
    with progress_bar("Resampling", 4, True) as advance:
        with working("Compiling"):
            assert "Compiling" in terminal("Compiling")
        advance(3)
        with working("Compiling"):
            assert "75%" in terminal("75%")


def test_progress_that_is_not_wanted_silences_the_steps_within(terminal):
    terminal.start()
    with working("Analysing", wanted=False), working("Compiling"):
        assert terminal("Compiling", patience=0.3) == ""
