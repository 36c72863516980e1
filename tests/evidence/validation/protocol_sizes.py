"""Do trials of the size given have the power stated? The new trials are tested in NumPy."""

from typing import NamedTuple

import numpy as np
from markdown_tables import table
from scipy import stats

import jaxsurrogate as js

EARLIER, NEW_TRIALS, CLUSTER_SIZE = 2000, 100, 10


class World(NamedTuple):
    """S ~ N(0.3 A, 1) and Y = 0.8 S + 0.1 A + N(0, 1), with clusters, weights or a threshold."""

    clustered: bool = False
    ratio: bool = False
    binary: bool = False

    @property
    def size(self):
        return CLUSTER_SIZE if self.clustered else 1

    def draw(self, rng, shape, dose):
        """Marker, outcome and weight, by (..., unit, patient), at a multiple of the effect."""

        def noise():
            own = rng.normal(size=(*shape, self.size))
            shared = rng.normal(size=(*shape, 1))
            return 0.9**0.5 * own + 0.1**0.5 * shared if self.clustered else own

        s = 0.3 * dose + noise()
        visits = np.ceil(rng.lognormal(1, 1, s.shape)) if self.ratio else np.ones(s.shape)
        # A mean over more visits is less noisy.
        y = 0.8 * s + 0.1 * dose + noise() * np.sqrt(0.5 + 0.5 / visits)
        return s, (y > 1.3).astype(float) if self.binary else y, visits

    def dose(self, effect):
        """The multiple of the earlier treatment that has this effect on the outcome."""
        if effect is None:
            return 1.0
        if not self.binary:
            return effect / 0.34
        sd = 1.64**0.5
        return (1.3 - sd * stats.norm.isf(stats.norm.sf(1.3 / sd) + effect)) / 0.34

    def fit(self, rng):
        units = EARLIER // self.size
        arm = np.arange(units) % 2
        s, y, visits = self.draw(rng, (units,), arm[:, None])
        data = {"s": s.ravel(), "y": y.ravel(), "visits": visits.ravel()}
        data |= {"a": arm.repeat(self.size), "unit": np.arange(units).repeat(self.size)}
        design = {"cluster": "unit"} if self.clustered else {}
        design |= {"case_weights": "visits"} if self.ratio else {}
        return js.evaluate(data, outcome="y", surrogate="s", arm="a", **design)


CLUSTERS, RATIO, BINARY = World(clustered=True), World(ratio=True), World(binary=True)
# Each case has its world, its goal, and whether dropout takes whole clusters.
CASES = {
    "This trial's effect, 0.34": (World(), {}, False),
    "effect=0.2": (World(), {"effect": 0.2}, False),
    "effect=0.6": (World(), {"effect": 0.6}, False),
    "dropout=0.25": (World(), {"dropout": 0.25}, False),
    "Both, and 2:1": (World(), {"effect": 0.2, "dropout": 0.25, "allocation": 2 / 3}, False),
    "Clusters of 10": (CLUSTERS, {}, False),
    "Clusters, effect=0.2": (CLUSTERS, {"effect": 0.2}, False),
    "Clusters, of which 20% drop out": (CLUSTERS, {"dropout": 0.2}, True),
    "Clusters, of whose patients 20% drop out": (CLUSTERS, {"dropout": 0.2}, False),
    "Ratio metric": (RATIO, {"weighted": True}, False),
    "Ratio metric, effect=0.2": (RATIO, {"weighted": True, "effect": 0.2}, False),
    "Ratio metric, sized without weights": (RATIO, {"weighted": False}, False),
    "Ratio metric in clusters": (World(True, True), {"weighted": True, "effect": 0.2}, False),
    "Risk of 0.15, raised by 0.07; effect=0.04": (BINARY, {"effect": 0.04}, False),
    "The same; effect=0.14": (BINARY, {"effect": 0.14}, False),
}


def arm_mean(values, weights):
    """The weighted mean of each new trial, its variance over units, and the degrees of freedom."""
    total, mass = (weights * values).sum(-1), weights.sum(-1)
    mean, units = total.sum(-1) / mass.sum(-1), (mass > 0).sum(-1)
    variance = ((total - mean[:, None] * mass) ** 2).sum(-1) / mass.sum(-1) ** 2
    return mean, variance * units / (units - 1), units - 1


def power(case, enrolled, g, rng):
    """How often Welch's test rejects, on g or, if that is None, on the outcome."""
    world, goal, whole = case
    arms = []
    for n, dose in ((enrolled.control, 0.0), (enrolled.treated, world.dose(goal.get("effect")))):
        s, y, visits = world.draw(rng, (NEW_TRIALS, n // world.size), dose)
        stays = rng.random((*s.shape[:2], 1) if whole else s.shape) >= goal.get("dropout", 0)
        arms.append(arm_mean(y if g is None else g(s.ravel()).reshape(s.shape), visits * stays))
    mean, variance, df = np.array(arms).swapaxes(0, 1)
    welch = variance.sum(0) ** 2 / (variance**2 / df).sum(0)
    return np.mean((mean[1] - mean[0]) / np.sqrt(variance.sum(0)) > stats.t.isf(0.025, welch))


def run(replications):
    found = {name: ([], []) for name in CASES}
    for number, world in enumerate(dict.fromkeys(case[0] for case in CASES.values())):
        for replication in range(replications):
            rng = np.random.default_rng([83, number, replication])
            fit = world.fit(rng)
            for name, case in CASES.items():
                if case[0] != world:
                    continue
                design = fit.sample_size(shrinkage=(), **case[1])
                trials = (design.enrolment_g, fit.transformation), (design.enrolment_y, None)
                for rows, (enrolled, g) in zip(found[name], trials, strict=True):
                    if enrolled:
                        n = enrolled.treated + enrolled.control
                        rows.append((n, power(case, enrolled, g, rng)))
    lines = [[name, *cells(on_g), *cells(on_y)] for name, (on_g, on_y) in found.items()]
    header = ["Case", "Sized on g", "Median n", "Power", "Sized on Y", "Median n", "Power"]
    return (
        f"Each earlier trial has {EARLIER:,} patients, and is followed by {NEW_TRIALS} new trials "
        "of each size for 80% assurance. Brackets hold the Monte Carlo error of the mean power.\n\n"
        + table(header, lines)
    )


def cells(rows):
    n, powers = np.transpose(rows)
    error = powers.std() / len(rows) ** 0.5
    return len(rows), f"{np.median(n):,.0f}", f"{powers.mean():.3f} ({error:.3f})"
