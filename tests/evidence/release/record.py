"""Record what the library and the command give, and compare another version with that record.

    python tests/evidence/release/record.py write FILE
    python tests/evidence/release/record.py compare FILE [NAME...]

Write the record with one version on the path and compare it with another. A NAME selects the cases
whose names start with it. The exit status is 1 if anything differs beyond rounding. Only public
names are used, so the two versions may be laid out differently.
"""

import contextlib
import dataclasses
import difflib
import inspect
import io
import json
import math
import os
import re
import sys
import tempfile
import time
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.cli.main import main

RELATIVE, ABSOLUTE = 1e-6, 1e-9
LONGEST_ARRAY = 200
SHOWN_FOR_A_CASE = 6
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")
CHECKSUM = re.compile(r"\b[0-9a-f]{64}\b")

# What is recorded of a result.


def digest(values):
    """A few numbers that change if the values or their order do."""
    flat = np.ma.filled(np.ma.asarray(values, float), np.nan).ravel()
    finite = flat[np.isfinite(flat)]
    ordered = finite @ np.cos(np.arange(finite.size))
    sums = [finite.sum(), np.abs(finite).sum(), ordered]
    return {"size": flat.size, "finite": finite.size, "sums": [float(each) for each in sums]}


def drawn(figure):
    """The data and the words of each plot in a figure."""
    plots = []
    for ax in figure.axes:
        shapes = [
            [digest(each.get_offsets()), *(digest(path.vertices) for path in each.get_paths())]
            for each in ax.collections
        ]
        corners = [
            digest(each.get_patch_transform().transform(each.get_path().vertices))
            for each in ax.patches
        ]
        lines = [digest(each.get_xydata()) for each in ax.lines]
        limits = [float(each) for each in (*ax.get_xlim(), *ax.get_ylim())]
        plots.append({"lines": lines, "shapes": shapes, "patches": corners, "limits": limits})
    words = [each.get_text() for each in figure.findobj(Text) if each.get_text()]
    plt.close(figure)
    return {"plots": plots, "words": words}


def without_pictures(html):
    """A page without its drawings, whose identifiers differ from run to run."""
    html = re.sub(r"<svg.*?</svg>", "<svg/>", html, flags=re.DOTALL)
    return re.sub(r"data:image/[^\"']*", "data:image", html).replace("><", ">\n<")


def attempt(function):
    """What a call returns, in JSON's types, or what it raises."""
    try:
        return plain(function())
    except js.InputError as error:
        return {"refused": str(error)}
    except Exception as error:
        return {"raised": f"{type(error).__name__}: {error}"}


def plain(value):
    """A value in JSON's types. A result within it stands as its `to_dict()` or its fields."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    if isinstance(value, Figure | Axes):
        return drawn(value.figure)
    if isinstance(value, pd.DataFrame):
        columns = {str(name): plain(column.to_numpy()) for name, column in value.items()}
        rows = [str(each) for each in value.index[:LONGEST_ARRAY]]
        return {"order": list(columns), "rows": rows, "columns": columns}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.size > LONGEST_ARRAY and value.dtype.kind in "biuf":
            return digest(value)
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if hasattr(value, "to_dict"):
        return plain(value.to_dict())
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if dataclasses.is_dataclass(value):
        return members(value)
    return "a function" if callable(value) else "an object"


def members(result):
    """The public attributes, apart from those that hold the library's own working objects."""
    working = {"about", "trial", "predictor", "index", "goal"}
    found = {}
    for name in dir(result):
        is_method = inspect.isfunction(inspect.getattr_static(type(result), name, None))
        if not (name.startswith("_") or name in working or is_method):
            found[name] = attempt(partial(getattr, result, name))
    return found


