"""The former name of a call whose program is kept on disk, as every `compiled` call's now is."""

from collections.abc import Callable
from typing import Any

from jaxsurrogate.runtime.compiling import compiled


def call_kept(function: Callable[..., Any], *args: Any) -> Any:
    """`compiled(function)(*args)`."""
    return compiled(function)(*args)
