"""Several markers as one number, of which g is then a function."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from jaxsurrogate.support.arrays import AnyArray, Floats
from jaxsurrogate.support.keywords import set_frozen_fields
from jaxsurrogate.support.marker_values import as_columns, double_precision, namespace
from jaxsurrogate.support.problems import InputError


@dataclass(frozen=True, eq=False)
class FittedScore:
    """A function of several markers. Call it on a frame, a dict or an array of shape (n, p).

    Attributes:
        names: The p markers' columns, in the order of an array's last axis.
    """

    names: tuple[str, ...]

    def __post_init__(self) -> None:
        names = () if isinstance(self.names, str) else tuple(map(str, self.names))
        if not names or len(set(names)) < len(names):
            raise InputError("A score needs a list of markers, each with a name of its own.")
        set_frozen_fields(self, names=names)

    def __call__(self, markers: Any) -> Any:
        """Each patient's score, which is NaN where any marker is."""
        xp = namespace(markers)
        markers = as_columns(markers, self.names, xp)
        rows = markers.reshape(-1, len(self.names))
        if not len(rows):
            return markers[..., 0]
        missing = xp.isnan(rows).any(axis=1)
        # A complete row stands in, so that no NaN reaches the function or its derivative.
        rows = xp.where(missing[:, None], rows[xp.argmin(missing)][None], rows)
        return xp.where(missing, np.nan, self._of_rows(rows, xp)).reshape(markers.shape[:-1])

    def _of_rows(self, rows: AnyArray, xp: ModuleType) -> AnyArray:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class LinearScore(FittedScore):
    """intercept + Σ coefficient × clip(marker, low, high), in the markers' own units.

    Attributes:
        coefficients: One for each marker.
        low: The value below which each marker counts as no lower; it may be −∞.
        high: The value above which it counts as no higher; it may be ∞.
        intercept: The constant.
    """

    coefficients: Floats
    low: Floats
    high: Floats
    intercept: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        parts = {k: np.array(getattr(self, k), float) for k in ("coefficients", "low", "high")}
        if any(part.shape != (len(self.names),) for part in parts.values()):
            raise InputError("A score needs one coefficient, low and high for each marker.")
        set_frozen_fields(self, **parts, intercept=float(self.intercept))
        if not np.isfinite([*self.coefficients, self.intercept]).all():
            raise InputError("A score's coefficients and intercept must be finite.")
        if not np.all((self.low <= self.high) & (self.low < np.inf) & (self.high > -np.inf)):
            raise InputError("In a score, each marker's low and high must be the ends of a range.")

    def _of_rows(self, rows: AnyArray, xp: ModuleType) -> AnyArray:
        low, high, slopes = (
            xp.asarray(part[None], rows.dtype) for part in (self.low, self.high, self.coefficients)
        )
        # Not clip, which halves the derivative at a limit, where a binary marker always lies.
        held = xp.where(rows < low, low, xp.where(rows > high, high, rows))
        return self.intercept + (held * slopes).sum(axis=1)


@dataclass(frozen=True, eq=False)
class OwnScore(FittedScore):
    """A researcher's own score. It is code, so a g that has one cannot be saved.

    Attributes:
        function: Maps an array of shape (n, p) to n numbers.
    """

    function: Callable[[Any], Any]

    def _of_rows(self, rows: AnyArray, xp: ModuleType) -> AnyArray:
        if xp is np:
            with double_precision():
                values = np.asarray(self.function(rows))
        else:
            values = xp.asarray(self.function(rows))
        if values.shape not in ((len(rows),), (len(rows), 1)):
            raise InputError(
                f"The score must give one number for each of the {len(rows):,} patients, not an "
                f"array of shape {values.shape}."
            )
        return values.reshape(-1).astype(rows.dtype)
