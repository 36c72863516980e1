"""Trials from independent factors, and their true values. Nothing here uses the package.

A patient has two independent standard normal scores. The first, plus `SHIFT` if treated, is the
latent marker U, and the second ranks the outcome among patients with that marker. Covariates and
clusters are tied to the scores, so they change no arm's distribution of marker and outcome. The
true values are sums over a fine lattice of the two scores.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr, ndtri

OUTCOMES = ("continuous", "heavy-tailed", "binary", "rare", "survival", "restricted mean")
MARKERS = ("normal", "skewed", "graded", "mostly zero", "time", "several")
CONDUCTS = ("missing", "dropout", "two-phase", "clusters", "weights", "covariates", "2:1")
SIZES = (300, 3000)
CENSORED = ("survival", "restricted mean")

SHIFT, DIRECT = 0.6, 0.4
LANDMARK, HORIZON, END = 1.0, 3.0, 4.0
# Every threshold lies on an edge of the lattice.
GRADES, DETECTED, EARLY = (-1.0, -0.2, 0.6, 1.4), 0.8, (-1.4, -1.65)
CLUSTER, CORRELATION = 10, 0.05
COVARIATE = np.array([0.3, 0.4])
# About what a patient is worth, beside one of a plain trial whose outcome is known and common.
WORTH = {"rare": 1 / 5, "survival": 0.75, "restricted mean": 0.75, "missing": 0.7, "dropout": 0.8}
WORTH |= {"two-phase": 0.55, "clusters": 0.7, "weights": 0.85, "2:1": 8 / 9}


def lattice(step):
    """The midpoints of even cells, wide enough for either arm."""
    return np.arange(-6 + step / 2, 6.6, step)


@cache
def t_quantiles():
    z = lattice(0.0025)
    return z, np.sign(z) * stats.t(3).isf(ndtr(-np.abs(z)))


def normal_mass(z, centre=0.0, sd=1.0):
    density = np.exp(-(((z - centre) / sd) ** 2) / 2)
    return density / density.sum(-1, keepdims=True)


@dataclass(frozen=True)
class Cell:
    """One level of each factor, though `conduct` may join several with " + "."""

    outcome: str
    marker: str
    conduct: str
    size: int

    def __str__(self):
        return f"{self.outcome}, {self.marker}, {self.conduct}, {self.size}"

    def has(self, conduct):
        return conduct in self.conduct.split(" + ")

    @property
    def n(self):
        """The patients who are enrolled, for `size` informative ones."""
        worth = np.prod([WORTH.get(x, 1) for x in (self.outcome, *self.conduct.split(" + "))])
        return 2 * CLUSTER * round(self.size / worth / (2 * CLUSTER))

    @property
    def test_keywords(self):
        """How a new trial is read."""
        keywords = {"arm": "a", "surrogate": ["s", "s2", "s3"] if self.marker == "several" else "s"}
        parts = [
            (self.marker == "time", {"surrogate_event": "s_event", "landmark": LANDMARK}),
            (self.outcome in CENSORED, {"time": "time", "event": "event", "landmark": LANDMARK}),
            (self.has("clusters"), {"cluster": "site"}),
            (self.has("weights"), {"case_weights": "weight"}),
            (self.has("covariates"), {"covariates": "x"}),
        ]
        return keywords | {k: v for used, part in parts if used for k, v in part.items()}

    @property
    def keywords(self):
        """How a trial is analysed."""
        parts = [
            (True, {"horizon": HORIZON} if self.outcome in CENSORED else {"outcome": "y"}),
            (self.outcome == "restricted mean", {"endpoint": "rmst"}),
            (self.has("missing"), {"missing": "weight"}),
            (self.has("dropout"), {"censoring": "marker"}),
            (self.has("two-phase"), {"missing": "two_phase"}),
        ]
        return self.test_keywords | {k: v for used, part in parts if used for k, v in part.items()}

    def signal(self, u):
        """What the marker shows of U, on the scale on which it acts on the outcome."""
        if self.marker == "graded":
            return 0.9 * (np.digitize(u, GRADES) - 1.8)
        if self.marker == "mostly zero":
            return np.where(u > DETECTED, u + 0.3, -0.7)
        if self.marker == "time":
            return np.where(u < 0, u - 0.2, 0.9)
        return u

    def failure(self, a, signal, score):
        """The time of the event. The lowest scores fail by the landmark, whatever the marker."""
        early, rank = ndtr(np.take(EARLY, a)), ndtr(score)
        hazard = 0.6 * np.exp(-1.25 * (signal + DIRECT * a))
        wait = -np.log(ndtr(-score) / (1 - early)) / hazard
        return np.where(rank < early, LANDMARK * rank / early, LANDMARK + wait)

    def value(self, a, signal, score):
        """The outcome, before anything hides it."""
        if self.outcome in CENSORED:
            time = self.failure(a, signal, score)
            return 1.0 * (time > HORIZON) if self.outcome == "survival" else time.clip(max=HORIZON)
        if self.outcome == "heavy-tailed":
            return signal + DIRECT * a + 0.55 * np.interp(score, *t_quantiles())
        latent = signal + DIRECT * a + 0.8 * score
        if self.outcome == "continuous":
            return latent
        return 1.0 * (latent > 0.5 if self.outcome == "binary" else latent < -1.7)

    def draw(self, n, seed, new=False):
        """A trial. In a `new` one treatment does nothing, and every marker is assayed."""
        rng = np.random.default_rng(seed)
        trial, scores = self._enrol(n, rng)
        a = 0 * trial["a"] if new else trial["a"]
        u = scores[0] + SHIFT * a
        signal = self.signal(u)
        markers = self._markers(u, rng)
        if self.outcome in CENSORED:
            trial |= self._follow(self.failure(a, signal, scores[1]), trial["a"], signal, rng)
        else:
            trial["y"] = self.value(a, signal, scores[1])
        hidden = np.zeros(n, bool)
        if self.marker == "time":
            leaves = rng.exponential(size=n) / np.where(trial["a"], 0.05, 0.1)
            seen = np.minimum(markers["s"], np.minimum(leaves, trial.get("time", END)))
            markers = {"s": seen, "s_event": 1.0 * (seen == markers["s"])}
        elif self.outcome in CENSORED:
            hidden = trial["time"] <= LANDMARK
        if self.has("two-phase") and not new:
            hidden |= rng.random(n) > self._chance_of_assay(trial)
        if self.has("missing"):
            lost = rng.random(n) < expit(-0.7 - 0.6 * signal - 0.3 * trial["a"])
            trial["y"] = np.where(lost, np.nan, trial["y"])
        return trial | {name: np.where(hidden, np.nan, x) for name, x in markers.items()}

    def _enrol(self, n, rng):
        """The baseline columns and the two rows of scores."""
        share, pool = 2 / 3 if self.has("2:1") else 1 / 2, 3 * n if self.has("weights") else n
        trial, scores = {"a": 1 * (rng.random(pool) < share)}, rng.normal(size=(2, pool))
        if self.has("clusters"):
            trial["site"] = site = np.arange(n) // CLUSTER
            trial["a"] = 1 * (site < share * n / CLUSTER)
            shared = rng.normal(size=(2, site[-1] + 1))[:, site]
            scores = np.sqrt(1 - CORRELATION) * scores + np.sqrt(CORRELATION) * shared
        if self.has("covariates"):
            own = np.sqrt(1 - COVARIATE @ COVARIATE) * rng.normal(size=pool)
            trial["x"] = COVARIATE @ scores + own
        if self.has("weights"):
            chance = expit(0.3 + 0.5 * scores[0] - 0.5 * scores[1] + 0.3 * trial["a"])
            kept = np.flatnonzero(rng.random(pool) < chance)[:n]
            trial = {name: x[kept] for name, x in (trial | {"weight": 1 / chance}).items()}
            scores = scores[:, kept]
        return trial, scores

    def _markers(self, u, rng):
        if self.marker == "several":
            # A lognormal and a normal marker, which together give U, and one of noise.
            other, noise = rng.normal(size=(2, len(u)))
            first, second = (2 * u + other) / np.sqrt(5), (u - 2 * other) / np.sqrt(5)
            return {"s": np.exp(1.2 * first), "s2": second, "s3": noise}
        shown = {
            "normal": u,
            "skewed": np.exp(1.2 * u),
            "graded": np.digitize(u, GRADES),
            "mostly zero": np.where(u > DETECTED, np.exp(u), 0),
            "time": LANDMARK * np.exp(u),
        }
        return {"s": shown[self.marker]}

    def _follow(self, failure, arm, signal, rng):
        hazard = later = np.where(arm, 0.1, 0.06)
        if self.has("dropout"):
            later = 0.22 * np.exp(-0.5 * signal - 0.2 * arm)
        first, second = rng.exponential(size=(2, len(arm))) / [hazard, later]
        leaves = np.where(first < LANDMARK, first, LANDMARK + second).clip(max=END)
        return {"time": np.minimum(failure, leaves), "event": 1 * (failure < leaves)}

    def _chance_of_assay(self, trial):
        """It is highest for the patients with a poor outcome."""
        if self.outcome in CENSORED:
            return np.where((trial["event"] == 1) & (trial["time"] <= HORIZON), 0.85, 0.4)
        if self.outcome == "rare":
            return np.where(trial["y"] == 1, 1.0, 0.15)
        if self.outcome == "binary":
            return np.where(trial["y"] == 0, 0.8, 0.35)
        return expit(0.6 - 0.7 * trial["y"]).clip(0.15, 0.9)

    def truth(self):
        """Δ, PTE, the predicted share, and RP where a trial on the outcome has 80% power."""
        u, score = lattice(0.02), lattice(0.0025)
        signal = self.signal(u)
        # The marker's states are its distinct values, and after them early failure.
        level = np.unique(signal, return_inverse=True)[1][:, None]
        states, outcome, state, mass = level.max() + 2, [], [], []
        for a in (0, 1):
            early = (score < EARLY[a]) & (self.outcome in CENSORED)
            state.append(np.where(early, states - 1, level))
            outcome.append(self.value(a, signal[:, None], score))
            mass.append(np.outer(normal_mass(u, SHIFT * a), normal_mass(score)))
        f0, f1 = (np.bincount(state[a].ravel(), mass[a].ravel(), states) for a in (0, 1))
        m1 = np.bincount(state[1].ravel(), (mass[1] * outcome[1]).ravel(), states) / (f1 + 1e-300)
        control, treated = (np.sum(mass[a] * outcome[a]) for a in (0, 1))
        ratio, delta = f0 / (f1 + 1e-300), treated - control
        g = m1 + ratio * (control - f0 @ m1) / (f0 @ ratio)
        delta_g = (f1 - f0) @ g
        on_y = abs(delta) / self._sigma(outcome, mass, u, score)
        on_g = np.sign(delta) * delta_g / self._sigma([g[x] for x in state], mass, u, score)
        z = ndtri(0.975)
        n = round(((z + ndtri(0.8)) / on_y) ** 2)
        return {
            "delta": delta,
            "pte": delta_g / delta,
            "pte_predictive": (f1 - f0) @ m1 / delta,
            f"rp_{n}": ndtr(np.sqrt(n) * on_g - z) / ndtr(np.sqrt(n) * on_y - z),
        }

    def _sigma(self, values, mass, u, score):
        """√n times the SE of the effect on `values`, in a 1:1 trial with nothing missing."""
        centred = [x - np.sum(weight * x) for x, weight in zip(values, mass, strict=True)]
        own = [(u - SHIFT * a)[:, None] for a in (0, 1)]
        if self.has("covariates"):
            # Either arm's residual is taken about the mean of the two arms' slopes.
            x = [COVARIATE[0] * own[a] + COVARIATE[1] * score for a in (0, 1)]
            slope = np.mean([np.sum(mass[a] * centred[a] * x[a]) for a in (0, 1)])
        variance = 0.0
        for a in (0, 1):
            variance += np.sum(mass[a] * centred[a] ** 2)
            nodes, weights = np.polynomial.hermite_e.hermegauss(12)
            shared, weights = np.sqrt(CORRELATION) * nodes[:, None], weights / weights.sum()
            within = [normal_mass(z, shared, np.sqrt(1 - CORRELATION)) for z in (own[a].T, score)]
            cluster_mean = within[0] @ centred[a] @ within[1].T
            if self.has("covariates"):
                variance -= slope**2
                cluster_mean -= slope * (COVARIATE[0] * shared + COVARIATE[1] * shared.T)
            if self.has("clusters"):
                variance += (CLUSTER - 1) * weights @ cluster_mean**2 @ weights
        return np.sqrt(2 * variance)
