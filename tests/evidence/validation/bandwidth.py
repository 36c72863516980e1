"""The cross-validated bandwidth: its search, its ĝ, its coverage and its standard errors."""

import numpy as np
import pandas as pd
from markdown_tables import table
from scipy import stats
from seeds import actg_analyses

import jaxsurrogate as js
from jaxsurrogate.engine.results import compute
from jaxsurrogate.simulation.settings import tidy_settings

YSA = {"outcome": "y", "surrogate": "s", "arm": "a"}
# Nothing was tuned on the trials from this seed on.
SEED = 7_000_000
PAPERS = ["1", "2b", "3", "4", "5"]
WAVY = js.Setting(
    stats.norm(0.5),
    stats.norm(),
    lambda s: 0.3 + s + 0.7 * np.sin(5 * s),
    lambda s: s + 0.7 * np.sin(5 * s),
    noise=1.0,
    name="wavy",
)


def trials(setting, count):
    return (js.simulate(setting, 2000, SEED + k) for k in range(count))


def excess_over_grid(selection):
    """The loss at the optimum, relative to the least of 200 bandwidths, less 1."""
    found, *grid = selection.loss([selection.optimum, *np.geomspace(*selection.bounds, 200)])
    return found / np.nanmin(grid) - 1


def searches(count):
    cases = {name: [(t, YSA) for t in trials(name, count)] for name in tidy_settings()}
    del cases["discrete"]
    for name, (data, columns) in actg_analyses().items():
        cases[name] = [(data, columns | {"seed": k}) for k in range(count)]

    def cells(cases, method):
        options = {"method": method, "bandwidth": "cv", "se": "delta"}
        found = [js.evaluate(data, **more, **options).bandwidth_selection for data, more in cases]
        worst = max(map(excess_over_grid, found))
        return f"{worst:z.0e}", *(
            sum(getattr(s, k) for s in found) for k in ("converged", "on_bound")
        )

    rows = [[name, *cells(each, "robust"), *cells(each, "paper")] for name, each in cases.items()]
    columns = ["Worst excess over the grid", f"Converged, of {count}", "On a bound"]
    return table(["Trial", *columns, *(f"Paper's: {text.lower()}" for text in columns)], rows)


def monte_carlo(setting, replications, method="robust", **options):
    """A row for each trial: the error of ĝ, and each estimate under each way of choosing h."""
    exact, law = js.exact_values(setting), tidy_settings().get(setting, setting)
    levels = (np.arange(1000) + 0.5) / 1000
    points = np.append(law.control_marker.ppf(levels), law.treated_marker.ppf(levels))
    g, truth, rows = exact.g(points), {"pte": exact.pte, "rp": exact.rp(50)}, []
    for trial in trials(setting, replications):
        rule = js.evaluate(trial, **YSA, method=method, se="delta")
        cv = js.evaluate(trial, **YSA, method=method, se="delta", bandwidth="cv", **options)
        # What selection_se=True gives, without searching again.
        setup = cv._results.setup
        both = compute(setup.with_options(selection_se=True))
        row = {"factor": np.mean(setup.bandwidth) / setup.rule_of_thumb}
        for way, fit in (("rule", rule), ("cv", cv)):
            row[f"ise_{way}"] = np.mean((fit.transformation(points) - g) ** 2)
        for way, results in (("rule", rule._results), ("cv", cv._results), ("both", both)):
            for name, each in (("pte", results.estimate("pte")), ("rp", results.rp(50, 50))):
                row[f"{name}_{way}"], row[f"{name}_{way}_se"] = each.value, each.se
                row[f"{name}_{way}_covers"] = each.ci[0] <= truth[name] <= each.ci[1]
        rows.append(row)
    return pd.DataFrame(rows)


def errors_and_coverage(found):
    rows = []
    for name, x in found.items():
        ratio = x.ise_cv.mean() / x.ise_rule.mean()
        error = (x.ise_cv - ratio * x.ise_rule).sem() / x.ise_rule.mean()
        covers = [x[f"{e}_{way}_covers"].mean() for e in ("pte", "rp") for way in ("rule", "cv")]
        rows.append([name, f"{x.factor.median():.2f}", f"{ratio:.2f} ± {error:.2f}", *covers])
    coverage = [f"{e} coverage, {way}" for e in ("PTE", "RP(50)") for way in ("default", "cv")]
    return table(["Setting", "Median h / rule", "ISE of ĝ / default's", *coverage], rows)


def selection_in_the_se(found):
    rows = [
        [
            name,
            label,
            x[f"{e}_cv"].std(),
            *(x[f"{e}_{way}_se"].mean() / x[f"{e}_cv"].std() for way in ("cv", "both")),
            *(x[f"{e}_{way}_covers"].mean() for way in ("cv", "both")),
        ]
        for name, x in found.items()
        for e, label in (("pte", "PTE"), ("rp", "RP(50)"))
    ]
    columns = [
        f"{what}, {way}" for what in ("ASE / ESE", "Coverage") for way in ("h fixed", "selected")
    ]
    return table(["Setting", "", "ESE", *columns], rows)


def against_resampling(setting, count, draws):
    """Mean autodiff SEs beside mean resampled ones: with selection, and of the slope in log h."""

    def errors(trial, se):
        options = YSA | {"se": se, "resamples": draws}
        fit = js.evaluate(trial, **options, bandwidth="cv", selection_se=True)
        slopes = js.evaluate(trial, **options).bandwidth_sensitivity(factors=[1]).to_frame()
        return fit.pte.se, fit.rp(50).se, *slopes.slope_se[["pte", "rp_50"]]

    found = [[errors(t, se) for se in ("delta", "perturbation")] for t in trials(setting, count)]
    delta, resampled = np.mean(found, 0)
    return [setting, *(f"{a:.2g} / {b:.2g}" for a, b in zip(delta, resampled, strict=True))]


def run(replications: int) -> str:
    settings = {name: name for name in [*PAPERS, "continuous", "wiggly"]} | {"wavy": WAVY}
    found = {
        method: {name: monte_carlo(each, replications, method) for name, each in settings.items()}
        for method in ("robust", "paper")
    }
    count = max(replications // 100, 2)
    resampled = [against_resampling(name, count, 100) for name in PAPERS]
    header = ["Setting", "PTE, selected", "RP(50), selected", "Slope of PTE", "Slope of RP(50)"]
    sections = {
        "The search against 200 bandwidths": searches(count),
        f"Error and coverage, n = 2000, {replications} trials": errors_and_coverage(
            found["robust"]
        ),
        "The same for the paper's method, with delta SEs": errors_and_coverage(found["paper"]),
        "Standard errors without and with selection": selection_in_the_se(found["robust"]),
        f"Autodiff SE / perturbation SE, {count} trials of 100 draws": table(header, resampled),
    }
    return "\n".join(f"{title}:\n\n{text}" for title, text in sections.items())
