"""A design, with the other things that its trial could test."""

from functools import cached_property
from typing import Any

from jaxsurrogate.analysis.design.candidates import Candidates, candidates
from jaxsurrogate.analysis.design.design import Design


class ComparedDesign(Design):
    """What `Fit.sample_size` returns."""

    @cached_property
    def candidates(self) -> Candidates:
        """`Fit.candidates` for the planned trial."""
        return candidates(self._results, self.goal.power, [])

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON."""
        return super().to_dict() | {"candidates": self.candidates.to_dict()}
