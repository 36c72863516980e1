"""The import paths of earlier releases, which go on leading to the same classes and functions."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each released module that is gone, and the one that holds its names now.
MOVED = {
    "analysis.bandwidth.selection": "bandwidth.selection",
    "analysis.bandwidth.sensitivity": "bandwidth.sensitivity",
    "analysis.checks.conditions": "checks.conditions",
    "analysis.checks.variance": "fit.variance",
    "analysis.choice": "bandwidth.selection",
    "analysis.compare": "comparison.comparison",
    "analysis.comparing.comparison": "comparison.comparison",
    "analysis.comparing.run_screen": "screening.screen",
    "analysis.comparing.screen": "screening.screen",
    "analysis.conclusion": "fit.conclusion",
    "analysis.conditions": "checks.conditions",
    "analysis.design": "next_trial.design",
    "analysis.design.candidates": "next_trial.candidates",
    "analysis.design.design": "next_trial.design",
    "analysis.design.tipping": "fit.tipping",
    "analysis.evaluate": "fit.evaluate",
    "analysis.fit": "fit.evaluate",
    "analysis.meta.meta_analysis": "meta.meta_analysis",
    "analysis.meta.patients": "meta.patients",
    "analysis.meta.sizing": "meta.sizing",
    "analysis.new_trial": "next_trial.new_trial",
    "analysis.score.summary": "composite.summary",
    "analysis.screen": "screening.screen",
    "analysis.sensitivity": "bandwidth.sensitivity",
    "analysis.variance": "fit.variance",
    "core.effects": "estimands.effects",
    "diagnostics.conditions": "checks.conditions",
    "engine.own_score": "engine.scoring",
    "problems": "support.problems",
    "transformation.fitted": "next_trial.fitted",
    "transformation.new_trial": "next_trial.new_trial",
    "transformation.prediction": "next_trial.prediction",
    "transformation.predictor": "next_trial.predictor",
    "transformation.score": "next_trial.score",
    "transformation.transformation": "next_trial.transformation",
}
_PACKAGE = "jaxsurrogate"


def _from_new_home(home: str, name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module(f"{_PACKAGE}.{home}"), name)


class _ReleasedPaths(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        is_package = any(each.startswith(f"{module}.") for each in MOVED)
        if package != _PACKAGE or not (is_package or module in MOVED):
            return None
        return ModuleSpec(name, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        if home := MOVED.get(module.__name__.partition(".")[2]):
            vars(module)["__getattr__"] = partial(_from_new_home, home)


def install() -> None:
    """Let `import` find these paths, after it has looked everywhere else."""
    sys.meta_path.append(_ReleasedPaths())
