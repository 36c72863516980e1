"""Does transforming the marker gain power?"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from jax.tree_util import Partial
from jaxtyping import Array

from jaxsurrogate.analysis.comparing.differences import differences
from jaxsurrogate.analysis.design import sizing
from jaxsurrogate.analysis.design.early_outcome import of_early_outcome
from jaxsurrogate.analysis.design.sizing import Size
from jaxsurrogate.analysis.frames import estimates_frame
from jaxsurrogate.diagnostics.association import Residuals
from jaxsurrogate.engine import record
from jaxsurrogate.engine.metadata import Metadata
from jaxsurrogate.engine.results import Results, compute
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.estimands.effects import AllEstimands
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.estimands.theta import Fixed, estimands_of
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.support.arrays import pad_patients
from jaxsurrogate.support.displayable import Displayable, jsonable
from jaxsurrogate.support.problems import Notice


@dataclass(frozen=True, eq=False, repr=False)
class Candidates(Displayable):
    """What `Fit.candidates` returns: the things that a next trial could test.

    They are `optimal` (the fitted g_opt), `treated_mean` (m_1 alone) and `identity` (the raw
    marker, or the score of several, held fixed). With a landmark the last is `early_outcome`, which
    is survival to the landmark without the marker.

    Attributes:
        estimates: For each, an `Estimate` of `effect_size` and of each RP, such as `rp_50`.
        sizes: For each, the total size with `power`, as `sample_size` gives it.
        contrasts: For each pair, the first's estimates less the second's, with paired intervals.
            Those against `early_outcome` include `pte_predictive`, if the first is fitted.
        power: The power that `sizes` are for.
        marker_sign: 1 if the raw marker is taken to move with the outcome, and −1 if against it.
            An early failure counts as the marker's worst value.
        warnings: Those of the fit.
        about: What was analysed, and how.
    """

    _view = "candidates"

    estimates: dict[str, dict[str, Estimate]]
    sizes: dict[str, Size]
    contrasts: dict[tuple[str, str], dict[str, Estimate]]
    power: float
    marker_sign: int
    warnings: list[Notice]
    about: Metadata

    @property
    def gain(self) -> dict[str, Estimate] | None:
        """What the marker adds to survival to the landmark: `optimal` less `early_outcome`.

        It has `pte_predictive`, `effect_size` and each RP, and is None without a landmark.
        """
        return self.contrasts.get(("optimal", "early_outcome"))

    def to_frame(self) -> pd.DataFrame:
        """A row for each candidate.

        The columns are `effect_size`, each RP and `n_for_power`, then the same with `_lower` and
        `_upper` for the ends of their intervals. A size is infinite where none is enough.
        """
        rows = {}
        for name, estimates in self.estimates.items():
            n, ends = self.sizes[name]
            found = {key: (each.value, *each.ci) for key, each in estimates.items()}
            found["n_for_power"] = tuple(float(each or np.inf) for each in (n, *ends))  # type: ignore[assignment]
            rows[name] = {
                key + suffix: numbers[k]
                for k, suffix in enumerate(("", "_lower", "_upper"))
                for key, numbers in found.items()
            }
        return pd.DataFrame.from_dict(rows, orient="index")

    @property
    def differences(self) -> pd.DataFrame:
        """`contrasts` as a table, indexed by `first`, `second` and `estimand`."""
        rows: dict[Any, Estimate] = {
            (*pair, key): each
            for pair, found in self.contrasts.items()
            for key, each in found.items()
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["first", "second", "estimand"])
        return estimates_frame(rows).set_axis(index)

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON."""
        each = {k: v | {"n_for_power": self.sizes[k]._asdict()} for k, v in self.estimates.items()}
        pairs = [{"first": a, "second": b} | found for (a, b), found in self.contrasts.items()]
        return jsonable(
            {"format": record.FORMAT, "candidates": each, "differences": pairs}
            | {"power": self.power, "marker_sign": self.marker_sign, "warnings": self.warnings}
        )


def candidates(results: Results, power: float, warnings: list[Notice]) -> Candidates:
    """Evaluate them all on the same patients, folds and draws."""
    each = {"optimal": _fitted(results, True), "treated_mean": _fitted(results, False)}
    each["identity"] = raw_marker(results)
    powers, trial = results.setup.options.rp_sizes, results.setup.trial
    pairs = dict.fromkeys(combinations(each, 2), ("effect_size", *powers))
    if trial.time is not None and trial.columns.landmark is not None:
        for name in each:
            shares = ["pte_predictive"] * (name != "identity")
            pairs[name, "early_outcome"] = ("effect_size", *powers, *shares)
        each["early_outcome"] = early_outcome(results)
    estimates = {
        name: {"effect_size": own.estimate("effect_size_g")}
        | {key: own.rp(n, n) for key, n in powers.items()}
        for name, own in each.items()
    }
    sizes = {name: sizing.fitted_g_for_power(own, power) for name, own in each.items()}
    contrasts = {(a, b): differences(each[a], each[b], names) for (a, b), names in pairs.items()}
    sign = _marker_sign(results.setup)
    return Candidates(estimates, sizes, contrasts, power, sign, warnings, Metadata.of(results))


def _fitted(results: Results, optimal: bool) -> Results:
    setup = results.setup
    if setup.own_g is None and setup.g_is_optimal == optimal:
        return results
    return compute(setup.with_fitted_g(optimal))


def _marker_sign(setup: Setup) -> int:
    """The way the outcome follows the marker within arms or, if unclear, the way both moved."""
    trial, rows = setup.trial, setup.trial.has_marker_and_outcome
    marker, treated = trial.marker[rows], trial.treated[rows]
    outcome = Residuals.of(trial.outcome[rows] / setup.scaling.scale, treated)
    if outcome.p_value(marker[:, None]) < 0.01:
        return 1 if outcome.value @ marker > 0 else -1
    moved = marker[treated].mean() - marker[~treated].mean()
    return 1 if moved * setup.direction >= 0 else -1


def _of_given(plan: Plan, weights: Array) -> AllEstimands:
    assert isinstance(plan.learner, Fixed)
    return estimands_of(plan, plan.learner.without_fitting(plan, plan.weighting.reweight(weights)))


def raw_marker(results: Results) -> Results:
    """The results if g were the marker itself, with the sign that moves with the outcome."""
    setup = results.setup
    values = setup.held_out_marker()
    if setup.trial.event_free is not None:
        values = values.clip(max=setup.trial.columns.landmark or 0)
    values = _marker_sign(setup) * values
    # Being event-free is the outcome 1, so the worst value is the least.
    values = np.where(setup.trial.has_marker, values, np.nanmin(values))
    setup = setup.with_given_g(values)
    return _results_of(Partial(_of_given, setup.plan), setup, results)


def early_outcome(results: Results) -> Results:
    """The results if all that were known at the landmark is who has failed."""
    failed = results.setup.trial.early.astype(results.setup.options.precision)
    setup = replace(results.setup, own_g=1.0 - failed)
    statistic = Partial(of_early_outcome, setup.plan, pad_patients(failed))
    return _results_of(statistic, setup, results)


def _results_of(statistic: Partial, setup: Setup, results: Results) -> Results:
    linear = setup.linearise(statistic)
    distribution = setup.sampling.distribution(statistic, linear)
    setup = replace(setup, refit=setup.refit and "exact")
    return replace(results, setup=setup, linear=linear, distribution=distribution)
