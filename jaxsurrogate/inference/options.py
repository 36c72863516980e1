"""The options that every kind of inference shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax

from jaxsurrogate.inference.weights import SCHEMES, Scheme, make_scheme
from jaxsurrogate.runtime.batching import Batching
from jaxsurrogate.support.arrays import Integers
from jaxsurrogate.support.keywords import MAX_SEED, choice, number, settle, whole_number
from jaxsurrogate.support.problems import InputError

MAX_RESAMPLES = 5_000_000
MAX_CHUNK = 65_536


@dataclass(frozen=True, eq=False)
class InferenceOptions:
    """How uncertainty is measured. docs/options.md explains each field."""

    se: str | None = None
    resamples: int = 500
    weights: Any = None
    interval: str = "auto"
    level: float = 0.95
    seed: int = 0
    precision: str = "float64"
    chunk_size: int | None = None
    devices: Sequence[Any] | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        usual = "delta" if self.weights is None else "perturbation"
        settle(
            self,
            se=choice("se", usual if self.se is None else self.se, ("delta", *SCHEMES)),
            resamples=whole_number("resamples", self.resamples, 2, MAX_RESAMPLES),
            interval=choice("interval", self.interval, ("auto", "normal", "percentile")),
            level=number("level", self.level, 0, 1),
            seed=whole_number("seed", self.seed, 0, MAX_SEED),
            precision=choice("precision", self.precision, ("float64", "float32")),
            progress=choice("progress", self.progress, (True, False)),
        )
        if self.chunk_size is not None:
            settle(self, chunk_size=whole_number("chunk_size", self.chunk_size, 1, MAX_CHUNK))
        if self.devices is not None:
            given = self.devices if isinstance(self.devices, list | tuple) else [None]
            known = given and all(isinstance(device, jax.Device) for device in given)
            if not known or len(set(given)) < len(given):
                raise InputError("devices must list distinct devices, such as jax.devices()[:2].")
        if self.weights is not None and self.se != "perturbation":
            raise InputError(f"weights are for se='perturbation', not for se={self.se!r}.")
        if self.interval == "percentile" and self.se in ("delta", "jackknife"):
            raise InputError(
                "A percentile interval needs se='perturbation' or se='bootstrap', "
                f"not se={self.se!r}."
            )

    @property
    def batching(self) -> Batching:
        """Chunk size, devices and progress."""
        return Batching(self.chunk_size, self.devices, self.progress)

    def scheme(self, strata: Integers, name: str | None = None) -> Scheme:
        """The weights of the named scheme; by default, of `se`."""
        return make_scheme(name or str(self.se), strata, self.resamples, self.seed, self.weights)
