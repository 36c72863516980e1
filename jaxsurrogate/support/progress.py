"""A progress bar on standard error, for terminals and notebooks only."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_PATIENCE = 0.5


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def progress_bar(label: str, total: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Yield `advance(steps)`. The bar appears only once the work has proved slow."""
    done, due = 0, time.monotonic() + _PATIENCE
    show: Callable[[int], None] | None = None
    with ExitStack() as stack:

        def advance(steps: int) -> None:
            nonlocal done, due, show
            done = min(done + steps, total)
            if wanted and time.monotonic() > due and _watched():
                show = show or stack.enter_context(_bar(label, total))
                show(done)
                due = time.monotonic() + 0.1

        yield advance


@contextmanager
def _bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import Progress

    # As a terminal even in a notebook, where rich would otherwise need ipywidgets.
    console = Console(stderr=True, force_terminal=True, force_jupyter=False)
    with Progress(console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)
