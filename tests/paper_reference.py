"""The estimator of Wang, Parast, Tian and Cai, formula by formula: slow, unbinned NumPy.

It shares no code with the package. Where the paper is silent it follows the manual: the
treated support loses 1% at each end, D_0 may have a piece on each side, and g is flat beyond
the data.
"""

import numpy as np
from scipy.integrate import simpson
from scipy.stats import norm


def _integral(function, low, high):
    points = np.linspace(low, high, 601)
    return simpson(function(points), x=points)


def fit_continuous(y, s, a, h):
    """ĝ of the paper's section 2.3, as a function."""

    def kernel(at, arm):
        return np.exp(-(((np.atleast_1d(at)[:, None] - s[a == arm]) / h) ** 2) / 2)

    def f(at, arm):
        return kernel(at, arm).mean(1) / (h * np.sqrt(2 * np.pi))

    def m(at, arm):
        weight = kernel(at, arm)
        return weight @ y[a == arm] / weight.sum(1)

    def r(at):
        return f(at, 0) / f(at, 1)

    def delta_01(at):
        return m(at, 0) - m(at, 1)

    low, high = np.quantile(s[a == 1], [0.01, 0.99])
    control = s[a == 0]
    # (s*, K_1) on each side. K_1 is the mass of the estimated control density there.
    pieces = [(low, norm.cdf((low - control) / h).mean())]
    pieces += [(high, norm.sf((high - control) / h).mean())]
    top = _integral(lambda at: delta_01(at) * f(at, 0), low, high)
    k2 = _integral(lambda at: r(at) * f(at, 0), low, high)
    lam = (top + sum(k1 * delta_01(star) for star, k1 in pieces)) / (
        k2 + sum(k1 * r(star) for star, k1 in pieces)
    )

    def g(at):
        at = np.clip(at, min(low, control.min()), max(high, control.max()))
        values, inside = np.empty(len(at)), (at >= low) & (at <= high)
        values[inside] = m(at[inside], 1) + lam * r(at[inside])
        for star, _ in pieces:
            rows = at < low if star == low else at > high
            values[rows] = m(at[rows], 0) + lam * r(star) - delta_01(star)
        return values

    return g


def fit_discrete(y, s, a):
    """The same with frequencies and cell means. A level of D_0 joins the nearest shared one."""
    f0, f1 = ({v: np.mean(s[a == arm] == v) for v in np.unique(s[a == arm])} for arm in (0, 1))
    m0, m1 = ({v: y[(a == arm) & (s == v)].mean() for v in f} for arm, f in enumerate((f0, f1)))
    shared = [v for v in f0 if v in f1]

    def star(v):
        return min(shared, key=lambda other: abs(other - v))

    lam = sum(f0[v] * (m0[star(v)] - m1[star(v)]) for v in f0) / sum(
        f0[v] * f0[star(v)] / f1[star(v)] for v in f0
    )

    def g(v):
        if v in f1:
            return m1[v] + lam * f0.get(v, 0) / f1[v]
        return g(star(v)) + (m0[v] - m0[star(v)] if v in f0 else 0)

    return np.vectorize(g)


def _effect_and_size(values, a):
    effect = values[a == 1].mean() - values[a == 0].mean()
    return effect, effect / np.sqrt(2 * values[a == 1].var() + 2 * values[a == 0].var())


def cross_validated(y, s, a, fold, bandwidth, n_bar):
    """PTE and RP(n_bar): fit on each fold, evaluate on the rest, and average the ratios."""
    direction = np.sign(_effect_and_size(y, a)[0])
    each = []
    for k in np.unique(fold):
        own, rest = fold == k, fold != k
        data = y[own], s[own], a[own]
        g = fit_discrete(*data) if bandwidth is None else fit_continuous(*data, bandwidth)
        delta, size_y = _effect_and_size(y[rest], a[rest])
        delta_g, size_g = _effect_and_size(g(s[rest]), a[rest])
        power_g, power_y = (
            norm.sf(norm.isf(0.025) - np.sqrt(n_bar) * direction * e) for e in (size_g, size_y)
        )
        each.append([delta_g / delta, *(power_g / power_y)])
    return np.mean(each, axis=0)
