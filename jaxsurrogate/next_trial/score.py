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

    @property
    def size(self) -> int:
        """The number of coefficients that were estimated."""
        return len(self.names)

    def derivatives(self, markers: Floats, centres: Floats) -> Floats:
        """Each patient's in those coefficients, with the score fixed at the markers' `centres`."""
        return markers.clip(self.low, self.high) - centres

    def _of_rows(self, rows: AnyArray, xp: ModuleType) -> AnyArray:
        slopes = xp.asarray(self.coefficients[None], rows.dtype)
        return self.intercept + (self._held(rows, xp) * slopes).sum(axis=1)

    def _held(self, rows: AnyArray, xp: ModuleType) -> AnyArray:
        low, high = (xp.asarray(limit[None], rows.dtype) for limit in (self.low, self.high))
        # Not clip, which halves the derivative at a limit, where a binary marker always lies.
        return xp.where(rows < low, low, xp.where(rows > high, high, rows))


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveScore(LinearScore):
    """A linear score, plus a curve in each marker that is linear between its knots.

    A marker's coefficient is the slope of the least-squares line through its part of the score,
    within the arms of the trial that it was learned in. Its part is flat beyond `low` and `high`.

    Attributes:
        knots: For each marker, increasing values of it.
        bends: For each marker, a row for each of a few curves, at its knots.
        bend_coefficients: For each marker, what each of those curves is multiplied by.
    """

    knots: tuple[Floats, ...]
    bends: tuple[Floats, ...]
    bend_coefficients: tuple[Floats, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        names = "knots", "bends", "bend_coefficients"
        parts = {k: tuple(np.array(each, float) for each in getattr(self, k)) for k in names}
        set_frozen_fields(self, **parts)
        if any(len(part) != len(self.names) for part in parts.values()):
            raise InputError("An additive score needs knots and bends for each marker.")
        for slope, knots, bends, factors in zip(self.coefficients, *parts.values(), strict=True):
            if not (knots.ndim == factors.ndim == 1 and bends.shape == factors.shape + knots.shape):
                raise InputError("Each of a score's bends needs a coefficient and a value a knot.")
            with np.errstate(all="ignore"):
                finite = np.isfinite(slope * knots + factors @ bends).all()
            if not (finite and len(knots) and np.all(knots[1:] > knots[:-1])):
                raise InputError("A score's knots must increase, and its parts must be finite.")

    @property
    def size(self) -> int:
        return len(self.names) + sum(map(len, self.bends))

    def derivatives(self, markers: Floats, centres: Floats) -> Floats:
        each = zip(markers.T, self.knots, self.bends, strict=True)
        curves = [np.interp(marker, knots, bend) for marker, knots, rows in each for bend in rows]
        return np.column_stack([super().derivatives(markers, centres), *curves])

    def _of_rows(self, rows: AnyArray, xp: ModuleType) -> AnyArray:
        score, held = super()._of_rows(rows, xp), self._held(rows, xp)
        for k, knots in enumerate(self.knots):
            curve = xp.asarray([knots, self.bend_coefficients[k] @ self.bends[k]], rows.dtype)
            score = score + xp.interp(held[:, k], *curve).astype(rows.dtype)
        return score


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
