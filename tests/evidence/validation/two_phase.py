"""Coverage and false warnings where the marker is assayed in the cases and a sample of the rest."""

from collections import Counter

import illness_death
import numpy as np
from markdown_tables import table
from scipy.special import expit
from scipy.stats import norm
from studies import SEED

import jaxsurrogate as js

BINARY = {"outcome": "y", "surrogate": "s", "arm": "a", "missing": "two_phase"}


def _risk(arm, log_titre, slope):
    return expit(-3.2 - slope * log_titre - 0.3 * arm)


def vaccine(generator, n=6000, slope=1.2, assayed=0.1, shift=0.6):
    """A lognormal titre, which is assayed in every case and in a share of the others."""
    a = np.arange(n) % 2
    log_titre = generator.normal(shift * a)
    y = 1 * (generator.random(n) < _risk(a, log_titre, slope))
    sampled = (y == 1) | (generator.random(n) < assayed)
    return {"a": a, "y": y, "s": np.where(sampled, np.exp(log_titre), np.nan)}


def vaccine_exact(slope=1.2, shift=0.6):
    u = np.linspace(-9, 9, 4001)
    f0, f1 = (norm.pdf(u, shift * arm) * (u[1] - u[0]) for arm in (0, 1))
    m0, m1 = (_risk(arm, u, slope) for arm in (0, 1))
    delta, ratio = f1 @ m1 - f0 @ m0, f0 / f1
    g = m1 - ratio * (f0 @ (m1 - m0)) / (f0 @ ratio)
    on_g = (f0 - f1) @ g / np.sqrt(2 * sum(f @ g**2 - (f @ g) ** 2 for f in (f0, f1)))
    on_y = -delta / np.sqrt(2 * sum(p * (1 - p) for p in (f0 @ m0, f1 @ m1)))
    power = norm.cdf(50**0.5 * np.array([on_g, on_y]) - norm.isf(0.025))
    shares = {"pte": (f1 - f0) @ g / delta, "pte_predictive": (f1 - f0) @ m1 / delta}
    return {"delta": delta, "rp_50": power[0] / power[1]} | shares


def case_cohort(generator, assayed=0.15):
    """The illness-death trial, with progression reviewed in the deaths and some of the others."""
    trial = illness_death.draw(2000, generator)
    sampled = (trial["died"] == 1) | (generator.random(2000) < assayed)
    return trial | {name: np.where(sampled, trial[name], np.nan) for name in ("pfs", "progressed")}
