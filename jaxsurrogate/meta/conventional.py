"""A trial's conventional effects: a log hazard ratio, a log odds ratio or a mean difference.

Each is a function of the patients' weights, so the covariance of a trial's two effects comes from
their derivatives in those weights. Covariates define strata.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurrogate.data.request import Columns, WholeFollowUp, names_of
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.inference.cr2 import Grouping
from jaxsurrogate.inference.difference import Difference
from jaxsurrogate.inference.units import clustered_units
from jaxsurrogate.meta.effects import HAZARD_RATIO, ODDS_RATIO, Scale
from jaxsurrogate.meta.options import PatientOptions
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import Flags, Floats, Integers, pad_patients
from jaxsurrogate.support.numerics import safe_divide
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote
from jaxsurrogate.weighting.model import WeightingModel, weighting_model
from jaxsurrogate.weighting.regression import minimiser

MEAN_DIFFERENCE = Scale("mean difference", is_ratio=False)
# The search for a log ratio gets this far only if the estimate is infinite.
_INFINITE_LOG = 15


class Endpoint(Protocol):
    """A pytree that holds one endpoint of a trial's patients."""

    def effect(self, weights: Float[Array, " n"]) -> Float[Array, ""]:
        """The treatment's effect on it."""


class _PartialLikelihood(NamedTuple):
    """Minus the Cox log likelihood of the arm, as a sum over events.

    Attributes:
        at_risk: The weight of each arm's risk set at each event.
        weights: What each event counts for; 0 for a patient without one.
        treated_events: The total weight of the treated patients' events.
    """

    at_risk: Float[Array, "2 n"]
    weights: Float[Array, " n"]
    treated_events: Float[Array, ""]

    def _treated_share(self, coefficients: Array) -> Array:
        treated = self.at_risk[1] * jnp.exp(coefficients[0])
        return safe_divide(treated, self.at_risk[0] + treated)

    def gradient(self, coefficients: Array) -> Array:
        return (self.weights @ self._treated_share(coefficients) - self.treated_events)[None]

    def hessian(self, coefficients: Array) -> Array:
        share = self._treated_share(coefficients)
        return (self.weights @ (share * (1 - share)))[None, None]


class CoxModel(NamedTuple):
    """A censored time. Its effect is the stratified Cox coefficient, with Efron's rule for ties.

    Attributes:
        arms: 1 for each arm's patients.
        slot: Each patient's rank by stratum and then by time. Ties share a rank.
        stratum_end: The first rank after the patient's stratum.
        event_share: 1 / d for each of the d events in a slot, and 0 without an event.
        removed: The share of those events that Efron's rule takes from this one's risk set.
    """

    arms: Float[Array, "2 n"]
    slot: Int[Array, " n"]
    stratum_end: Int[Array, " n"]
    event_share: Float[Array, " n"]
    removed: Float[Array, " n"]

    @classmethod
    def of(cls, time: Floats, event: Flags, treated: Flags, stratum: Integers) -> "CoxModel":
        """Lay a trial's times out."""
        rank = np.unique(time, return_inverse=True)[1]
        keys, slot = np.unique(stratum * len(time) + rank, return_inverse=True)
        end = np.searchsorted(keys, (stratum + 1) * len(time))
        tied = np.bincount(slot, event)
        share = event / np.maximum(tied[slot], 1)
        events = np.flatnonzero(event)[np.argsort(slot[event], kind="stable")]
        earlier = np.zeros(len(time))
        earlier[events] = np.arange(len(events)) - (tied.cumsum() - tied)[slot[events]]
        return cls(
            arms=pad_patients(np.array([~treated, treated], float)),
            slot=pad_patients(slot.astype(np.int32)),
            stratum_end=pad_patients(end.astype(np.int32)),
            event_share=pad_patients(share),
            removed=pad_patients(earlier * share),
        )

    def effect(self, weights: Float[Array, " n"]) -> Float[Array, ""]:
        """The log hazard ratio."""
        by_arm = (self.arms * weights[None]).T
        leaving, failing = (
            jax.ops.segment_sum(each, self.slot, len(weights) + 1)
            for each in (by_arm, by_arm * (self.event_share > 0)[:, None])
        )
        remaining = jax.lax.cumsum(leaving, 0, reverse=True)
        tied = failing[self.slot]
        at_risk = remaining[self.slot] - remaining[self.stratum_end] - self.removed[:, None] * tied
        loss = _PartialLikelihood(at_risk.T, self.event_share * tied.sum(1), failing[:, 1].sum())
        return minimiser(loss, jnp.zeros_like(weights[:1]))[0]


