"""The comparators from their definitions: unbinned, with n × n kernels and `lstsq`."""

import numpy as np


def _kernel(at, data, bandwidth):
    return np.exp(-(((at[:, None] - data) / bandwidth) ** 2) / 2)


def _least_squares(y, weights, *columns):
    design = np.column_stack([np.ones_like(y), *columns]) * np.sqrt(weights)[:, None]
    return np.linalg.lstsq(design, y * np.sqrt(weights), rcond=None)[0]


def reference_comparators(y, s, a, weights=None):
    """PTEs of Wang 2020, Parast, Wang–Taylor and Freedman. NaN in `s` is an early failure."""
    w = np.ones(len(y)) if weights is None else weights
    y, treated, early = np.asarray(y, float), a == 1, np.isnan(s)
    one, zero = treated & ~early, ~treated & ~early

    def mean(values, rows):
        return np.average(values[rows], weights=w[rows])

    def effect(values):
        return mean(values, treated) - mean(values, ~treated)

    def from_prediction(at_controls):
        return 1 - w[zero] @ (at_controls - y[zero]) / w[~treated].sum() / effect(y)

    wide = 1.06 * s[~early].std(ddof=1) * np.sum(~early) ** -0.26
    near = np.where(early[:, None] | early, early[:, None] & early, _kernel(s, s, wide)) * w
    pooled, ratio = near @ y / near.sum(1), near[:, ~treated].sum(1) / near.sum(1)
    g = pooled + ratio * mean(y - pooled, ~treated) / mean(ratio, ~treated)

    spread = min(s[one].std(ddof=1), np.ptp(np.quantile(s[one], [0.25, 0.75])) / 1.34)
    near = _kernel(s[zero], s[one], 1.06 * spread * one.sum() ** -0.45) * w[one]
    usable = np.flatnonzero(near.sum(1) > 1e-320)
    near = near[usable[np.abs(s[zero][:, None] - s[zero][usable]).argmin(1)]]
    near /= near.sum(1, keepdims=True)

    intercept, slope = _least_squares(y[one], w[one], s[one])
    adjusted = _least_squares(y, w, a, np.where(early, 0, s), early)[1]
    return np.array(
        [
            effect(g) / effect(y),
            from_prediction(near @ y[one]),
            from_prediction(intercept + slope * s[zero]),
            1 - adjusted / effect(y),
        ]
    )
