"""A program written against the releases. It lists every name that it finds.

fixtures/names_v1.json holds what it listed when it ran on 0.1.0. fixtures/names_v2.json holds what
it listed besides on 0.2.0, with `later_results`, and fixtures/names_v3.json what `third_names`
listed besides on 0.3.0. That release also wrote the files of `save_files`, and its
fixtures/paths_v3.json gives the module in which it defined each export.
"""

import inspect
import json
import re
from importlib import import_module

import jax
import numpy as np
import pandas as pd

import jaxsurrogate as js

CLASS_PATHS = [
    "analysis.design.Design",
    "analysis.new_trial.MarkerTest",
    "analysis.conditions.Conditions",
    "analysis.compare.Comparison",
    "analysis.screen.Screen",
    "analysis.variance.VarianceCheck",
    "analysis.sensitivity.BandwidthSensitivity",
    "analysis.choice.BandwidthSelection",
    "inference.generic.Inference",
    "simulation.exact.ExactValues",
    "simulation.summary.Study",
    "problems.Notice",
]
COMMANDS = ["demo", "evaluate", "compare", "design", "test", "variance", "bandwidth"]
COMMANDS += ["simulate", "study", "meta", "cache"]
SETTING_PARTS = ["Clusters", "Covariate", "Markers", "Missing", "Progression", "Subgroup"]
SETTING_PARTS += ["Survival"]

# Every keyword, at a value that shares the default analysis's compiled code.
READING = dict(encoding="utf-8", delimiter=",", decimal=".", sheet=None)
ARMS = dict(surrogate="s", arm="a", treated=1, control=0)
FOLLOW_UP = dict(time=None, event=None, landmark=None, early_failures="category")
INFERENCE = dict(se="delta", resamples=500, weights=None, interval="auto", level=0.95, seed=0)
INFERENCE |= dict(precision="float64", chunk_size=None, devices=None, progress=False)
METHOD = dict(method="robust", bandwidth="scott", bandwidth_per_arm=False, bandwidth_loss=None)
METHOD |= dict(bandwidth_optimizer=None, selection_se=False, n_bar=(50, 100, 150), alpha=0.05)
METHOD |= dict(two_sided=False, allocation=0.5, discrete=None, transformation=None)
METHOD |= dict(folds=5, repeats=10, knots=48) | INFERENCE
EVERY = ARMS | FOLLOW_UP | READING | METHOD | dict(outcome="y", horizon=None)

YSA = dict(outcome="y", surrogate="s", arm="a")
YSA_FLAGS = ["--outcome", "y", "--surrogate", "s", "--arm", "a"]
EFFECTS = dict(marker_effect="m", marker_se="m_se", outcome_effect="o", outcome_se="o_se")
STUDIED = ["base", "untidy", "progression", "markers"]


def class_at(path):
    module, name = path.rsplit(".", 1)
    return getattr(import_module(f"jaxsurrogate.{module}"), name)


def results(folder):
    """Each kind of result, by its name."""
    path, saved = folder / "trial.csv", folder / "g.json"
    trial = js.simulate(setting="1", n=2000, seed=0)
    trial.assign(t=trial.s + np.sin(np.arange(2000))).to_csv(path, index=False)
    fit = js.evaluate(data=path, **EVERY)
    fit.transformation.save(path=saved)
    g = js.Transformation.load(path=saved)
    design = fit.sample_size(50, 1.0, power=0.8, shrinkage=0.1, alpha=None, allocation=None)
    theta = js.estimator(path, **EVERY)
    with jax.enable_x64(True):
        estimands = theta(np.ones(2000), bandwidth=theta.bandwidth, hold_g=False)
    y = np.arange(5.0)
    return {
        "fit": fit,
        "estimate": fit.rp(n=50, n_bar=60),
        "influence": fit.influence(),
        "covariance": fit.covariance(),
        "bands": fit.transformation_bands(s=None, level=0.9, se="delta", resamples=None),
        "conditions": fit.check_conditions(level=0.9),
        "design": design,
        "size": design.n_for_power_g,
        "notice": class_at("problems.Notice")(code="a", message="b"),
        "comparison": fit.compare(),
        "compare": js.compare(path, **EVERY),
        "screen": js.screen(path, **EVERY | {"surrogate": ["s", "t"]}),
        "variance": fit.check_variance(resamples=20, methods=["perturbation"]),
        "sensitivity": fit.bandwidth_sensitivity(factors=None),
        "selection": js.evaluate(path, **EVERY | {"bandwidth": "cv"}).bandwidth_selection,
        "transformation": g,
        "test": g.test(data=path, **ARMS, **FOLLOW_UP, **READING, level=0.9, alpha=0.1),
        "estimator": theta,
        "estimands": estimands,
        "inference": js.infer(statistic=lambda w: w @ y / w.sum(), n=5, strata=None, **INFERENCE),
        "exact": js.exact_values(setting="1", allocation=0.5, transformation=None),
        "study": js.study("1", 2000, 2, comparators=False, checkpoint=None, **METHOD),
    }