class _Cells(NamedTuple):
    """A value for each patient, whose `cell` is twice the stratum, plus 1 if treated."""

    cell: Int[Array, " n"]
    values: Float[Array, " n"]

    def cross_products(self, weights: Array) -> tuple[Array, Array, Array]:
        """Sums over strata of the pair (T₀ W₁, T₁ W₀) / W, of W₀ W₁ / W and of T₀ T₁ / W.

        W is the weight of a stratum or of one of its arms, and T the weighted total of the values.
        """
        mass, total = (
            jax.ops.segment_sum(each, self.cell, 2 * len(weights)).reshape(-1, 2)
            for each in (weights, weights * self.values)
        )
        inverse = safe_divide(jnp.ones_like(mass[:, 0]), mass.sum(1))
        return inverse @ (total * mass[:, ::-1]), inverse @ mass.prod(1), inverse @ total.prod(1)


class OddsRatio(_Cells):
    """Values of 0 or 1."""

    def effect(self, weights: Float[Array, " n"]) -> Float[Array, ""]:
        """The log of Mantel and Haenszel's odds ratio, which in one stratum is the crude one."""
        (control, treated), _, both = self.cross_products(weights)
        return jnp.log(treated - both) - jnp.log(control - both)


class MeanDifference(_Cells):
    """Measured values."""

    def effect(self, weights: Float[Array, " n"]) -> Float[Array, ""]:
        """The arm's coefficient in least squares with an intercept for each stratum."""
        (control, treated), size, _ = self.cross_products(weights)
        return (treated - control) / size


def _with_influence(
    model: WeightingModel, marker: Endpoint, outcome: Endpoint, all_known: Array, ones: Array
) -> tuple[Array, tuple[Array, Array]]:
    def effects(units: Array) -> tuple[Array, tuple[Array, Array]]:
        weights = model.reweight(units)
        own = jnp.stack([weights.marker, jnp.where(all_known, weights.enrolled, weights.outcome)])
        values = jnp.stack([marker.effect(own[0]), outcome.effect(own[1])])
        return values, (values, own)

    return jax.jacrev(effects, has_aux=True)(ones)


def whole_follow_up(columns: Columns, own: PatientOptions) -> WholeFollowUp:
    """The request, unless it has a keyword that conventional effects have no use for."""
    unused = {
        Columns: ("landmark", "horizon", "endpoint", "early_failures", "censoring"),
        PatientOptions: ("discrete", "bandwidth", "allocation", "score"),
    }
    given = vars(columns) | vars(own)
    for kind, names in unused.items():
        for name in names:
            if str(given[name]) != str(getattr(kind, name)):
                raise InputError(
                    f"{option(name)} cannot be combined with measure='conventional', which uses "
                    "the whole of follow-up and learns no curve. Leave out one of the two."
                )
    if isinstance(columns.surrogate, list | tuple) and len(columns.surrogate) > 1:
        raise InputError(
            f"With measure='conventional', {option('surrogate')} must name one marker, since no "
            "score is learned. Analyse each in turn."
        )
    return WholeFollowUp(**vars(columns))


def scales_of(trials: Sequence[TrialData]) -> tuple[Scale, Scale]:
    """How effects on the marker and on the outcome are measured, by the type of each."""
    for trial in trials:
        _require_strata(trial)
    timed = trials[0].marker_event is not None, trials[0].time is not None
    markers = np.concatenate([each.marker[each.has_marker] for each in trials])
    outcomes = np.concatenate([each.outcome[each.observed] for each in trials])
    return _scale(timed[0], markers), _scale(timed[1], outcomes)


