"""The default estimator for a plain trial, transcribed from its steps in the manual.

It uses dense NumPy algebra on the patients, and shares no code with the package.
"""

import numpy as np
from scipy.special import expit
from scipy.stats import norm

MOST_KNOTS = 48


def lower_edge(own, other):
    x = np.append(-np.inf, np.sort(own))
    gaps = np.diff(np.searchsorted(np.sort(other), x))
    candidates = range(1 + min(2 + len(own) // 500, len(own) // 20))
    hard = [i for i in candidates if gaps[i] >= 8 and gaps[i] > 1.5 * gaps[i + 1 : i + 11].sum()]
    return x[hard[-1] + 1] if hard else -np.inf


def supports(s, a):
    pairs = [(s[a == arm], s[a != arm]) for arm in (0, 1)]
    return np.array([[lower_edge(own, other), -lower_edge(-own, -other)] for own, other in pairs])


def knots_and_ranks(s, edges):
    values, counts = np.unique(s, return_counts=True)
    p = (np.cumsum(counts) - counts / 2) / len(s)
    u = np.arcsinh(norm.ppf(p))
    fixed = np.flatnonzero(np.isin(values, [values[0], values[-1], *edges.ravel()]))
    count = min(MOST_KNOTS + 2 - len(fixed), 2 + int(MOST_KNOTS * (u[-1] - u[0]) / 3))
    points, spacing = np.linspace(u[0], u[-1], count, retstep=True)
    free = [x for x in points if np.abs(x - u[fixed]).min() > spacing / 2]
    chosen = np.unique([*fixed, *(np.argmax(p >= norm.cdf(np.sinh(x))) for x in free)])
    return values[chosen], p[chosen]


def working_widths(knots, p):
    q, mass = norm.ppf(p), np.diff(p)
    middle, stretch = (q[:-1] + q[1:]) / 2, np.log(np.diff(knots) / np.diff(q))
    weight = mass
    for _ in range(3):
        residual = stretch - np.polyval(np.polyfit(middle, stretch, 1, w=np.sqrt(weight)), middle)
        weight = mass / np.maximum(1, np.abs(residual))
    d = np.diff(q) * np.exp(residual.clip(-np.log(4), np.log(4)))
    return d * np.sqrt(np.cov(middle, aweights=mass) / np.cov(np.cumsum(d) - d / 2, aweights=mass))


def penalty(d, kept):
    bends = np.diff(np.diff(np.eye(len(d) + 1), axis=0) / d[:, None], axis=0)
    return bends.T @ ((kept * 2 / (d[:-1] + d[1:]))[:, None] * bends)


def estimate(y, s, a, folds):
    """PTE, the predicted share and σ_g, given each repeat's fold labels."""
    edges, share = supports(s, a), folds.max() / (folds.max() + 1)
    knots, p = knots_and_ranks(s, edges)
    d, h, treated = working_widths(knots, p), 1.06 * (share * len(y)) ** -0.26, share * a.sum()
    basis = np.stack([np.interp(s, knots, row) for row in np.eye(len(knots))], 1)
    inside = (s >= edges[:, :1]) & (s <= edges[:, 1:])
    inner = (knots[1:-1] > edges[:, :1]) & (knots[1:-1] < edges[:, 1:])
    penalties = [penalty(d, inner[0] & ~np.isin(knots[1:-1], edges[1])), penalty(d, inner[1])]
    ridge, joined = 1e-12 * np.eye(len(knots)), s.clip(*edges[1])

    def fit(training):
        arms = [training * (a == arm) / np.sum(training * (a == arm)) for arm in (0, 1)]
        m = []
        for w, within, rough in zip(arms, inside, penalties, strict=True):
            weighted = basis.T * (w * within)
            m.append(np.linalg.solve(weighted @ basis + 8 * h**4 * rough + ridge, weighted @ y))
        c0, c1 = ((w * inside.all(0)) @ basis + 0.0005 / treated for w in arms)
        eta = np.log((c0 + 0.5 / treated) / (c1 + 0.5 / treated))
        rough = 1.5 * h**4 * penalty(d, inner.all(0))
        for _ in range(5):
            chance = expit(eta)
            curvature = np.diag((c0 + c1) * chance * (1 - chance)) + rough
            eta = eta + np.linalg.solve(curvature, c0 - (c0 + c1) * chance - rough @ eta)
        ratio = np.exp(eta) / (1 + (np.exp(eta) / np.sqrt(treated)) ** 4) ** 0.25
        b = basis @ m[0] + np.interp(joined, knots, m[1] - m[0])
        r = np.interp(joined, knots, ratio) * inside[0]
        return b + r * (arms[0] @ (y - b)) / (arms[0] @ r), b

    def effect(values):
        return values[..., a == 1].mean() - values[..., a == 0].mean()

    def variance(values):
        return 2 * values[..., a == 1].var() + 2 * values[..., a == 0].var()

    fits = np.array([[fit(fold != k) for k in range(folds.max() + 1)] for fold in folds])
    g, b = np.take_along_axis(fits, folds[:, None, None], 1)[:, 0].swapaxes(0, 1)
    noise = sum(variance(one - each.mean(0)) for each in fits[:, :, 0] for one in each) / len(folds)
    return effect(g) / effect(y), effect(b) / effect(y), variance(g) / np.sqrt(variance(g) + noise)
