"""Settings for a process that runs one command. Importing the library changes none of them."""

import warnings


def start_jax(one_shot: bool = True) -> None:
    """With `one_shot`, favour compiling quickly."""
    _configure(one_shot)


def _configure(one_shot: bool) -> None:
    from jaxsurrogate.runtime.compiling import ONE_SHOT

    ONE_SHOT.set(one_shot)
    # JAX's own cache is on if the user has given it a folder. A fault there only costs time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