def shown(result, attributes=True):
    """Every form in which a result shows itself."""
    forms = {"text": lambda: str(result), "repr": lambda: repr(result)}
    if attributes:
        forms["members"] = lambda: members(result)
    if hasattr(result, "_repr_html_"):
        forms["html"] = lambda: without_pictures(result._repr_html_())
    for name in ("to_dict", "to_frame"):
        if hasattr(result, name):
            forms[name] = getattr(result, name)
    return {name: attempt(form) for name, form in forms.items()}


def report(result):
    result.report("report.html")
    return without_pictures(Path("report.html").read_text("utf-8"))


def saved(transformation):
    transformation.save("saved.json")
    return {
        "file": json.loads(Path("saved.json").read_text("utf-8")),
        "opened": shown(js.Transformation.load("saved.json")),
    }


# The trials. All but the small ones have one size, so that they share their compiled programs.

N = 2000
YSA = dict(outcome="y", surrogate="s", arm="a")
TIMES = dict(time="time", event="event", landmark=1, horizon=3)
CENSORED = dict(outcome=None, **TIMES)
PROGRESSION = dict(surrogate="s_time", surrogate_event="s_event")
SIX = dict(surrogate=["s1", "s2", "s3", "s4", "s5", "s6"])
ADJUSTED = dict(covariates=["age", "region"])
UNTIDY = ADJUSTED | dict(cluster="cluster", missing="weight")
EFFECTS = dict(marker_effect="m", marker_se="m_se", outcome_effect="o", outcome_se="o_se")


def simulated(setting, seed=0, n=N):
    return js.simulate(setting, n=n, seed=seed)


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=N)


def changed(setting="base", **columns):
    return lambda: simulated(setting).assign(**columns)


def with_labels():
    trial = simulated("binary")
    arms = np.where(np.arange(N) < 9, "other", np.where(trial.a == 1, "drug", "placebo"))
    levels = pd.cut(trial.s, [-np.inf, -0.5, 0.5, np.inf], labels=["low", "middle", "high"])
    return trial.assign(a=arms, s=levels.astype(str), y=np.where(trial.y == 1, "Yes", "No"))


def with_row(first, **cells):
    """A trial of text, with a row that is no patient's."""
    trial = simulated("base").assign(id=np.arange(N)).round(4).astype(str)
    row = pd.DataFrame([cells])
    rows = pd.concat([row, trial] if first else [trial, row])[["id", "y", "s", "a"]]
    rows.to_csv("rows.csv", index=False)
    return "rows.csv"


def sources():
    trial = simulated("base").assign(id=np.arange(N))
    return [trial[["id", "a", "y"]], trial[["id", "s"]].iloc[5:], trial[["id"]].assign(z=1)]


