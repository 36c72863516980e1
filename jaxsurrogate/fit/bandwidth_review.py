"""Everything about a trial's bandwidth at once, for the `bandwidth` command."""

from dataclasses import dataclass, replace
from typing import Any, cast

from jaxsurrogate.bandwidth.selection import BandwidthSelection
from jaxsurrogate.bandwidth.sensitivity import BandwidthSensitivity
from jaxsurrogate.engine.results import compute
from jaxsurrogate.engine.setup import require_smoothed, set_up
from jaxsurrogate.fit.evaluate import Fit, read_request
from jaxsurrogate.render.blocks import Block, Warnings, estimates_table
from jaxsurrogate.render.displayable import Displayable, blocks_of, jsonable


@dataclass(frozen=True, eq=False, repr=False)
class BandwidthReview(Displayable):
    """The sensitivity of the fit that was asked for, and the fits under `"scott"` and `"cv"`."""

    sensitivity: BandwidthSensitivity
    fits: dict[str, Fit]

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

    def _blocks(self) -> list[Block]:
        """The sensitivity, the cross-validated choice, and the estimates under both rules."""
        options, fits = self.sensitivity.about.options, self.fits.items()
        n = options.shown_sizes(self.fits["scott"].effect_size_y.value)[0]
        rows = {f"PTE, {_RULES[rule]}": fit.pte for rule, fit in fits}
        rows |= {f"RP({n:,}), {_RULES[rule]}": fit.rp(n) for rule, fit in fits}
        # The sensitivity has its own, fuller, version of this warning.
        others = [each for each in self.fits["cv"].warnings if each.code != "bandwidth_sensitive"]
        return [
            *blocks_of(self.sensitivity)[:-1],
            *blocks_of(self.selection)[:-1],
            estimates_table(rows, options.level),
            Warnings([*self.sensitivity.warnings, *others]),
        ]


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


_RULES = {"scott": "rule of thumb", "cv": "cross-validated"}
