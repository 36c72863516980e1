"""What the `bandwidth` command prints."""

from jaxsurrogate.analysis.bandwidth.review import BandwidthReview
from jaxsurrogate.report.blocks import Block, Warnings, estimates_table
from jaxsurrogate.report.views import selection, sensitivity

_RULES = {"scott": "rule of thumb", "cv": "cross-validated"}


def describe(review: BandwidthReview) -> list[Block]:
    """The sensitivity, the cross-validated choice, and the estimates under both rules."""
    options, fits = review.sensitivity.about.options, review.fits.items()
    n = options.n_bar[0]
    rows = {f"PTE, {_RULES[rule]}": fit.pte for rule, fit in fits}
    rows |= {f"RP({n}), {_RULES[rule]}": fit.rp(n) for rule, fit in fits}
    # The sensitivity has its own, fuller, version of this warning.
    others = [each for each in review.fits["cv"].warnings if each.code != "bandwidth_sensitive"]
    return [
        *sensitivity.describe(review.sensitivity)[:-1],
        *selection.describe(review.selection)[:-1],
        estimates_table(rows, options.level),
        Warnings([*review.sensitivity.warnings, *others]),
    ]
