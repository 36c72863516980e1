"""Sums over the pairs of patients who share a cluster, when some patients' values are unknown.

A pair's inverse probability weight is the product of its patients' weights only if they are lost
independently. Sites close, or fail to report, as a whole. So the product is divided by the
estimated dependence of censoring within clusters, and then scaled to the pairs that were enrolled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import Flags, Floats, Integers, as_leaf, pad_patients
from jaxsurrogate.support.numerics import safe_divide
from jaxsurrogate.weighting.regression import MOST_LEVERAGE, by_arm, covariate_terms

CENSORING_TIMES = 12


class FollowUp(NamedTuple):
    """The patients in classes of one arm and one length of follow-up.

    Attributes:
        label: Each patient's class.
        treated: 1 for each class of the treated arm.
        at_risk: 1 where a class was at risk of censoring at one of its arm's times.
        stayed: 1 where it was, and was not censored then.
    """

    label: Int[Array, " n"]
    treated: Float[Array, " classes"]
    at_risk: Float[Array, "classes times"]
    stayed: Float[Array, "classes times"]

    def dependence(self, pairs: Float[Array, "classes classes"], one_pair: Array) -> Array:
        """The chance that both of a pair stay uncensored, over the product of their own chances.

        It is Dabrowska's product of cross-ratios. A pseudo-count of `one_pair` makes a cross-ratio
        1 where nobody is at risk.
        """

        def log_count(first: Array, second: Array) -> Array:
            return jnp.log(jnp.maximum(first.T @ pairs @ second, 0) + one_pair)

        mixed = log_count(self.stayed, self.at_risk)
        log_ratio = log_count(self.stayed, self.stayed) + log_count(self.at_risk, self.at_risk)
        return jnp.exp(self.stayed @ (log_ratio - mixed - mixed.T) @ self.stayed.T)


def follow_up(treated: Flags, time: Floats | None, censored: Flags) -> FollowUp:
    """Lay the classes out, with each time of censoring moved to the median of its group."""
    times = 0 if time is None else CENSORING_TIMES
    survived: Integers = np.zeros(len(treated), np.int32)
    lost = np.zeros_like(censored)
    for rows in (~treated, treated):
        if time is not None and (rows & censored).any():
            levels = np.arange(1, 2 * times) / (2 * times)
            cuts = np.quantile(time[rows & censored], levels, method="lower")
            own = time[rows]
            group, before = np.searchsorted(cuts[1::2], own), np.searchsorted(cuts[::2], own)
            survived[rows], lost[rows] = np.where(censored[rows], group, before), censored[rows]
    steps = np.append(np.arange(times + 1), np.arange(times))[:, None] - np.arange(times)
    ends_censored = (np.arange(2 * times + 1) > times)[:, None]
    label = survived + (times + 1) * lost + (2 * times + 1) * treated
    return FollowUp(
        label=pad_patients(label.astype(np.int32)),
        treated=as_leaf(np.repeat([0.0, 1.0], 2 * times + 1)),
        at_risk=as_leaf(np.kron(np.eye(2), (steps > 0) | (steps == 0) & ends_censored)),
        stayed=as_leaf(np.kron(np.eye(2), steps > 0)),
    )


class Clustering(NamedTuple):
    """Who shares a cluster.

    Attributes:
        cluster: Each patient's cluster.
        size: Each cluster's number of patients; 0 for padding.
        correction: 1 / (1 − leverage) for each, since residuals are smaller than errors.
        randomised_whole: 1 if whole clusters were randomised, and 0 if patients were.
    """

    cluster: Int[Array, " n"]
    size: Float[Array, " clusters"]
    correction: Float[Array, " clusters"]
    randomised_whole: Float[Array, ""]


def pair_sum(
    values: Float[Array, " n"],
    weights: Float[Array, " n"],
    enrolled: Float[Array, " n"],
    sampled: Float[Array, " n"],
    clustering: Clustering,
    classes: FollowUp,
) -> Float[Array, ""]:
    """n Σ w_i w_j x_i x_j over the pairs i ≠ j of each cluster, had nothing been lost.

    Args:
        values: x.
        weights: Those of the patients with a value. Each kind of weights adds to 1.
        enrolled: w, the weights before anyone was lost.
        sampled: The weights before any adjustment, which say what each cluster counts for.
        clustering: The clusters.
        classes: The patients' follow-up.
    """
    cluster, size, correction, _ = clustering
    cluster_weight = safe_divide(size, jax.ops.segment_sum(sampled, cluster, len(size)))
    count = len(classes.treated)

    def pairs(terms: Array, factor: Array) -> Array:
        totals = jax.ops.segment_sum(terms, cluster * count + classes.label, len(factor) * count)
        totals = totals.reshape(-1, count)
        own = jax.ops.segment_sum(cluster_weight[cluster] * terms**2, classes.label, count)
        return (totals.T * factor[None]) @ totals - jnp.diag(own)

    everyone = pairs(enrolled, cluster_weight)
    one_pair = cluster_weight[cluster] @ enrolled**3 / enrolled.sum()
    dependence = classes.dependence(everyone, one_pair)
    arms = jnp.stack([1 - classes.treated, classes.treated])
    products = arms @ (pairs(weights * values, cluster_weight * correction) / dependence) @ arms.T
    seen = arms @ (pairs(weights, cluster_weight) / dependence) @ arms.T
    # An arm may have no pairs, as with matched pairs, and its two counts are then rounding.
    return jnp.sum(products * (arms @ everyone @ arms.T + one_pair) / (seen + one_pair))


def leverage_correction(trial: TrialData, weights: Floats) -> Floats:
    """1 / (1 − leverage): the leverage is how much of a cluster's shared error the fit absorbs."""
    assert trial.cluster is not None
    terms, absorbed = covariate_terms(trial), np.zeros(len(trial.unit_arms))
    for own in by_arm(trial, np.ones(len(trial), bool)) * weights:
        sums = np.array([np.bincount(trial.cluster, own * x) for x in terms.T])
        inverse = np.linalg.pinv((terms.T * own) @ terms, hermitian=True)
        absorbed += np.sum(sums * (inverse @ sums), 0)
    return 1 / (1 - np.minimum(absorbed / np.bincount(trial.cluster, weights), MOST_LEVERAGE))
