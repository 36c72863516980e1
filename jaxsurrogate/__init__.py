"""Evaluate a surrogate marker: its optimal transformation, PTE and relative power, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxsurrogate._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxsurrogate.analysis.compare import compare as compare
    from jaxsurrogate.analysis.estimator import Estimator as Estimator
    from jaxsurrogate.analysis.estimator import estimator as estimator
    from jaxsurrogate.analysis.evaluate import evaluate as evaluate
    from jaxsurrogate.analysis.fit import Fit as Fit
    from jaxsurrogate.analysis.screen import screen as screen
    from jaxsurrogate.analysis.transformation import Transformation as Transformation
    from jaxsurrogate.inference.generic import infer as infer
    from jaxsurrogate.inference.intervals import Estimate as Estimate
    from jaxsurrogate.problems import InputError as InputError
    from jaxsurrogate.simulation.exact import exact_values as exact_values
    from jaxsurrogate.simulation.settings import Setting as Setting
    from jaxsurrogate.simulation.settings import simulate as simulate
    from jaxsurrogate.simulation.study import study as study

# Loaded on first use, so that `jaxsurrogate --help` does not wait for JAX.
_HOMES = {
    "evaluate": "analysis.evaluate",
    "estimator": "analysis.estimator",
    "compare": "analysis.compare",
    "screen": "analysis.screen",
    "infer": "inference.generic",
    "simulate": "simulation.settings",
    "exact_values": "simulation.exact",
    "study": "simulation.study",
    "Estimate": "inference.intervals",
    "Estimator": "analysis.estimator",
    "Fit": "analysis.fit",
    "InputError": "problems",
    "Setting": "simulation.settings",
    "Transformation": "analysis.transformation",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxsurrogate' has no attribute {name!r}")
    return getattr(import_module(f"jaxsurrogate.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
