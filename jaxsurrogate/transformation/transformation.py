"""A fitted g that outlives its trial. It needs neither JAX nor the estimator."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxsurrogate.core.layout.grid import Grid
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.displayable import Displayable
from jaxsurrogate.support.problems import InputError, Notice

if TYPE_CHECKING:
    from jaxsurrogate.transformation.new_trial import MarkerTest


class Piece(NamedTuple):
    """A piece of D_0, where only controls are seen and g = m_0 + c.

    Attributes:
        low: Where it starts.
        high: Where it ends; the same as `low` for a single level.
        junction: s*, the point of the treated support at which g is joined.
        shift: The constant c.
    """

    low: float
    high: float
    junction: float
    shift: float


class Curve(NamedTuple):
    """g itself: a line in each cell, a value at each atom, and one for early failures."""

    grid: Grid
    left: Floats
    right: Floats
    at_atoms: Floats
    early: float | None

    def at(self, marker: Floats) -> Floats:
        """g at a vector of marker values, where NaN is an early failure."""
        early = np.nan if self.early is None else self.early
        # The last knot opens no cell.
        rest = [*[np.nan] * bool(len(self.left)), *self.at_atoms, early]
        left, right = np.append(self.left, rest), np.append(self.right, rest)
        cell, offset = self.grid.locate(marker)
        return left[cell] + offset * (right[cell] - left[cell])


class Origin(NamedTuple):
    """The analysis that g came from."""

    surrogate: str
    outcome: str
    method: str
    treated: int
    control: int
    landmark: float | int | None
    early_failures: str
    version: str


@dataclass(frozen=True, eq=False, repr=False)
class Transformation(Displayable):
    """ĝ, which puts the marker on the outcome's scale. Call it on marker values.

    Get one from `fit.transformation` or `Transformation.load(path)`.

    Attributes:
        lam: The multiplier λ in g = m_1 + λ r.
        pieces: The pieces of D_0, each with `low`, `high`, `junction` (s*) and `shift` (c).
        treated_support: The least and greatest marker value taken as the treated arm's support.
        control_support: The same for the controls.
        direction: 1 if treatment raised the outcome in the trial that g came from; else −1.
        warnings: Those of the fit that g came from.
    """

    _view = "transformation"

    lam: float
    pieces: tuple[Piece, ...]
    treated_support: tuple[float, float]
    control_support: tuple[float, float]
    direction: int
    warnings: tuple[Notice, ...]
    _curve: Curve
    _origin: Origin

    @property
    def levels(self) -> tuple[float, ...]:
        """The marker values with a g of their own: a discrete marker's levels, or heavy ties."""
        return tuple(self._curve.grid.atoms.tolist())

    @property
    def early_value(self) -> float | None:
        """g for a patient who fails by the landmark; None if g has no such category."""
        return self._curve.early

    def __call__(self, s: Any, *, early: Any = None) -> Any:
        """g at a number, list, array or Series of marker values. Beyond the data, g is flat.

        Args:
            s: The marker, in its own units. NaN gives NaN, unless g has an early-failure category
                and `early` is left out: then NaN stands for an early failure.
            early: True for each patient who failed by the landmark. With it, any other NaN is a
                missing marker and gives NaN.
        """
        marker = as_marker(s)
        values = self._curve.at(marker.ravel()).reshape(marker.shape)
        if early is not None:
            values = self._with_early(np.where(np.isnan(marker), np.nan, values), early)
        if hasattr(s, "iloc") and marker.ndim == 1:
            return type(s)(values, index=s.index, name=s.name)
        return values if marker.ndim else float(values)

    def _with_early(self, values: Floats, early: Any) -> Floats:
        failed = np.asarray(early)
        if failed.shape != values.shape or failed.dtype != bool:
            raise InputError("early must hold one True or False for each marker value.")
        if self.early_value is not None:
            return np.where(failed, self.early_value, values)
        if failed.any():
            raise InputError(
                "This g has no value for patients who fail by the landmark, because it was learned "
                "without any. Leave them out, with early_failures='exclude' in a test."
            )
        return values

    def _outside(self, marker: Floats) -> Flags:
        """Which values lie where g was not learned."""
        knots, atoms = self._curve.grid
        learned = np.isin(marker, atoms) | np.isnan(marker)
        for low, high in (self.treated_support, self.control_support) if len(knots) else ():
            learned |= (marker >= max(low, knots[0])) & (marker <= min(high, knots[-1]))
        return ~learned

    def test(self, data: Any, *, surrogate: str, arm: str, **options: Any) -> "MarkerTest":
        """Test the treatment effect on g(marker) in a new trial, which needs no outcome.

        Args:
            data: A file's path, a pandas or polars frame, or a dict of arrays.
            surrogate: The marker's column, in the units that g was learned in.
            arm: The column of randomised arms.
            **options: `treated` and `control` (the arms' labels), `level=0.95`, `alpha=0.05`,
                `time` and `event` (to find early failures), and the options for reading a file.
        """
        from jaxsurrogate.transformation.new_trial import analyse_new_trial

        return analyse_new_trial(self, data, {"surrogate": surrogate, "arm": arm, **options})

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes."""
        from jaxsurrogate.transformation.file import encode

        return encode(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write g as versioned JSON. docs/design.md says what the file holds."""
        from jaxsurrogate.transformation.file import write

        write(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Transformation":
        """Read a saved g, which gives identical values. A damaged or newer file is refused."""
        from jaxsurrogate.transformation.file import read

        return read(path)


def as_marker(s: Any) -> Floats:
    """Marker values as floats, with NaN where one is missing."""
    try:
        values = (
            s.to_numpy(na_value=np.nan) if hasattr(s, "iloc") and s.isna().any(axis=None) else s
        )
        if np.asarray(values).dtype.kind in "cmM":
            raise TypeError
        return np.asarray(values, float)
    except (TypeError, ValueError, OverflowError):
        raise InputError("Give the marker's values as numbers, with NaN if missing.") from None