def patients(setting="base", trials=8):
    """Trials whose effects on the marker and on the outcome rise together."""
    frames = []
    for k in range(trials):
        trial = simulated(setting, seed=k, n=N // trials)
        extra = 0.15 * (k - 2) * trial.a
        trial["s"] += extra
        if "y" in trial:
            trial["y"] += 0.8 * extra + 0.1 * np.sin(3 * k) * trial.a
        frames.append(trial.assign(study=f"T{k}"))
    return pd.concat(frames, ignore_index=True)


def effects(trials=12):
    k = np.arange(trials)
    marker = -0.4 + 0.35 * np.sin(2.0 * k)
    outcome = 0.1 + 0.7 * marker + 0.12 * np.cos(5.0 * k)
    errors = dict(m_se=0.06 + 0.005 * k, o_se=0.12 - 0.004 * k)
    return pd.DataFrame(dict(study=[f"T{j}" for j in k], m=marker, o=outcome, **errors))


TIDY = ["base", "1", "2", "3", "4", "5", "binary", "continuous", "discrete", "skewed", "two_edges"]
TIDY += ["unequal", "perfect", "noise", "paradox", "wiggly", "shift_3", "narrow", "irrelevant"]
# Each fit's trial, as a setting's name or a function, and the keywords that differ from YSA.
FITS = {name: (name, {}) for name in TIDY} | {
    "dropped": ("missing", {}),
    "missing": ("missing", dict(missing="weight")),
    "survival": ("survival", CENSORED),
    "rmst": ("rmst", CENSORED | dict(endpoint="rmst")),
    "dropout_ignored": ("dropout", CENSORED),
    "dropout": ("dropout", CENSORED | dict(censoring="marker")),
    "no_landmark": ("survival", CENSORED | dict(landmark=None)),
    "progression": ("progression", CENSORED | PROGRESSION),
    "time_as_marker": ("progression", CENSORED | dict(surrogate="s_time")),
    "clusters": ("clusters", dict(cluster="cluster")),
    "weights": ("sampled", dict(case_weights="weight")),
    "two_phase": ("two_phase", dict(missing="two_phase")),
    "untidy": ("untidy", UNTIDY),
    "imbalance": (changed("untidy", age=lambda x: x.age + x.a * x.age.std()), UNTIDY),
    "markers": ("markers", SIX),
    "markers_noise": (changed("markers", y=lambda x: 0.5 * x.a + noise(7)), SIX),
    "paper": ("1", dict(method="paper", two_sided=True, resamples=100)),
    "perturbation": ("base", dict(se="perturbation", resamples=100, seed=3)),
    "bootstrap": ("base", dict(se="bootstrap", resamples=100, interval="percentile")),
    "bca": ("base", dict(se="bootstrap", resamples=50, interval="bca")),
    "own_weights": ("base", dict(weights=stats.uniform(0, 2), resamples=100)),
    "options": ("base", dict(level=0.9, n_bar=[30, 80, 200], alpha=0.1, allocation=0.6, seed=2)),
    "cv": ("1", dict(bandwidth="cv")),
    "wide_bandwidth": ("wiggly", dict(bandwidth=1.0)),
    "treated_mean": ("base", dict(transformation="treated_mean")),
    "harmful": (changed(y=lambda x: -x.y), {}),
    "no_effect": (changed(y=noise(5)), {}),
    "no_marker_effect": (changed(s=lambda x: x.s - 0.5 * x.a), {}),
    "rare_outcome": (changed(y=lambda x: 1.0 * (x.y > x.y.quantile(0.99))), {}),
    "outlier": (changed(y=lambda x: x.y.mask(x.index == 3, 150.0)), {}),
    "point_mass": (changed(s=lambda x: x.s.clip(lower=0)), {}),
    "missing_code": (changed(s=lambda x: x.s.mask(x.index < 12, -99)), {}),
    "unobserved": (changed(y=lambda x: x.y.mask(x.s > 1.8)), dict(missing="weight")),
    "repeated": (changed(USUBJID=np.arange(N) // 2), {}),
    "labels": (
        with_labels,
        dict(treated="drug", control="placebo", surrogate_levels=["low", "middle", "high"]),
    ),
    "small": (partial(simulated, "base", n=44), {}),
    "own_g": ("base", dict(transformation=np.tanh)),
    "cv_on_noise": ("noise", dict(bandwidth="cv")),
    "unused_option": ("base", dict(chunk_size=8, resamples=200)),
    "marker_outlier": (changed(s=lambda x: x.s.mask(x.index == 3, 150.0)), {}),
    "limit": (changed(s=lambda x: (x.s + 5).astype(str).mask(x.s < 0, "<5")), {}),
    "flag": (changed("binary", y=lambda x: np.where(x.y == 1, "Y", "")), {}),
    "total_row": (partial(with_row, first=False, id="Total", y="700", s="500"), {}),
    "label_row": (partial(with_row, first=True, id="Id", y="Outcome", s="Marker", a="Arm"), {}),
    "sources": (sources, dict(id="id")),
    "competing": (
        changed("survival", event=lambda x: x.event.mask(noise() > 2, 2)),
        CENSORED | dict(event_value=1),
    ),
    "event_name": (changed("survival", censor=lambda x: x.event), CENSORED | dict(event="censor")),
    "zero_weights": (
        changed("sampled", weight=lambda x: x.weight.mask(x.index < 5, 0)),
        dict(case_weights="weight"),
    ),
    "constant_covariate": (
        changed("untidy", one=1.0),
        UNTIDY | dict(covariates=["age", "region", "one"]),
    ),
    "collinear": (changed("markers", s6=lambda x: x.s1 + 0.01 * noise(9)), SIX),
}
METAS = {
    "patients": lambda: js.meta_analysis(patients(), **YSA, trial="study"),
    "few_patients": lambda: js.meta_analysis(patients(trials=4), **YSA, trial="study", level=0.9),
    "censored": lambda: js.meta_analysis(patients("survival"), **YSA | CENSORED, trial="study"),
    "effects": lambda: from_effects(effects(), correlation=0.6, trial="study"),
    "range": lambda: from_effects(effects(), correlation=(0, 0.8)),
    "ratios": lambda: from_effects(
        effects().assign(m=lambda x: np.exp(x.m), o=lambda x: np.exp(x.o)), correlation=0.6
    ),
    "duplicates": lambda: from_effects(effects().iloc[[0, *range(11)]], correlation=0.6),
    "one_armed": lambda: js.meta_analysis(
        patients().query("study != 'T0' or a == 1"), **YSA, trial="study"
    ),
    "few_effects": lambda: from_effects(effects(4), correlation=0.3),
}


def evaluate(trial, **options):
    return js.evaluate(trial, **YSA | options, progress=False)


def from_effects(table, **options):
    return js.MetaAnalysis.from_effects(table, **EFFECTS, **options)


@cache
def fit(name):
    source, options = FITS[name]
    return evaluate(simulated(source) if isinstance(source, str) else source(), **options)


@cache
def meta(name):
    return METAS[name]()


# The cases.

CASES = {}


def case(*names):
    """Make a case of the function for each name, or a single one if there are none."""

    def register(function):
        if not names:
            CASES[function.__name__] = function
        for name in names:
            CASES[f"{function.__name__}/{name}"] = partial(function, name)
        return function

    return register


@case(*FITS)
def fits(name):
    found = fit(name)
    return shown(found) | {
        "detail": attempt(lambda: found.summary(detail=True)),
        "methods": attempt(found.methods),
        "conclusion": attempt(lambda: str(found.conclusion)),
        "influence": attempt(found.influence),
        "covariance": attempt(found.covariance),
        "rp": attempt(lambda: found.rp(40, 90)),
        "saved": attempt(lambda: saved(found.transformation)),
    }


DESIGNS = ["base", "missing", "survival", "progression", "clusters", "weights", "two_phase"]
DESIGNS += ["untidy", "markers", "paper", "discrete"]
TROUBLED = ["paradox", "irrelevant", "no_effect", "harmful"]


@case(*DESIGNS, *TROUBLED, "bootstrap", "small")
def sizes(name):
    return [
        attempt(lambda: shown(fit(name).sample_size(n_bar=150))),
        attempt(lambda: shown(fit(name).sample_size(power=0.9, shrinkage=0.2, alpha=0.025))),
    ]


@case("base", "survival", "markers", *TROUBLED)
def conditions(name):
    return shown(fit(name).check_conditions(level=0.9))


@case("base", "progression", "irrelevant")
def candidates(name):
    return shown(fit(name).candidates(power=0.9))


@case("base", "4")
def bands(name):
    return fit(name).transformation_bands()


@case("base", "outlier")
def variance(name):
    return shown(fit(name).check_variance(resamples=100))


@case("base", "wiggly", "discrete", "cv")
def sensitivity(name):
    return shown(fit(name).bandwidth_sensitivity())


@case()
def selection():
    found = fit("cv").bandwidth_selection
    return [shown(found), found.loss([0.3, 0.6])]


@case("base", "no_effect")
def comparison(name):
    return shown(fit(name).compare())


@case()
def compare():
    return js.compare(simulated("binary"), **YSA)


@case("missing", "unobserved", "base")
def tipping(name):
    return shown(fit(name).tipping_point())


@case("markers", "markers_noise")
def score(name):
    found = fit(name).score
    return [shown(found), attempt(lambda: found.advice(margin=0.2))]


SCREENS = {
    "markers": (changed(t=lambda x: x.s + noise()), dict(surrogate=["s", "t"])),
    "horizons": (partial(simulated, "survival"), CENSORED | dict(horizon=[2, 3])),
    "landmarks": (
        partial(simulated, "progression"),
        CENSORED | PROGRESSION | dict(landmark=[0.5, 1]),
    ),
    "subgroups": (partial(simulated, "subgroups", n=2 * N), dict(by="subgroup")),
}


@case(*SCREENS)
def screen(name):
    source, options = SCREENS[name]
    found = js.screen(source(), **YSA | options, progress=False)
    return [shown(found), attempt(found.plot)]


def marker_only(setting, **columns):
    return simulated(setting, seed=1).drop(columns="y").assign(**columns)


# The fit whose transformation is tested, the new trial, and the keywords of the test.
NEW_TRIALS = {
    "base": ("base", partial(marker_only, "base"), {}),
    "outcome": ("base", partial(simulated, "base", 1), dict(outcome="y", level=0.9, alpha=0.1)),
    "shifted": ("base", partial(marker_only, "base", s=lambda x: x.s + 3), {}),
    "reversed": ("base", partial(marker_only, "base", a=lambda x: 1 - x.a), {}),
    "gaps": ("base", partial(marker_only, "base", s=lambda x: x.s.mask(noise() > 1)), {}),
    "small": ("base", partial(simulated, "base", 1, 16), {}),
    "clusters": ("clusters", partial(marker_only, "clusters"), dict(cluster="cluster")),
    "few_clusters": (
        "clusters",
        partial(marker_only, "clusters", cluster=lambda x: x.cluster % 4 + 4 * x.a),
        dict(cluster="cluster"),
    ),
    "less_spread": ("base", partial(marker_only, "base", s=lambda x: x.s / 10), {}),
    "beyond_limits": ("markers", partial(marker_only, "markers", s1=lambda x: x.s1 + 4), {}),
    "unadjusted": ("untidy", partial(marker_only, "untidy"), {}),
    "other_landmark": (
        "survival",
        partial(simulated, "survival", 1),
        dict(time="time", event="event", landmark=1.2),
    ),
    "survivors": ("survival", lambda: simulated("survival", 1).dropna(), {}),
    "unclustered": ("clusters", partial(marker_only, "clusters"), {}),
    "covariates": ("untidy", partial(marker_only, "untidy"), ADJUSTED | dict(cluster="cluster")),
    "weights": ("weights", partial(marker_only, "sampled"), dict(case_weights="weight")),
    "survival": ("survival", partial(simulated, "survival", 1), dict(time="time", event="event")),
    "progression": (
        "progression",
        partial(simulated, "progression", 1),
        dict(time="time", event="event") | PROGRESSION,
    ),
    "markers": ("markers", partial(marker_only, "markers"), {}),
    "discrete": ("discrete", partial(marker_only, "discrete"), {}),
    "paper": ("paper", partial(marker_only, "1"), {}),
    "paradox": ("paradox", partial(marker_only, "paradox"), {}),
    "harmful": ("harmful", partial(marker_only, "base"), {}),
}


def tested(transformation, trial, **options):
    test = transformation.test(trial, arm="a", **options)
    found = {"test": shown(test), "plot": attempt(test.plot)}
    if test.predicted is not None:
        found["predicted"] = shown(test.predicted)
    return found


@case(*NEW_TRIALS)
def new_trial(name):
    source, trial, options = NEW_TRIALS[name]
    return tested(fit(source).transformation, trial(), **options)


@case(*METAS)
def metas(name):
    found = meta(name)
    return shown(found) | {
        "predict": attempt(lambda: found.predict(-0.3, se=0.1)),
        "size": attempt(lambda: shown(found.sample_size(power=0.8))),
        "plots": [attempt(partial(found.plot, kind)) for kind in ("effects", "forest")],
    }


@case()
def new_trial_after_meta():
    g = meta("patients").transformation
    return [saved(g), tested(g, marker_only("base"))]


PLOTS = ["base overview", "base transformation", "base power", "base comparators", "base c1"]
PLOTS += ["base c2", "base bandwidth", "base influence", "cv bandwidth", "bootstrap draws"]
PLOTS += ["missing tipping", "markers score", "discrete transformation", "survival transformation"]


@case(*PLOTS)
def plot(name):
    source, kind = name.split()
    return fit(source).plot(kind)


@case("base", "paradox", "markers")
def reports(name):
    return report(fit(name))


@case("patients", "range")
def meta_reports(name):
    return report(meta(name))


SIMULATED = ["1", "discrete", "untidy", "sites", "sampled", "dropout", "progression", "rmst"]
SIMULATED += ["two_phase", "markers", "subgroups"]


@case(*SIMULATED)
def simulation(name):
    exact = js.exact_values(name)
    return [simulated(name), members(exact), exact.rp(50)]


STUDIES = {
    "two": (["base", "noise"], {}),
    "comparators": ("1", dict(comparators=True)),
}


@case(*STUDIES)
def study(name):
    setting, options = STUDIES[name]
    return shown(js.study(setting, N, 3, seed=1, progress=False, **options))


@case("delta", "bootstrap")
def infer(se):
    y = jnp.asarray(np.arange(40.0) ** 2)
    return members(js.infer(lambda w: jnp.log(w @ y / w.sum()), 40, se=se, progress=False))


@case()
def scale_dependent():
    return js.infer(lambda w: w @ np.arange(40.0), 40).warnings


@case()
def estimator():
    theta = js.estimator(simulated("base"), **YSA)
    with jax.enable_x64(True):
        return plain([theta(np.exp(0.3 * noise()), theta.bandwidth), theta.n, theta.warnings])


@case()
def functional():
    trial, pure = simulated("base"), js.functional
    s, y, a = (trial[name].to_numpy() for name in "sya")
    at = np.linspace(-1, 1, 5)
    with jax.enable_x64(True):
        found = [
            jax.jit(pure.effects)(s, y, a),
            jax.jit(pure.cross_fit)(s, y, a, np.arange(N) // 2 % 2, 0.3),
            jax.jit(pure.optimal_transformation)(s, y, a, 0.3),
            jax.jit(pure.kernel_density)(s, at, 0.3),
            jax.jit(pure.kernel_regression)(s, y, at, 0.3),
            pure.power(0.3, 80),
            pure.relative_power(0.4, 0.3, 50, 80),
        ]
        return plain(found)


def base_with(**options):
    return lambda: evaluate(simulated("base"), **options)


def damaged_file():
    fit("base").transformation.save("damaged.json")
    content = json.loads(Path("damaged.json").read_text("utf-8")) | {"lambda": 9.0}
    Path("damaged.json").write_text(json.dumps(content), "utf-8")
    return js.Transformation.load("damaged.json")


MISTAKES = {
    "absent_column": base_with(surrogate="marker"),
    "same_column": base_with(surrogate="y"),
    "no_outcome": base_with(outcome=None),
    "keyword": base_with(bandwith=1),
    "method": base_with(method="papr"),
    "level": base_with(level=95),
    "bandwidth": base_with(bandwidth=-1),
    "interval": base_with(se="delta", interval="percentile"),
    "selection_se": base_with(selection_se=True),
    "horizon": base_with(horizon=3),
    "treated": base_with(treated=5),
    "file": lambda: evaluate("absent.csv"),
    "one_arm": lambda: evaluate(changed(a=1)()),
    "constant_marker": lambda: evaluate(changed(s=1.0)()),
    "constant_outcome": lambda: evaluate(changed(y=1.0)()),
    "infinite": lambda: evaluate(changed(s=lambda x: x.s.mask(x.index == 2, np.inf))()),
    "text": lambda: evaluate(changed(s="high")()),
    "tiny": lambda: evaluate(simulated("base").head(5)),
    "negative_weights": lambda: evaluate(changed(w=noise())(), case_weights="w"),
    "late_horizon": lambda: evaluate(simulated("survival"), **CENSORED | dict(horizon=1e3)),
    "late_landmark": lambda: evaluate(simulated("survival"), **CENSORED | dict(landmark=4)),
    "power": lambda: fit("base").sample_size(power=2),
    "plot": lambda: fit("base").plot("pie"),
    "new_trial_column": lambda: fit("markers").transformation.test(simulated("base"), arm="a"),
    "damaged_file": damaged_file,
    "two_trials": lambda: js.meta_analysis(patients(trials=2), **YSA, trial="study"),
    "negative_se": lambda: from_effects(effects().assign(m_se=-1.0), correlation=0.5),
    "setting": lambda: js.simulate("bse"),
    "replications": lambda: js.study("base", N, 0),
}


@case(*MISTAKES)
def mistake(name):
    return MISTAKES[name]()


COLUMNS = "--outcome y --surrogate s --arm a"
TABLE = "--marker-effect m --marker-se m_se --outcome-effect o --outcome-se o_se"
COMMANDS = ["demo", "evaluate", "compare", "design", "test", "meta", "variance", "bandwidth"]
COMMANDS += ["simulate", "study", "cache"]
LINES = {f"help {name}": f"{name} --help" for name in COMMANDS} | {
    "help": "--help",
    "demo": "demo",
    "evaluate": f"evaluate base.csv {COLUMNS} --save-transformation out.json",
    "evaluate json": f"evaluate base.csv {COLUMNS} --n-bar 80,120,160 --json",
    "evaluate tipping": f"evaluate missing.csv {COLUMNS} --missing weight --tipping-point --detail",
    "evaluate censored": "evaluate survival.csv --surrogate s --arm a --time time --event event "
    "--landmark 1 --horizon 3",
    "compare": f"compare base.csv {COLUMNS}",
    "compare markers": f"compare base.csv {COLUMNS} --surrogate t",
    "design": f"design base.csv {COLUMNS} --n-bar 150",
    "design json": f"design base.csv {COLUMNS} --json",
    "test": "test base.csv --transformation g.json --arm a",
    "test json": "test base.csv --transformation g.json --arm a --json",
    "meta": f"meta patients.csv {COLUMNS} --trial study --power 0.8",
    "meta json": f"meta patients.csv {COLUMNS} --trial study --power 0.8 --json",
    "meta effects": f"meta effects.csv {TABLE} --correlation 0.6",
    "variance": f"variance base.csv {COLUMNS} --resamples 100",
    "bandwidth": f"bandwidth base.csv {COLUMNS}",
    "bandwidth json": f"bandwidth base.csv {COLUMNS} --json",
    "simulate": "simulate untidy --n 60 --seed 2",
    "study": "study base --replications 3 --no-progress",
    "wrong column": "evaluate base.csv --outcome z --surrogate s --arm a",
    "wrong value": f"evaluate base.csv {COLUMNS} --level 95",
    "wrong repeat": f"evaluate base.csv {COLUMNS} --arm b",
    "wrong output": f"evaluate base.csv {COLUMNS} --report base.csv",
    "wrong meta": f"meta effects.csv {TABLE} --outcome y",
}


@cache
def write_inputs():
    simulated("base").assign(t=lambda x: x.s + noise()).to_csv("base.csv", index=False)
    for setting in ("missing", "survival"):
        simulated(setting).to_csv(f"{setting}.csv", index=False)
    patients().to_csv("patients.csv", index=False)
    effects().to_csv("effects.csv", index=False)
    fit("continuous").transformation.save("g.json")


def run_command(line):
    output, errors, status = io.StringIO(), io.StringIO(), None
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        try:
            main(line.split())
        except SystemExit as stopped:
            status = stopped.code
    return {"status": status, "output": output.getvalue(), "errors": errors.getvalue()}


@case(*LINES)
def command(name):
    write_inputs()
    return run_command(LINES[name])


# Comparing.


def same_line(old, new):
    """Whether two lines have the same words, and the same decimal numbers to rounding."""
    before, after = NUMBER.split(old), NUMBER.split(new)
    return before[::2] == after[::2] and all(
        math.isclose(float(a), float(b), rel_tol=RELATIVE, abs_tol=ABSOLUTE)
        for a, b in zip(before[1::2], after[1::2], strict=True)
    )


def text_differences(old, new, at):
    # A checksum changes with the last digit of any number.
    before, after = (CHECKSUM.sub("checksum", text).split("\n") for text in (old, new))
    if len(before) == len(after):
        for a, b in zip(before, after, strict=True):
            if not same_line(a, b):
                yield f"{at}\n    - {a}\n    + {b}"
    else:
        lines = [line for line in difflib.ndiff(before, after) if line[0] in "+-"]
        yield "\n    ".join([at, *lines[:10]])


def differences(old, new, at):
    """Each place where the new value departs from the recorded one."""
    if isinstance(old, dict) and isinstance(new, dict):
        if old.keys() != new.keys():
            gone = [key for key in old if key not in new]
            added = {key: new[key] for key in new if key not in old}
            yield f"{at}: lacks {gone}, and adds {added!s:.300}"
        for key in old:
            if key in new:
                yield from differences(old[key], new[key], f"{at}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for k, (a, b) in enumerate(zip(old, new, strict=True)):
            yield from differences(a, b, f"{at}/{k}")
    elif isinstance(old, str) and isinstance(new, str):
        yield from text_differences(old, new, at)
    elif isinstance(old, float) and isinstance(new, float):
        if not math.isclose(old, new, rel_tol=RELATIVE, abs_tol=ABSOLUTE):
            yield f"{at}: {old} became {new}"
    elif old != new:
        yield f"{at}: {old!s:.300} became {new!s:.300}"


def run(names):
    """Each case's name and what it gives. Files are written in a temporary folder."""
    os.environ["COLUMNS"] = "100"
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        # After one command, the library too favours compiling quickly, and the two share programs.
        run_command("demo")
        for name in names:
            start = time.process_time()
            found = attempt(CASES[name])
            print(f"{name}: {time.process_time() - start:.1f} s", file=sys.stderr)
            yield name, found


def write(path):
    record = dict(run(CASES))
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps(record, ensure_ascii=False), "utf-8")
    unfinished.replace(path)
    print(f"Recorded {len(record)} cases.")


def compare_with(path, starts):
    """Print the differences, and return the number of cases that have any."""
    record = json.loads(path.read_text("utf-8"))
    names = [name for name in CASES if name.startswith(starts or "")]
    if not names:
        sys.exit(f"No case's name starts with {' or '.join(starts)}.")
    differing = 0
    for name, found in run(names):
        listed = list(differences(record.get(name, "not recorded"), found, name))
        if listed:
            differing += 1
            print(*listed[:SHOWN_FOR_A_CASE], sep="\n")
            print(f"Differences in {name}: {len(listed)}\n", flush=True)
    print(f"{differing} of {len(names)} cases differ.")
    return differing


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", file]:
            write(Path(file))
        case ["compare", file, *starts]:
            sys.exit(1 if compare_with(Path(file), tuple(starts)) else 0)
        case _:
            sys.exit(__doc__)
