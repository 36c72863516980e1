"""Say that the outcome follows the marker in finer detail than the rule of thumb allows for."""

from collections.abc import Iterator

from jaxsurrogate.engine.results import Results
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import option


def lack_of_fit(results: Results) -> Iterator[Notice]:
    """A warning if g flattens such detail, or if the bandwidth was narrowed so that it does not."""
    setup = results.setup
    if results.oversmoothed:
        remedy = "bandwidth='cv' (--bandwidth cv)"
        if setup.selection or results.narrowed:
            remedy = f"a smaller bandwidth on a finer grid, with more {option('knots')}"
        message = (
            "The outcome follows the marker in finer detail than g does at this bandwidth. The "
            "estimates describe this smoothed g, and their intervals may miss the values of the "
            f"optimal one, RP's above all. Try {remedy}."
        )
        yield Notice("lack_of_fit", message)
    elif results.narrowed:
        message = (
            "The outcome follows the marker in jumps or fine waves, which the rule-of-thumb "
            f"bandwidth of {setup.rule_of_thumb:.3g} would oversmooth. So this fit uses "
            f"{setup.bandwidth[1]:.3g}. Look at the plot of g, and compare with bandwidth='cv' "
            "(--bandwidth cv)."
        )
        yield Notice("lack_of_fit", message, "note")
