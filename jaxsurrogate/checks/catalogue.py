"""The one list of checks on a trial. Each says what it needs, and runs wherever that is known."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from jaxsurrogate.checks import conduct, estimates, influence, marker, prediction
from jaxsurrogate.checks.association import Rejects, rejects_alone
from jaxsurrogate.checks.conditions import Conditions
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.results import Results
from jaxsurrogate.inference.units import SamplingUnits
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import Notice


@dataclass(frozen=True, kw_only=True)
class Known:
    """What is known of a trial. A fit knows all of it; other callers leave some out.

    Attributes:
        trial: The patients.
        has_outcome: Whether their outcome was read, which in a new trial it is not.
        discrete: Whether the marker is analysed by its levels.
        weights: What each patient counts for in the outcome's means.
        units: The patients or clusters, with the degrees of freedom of the effect.
        results: The estimates of a fit to this trial alone.
        conditions: That fit's check of (C1) and (C2).
        rejects: Decides the checks' tests. One of several trials needs more evidence.
    """

    trial: TrialData
    has_outcome: bool = True
    discrete: bool | None = None
    weights: Floats | None = None
    units: SamplingUnits | None = None
    results: Results | None = None
    conditions: Conditions | None = None
    rejects: Rejects = rejects_alone


class Check(NamedTuple):
    """A source of warnings.

    Attributes:
        run: Gives them.
        needs: The fields of `Known` that it takes, in order.
        of_outcome: Whether it reads the outcome, or concerns its analysis.
    """

    run: Callable[..., Iterable[Notice]]
    needs: tuple[str, ...]
    of_outcome: bool = True


def _violations(conditions: Conditions) -> Iterable[Notice]:
    return conditions.warnings


def _bandwidth_search(results: Results) -> Iterable[Notice]:
    selection = results.setup.selection
    return selection.notices if selection else ()


def _reading(trial: TrialData) -> Iterable[Notice]:
    return trial.notices


# Warnings of one severity are shown in this order.
CHECKS = (
    Check(marker.marker_after_landmark, ("trial",), of_outcome=False),
    Check(marker.marker_missing_by_outcome, ("trial", "rejects")),
    Check(influence.influential_patient, ("results",)),
    Check(estimates.weak_effect, ("results",)),
    Check(estimates.weak_effect_in_fold, ("results",)),
    Check(prediction.prediction_warnings, ("results",)),
    Check(estimates.share_explained, ("results",)),
    Check(_violations, ("conditions",)),
    Check(conduct.informative_missing, ("trial", "rejects")),
    Check(conduct.informative_censoring, ("trial", "rejects")),
    Check(conduct.unobserved_range, ("trial", "discrete")),
    Check(conduct.covariate_imbalance, ("trial", "rejects"), of_outcome=False),
    Check(conduct.few_clusters, ("units",)),
    Check(conduct.extreme_weights, ("trial", "weights")),
    Check(conduct.small_sample, ("trial",)),
    Check(estimates.lack_of_fit, ("results",)),
    Check(estimates.bandwidth_sensitive, ("results",)),
    Check(_bandwidth_search, ("results",)),
    Check(estimates.resampling, ("results",)),
    Check(_reading, ("trial",), of_outcome=False),
)


def run_checks(known: Known) -> list[Notice]:
    """The warnings of every check that has what it needs."""
    found: list[Notice] = []
    for check in CHECKS:
        arguments = [getattr(known, name) for name in check.needs]
        ready = all(each is not None for each in arguments)
        if ready and (known.has_outcome or not check.of_outcome):
            found += check.run(*arguments)
    return found


def check_fit(results: Results, conditions: Conditions) -> list[Notice]:
    """The warnings of all the checks."""
    setup = results.setup
    return run_checks(
        Known(
            trial=setup.trial,
            discrete=setup.discrete,
            weights=setup.outcome_weights,
            units=setup.units,
            results=results,
            conditions=conditions,
        )
    )