def _scale(timed: bool, values: Floats) -> Scale:
    if timed:
        return HAZARD_RATIO
    return ODDS_RATIO if np.isin(values, [values.min(), values.max()]).all() else MEAN_DIFFERENCE


def _require_strata(trial: TrialData) -> None:
    if trial.covariates is None:
        return
    for source, term in zip(trial.covariates.sources, trial.covariates.values.T, strict=True):
        if source not in names_of(trial.columns.categorical) and len(np.unique(term)) > 2:
            raise InputError(
                f"With measure='conventional', {option('covariates')} define strata, and "
                f"{quote(source)} is a measurement. Cut it into groups, list it in "
                f"{option('categorical')} if its numbers are labels, or leave it out."
            )


def conventional_effects(
    trial: TrialData, scales: tuple[Scale, Scale]
) -> tuple[Difference, Difference]:
    """The effects on the marker and on the outcome, with robust standard errors."""
    n, stratum = len(trial), np.zeros(len(trial), np.intp)
    if trial.covariates is not None:
        stratum = np.unique(trial.covariates.values, axis=0, return_inverse=True)[1].ravel()
    outcome = trial.outcome if trial.time is None else trial.time
    endpoints = (
        _endpoint(scales[0], trial.marker, trial.marker_event, trial.has_marker, trial, stratum),
        _endpoint(scales[1], outcome, trial.event, trial.observed, trial, stratum),
    )
    # Risk sets allow for censoring, and strata for covariates. Only missing values need weights.
    columns = replace(trial.columns, outcome=trial.columns.outcome or trial.columns.status)
    untimed = replace(trial, columns=columns, time=None, event=None, clusters=None)
    influence, (values, weights) = compiled(_with_influence, quick_compile=True)(
        weighting_model(untimed)._replace(adjustment=None),
        *endpoints,
        np.asarray(trial.observed.all()),
        pad_patients(np.ones(n)),
    )
    labels, found = (trial.marker_label, trial.outcome_label), []
    for k, scale in enumerate(scales):
        if scale.is_ratio and not abs(values[k]) < _INFINITE_LOG:
            cause = "only events or none" if scale == ODDS_RATIO else "no event to compare"
            raise InputError(
                f"The {scale.name} for {quote(labels[k])} cannot be estimated, as when an arm has "
                f"{cause}."
            )
        found.append(_corrected(float(values[k]), influence[k, :n], weights[k, :n], trial))
        if not found[-1].se > 1e-9 * abs(found[-1].value):
            raise InputError(f"The effect on {quote(labels[k])} has no standard error.")
    return found[0], found[1]


def _endpoint(
    scale: Scale,
    values: Floats,
    event: Flags | None,
    known: Flags,
    trial: TrialData,
    stratum: Integers,
) -> Endpoint:
    if event is not None:
        return CoxModel.of(np.where(known, values, 0), event & known, trial.treated, stratum)
    cell = pad_patients((2 * stratum + trial.treated).astype(np.int32))
    shifted = np.where(known, values - values[known].min(), 0)
    if scale == ODDS_RATIO:
        return OddsRatio(cell, pad_patients(1.0 * (shifted > 0)))
    return MeanDifference(cell, pad_patients(shifted))


def _corrected(value: float, influence: Floats, weights: Floats, trial: TrialData) -> Difference:
    """With the leverage correction of a mean difference, whose SE is then Welch's or near CR2's."""
    arm = trial.treated.astype(int)
    loadings = (2 * arm - 1) * weights / np.bincount(arm, weights)[arm]
    if trial.cluster is None:
        counts = np.bincount(arm, weights > 0)
        influence, df = influence * np.sqrt(counts / (counts - 1))[arm], counts.sum() - 2
    else:
        residuals = np.divide(influence, loadings, out=np.zeros(len(arm)), where=weights > 0)
        units = clustered_units(replace(trial, covariates=None), residuals, weights)
        totals = Grouping(trial.cluster, units.count).total(influence)
        influence, df = totals * np.asarray(units.leverage_correction), units.df
    return Difference(value, math.sqrt(influence @ influence), df, influence, loadings, weights)
