"""The trial-level model, on programmes of trials whose effects are drawn directly.

True effects have means 1 and SDs 0.5. A trial's two standard errors are about 0.2, and vary
between trials. Its two errors have correlation 0.6, as when the marker predicts patients' outcomes.
"""

import numpy as np
from markdown_tables import table
from scipy import stats

from jaxsurrogate.inference.random_effects.univariate import UnivariateRandomEffects
from jaxsurrogate.meta.effects import TrialEffects
from jaxsurrogate.meta.meta_analysis import MetaAnalysis
from jaxsurrogate.meta.options import MetaOptions

MARKERS = {"useless": 0.0, "good": 0.9, "perfect": 1.0}
Z = stats.norm.ppf(0.975)


def programme(rng, count, correlation, sd=0.5, se=0.2, error_correlation=0.6):
    """The true effects, their estimates and the covariances of those, and Ω."""

    def pairs(rho):
        first, second = rng.normal(size=(2, count))
        return np.stack([first, rho * first + np.sqrt(1 - rho**2) * second], 1)

    ses = se * np.exp(rng.normal(0, 0.3, (count, 1)) + rng.normal(0, 0.1, (count, 2)))
    true = 1 + sd * pairs(correlation)
    errors = np.array([[1, error_correlation], [error_correlation, 1]])
    covariances = ses[:, :, None] * ses[:, None, :] * errors
    omega = sd**2 * np.array([[1, correlation], [correlation, 1]])
    return true, true + ses * pairs(error_correlation), covariances, omega


def analyse(values, covariances):
    names = [str(k) for k in range(len(values))]
    trials = TrialEffects.from_covariances(
        marker="s", outcome="y", names=names, values=values, covariances=covariances
    )
    return MetaAnalysis(trials, MetaOptions(), settings={})


def known_width(omega, covariances, variance):
    """Of the prediction interval, with Ω known and μ estimated."""
    total = omega + np.linalg.inv(np.linalg.inv(omega + covariances).sum(0))
    return 2 * Z * np.sqrt(total[1, 1] - total[0, 1] ** 2 / (total[0, 0] + variance))


def findings(meta, values):
    """What is claimed of the correlation, by the model and by a plain regression."""
    codes = {notice.code for notice in meta.warnings}
    plain = stats.linregress(*values.T).pvalue < 0.05
    return [meta.correlated, plain, "few_trials" in codes, "homogeneous_effects" in codes]


FINDINGS = ["Called correlated", "By plain regression", "`few_trials`", "`homogeneous_effects`"]


def predictions(replications):
    rows = []
    for case, (marker, correlation) in enumerate(MARKERS.items()):
        for count in (5, 10, 25):
            rng, found = np.random.default_rng([1, case, count]), []
            for _ in range(replications):
                true, values, covariances, omega = programme(rng, count + 1, correlation)
                meta, variance = analyse(values[1:], covariances[1:]), covariances[0, 0, 0]
                lower, upper = meta.predict(values[0, 0], np.sqrt(variance)).ci
                width = (upper - lower) / known_width(omega, covariances[1:], variance)
                found.append([lower <= true[0, 1] <= upper, width, *findings(meta, values[1:])])
            rows.append([marker, count, *np.mean(found, 0)])
    return table(["Marker", "Trials", "Coverage", "Width / Ω known", *FINDINGS], rows)


def false_correlations(replications):
    """Useless markers, where sampling error is as large as the differences between trials."""
    rows = []
    for case, (count, sd) in enumerate([(10, 0.2), (25, 0.2), (25, 0.0)]):
        rng, found = np.random.default_rng([2, case]), []
        for _ in range(replications):
            _, values, covariances, _ = programme(rng, count, 0, sd, error_correlation=0.8)
            found.append(findings(analyse(values, covariances), values))
        rows.append([count, sd, *np.mean(found, 0)])
    return table(["Trials", "Between-trial SD", *FINDINGS], rows)


def assurance(replications):
    """Effect sizes of 0.3 with SE 0.05: a next trial's real power, sized for assurance 0.8."""
    rows = []
    for case, (count, sd) in enumerate([(5, 0.1), (10, 0.1), (25, 0.1), (10, 0.0)]):
        rng, powers = np.random.default_rng([3, case]), []
        for _ in range(replications):
            values = rng.normal(0.3, np.hypot(sd, 0.05), count)
            if n := UnivariateRandomEffects(values, np.full(count, 0.05)).sample_size(0.8, Z):
                powers.append(stats.norm.cdf((np.sqrt(n) * 0.3 - Z) / np.sqrt(1 + n * sd**2)))
        rows.append([count, sd, len(powers) / replications, np.mean(powers)])
    return table(["Trials", "Between-trial SD", "Given a size", "Mean power"], rows)


def run(replications):
    return "\n".join(part(replications) for part in (predictions, false_correlations, assurance))
