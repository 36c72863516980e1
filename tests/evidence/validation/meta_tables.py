"""Tables of hazard ratios as papers print them, to two decimals: predictions and warnings.

True log hazard ratios for the marker have mean -0.3 and SD 0.25 unless a row says otherwise. Those
for the outcome have mean -0.2, and 0.7 times that SD. Standard errors are about 0.1 and vary
between trials. A trial's two errors have correlation 0.6.
"""

import numpy as np
from markdown_tables import table

import jaxsurrogate as js
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.meta.options import EffectColumns
from jaxsurrogate.meta.published import read_effects

MEANS, SLOPE, ERROR_CORRELATION = np.array([-0.3, -0.2]), 0.7, 0.6
RATIOS = {"marker_effect": "PFS HR", "outcome_effect": "OS HR", "trial": "study"}
RATIOS |= {"marker_scale": "ratio", "outcome_scale": "ratio", "correlation": ERROR_CORRELATION}
LOGS = {"marker_effect": "x", "marker_se": "a", "outcome_effect": "y", "outcome_se": "b"}


def pairs(rng, count, correlation):
    first, second = rng.normal(size=(2, count))
    return np.stack([first, correlation * first + np.sqrt(1 - correlation**2) * second], 1)


def programme(rng, count, correlation, sd=0.25, arms=1):
    """Estimates and standard errors. Each `arms` comparisons in a row share a control arm."""
    true = MEANS + sd * np.array([1, SLOPE]) * pairs(rng, count, correlation)
    ses = np.repeat(0.1 * np.exp(rng.normal(0, 0.3, (count // arms, 1))), arms, 0) * [1, 1.1]
    control = np.repeat(pairs(rng, count // arms, ERROR_CORRELATION), arms, 0)
    return true + ses * (pairs(rng, count, ERROR_CORRELATION) - control) / np.sqrt(2), ses


def printed(values, ses, arms=1):
    def cells(k):
        ratios = np.exp(values[:, [k]] + 1.96 * ses[:, [k]] * [0, -1, 1])
        return ["{:.2f} ({:.2f}–{:.2f})".format(*row) for row in ratios]

    names = [f"T{k // arms}" for k in range(len(values))]
    return {"study": names, "PFS HR": cells(0), "OS HR": cells(1)}


def logged(values, ses):
    return {"x": values[:, 0], "a": ses[:, 0], "y": values[:, 1], "b": ses[:, 1]}


def cautions(result):
    return {each.code for each in result.warnings if each.severity != "note"}


def holds(estimate, value):
    return estimate.ci[0] <= value <= estimate.ci[1]


def new_trial(rng, meta, correlation, sd, distance):
    """A trial whose true effect on the marker is so many SDs from the mean, on the same line."""
    residual = np.sqrt(1 - correlation**2) * rng.normal()
    true = MEANS + sd * np.array([distance, SLOPE * (correlation * distance + residual)])
    predicted = meta.predict(np.exp(rng.normal(true[0], 0.15)), 0.15)
    covered = [holds(each, np.exp(true[1])) for each in (predicted, predicted.unshrunk)]
    return [*covered, "unlike_other_trials" in cautions(predicted)]


def sound(replications):
    warned = ["influential_trial", "homogeneous_effects", "threshold_extrapolated"]
    predictions, warnings = [], []
    cases = [(10, 0.95, 0.25), (25, 0.95, 0.25), (10, 0.0, 0.25), (25, 0.0, 0.25), (15, 0.95, 0.1)]
    for case, (count, correlation, sd) in enumerate(cases):
        rng, predicted, found = np.random.default_rng([1, case]), [], []
        for _ in range(replications):
            cells = printed(*programme(rng, count, correlation, sd))
            meta = js.MetaAnalysis.from_effects(cells, **RATIOS)
            like = new_trial(rng, meta, correlation, sd, rng.normal())
            beyond = new_trial(rng, meta, correlation, sd, rng.choice([-4, 4]))
            predicted.append(like + beyond)
            codes = cautions(meta)
            flags = [code in codes for code in warned]
            found.append([meta.correlated, *flags, bool(codes - set(warned))])
        predictions.append([count, correlation, sd, *np.mean(predicted, 0)])
        warnings.append([count, correlation, sd, *np.mean(found, 0)])
    design, kinds = ["Trials", "Correlation", "SD"], ["covered", "unshrunk", "caution"]
    columns = [f"{new}: {kind}" for new in ("Like them", "4 SDs out") for kind in kinds]
    findings = ["Called correlated", *(f"`{code}`" for code in warned), "Any other caution"]
    return table(design + columns, predictions) + "\n" + table(design + findings, warnings)


def one_far_trial(replications):
    """Unrelated effects, and one trial 8 SDs out on both."""
    rows = []
    for count in (8, 13, 25):
        rng, flagged = np.random.default_rng([2, count]), []
        for _ in range(replications):
            values, ses = programme(rng, count, 0, sd=0.15)
            values[0] -= 8 * 0.15 * np.array([1, SLOPE])
            meta = js.MetaAnalysis.from_effects(printed(values, ses), **RATIOS)
            if meta.correlated:
                flagged.append("influential_trial" in cautions(meta))
        rows.append([count, len(flagged) / replications, np.mean(flagged)])
    return table(["Trials", "Called correlated", "Of those, `influential_trial`"], rows)


def shared_controls(replications):
    """Six trials of four comparisons with a useless marker, and a between-trial SD of 0.1."""
    rng, found = np.random.default_rng(3), []
    for _ in range(replications):
        values, ses = programme(rng, 24, 0, sd=0.1, arms=4)
        metas = [js.MetaAnalysis.from_effects(printed(values, ses, k), **RATIOS) for k in (4, 1)]
        means = [each.band(MEANS[0]) for each in metas]
        found.append(
            [
                [meta.correlated, holds(mean, MEANS[1] + 0.07 * rng.normal())]
                for meta, mean in zip(metas, means, strict=True)
            ]
        )
    rows = zip(("allowed for", "ignored"), np.mean(found, 0), strict=True)
    return table(["Sharing", "Called correlated", "Covered"], [[x, *rest] for x, rest in rows])


def direction(replications):
    """Ten trials under names that say nothing, whose mean effect on the outcome is 0 or -0.2."""
    rows = []
    for case, mean in enumerate((0.0, -0.2)):
        rng, found = np.random.default_rng([4, case]), []
        for _ in range(replications):
            values, ses = programme(rng, 10, 0.95)
            values[:, 1] += mean - MEANS[1]
            meta = js.MetaAnalysis.from_effects(logged(values, ses), **LOGS, correlation=0.6)
            found.append([meta.benefit == each for each in ("lower", "higher", None)])
        rows.append([mean, *np.mean(found, 0)])
    return table(["Mean effect", "Lower", "Higher", "Unclear"], rows)


def misread(replications):
    """How often the reader alone speaks up, under names that say nothing."""

    def mistyped(rng, values, ses):
        cells = printed(values, ses)
        place = rng.choice([2, 8, 13])  # The first decimal of the estimate or of a limit.
        digit = rng.choice([x for x in "0123456789" if x != cells["OS HR"][0][place]])
        cells["OS HR"][0] = cells["OS HR"][0][:place] + digit + cells["OS HR"][0][place + 1 :]
        return cells, RATIOS

    def ratios_as_differences(rng, values, ses):
        cells = printed(values, ses)
        named = {"x": cells["PFS HR"], "y": cells["OS HR"]}
        return named, {"marker_effect": "x", "outcome_effect": "y"}

    faults = {
        "none, as ratios": lambda rng, values, ses: (printed(values, ses), RATIOS),
        "none, as logarithms": lambda rng, values, ses: (logged(values, ses), LOGS),
        "one digit mistyped": mistyped,
        "variances as SEs": lambda rng, values, ses: (logged(values, ses**2), LOGS),
        "unlogged, with intervals": ratios_as_differences,
        "unlogged, with SEs": lambda rng, values, ses: (logged(np.exp(values), ses), LOGS),
    }
    rows = []
    for case, (fault, make) in enumerate(faults.items()):
        rows.append([fault])
        for count in (6, 25):
            rng, spoke = np.random.default_rng([5, case, count]), []
            for _ in range(replications):
                cells, keywords = make(rng, *programme(rng, count, 0.95))
                _, notices, left_out = read_effects(cells, EffectColumns(**keywords), Reading())
                spoke.append(bool(notices or left_out))
            rows[-1].append(np.mean(spoke))
    return table(["Fault", "Flagged in 6 trials", "In 25"], rows)


def run(replications):
    others = one_far_trial, shared_controls, direction, misread
    return "\n".join([sound(replications), *(part(replications // 2) for part in others)])
