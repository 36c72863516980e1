"""The grade, the severities and the sizes that a fit leads with."""

import json
from math import inf

import numpy as np
import pytest
from common import YSA, figure_after, warning, words
from scipy import integrate, stats

import jaxsurrogate as js
from jaxsurrogate.checks.prediction import grade_of
from jaxsurrogate.support.problems import one_for_each_cause


def severities(fit):
    return {each.code: each.severity for each in fit.warnings}


@pytest.mark.parametrize(
    ("ci", "grade"),
    [
        ((0.5, 0.9), "substantial"),
        ((0.1, 0.49), "weak"),
        ((-2, -1), "weak"),
        ((0.01, 0.5), "partial"),
        ((0, 0.5), "inconclusive"),
        ((-inf, inf), "inconclusive"),
    ],
)
def test_the_grade_follows_the_interval(ci, grade):
    assert grade_of(js.Estimate(0.3, 0.1, ci)) == grade


@pytest.mark.parametrize(
    ("value", "ci", "grade"),
    [
        (3, (1.51, 9), "weak"),
        (1.6, (1.01, 3), "partial"),
        (1.4, (1.2, 1.7), "substantial"),
        (1.6, (0.9, 4), "substantial"),
    ],
)
def test_too_large_a_share_counts_against_the_marker(value, ci, grade):
    assert grade_of(js.Estimate(value, 0.1, ci)) == grade


def test_a_share_that_may_be_several_times_the_effect_is_not_supported(base):
    # An effect on the outcome that is only just clear leaves the share without a useful limit.
    noise = np.random.default_rng(0).normal(0, 1, len(base))
    noise -= base.assign(e=noise).groupby("a").e.transform("mean")
    fit = js.evaluate(base.assign(y=base.s + 4.6 * noise), **YSA)
    share, text = fit.pte_predictive, str(fit.conclusion)
    assert fit.conclusion.grade == "substantial" and share.value < 1.5 and share.ci[1] > 3
    assert "perhaps far more than there is" in text and "supports its use" not in text


@pytest.mark.parametrize("sign", [1, -1])
def test_a_marker_that_predicts_three_times_the_effect_is_weak(sign):
    rng, a = np.random.default_rng(0), np.arange(2000) % 2
    s = rng.normal(a)
    fit = js.evaluate({"y": sign * rng.normal(s - 0.7 * a), "s": s, "a": a}, **YSA)
    assert fit.pte_predictive.ci[0] < 1 / 0.3 < fit.pte_predictive.ci[1]
    assert fit.conclusion.grade == "weak" and "above the conventional" not in str(fit.conclusion)
    found = warning(fit, "effect_overstated", f"{fit.delta:.3g}", "do not let this marker stand in")
    assert found.severity == "serious" and "overstates the effect" in str(fit.conclusion)
    assert figure_after("predicts", found) == pytest.approx(sign, abs=0.2)


def test_an_effect_that_could_be_chance_bounds_no_size(trial):
    # Skewness makes the effect size's own standard error the smaller of the two.
    noise = np.random.default_rng(0).lognormal(0, 2, len(trial)) * trial.a
    noise = (noise - noise[trial.a == 1].mean()) * trial.a
    se = noise[trial.a == 1].std(ddof=0) / trial.a.sum() ** 0.5
    fit = js.evaluate(trial.assign(y=noise + 1.9 * se * trial.a + 1e-3 * trial.s), **YSA)
    assert "could be chance" in str(fit.conclusion) and fit.effect_size_y.ci[0] <= 0
    assert fit.sample_size().n_for_power_y.ci[1] is None


@pytest.mark.parametrize(
    "options",
    [{"se": "bootstrap"}, {"se": "perturbation"}, {"interval": "bca"}, {"weights": stats.expon()}],
    ids=["bootstrap", "perturbation", "bca", "weights"],
)
def test_a_resampled_fit_compares_the_raw_marker_by_the_delta_method(trial, fit, options):
    drawn = js.evaluate(trial, **YSA, **options, resamples=200)
    assert drawn.settings["refit"] == ("exact" if "weights" in options else "control_variate")
    assert fit.conclusion.sentences[2].startswith("The raw marker")
    assert drawn.conclusion.sentences[2] == fit.conclusion.sentences[2]


def test_a_sound_fit_prints_its_answer_first_and_briefly(fit, trial):
    text, design = str(fit), fit.sample_size()
    assert text == fit.summary() and len(text.split("\n")) <= 24
    assert text.split("\n")[3].startswith(fit.conclusion.grade.capitalize())
    sizes = f"{design.n_for_assurance} patients in all on", f"or {design.n_for_assurance_y} on the"
    for lead in (str(fit.conclusion), words(design)):
        assert "80% assurance" in lead and all(size in lead for size in sizes)
    raw = js.evaluate(trial, **YSA, transformation=np.negative).sample_size()
    assert f"raw marker needs {raw.n_for_assurance:,}," in str(fit.conclusion)
    assert "Conditions" not in text and "Conditions" in fit.summary(detail=True)


