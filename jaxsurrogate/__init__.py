"""Evaluate a surrogate marker: its optimal transformation, PTE and relative power, in JAX."""

import lazy_loader

from jaxsurrogate import _released
from jaxsurrogate.support.forking import watch_forks as _watch_forks

# The exports are listed in __init__.pyi. Each is loaded on first use, so that the command's help
# does not wait for JAX.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("functional", "__version__")]
_released.install()
_watch_forks()
