"""Everything about a trial's bandwidth at once, for the `bandwidth` command."""

from dataclasses import dataclass, replace
from typing import Any, cast

from jaxsurrogate.analysis.bandwidth.selection import BandwidthSelection
from jaxsurrogate.analysis.bandwidth.sensitivity import BandwidthSensitivity
from jaxsurrogate.analysis.evaluate import read_request
from jaxsurrogate.analysis.fit import Fit
from jaxsurrogate.engine.results import compute
from jaxsurrogate.engine.setup import require_smoothed, set_up
from jaxsurrogate.support.displayable import Displayable, jsonable


@dataclass(frozen=True, eq=False, repr=False)
class BandwidthReview(Displayable):
    """The sensitivity of the fit that was asked for, and the fits under `"scott"` and `"cv"`."""

    sensitivity: BandwidthSensitivity
    fits: dict[str, Fit]

    _view = "bandwidth"

    @property
    def selection(self) -> BandwidthSelection:
        """How cross-validation chose."""
        return cast(BandwidthSelection, self.fits["cv"].bandwidth_selection)

    def to_dict(self) -> dict[str, Any]:
        """The sensitivity's keys, then `selection`, and `rules` with the estimates under each."""
        rules = {}
        for rule, fit in self.fits.items():
            full = fit.to_dict()
            rules[rule] = {"bandwidth": full["settings"]["bandwidth"]}
            rules[rule] |= {key: full[key] for key in ("pte", "rp", "warnings")}
        return self.sensitivity.to_dict() | jsonable({"selection": self.selection, "rules": rules})


def review_bandwidth(data: Any, keywords: dict[str, Any], factors: Any) -> BandwidthReview:
    """Read the data once, and fit them as asked and under each rule."""
    trial, options = read_request(data, keywords)
    setup = set_up(trial, options)
    require_smoothed(setup)
    asked = Fit(compute(setup))
    sensitivity = asked.bandwidth_sensitivity(factors=factors)

    def under(rule: str) -> Fit:
        if options.bandwidth == rule:
            return asked
        other = replace(options, bandwidth=rule, bandwidth_per_arm=False, selection_se=False)
        return Fit(compute(set_up(trial, other)))

    return BandwidthReview(sensitivity, {rule: under(rule) for rule in ("scott", "cv")})
