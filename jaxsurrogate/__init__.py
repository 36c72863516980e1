"""Evaluate a surrogate marker: its optimal transformation, PTE and relative power, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxsurrogate._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxsurrogate.analysis.comparing.comparison import compare as compare
    from jaxsurrogate.analysis.comparing.screen import screen as screen
    from jaxsurrogate.analysis.evaluate import evaluate as evaluate
    from jaxsurrogate.analysis.fit import Fit as Fit
    from jaxsurrogate.engine.estimator import Estimator as Estimator
    from jaxsurrogate.engine.estimator import estimator as estimator
    from jaxsurrogate.inference.generic import infer as infer
    from jaxsurrogate.inference.intervals import Estimate as Estimate
    from jaxsurrogate.simulation.exact import exact_values as exact_values
    from jaxsurrogate.simulation.settings import Setting as Setting
    from jaxsurrogate.simulation.settings import simulate as simulate
    from jaxsurrogate.simulation.study import study as study
    from jaxsurrogate.support.problems import InputError as InputError
    from jaxsurrogate.transformation.transformation import Transformation as Transformation

# Loaded on first use, so that `jaxsurrogate --help` does not wait for JAX.
_HOMES = {
    "evaluate": "analysis.evaluate",
    "estimator": "engine.estimator",
    "compare": "analysis.comparing.comparison",
    "screen": "analysis.comparing.screen",
    "infer": "inference.generic",
    "simulate": "simulation.settings",
    "exact_values": "simulation.exact",
    "study": "simulation.study",
    "Estimate": "inference.intervals",
    "Estimator": "engine.estimator",
    "Fit": "analysis.fit",
    "InputError": "support.problems",
    "Setting": "simulation.settings",
    "Transformation": "transformation.transformation",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxsurrogate' has no attribute {name!r}")
    return getattr(import_module(f"jaxsurrogate.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