def later_results(found):
    """The kinds of result that 0.2.0 added."""
    columns = dict(outcome="y", surrogate="s", arm="a")
    gaps = js.evaluate(js.simulate("missing", n=2000), **columns, missing="weight")
    scored = js.evaluate(js.simulate("markers", n=2000), **columns | {"surrogate": ["s1", "s2"]})
    return {
        "candidates": found["fit"].candidates(power=0.9),
        "tipping": gaps.tipping_point(shifts=0.2),
        "score": scored.score,
        "scored": scored.transformation,
        "about": found["fit"].about,
        "functional": import_module("jaxsurrogate.functional").effects(
            [0, 1, 1, 2], [0, 2, 2, 4], [0, 0, 1, 1]
        ),
    }


def several_trials():
    """The patients of eight trials, whose effects on the marker and the outcome rise together."""
    trial = js.simulate("base", n=2000)
    study = np.random.default_rng(0).permutation(2000) % 8
    extra = 0.15 * (study - 2) * trial.a
    return trial.assign(study=study, s=trial.s + extra, y=trial.y + 0.8 * extra)


def meta_of_patients():
    return js.meta_analysis(several_trials(), **YSA, trial="study")


def meta_of_effects():
    k = np.arange(12)
    marker = -0.4 + 0.35 * np.sin(2 * k)
    outcome = 0.1 + 0.7 * marker + 0.12 * np.cos(5 * k)
    table = {"m": marker, "m_se": 0.06 + 0.005 * k, "o": outcome, "o_se": 0.12 - 0.004 * k}
    return js.MetaAnalysis.from_effects(table, **EFFECTS, correlation=(0, 0.8))


def fit_of_score():
    markers = {"surrogate": ["s1", "s2"]}
    return js.evaluate(js.simulate("markers", n=2000), **YSA | markers)


# Each JSON result that the third release saved, and the call that gave it.
SAVED_RESULTS = {
    "result_v1_release3.json": lambda: js.evaluate(js.simulate("1", n=2000), **YSA),
    "meta_v1_patients.json": meta_of_patients,
    "meta_v1_effects.json": meta_of_effects,
}


def save_files(folder):
    """Write a file of each kind that the third release saves."""
    for name, result in SAVED_RESULTS.items():
        (folder / name).write_text(json.dumps(result().to_dict()) + "\n", "utf-8")
    meta_of_patients().transformation.save(folder / "transformation_v3_meta.json")
    fit_of_score().transformation.save(folder / "transformation_v3_score.json")
    js.study(STUDIED, 2000, 2, seed=1, checkpoint=folder / "checkpoint_v1_release3.json")


