"""Whether the severities, the grade and the size for assurance tell a planner the truth."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from design import OWN, rejects
from markdown_tables import table
from scipy import stats
from studies import SEED

import jaxsurrogate as js
from jaxsurrogate.simulation.replicate import draw_replication
from jaxsurrogate.simulation.settings import Line, find_setting

STRONG = js.Setting(
    stats.norm(0.8), stats.norm(), Line(0.15, 0.8), Line(0, 0.8), 0.7, name="strong"
)
SETTINGS = OWN | {"strong": STRONG}
SOUND, SIZES = ["strong", "skewed", "discrete", "survival"], [100, 300, 1000, 2000]
SMALL_SETTINGS, SMALL_SIZES = ["strong", "skewed", "1", "2b", "3", "3b", "4", "5"], [60, 100, 200]
OVERLAP = {"poor_overlap", "ratio_limited", "separation"}
CAUSES = {"shift_2": OVERLAP, "shift_3": OVERLAP, "narrow": OVERLAP}
CAUSES |= {"irrelevant": {"not_predictive", "separation"}}
CAUSES |= {"paradox": {"surrogate_paradox"}, "binary paradox": {"surrogate_paradox"}}
PLANNED = [("strong", 500), ("strong", 2000), ("discrete", 500), ("1", 500)]
CELLS = [*product(SOUND, SIZES), *product(CAUSES, [2000]), *product(SMALL_SETTINGS, SMALL_SIZES)]
CELLS = list(dict.fromkeys(CELLS + PLANNED))
NEW_TRIALS = 5


def fits(setting, n, replications):
    """The fits, with None for a trial that is refused."""
    for number in range(replications):
        trial, seed = draw_replication(setting, n, SEED, number)
        try:
            yield js.evaluate(trial, **setting.columns, seed=seed)
        except js.InputError:
            yield None


def covers(estimate, truth):
    return estimate.ci[0] <= truth <= estimate.ci[1]


def overclaims(grade, truth):
    claims = {"substantial": truth >= 0.5, "partial": truth > 0, "weak": truth < 0.5}
    return not claims.get(grade, True)


def power_at_assurance(fit, setting, generator):
    if (n := fit.sample_size().n_for_assurance) is None:
        return np.nan
    laws = setting.control_marker, setting.treated_marker
    return np.mean([rejects(fit.transformation, laws, n, generator) for _ in range(NEW_TRIALS)])


@cache
def outcomes(name, n, replications):
    """What happened in each fitted trial of one setting and size, a row each."""
    setting = SETTINGS.get(name) or find_setting(name)
    exact, generator = js.exact_values(setting), np.random.default_rng(SEED)
    found = []
    for fit in filter(None, fits(setting, n, replications)):
        clear = abs(fit.delta.value) >= 3 * fit.delta.se
        planned = clear and (name, n) in PLANNED
        rp = fit.rp(50)
        found.append(
            {
                "clear": clear,
                "loud": {each.code for each in fit.warnings if each.severity != "note"},
                "graded": fit.conclusion.grade != "inconclusive",
                "overclaims": overclaims(fit.conclusion.grade, exact.pte_predictive),
                "c2": fit.check_conditions().verdicts["c2"],
                "pte": covers(fit.pte, exact.pte),
                "predictive": covers(fit.pte_predictive, exact.pte_predictive),
                "rp": covers(rp, exact.rp(50)),
                "rp_error": rp.value / exact.rp(50) - 1,
                "power": power_at_assurance(fit, setting, generator) if planned else np.nan,
            }
        )
    return pd.DataFrame(found)


def quiet(trials):
    """The share with nothing above a note, among the trials with a clear effect."""
    clear = trials[trials.clear]
    return f"{np.mean([not codes for codes in clear.loud]):.3f} ({len(clear)})"


def warns(trials, codes):
    return np.mean([bool(loud & codes) for loud in trials.loud])


def tables(trials):
    """The tables, from `trials(name, n)`."""
    rows = [[name, *(quiet(trials(name, n)) for n in SIZES)] for name in SOUND]
    yield table(["Marker", *(f"n = {n}" for n in SIZES)], rows)

    rows = []
    for name, codes in CAUSES.items():
        found = trials(name, 2000)
        rows.append([name, warns(found, codes), np.mean(found.c2 == "not rejected")])
    yield table(["Setting", "A caution or worse names the cause", "(C2) is not rejected"], rows)

    rows = [[name, str(n), trials(name, n).power.mean()] for name, n in PLANNED]
    yield table(["Setting", "First trial", "Power at `n_for_assurance`"], rows)

    rows = []
    for name, n in product(SMALL_SETTINGS, SMALL_SIZES):
        found = trials(name, n)
        shares = [found[key].mean() for key in ("graded", "pte", "predictive", "rp")]
        errors = [f"{x:+z.0%}" for x in (found.rp_error.mean(), found.rp_error.median())]
        rows.append(
            [name, str(n), str(len(found)), *shares, *errors, warns(found, {"small_sample"})]
        )
    header = ["Setting", "n", "Fitted", "Graded", "PTE", "Predicted share", "RP(50)"]
    yield table([*header, "RP's mean error", "Its median", "`small_sample`"], rows)

    over = {cell: trials(*cell).overclaims.mean() for cell in CELLS}
    rows = [[name, str(n), over[name, n]] for name, n in sorted(over, key=over.get)[::-1][:5]]
    yield table(["Setting", "n", f"The grade claims too much: the worst of {len(over)}"], rows)


def run(replications: int) -> str:
    return "\n".join(tables(lambda name, n: outcomes(name, n, replications)))
