"""Refusing to use JAX in a forked process, where it would wait for ever for threads that are gone.

JAX is never imported here. If the parent had not started it, the child can start its own.
"""

import os
import sys

_started_in: int | None = None


def watch_forks() -> None:
    """From now on, note at each fork whether JAX is running."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_note_start)


def _note_start() -> None:
    global _started_in
    # JAX's public functions cannot ask this without starting it.
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", None)
    if _started_in is None and started is not None and started():
        _started_in = os.getpid()


def refuse_if_forked() -> None:
    """Raise if JAX was started by an ancestor of this process.

    It is no `InputError`, since a study or a meta-analysis would take that for one unusable trial.
    """
    if _started_in not in (None, os.getpid()):
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start "
            'workers with spawn, as in multiprocessing.get_context("spawn").Pool() or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