def test_a_harmless_violation_of_c1_is_a_note():
    fit = js.evaluate(js.simulate("1"), **YSA)
    assert warning(fit, "c1_violated", "PTE is clearly above 0 all the same").severity == "note"


def test_the_paradox_is_serious_and_is_named_once():
    data = js.simulate("paradox")
    fit = js.evaluate(data, **YSA)
    assert data.groupby("a").y.mean().diff()[1] < 0
    assert fit.warnings[0].code == "surrogate_paradox" and fit.warnings[0].severity == "serious"
    finding = "moves 's' the way that predicts a higher outcome, yet it lowers the outcome"
    warning(fit, "surrogate_paradox", finding, "would point the wrong way")
    assert {"c1_violated", "pte_outside_range"} <= set(severities(fit))
    assert "surrogate paradox" in str(fit.conclusion) and len(fit.conclusion.sentences) == 4
    assert "(C1)" not in str(fit) and fit.check_conditions().verdicts["c2"] == "not checked"


def test_a_marker_not_shown_to_predict_is_serious_only_with_evidence_against_it():
    large = js.simulate("noise", n=2000)
    assert severities(js.evaluate(large, **YSA))["not_predictive"] == "serious"
    no_effect = large.assign(y=np.arange(len(large)) % 7)
    assert severities(js.evaluate(no_effect, **YSA))["not_predictive"] == "note"


@pytest.mark.parametrize(("failures", "severity"), [(9, "caution"), (10, "note"), (30, None)])
def test_few_events_among_the_treated_are_a_caution_in_a_trial_of_any_size(
    trial, failures, severity
):
    y = np.where(trial.a == 1, trial.a.cumsum() > failures, trial.y)
    fit = js.evaluate(trial.assign(y=y), **YSA)
    assert severities(fit).get("small_sample") == severity
    if severity:
        remedy = "a little too narrow" if severity == "note" else "Estimates may be biased"
        warning(fit, "small_sample", f"Only {failures} of the treated", remedy)


def test_a_warning_speaks_only_for_those_that_are_no_more_severe():
    note, caution = js.Notice("poor_overlap", "", "note"), js.Notice("ratio_limited", "", "caution")
    assert one_for_each_cause([note, caution]) == [caution, note]
    assert one_for_each_cause([js.Notice("ratio_limited", "", "note"), note]) == [note]


def test_an_unbounded_pte_has_no_standard_error_beside_it(trial):
    fit = js.evaluate(trial.assign(y=np.arange(len(trial)) % 7), **YSA)
    (line,) = (each for each in str(fit).split("\n") if each.startswith("PTE,"))
    assert line.split()[-2:] == ["-", "unbounded"] and fit.conclusion.grade == "inconclusive"
    assert severities(fit)["weak_effect"] == "serious"


@pytest.mark.parametrize(("on", "name"), [("g", "n_for_assurance"), ("y", "n_for_assurance_y")])
def test_the_size_for_assurance_is_the_least_whose_mean_power_is_enough(fit, on, name):
    design = fit.sample_size(power=0.9)
    size, least = getattr(design, f"effect_size_{on}"), getattr(design, name)
    law = stats.norm(size.value, size.se)

    def assurance(n):
        def weighted(e):
            return stats.norm.cdf(n**0.5 * e - stats.norm.ppf(0.975)) * law.pdf(e)

        return integrate.quad(weighted, *law.interval(1 - 1e-12))[0]

    assert assurance(least - 1) < 0.9 <= assurance(least)
    assert design.to_dict()[name] == least


def test_n_star_is_printed_only_if_asked_for(fit):
    assert fit.sample_size().n == fit.sample_size(50).n
    assert "n*" not in str(fit.sample_size())
    assert f"n* {fit.sample_size().n} on g" in words(fit.sample_size(50))


def test_the_conclusion_speaks_of_the_g_that_was_given(base):
    assert "supports its use" in str(js.evaluate(base.assign(y=base.y + base.s), **YSA).conclusion)
    strong = base.assign(y=base.y + base.s)
    fit = js.evaluate(strong, **YSA, transformation=lambda s: 100.0 * (s > 1.5))
    text, g = str(fit.conclusion), strong.s > 1.5
    slope = stats.linregress(g[strong.a == 1].astype(float), strong.y[strong.a == 1]).slope
    share = slope * g.groupby(strong.a).mean().diff()[1] / fit.delta.value
    assert f"the given g itself predicts {share:.0%}" in text and "supports" not in text
    assert f"{fit.sample_size().n_for_assurance} patients in all on the given g" in text


def test_the_command_gives_detail_and_the_grade(command, trial_file, fit):
    assert command("evaluate", *trial_file, "--detail")[1].strip() == fit.summary(detail=True)
    assert command("evaluate", *trial_file, "--detail", "--json")[0] == 2
    assert (
        json.loads(command("evaluate", *trial_file, "--json")[1])["grade"] == fit.conclusion.grade
    )
