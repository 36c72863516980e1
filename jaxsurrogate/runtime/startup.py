"""Settings for a process that runs one command. Importing the library changes none of them."""

import os
import sys
import warnings
from pathlib import Path


def cache_folder() -> Path:
    """Where compiled programs are kept."""
    if chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return Path(chosen)
    if base := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(base, "jaxsurrogate")
    return (
        Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxsurrogate"
    )


def start_jax(one_shot: bool = True) -> None:
    """Keep compiled programs between runs; with `one_shot`, favour compiling quickly."""
    _configure(one_shot)


def _configure(one_shot: bool) -> None:
    import jax

    from jaxsurrogate.runtime.compiling import ONE_SHOT
    from jaxsurrogate.runtime.traces import TRACE_FOLDER

    ONE_SHOT.set(one_shot)
    try:
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    TRACE_FOLDER.set(folder)
    # A read-only or damaged cache only costs time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
