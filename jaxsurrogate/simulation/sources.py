"""Where a study's trials and true values come from: a `Setting`, or a user's generator."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.results import compute
from jaxsurrogate.engine.setup import set_up
from jaxsurrogate.fit.evaluation import Evaluation
from jaxsurrogate.render.displayable import jsonable
from jaxsurrogate.simulation import checkpoint
from jaxsurrogate.simulation.exact import ExactValues, exact_values
from jaxsurrogate.simulation.model import Setting
from jaxsurrogate.simulation.replicate import ESTIMANDS, Replication, draw_replication
from jaxsurrogate.simulation.settings import find_setting
from jaxsurrogate.support.keywords import MAX_ROWS, build, whole_number
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import listing, option, quote

Generator = Callable[..., Any]
"""`generator(n, seed)` gives a trial, in any form that `evaluate` reads."""

# What a setting leaves to the analysis. Its other columns' keywords would change its exact values.
HANDLING = ("missing", "censoring")
# The large draw is this many trials' worth, so its error is that of the mean of as many.
_TRIALS_WORTH = 500
_FEWEST_LARGE, _MOST_LARGE = 200_000, 1_000_000
_LEAST_GROWTH = 10
_FIRST_TRIALS = 20
# All that the estimands, as opposed to their estimates, depend on.
_DEFINING = ("transformation", "score", "allocation", "alpha", "two_sided", "n_bar", "seed")


class Truth(NamedTuple):
    """True values by estimand, the standard errors of any that were estimated, and warnings."""

    values: dict[str, float]
    errors: dict[str, float]
    notices: tuple[Notice, ...] = ()

    @classmethod
    def of_exact(cls, exact: ExactValues, options: Options) -> "Truth":
        """Those of a setting."""
        powers = {
            name: exact.rp(n, alpha=options.alpha, two_sided=options.two_sided)
            for name, n in options.rp_sizes.items()
        }
        shares = {"delta": exact.delta, "pte": exact.pte, "pte_predictive": exact.pte_predictive}
        return cls(shares | powers, {}, exact.warnings)


def _read(data: Any, columns: Columns, reading: Reading) -> TrialData | InputError:
    try:
        return load_trial(data, columns, reading=reading)
    except InputError as error:
        return error


@dataclass(frozen=True)
class SettingSource:
    """The trials of a `Setting`."""

    setting: Setting
    n: int
    seed: int
    columns: Columns

    @property
    def name(self) -> str:
        """What tables call it."""
        return self.setting.name

    @property
    def request(self) -> dict[str, Any]:
        """What the trials and their reading depend on, as JSON."""
        handling = {name: getattr(self.columns, name) for name in HANDLING}
        return {"n": self.n, "setting": checkpoint.setting_mark(self.setting)} | handling

    @property
    def several_markers(self) -> bool:
        """Whether the trials are analysed by a score."""
        return self.setting.markers is not None

    def fingerprints(self, options: Options) -> dict[str, str]:
        """What a checkpoint knows the setting and the options' functions by."""
        return checkpoint.fingerprints(self.setting, self.n, options)

    def replication(self, number: int) -> Replication:
        """That replication's trial."""
        data, seed = draw_replication(self.setting, self.n, self.seed, number)
        return Replication(_read(data, self.columns, Reading()), seed)

    def seeds(self, number: int) -> tuple[None, None]:
        """A setting's trials have no seeds of their own."""
        return None, None

    def mark(self, number: int) -> None:
        """Nor do they need fingerprints, since the setting has one."""

    def truth(self, options: Options) -> Truth:
        """The exact values."""
        exact = exact_values(
            self.setting, allocation=options.allocation, transformation=options.transformation
        )
        return Truth.of_exact(exact, options)