def third_results(found):
    """The kinds of result that 0.3.0 added, and parts of results that were not listed before."""
    meta, scored = meta_of_patients(), fit_of_score()
    test = meta.transformation.test(js.simulate("base", n=2000, seed=1), arm="a")
    subgroups = js.screen(js.simulate("subgroups", n=4000), **YSA, by="subgroup")
    return {
        "meta": meta,
        "meta_effects": meta_of_effects(),
        "meta_design": meta.sample_size(power=0.8, alpha=0.05),
        "meta_estimate": meta.predict(effect=0.4, se=0.1),
        "meta_transformation": meta.transformation,
        "meta_test": test,
        "prediction": test.predicted,
        "conclusion": found["fit"].conclusion,
        "scored_fit": scored,
        "advice": scored.score.advice(margin=0.2),
        "subgroups": subgroups,
    }


def keys(value, at):
    """The path to every key of a JSON value."""
    if isinstance(value, dict):
        for key, each in value.items():
            yield f"{at}/{key}"
            yield from keys(each, f"{at}/{key}")
    elif isinstance(value, list):
        for each in value:
            yield from keys(each, at)


def labels(frame, at):
    """A frame's columns and named rows, with their places."""
    yield from (f"{at} column {k} {name}" for k, name in enumerate(frame.columns))
    if len(frame) and isinstance(frame.index[0], str | tuple):
        yield from (f"{at} row {k} {name}" for k, name in enumerate(frame.index))


def parameters(function, at):
    """Each named parameter, with its place if it may be given by position."""
    for k, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind == each.POSITIONAL_OR_KEYWORD:
            yield f"{at}({k}: {each.name})"
        elif each.kind == each.KEYWORD_ONLY:
            yield f"{at}({each.name})"


def members(result, at):
    if isinstance(result, pd.DataFrame):
        yield from labels(result, at)
        return
    if isinstance(result, tuple):
        yield f"{at} unpacks to {len(result)}"
    for name in dir(result):
        if not name.startswith("_") and not hasattr(tuple, name):
            yield f"{at}.{name}"
            member = getattr(result, name)
            if inspect.ismethod(member):
                yield from parameters(member, f"{at}.{name}")
            if isinstance(member, pd.DataFrame):
                yield from labels(member, f"{at}.{name}")
    if hasattr(result, "to_dict"):
        yield from keys(json.loads(json.dumps(result.to_dict(), allow_nan=False)), at)
    if hasattr(result, "to_frame"):
        yield from labels(result.to_frame(), f"{at}.to_frame()")


def names(found, command):
    """Every export, parameter, member, JSON key, row, column and flag."""
    for name in js.__all__:
        yield name
        if name.islower() or name == "Setting":
            yield from parameters(getattr(js, name), name)
    for name, result in found.items():
        yield from members(result, name)
    for name in COMMANDS:
        flags = re.findall(r"(?<![\w-])--?[a-z][a-z-]*", command(name, "--help"))
        yield from (f"{name} {flag}" for flag in flags)


def printed_keys(folder, command):
    """The keys that each command prints with `--json`. `results` has filled the folder."""
    several_trials().to_csv(folder / "trials.csv", index=False)
    trial = [folder / "trial.csv", *YSA_FLAGS]
    lines = {
        "evaluate": trial,
        "compare": trial,
        "design": [*trial, "--n-bar", 100],
        "variance": [*trial, "--resamples", 20, "--methods", "perturbation"],
        "bandwidth": trial,
        "test": [folder / "trial.csv", "--arm", "a", "--transformation", folder / "g.json"],
        "meta": [folder / "trials.csv", *YSA_FLAGS, "--trial", "study", "--power", 0.8],
        "study": ["1", "--replications", 2],
    }
    for name, arguments in lines.items():
        yield from keys(json.loads(command(name, *arguments, "--json")), f"{name} --json")


def third_names(found, folder, command):
    """The `names` of every result, and those of the pure functions, settings and printed JSON."""
    yield from names(found | later_results(found) | third_results(found), command)
    yield from printed_keys(folder, command)
    yield from parameters(js.MetaAnalysis.from_effects, "MetaAnalysis.from_effects")
    yield from parameters(js.ScoreModel, "ScoreModel")
    for name in js.functional.__all__:
        yield from parameters(getattr(js.functional, name), f"functional.{name}")
    for name in SETTING_PARTS:
        yield from parameters(class_at(f"simulation.{name}"), f"simulation.{name}")
