"""Does transforming the marker gain power?"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import Partial
from jaxtyping import Array

from jaxsurrogate.checks.association import Residuals
from jaxsurrogate.comparison.differences import differences
from jaxsurrogate.engine.metadata import Metadata, analysis_facts
from jaxsurrogate.engine.results import Results, compute
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.estimands.effects import AllEstimands, Effects
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.estimands.theta import Fixed, estimands_of
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.learners.binning import TRACE
from jaxsurrogate.next_trial.sizing import Goal, Size, Sizes
from jaxsurrogate.render.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    estimand_label,
    figure,
    interval,
    split_warnings,
)
from jaxsurrogate.render.displayable import RESULT_FORMAT, Displayable, estimates_frame, jsonable
from jaxsurrogate.support.arrays import pad_patients
from jaxsurrogate.support.numerics import safe_divide
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.weighting.effect import Effect, EffectEstimator, row_moments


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

    estimates: dict[str, dict[str, Estimate]]
    sizes: dict[str, Size]
    contrasts: dict[tuple[str, str], dict[str, Estimate]]
    power: float
    marker_sign: int
    warnings: list[Notice]
    about: Metadata
    _weighted: bool
    _shown_size: int
    _shown_rp: dict[str | tuple[str, str], Estimate]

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
            {"format": RESULT_FORMAT, "candidates": each, "differences": pairs}
            | {"power": self.power, "marker_sign": self.marker_sign, "warnings": self.warnings}
        )

    def _blocks(self) -> list[Block]:
        """What was analysed, the comparison, and the warnings."""
        before, after = split_warnings(self.warnings)
        heading = Heading(f"Does transforming {self.about.marker} gain power?")
        body = comparison(self, bool(before))
        return [heading, *before, Facts(analysis_facts(self.about)), *body, *after]


def candidates(results: Results, goal: Goal, warnings: list[Notice], shown: int) -> Candidates:
    """Evaluate them all on the same patients, folds and draws. The text gives RP at `shown`."""
    each = {"optimal": _fitted(results, True), "treated_mean": _fitted(results, False)}
    each["identity"] = raw_marker(results)
    powers, trial = results.rp_sizes, results.about.trial
    pairs = dict.fromkeys(combinations(each, 2), ("effect_size", *powers))
    if trial.time is not None and trial.columns.landmark is not None:
        for name in each:
            shares = ["pte_predictive"] if name != "identity" else []
            pairs[name, "early_outcome"] = ("effect_size", *powers, *shares)
        each["early_outcome"] = early_outcome(results)
    estimates = {
        name: {"effect_size": own.estimate("effect_size_g")} | own.estimates("rp")
        for name, own in each.items()
    }
    sizes = {name: Sizes(own, goal).for_power("g") for name, own in each.items()}
    contrasts, rp_name = {}, f"rp_{shown}"
    rp: dict[str | tuple[str, str], Estimate] = {k: own.rp(shown, shown) for k, own in each.items()}
    for (a, b), names in pairs.items():
        found = differences(each[a], each[b], [*names, rp_name])
        contrasts[a, b], rp[a, b] = {key: found[key] for key in names}, found[rp_name]
    sign, about = _marker_sign(results.about), results.about
    printed = bool(goal.weighted), shown, rp
    return Candidates(estimates, sizes, contrasts, goal.power, sign, warnings, about, *printed)


def _fitted(results: Results, optimal: bool) -> Results:
    setup = results.setup
    if setup.own_g is None and setup.g_is_optimal == optimal:
        return results
    return compute(setup.with_fitted_g(optimal))


def _marker_sign(about: Metadata) -> int:
    """The way the outcome follows the marker within arms or, if unclear, the way both moved."""
    trial, rows = about.trial, about.trial.has_marker_and_outcome
    marker, treated = trial.marker[rows], trial.treated[rows]
    outcome = Residuals.of(trial.outcome[rows] / trial.outcome[trial.complete_case].std(), treated)
    if outcome.p_value(marker[:, None]) < 0.01:
        return 1 if outcome.value @ marker > 0 else -1
    moved = marker[treated].mean() - marker[~treated].mean()
    return 1 if moved * about.direction >= 0 else -1


def _of_given(plan: Plan, weights: Array) -> AllEstimands:
    assert isinstance(plan.learner, Fixed)
    return estimands_of(plan, plan.learner.without_fitting(plan, plan.weighting.reweight(weights)))


def raw_marker(results: Results) -> Results:
    """The results if g were the marker itself, with the sign that moves with the outcome."""
    setup, trial = results.setup, results.about.trial
    values = setup.held_out_marker()
    if trial.event_free is not None:
        values = values.clip(max=trial.columns.landmark or 0)
    values = _marker_sign(results.about) * values
    # Being event-free is the outcome 1, so the worst value is the least.
    values = np.where(trial.has_marker, values, np.nanmin(values))
    setup = setup.with_given_g(values)
    return _results_of(Partial(_of_given, setup.plan), setup, results)


def early_outcome(results: Results) -> Results:
    """The results if all that were known at the landmark is who has failed."""
    failed = results.about.trial.early.astype(results.about.options.precision)
    setup = replace(results.setup, own_g=1.0 - failed)
    statistic = Partial(of_early_outcome, setup.plan, pad_patients(failed))
    return _results_of(statistic, setup, results)


def _results_of(statistic: Partial, setup: Setup, results: Results) -> Results:
    linear = setup.sampling.linearise(statistic)
    distribution = setup.sampling.distribution(statistic, linear)
    return replace(results, setup=setup, linear=linear, distribution=distribution)


_LABELS = {"optimal": "Optimal g", "treated_mean": "Treated mean", "identity": "Raw marker"}
_LABELS["early_outcome"] = "Early outcome"


def comparison(found: Candidates, doubted: bool) -> list[Block]:
    """Each candidate, the paired differences, and what they show."""
    options = found.about.options
    header = ["", "Effect size", estimand_label(f"rp_{found._shown_size}")]

    def cells(key: str | tuple[str, str], each: dict[str, Estimate]) -> list[str]:
        size, rp = each["effect_size"], found._shown_rp[key]
        return [_shown(found, "effect_size", size), _shown(found, "rp", rp)]

    rows = [
        [_LABELS[key], *cells(key, each), size_text(found.sizes[key])]
        for key, each in found.estimates.items()
    ]
    gaps = [
        [f"{_LABELS[first]} − {_LABELS[second].lower()}", *cells((first, second), each)]
        for (first, second), each in found.contrasts.items()
    ]
    timed = found.about.trial.event_free is not None
    key = (
        "A next trial could test the optimal g; the treated mean, which is the treated arm's "
        "regression of the outcome on the marker; or the raw marker"
        + (
            ", which here is the score as it stands"
            if found.about.trial.markers is not None
            else ""
        )
        + (", which here is the time restricted to the landmark" if timed else "")
        + (", with its sign reversed" if found.marker_sign < 0 else "")
        + f". Brackets hold {100 * options.level:g}% intervals. Effect sizes are corrected for the "
        "sampling noise in the fitted g. Sample sizes are not, since a next trial would use that g."
    )
    if found.about.trial.case_weights is not None:
        key += f" They are for a trial {'with' if found._weighted else 'without'} the weights."
    verdict = _verdict(found.contrasts["optimal", "identity"]["effect_size"])
    return [
        Paragraph(key),
        Table(
            ["", "Corrected effect size", header[2], f"n for {100 * found.power:g}% power"], rows
        ),
        Table(["Difference", *header[1:]], gaps),
        Paragraph(verdict + (" The warnings on this marker apply to all." if doubted else "")),
        *_gain(found),
    ]


def _gain(found: Candidates) -> list[Block]:
    if found.gain is None:
        return []
    start = "The early outcome is survival to the landmark, without the marker."
    if not found.about.trial.early.any():
        return [Paragraph(f"{start} No patient who is analysed failed by then, so it is constant.")]
    share, size = found.gain["pte_predictive"], found.gain["effect_size"]
    verdict = (
        "The marker clearly predicts more of the effect than the early outcome does."
        if share.ci[0] > 0
        else "These data do not show that the marker predicts any more of the effect."
    )
    return [
        Paragraph(
            f"{start} The marker adds {_shown(found, 'pte_predictive', share)} to its predicted "
            f"share, and {_shown(found, 'effect_size', size)} to its effect size. {verdict}"
        )
    ]


def _shown(found: Candidates, name: str, each: Estimate) -> str:
    scale = 10.0
    if name == "effect_size":
        scale = max(max(abs(x[name].value), x[name].se) for x in found.estimates.values())
    return f"{figure(each.value, scale)} ({interval(each.ci, scale)})"


def size_text(size: Size) -> str:
    """A sample size with its interval."""
    return "none" if size.n is None else f"{size.n:,} ({size.ends})"


def _verdict(gain: Estimate) -> str:
    if gain.ci[0] > 0:
        return "The optimal g has a clearly larger effect size than the raw marker."
    if gain.ci[1] < 0:
        return "The raw marker has a clearly larger effect size, so transforming it gains no power."
    return "These data do not show that transforming the marker gives more power than using it raw."


def of_early_outcome(plan: Plan, failed: Array, units: Array) -> AllEstimands:
    """The estimands of surviving to the landmark, where `failed` is 1 for those who did not.

    Every g of two levels has the same effect size, so none is fitted. The predicted share takes the
    treated arm's mean outcome at each level. What the marker adds to this is the incremental value
    of Parast, Cai and Tian (2017).
    """
    rows, model, allocation = plan.rows, plan.weighting, plan.scaling.allocation
    weights = model.reweight(units)
    on_y = EffectEstimator.of_outcome(rows.arm, weights, model).effect(rows.outcome, allocation)
    on_g = EffectEstimator.of_marker(rows.arm, weights, model).effect(-failed, allocation)
    group = 2 * failed.astype(rows.arm.dtype) + rows.arm
    mass, total, _ = row_moments(rows.outcome, group, weights.outcome, 4)
    # As in the fit, a level without treated patients takes the controls' mean.
    alive, dead = safe_divide(total[1::2] + TRACE * total[::2], mass[1::2] + TRACE * mass[::2])
    effects = Effects(
        outcome=on_y,
        g=Effect(on_g.difference[None], on_g.variance[None]),
        predictive=jnp.atleast_1d((alive - dead) * on_g.difference),
    )
    return effects.estimands(plan.scaling)