class GeneratorSource:
    """The trials of a user's function. Its first few are drawn at once, to catch a mistake."""

    def __init__(
        self, generator: Generator, n: int, seed: int, keywords: Mapping[str, Any]
    ) -> None:
        if absent := [name for name in ("surrogate", "arm") if keywords.get(name) is None]:
            raise InputError(
                f"Name the generator's columns as for evaluate. Give {option(absent[0])}."
            )
        function = getattr(generator, "func", generator)
        self.name = getattr(function, "__name__", type(function).__name__).strip("<>")
        self.n, self.seed = n, seed
        self._draw = _with_n_and_seed(generator)
        self._columns, self._reading = build(keywords, Columns, Reading)
        first = [self.replication(number) for number in range(_FIRST_TRIALS)]
        self._trials = [each.trial for each in first if isinstance(each.trial, TrialData)]
        if not self._trials:
            raise InputError(
                f"None of the first {_FIRST_TRIALS} trials of {quote(self.name)} can be read. The "
                f"first: {first[0].trial}"
            )
        if len({each.mark for each in first}) == 1:
            raise InputError(
                f"{quote(self.name)} gives the same trial for every seed. Draw it with "
                "numpy.random.default_rng(seed)."
            )
        self.several_markers = self._trials[0].markers is not None
        self._repeatable = self.mark(0) == first[0].mark

    @property
    def request(self) -> dict[str, Any]:
        """What the trials and their reading depend on, as JSON, besides the generator itself."""
        read = asdict(self._trials[0].columns) | asdict(self._reading)
        return {"n": self.n, "setting": "a generator"} | jsonable(read)

    def fingerprints(self, options: Options) -> dict[str, str]:
        """What a checkpoint knows the options' functions by. Each trial has its own `mark`."""
        if not self._repeatable:
            raise InputError(
                f"{quote(self.name)} gives different trials for the same seed, so its study could "
                "not resume. Draw them with numpy.random.default_rng(seed), or leave out "
                f"{option('checkpoint')}."
            )
        return checkpoint.fingerprints_on(self._trials, options)

    def seeds(self, number: int) -> tuple[int, int]:
        """The generator's and the analysis's. The first suits any library, being below 2³¹."""
        trial, analysis = np.random.default_rng([self.seed, number]).integers([2**31, 2**62])
        return int(trial), int(analysis)

    def replication(self, number: int) -> Replication:
        """That replication's trial. It is read at once, since the next may overwrite it."""
        trial_seed, seed = self.seeds(number)
        data = self._draw(self.n, trial_seed)
        trial = _read(data, self._columns, self._reading)
        return Replication(trial, seed, checkpoint.trial_mark(data))

    def mark(self, number: int) -> str:
        """The fingerprint of that replication's trial."""
        return checkpoint.trial_mark(self._draw(self.n, self.seeds(number)[0]))

    def truth(self, options: Options) -> Truth:
        """The default estimator's values in one very large draw."""
        small = self._trials[0]
        patients = np.clip(_TRIALS_WORTH * len(small), _FEWEST_LARGE, _MOST_LARGE)
        n = self.n * max(math.ceil(patients / len(small)), _LEAST_GROWTH)
        defining = Options(**{name: getattr(options, name) for name in _DEFINING}, repeats=1)
        remedy = f"Give the true values as {option('truth')}."
        data = self._draw(n, self.seeds(2**32)[0])
        try:
            large = load_trial(data, self._columns, reading=self._reading)
            if len(large) < len(small) * _LEAST_GROWTH / 2:
                raise InputError(f"It has only {len(large):,} patients.")
            results = compute(set_up(large, defining))
        except InputError as error:
            raise InputError(
                f"The true values were to come from one draw of {quote(self.name)} with "
                f"n = {n:,}. {error} {remedy}"
            ) from None
        found = results.estimates(*ESTIMANDS)
        message = (
            f"The true values of {quote(self.name)} are estimates from one draw of "
            f"{len(large):,} patients, whose standard errors are in brackets. It was analysed "
            "with the same columns, so a bias that does not fade with n, as from a wrong model "
            f"of missing values, cannot show. {remedy}"
        )
        notices = [Notice("estimated_truth", message)]
        if _cluster_size(large) > 2 * _cluster_size(small):
            found = {name: each for name, each in found.items() if name not in options.rp_sizes}
            message = (
                f"The clusters of {quote(self.name)} grow with n, so the large draw says nothing "
                f"of RP in clusters of the study's size. {remedy}"
            )
            notices.append(Notice("estimated_truth", message, "caution"))
        notices += [
            replace(each, message=f"In the large draw: {each.message}")
            for each in Evaluation(results).warnings
            if each.severity != "note"
        ]
        values = {name: each.value for name, each in found.items()}
        return Truth(values, {name: each.se for name, each in found.items()}, tuple(notices))


Source = SettingSource | GeneratorSource


def find_source(
    given: str | int | Setting | Generator, n: int, seed: int, keywords: Mapping[str, Any]
) -> Source:
    """The source of a study's trials. `keywords` are those of `Columns` and `Reading`."""
    if callable(given):
        return GeneratorSource(given, whole_number("n", n, 1, MAX_ROWS), seed, keywords)
    setting = find_setting(given)
    if fixed := [name for name in keywords if name not in HANDLING]:
        raise InputError(
            f"The setting {quote(setting.name)} names its own columns, so leave out "
            f"{listing(fixed)}. To read its trials another way, study a generator that calls "
            "js.simulate."
        )
    columns = Columns(**setting.columns, **keywords)
    return SettingSource(setting, whole_number("n", n, 20, MAX_ROWS), seed, columns)


def _with_n_and_seed(generator: Generator) -> Callable[[int, int], Any]:
    """The generator, given its two arguments by name where it has those names."""
    signature = inspect.signature(generator)
    named = {x.name for x in signature.parameters.values() if x.kind != x.POSITIONAL_ONLY}

    def arguments(n: int, seed: int) -> inspect.BoundArguments:
        if "seed" not in named:
            return signature.bind(n, seed)
        return signature.bind(n=n, seed=seed) if "n" in named else signature.bind(n, seed=seed)

    def draw(n: int, seed: int) -> Any:
        bound = arguments(n, seed)
        return generator(*bound.args, **bound.kwargs)

    try:
        arguments(0, 0)
    except TypeError:
        raise InputError(f"A generator must take (n, seed), and this takes {signature}.") from None
    return draw


def _cluster_size(trial: TrialData) -> float:
    return len(trial) / len(trial.strata)
