"""Say what is taking time: on a terminal's standard error, or in a notebook."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from importlib import import_module

_PATIENCE, _REFRESH = 1.0, 0.1


@dataclass
class _Task:
    """A piece of work. Its total is None if it has no steps to count."""

    label: str
    total: int | None
    done: int = 0


# The work in hand, from the outermost; None where progress is not wanted.
_TASKS: ContextVar[list[_Task] | None] = ContextVar("tasks")


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _watched() -> bool:
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def progress_bar(label: str, total: int | None, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Yield `advance(steps)`. The bar appears only once the work has proved slow.

    Work within other work shares its line. If that one has steps to count, it keeps the line.
    """
    task = _Task(label, total)

    def advance(steps: int) -> None:
        task.done += steps

    outer = _TASKS.get([])
    if outer is None or not _watched():
        yield advance
    elif outer:
        outer.append(_Task(outer[-1].label, None) if not wanted else task)
        try:
            yield advance
        finally:
            outer.pop()
    else:
        with _shown([task] if wanted else None):
            yield advance


@contextmanager
def working(label: str, wanted: bool = True) -> Iterator[None]:
    """Name work that has no steps to count, should it prove slow."""
    with progress_bar(label, None, wanted):
        yield


@contextmanager
def _shown(tasks: list[_Task] | None) -> Iterator[None]:
    token, finished = _TASKS.set(tasks), threading.Event()
    painter = threading.Thread(target=_paint, args=(tasks, finished), daemon=True)
    painter.start()
    try:
        yield
    finally:
        _TASKS.reset(token)
        finished.set()
        painter.join()


def _paint(tasks: list[_Task] | None, finished: threading.Event) -> None:
    if tasks is None or finished.wait(_PATIENCE):
        return

    def in_hand() -> Iterator[_Task]:
        while not finished.is_set():
            now = list(tasks)
            yield next((each for each in now if each.done), now[-1])
            finished.wait(_REFRESH)

    (_paint_in_notebook if _in_notebook() else _paint_on_terminal)(in_hand())


def _paint_on_terminal(tasks: Iterator[_Task]) -> None:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, force_terminal=True, force_jupyter=False)
    quiet = {"redirect_stdout": False, "redirect_stderr": False, "auto_refresh": False}
    with Progress(console=console, transient=True, **quiet) as bar:  # type: ignore[arg-type]
        line, shown = None, None
        for task in tasks:
            if task is not shown or line is None:
                if line is not None:
                    bar.remove_task(line)
                line, shown = bar.add_task(task.label, total=task.total), task
            bar.update(line, completed=min(task.done, task.total or 0), refresh=True)


def _paint_in_notebook(tasks: Iterator[_Task]) -> None:
    """One output is replaced and at last emptied, since a notebook would save a stream's frames."""
    handle, shown = import_module("IPython.display").DisplayHandle(), None
    for task in tasks:
        share = f" {min(task.done / task.total, 1):.0%}" if task.total else ""
        if (text := f"{task.label}…{share}") != shown:
            (handle.update if shown else handle.display)({"text/plain": text}, raw=True)
            shown = text
    if shown:
        handle.update({"text/plain": ""}, raw=True)
