"""The options that every kind of inference shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from jaxsurrogate.runtime.foreign import Foreign, portable
from jaxsurrogate.support.arrays import Integers
from jaxsurrogate.support.keywords import MAX_SEED, choice, number, set_frozen_fields, whole_number
from jaxsurrogate.support.problems import InputError

# The command's help reads these classes, so JAX is imported only where it is used.
if TYPE_CHECKING:
    from jaxsurrogate.inference.weights import Scheme
    from jaxsurrogate.runtime.batching import Batching

MAX_RESAMPLES = 5_000_000
MAX_CHUNK = 65_536
# The kinds of `se` that an interval goes with, if not with all. Perturbation's Exp(1) weights are
# twice as skewed as the bootstrap's counts, and a correction for skewness needs the latter.
INTERVAL_NEEDS = {
    "percentile": ("perturbation", "bootstrap"),
    "basic": ("perturbation", "bootstrap"),
    "bca": ("bootstrap",),
    "studentized": ("bootstrap",),
    "abc": ("delta",),
}
_IMPLIED_SE = {"basic": "bootstrap", "bca": "bootstrap", "studentized": "bootstrap", "abc": "delta"}


@dataclass(frozen=True, eq=False, kw_only=True)
class InferenceOptions:
    """How uncertainty is measured."""

    se: Annotated[
        str | None,
        "How standard errors are found: `delta`, `perturbation`, `bootstrap` or `jackknife`. It is "
        "`delta` unless `weights` are given or `method` is `paper`, which use `perturbation`, or "
        "`interval` is `basic`, `bca` or `studentized`, which use `bootstrap`.",
    ] = None
    resamples: Annotated[int, "The number of draws for perturbation and the bootstrap."] = 500
    weights: Annotated[
        Any,
        "Perturbation weights of your own: a matrix with a row for each draw (for the command, a "
        ".npy or .csv file), or in Python a distribution, a function that draws them with NumPy, "
        "or a JAX sampler such as `jax.random.exponential`, which draws them on the device.",
    ] = None
    interval: Annotated[
        str,
        "`auto`, `normal`, `percentile`, `basic`, `bca`, `studentized` or `abc`. With the robust "
        "method, `auto` gives Fieller's interval for PTE and the ellipse interval for RP; "
        "otherwise it is `normal`. `percentile` and `basic` need perturbation or the bootstrap, "
        "`bca` and `studentized` the bootstrap, and `abc` the delta method.",
    ] = "auto"
    level: Annotated[float, "The confidence level."] = 0.95
    seed: Annotated[int, "The same seed gives the same folds and draws."] = 0
    precision: Annotated[str, "`float64` or `float32`."] = "float64"
    chunk_size: Annotated[
        int | None, "Draws on each device at a time; by default as many as suit the trial's size."
    ] = None
    devices: Annotated[
        Sequence[Any] | None, "The JAX devices that share the draws; by default all."
    ] = None
    progress: Annotated[bool, "Show a progress bar during long work."] = True

    def __getstate__(self) -> dict[str, Any]:
        """Devices stay behind, and so does a user's function that cannot be pickled."""
        return {name: portable(value) for name, value in vars(self).items()} | {"devices": None}

    def __post_init__(self) -> None:
        import jax

        from jaxsurrogate.inference.weights import SCHEMES

        interval = choice("interval", self.interval, ("auto", "normal", *INTERVAL_NEEDS))
        usual = (
            _IMPLIED_SE.get(interval, self._usual_se) if self.weights is None else "perturbation"
        )
        set_frozen_fields(
            self,
            se=choice("se", usual if self.se is None else self.se, ("delta", *SCHEMES)),
            resamples=whole_number("resamples", self.resamples, 2, MAX_RESAMPLES),
            interval=interval,
            level=number("level", self.level, 0, 1),
            seed=whole_number("seed", self.seed, 0, MAX_SEED),
            precision=choice("precision", self.precision, ("float64", "float32")),
            progress=choice("progress", self.progress, (True, False)),
        )
        # JAX's own samplers close over nothing, so their programs may be used again.
        pure = getattr(jax.random, getattr(self.weights, "__name__", ""), None) is self.weights
        if callable(self.weights) and not (
            pure or isinstance(self.weights, Foreign) or hasattr(self.weights, "rvs")
        ):
            set_frozen_fields(self, weights=Foreign(self.weights))
        if self.chunk_size is not None:
            set_frozen_fields(
                self, chunk_size=whole_number("chunk_size", self.chunk_size, 1, MAX_CHUNK)
            )
        if self.devices is not None:
            given = self.devices if isinstance(self.devices, list | tuple) else [None]
            known = given and all(isinstance(device, jax.Device) for device in given)
            if not known or len(set(given)) < len(given):
                raise InputError("devices must list distinct devices, such as jax.devices()[:2].")
        if self.weights is not None and self.se != "perturbation":
            raise InputError(f"weights are for se='perturbation', not for se={self.se!r}.")
        if self.se not in INTERVAL_NEEDS.get(interval, [self.se]):
            needs = " or ".join(f"se={each!r}" for each in INTERVAL_NEEDS[interval])
            asked = f"se={self.se!r}" if self.weights is None else "perturbation weights"
            raise InputError(f"The {interval} interval needs {needs}, not {asked}.")

    @property
    def _usual_se(self) -> str:
        return "delta"

    @property
    def batching(self) -> "Batching":
        """Chunk size, devices and progress."""
        from jaxsurrogate.runtime.batching import Batching

        return Batching(self.chunk_size, self.devices, self.progress)

    def scheme(self, strata: Integers, name: str | None = None) -> "Scheme":
        """The weights of the named scheme; by default, of `se`."""
        from jaxsurrogate.inference.weights import make_scheme

        return make_scheme(
            name or str(self.se), strata, self.resamples, self.seed, self.weights, self.precision
        )
