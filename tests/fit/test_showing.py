"""What a reader is told about doubts, candidates and the way the trial was run."""

import gc
import weakref

import numpy as np
import pytest
from common import YSA, warning, words

import jaxsurrogate as js


@pytest.fixture(scope="module")
def irrelevant(trial):
    noise = np.random.default_rng(0).normal(size=(2, len(trial)))
    data = {"a": trial.a, "s": trial.a + noise[0], "y": 0.5 * trial.a + 1.5 * noise[1]}
    return js.evaluate(data, **YSA)


def test_the_predicted_share_is_printed_first_and_is_last_in_frames(fit):
    for text in (str(fit), fit.summary(detail=True), str(fit.compare()), fit.methods()):
        lead, other = text.lower().index("predicted share"), text.index("PTE")
        assert lead < other and "redictive PTE" not in text
    assert f"Predicted share of Δ {fit.pte_predictive.value:.3f}" in words(fit)
    assert "PTE also credits a marker for merely differing between the arms" in words(fit)
    assert fit.to_frame().index[-1] == fit.influence().columns[-1] == "pte_predictive"
    assert fit.to_dict()["pte_predictive"]["se"] == fit.pte_predictive.se


def test_rp_is_shown_where_the_outcome_has_useful_power_unless_n_bar_is_given(base):
    faint = base.assign(y=base.y - 0.55 * base.a)
    arms = faint.groupby("a").y
    n = 2.8016**2 * 2 * arms.var(ddof=0).sum() / arms.mean().diff()[1] ** 2
    assert n > 1000
    n, fit = int(float(f"{n:.2g}")), js.evaluate(faint, **YSA)
    assert f"RP({n:,}), relative power {fit.rp(n).value:.3f}" in words(fit)
    screen = js.screen(faint.assign(t=faint.s**3), outcome="y", surrogate=["s", "t"], arm="a")
    variance = fit.check_variance(resamples=200, methods=["perturbation"])
    sensitivity = fit.bandwidth_sensitivity()
    assert "rp_50" in variance.se.index and f"rp_{n}" not in variance.to_frame().index
    assert list(sensitivity.to_frame().index) == ["pte", "rp_50", "rp_100", "rp_150"]
    assert f"RP({n:,}) {fit.rp(n).value:.3f} {fit.rp(n).se:.3f}" in words(sensitivity)
    for text in (fit.summary(detail=True), *map(str, (screen, variance, sensitivity))):
        assert f"RP({n:,})" in text and "RP(50)" not in text
    assert fit.settings["n_bar"] == [50, 100, 150] and "rp_50" in fit.to_frame().index
    assert list(screen.to_dict()["differences"][0]["rp"]) == ["50", "100", "150"]
    given = str(js.evaluate(faint, **YSA, n_bar=(50, 100, 150)))
    assert "RP(50)" in given and "RP(150)" in given and f"RP({n:,})" not in given


def test_the_demo_sets_each_share_beside_its_own_true_value(command):
    exact, text = js.exact_values("continuous"), words(command("demo")[1])
    fit = js.evaluate(js.simulate("continuous", n=2000), **YSA)
    assert f"Predicted share {fit.pte_predictive:.3f} {exact.pte_predictive:.3f}" in text
    assert f"PTE {fit.pte:.3f} {exact.pte:.3f}" in text


def test_the_conclusion_does_not_advise_a_trial_on_an_irrelevant_marker(irrelevant):
    assert irrelevant.rp(50).ci[0] > 1
    assert irrelevant.conclusion.grade == "weak"
    assert "do not show that the outcome is associated with 's'" in str(irrelevant.conclusion)
    assert "no reason to run" in words(irrelevant.sample_size())


def test_a_design_starts_with_its_doubts_and_shows_the_candidates(irrelevant):
    design = irrelevant.sample_size()
    doubt = warning(design, "not_predictive")
    assert doubt.headline in words(design) and doubt.headline in design.protocol()
    text = words(design.summary(detail=True))
    assert text.count(doubt.message) == 1 and text.index(doubt.message) < text.index("Rows used")
    raw = irrelevant.candidates().to_frame().effect_size["identity"]
    assert f"Raw marker {raw:.3f}" in text and f"Raw marker {raw:.3f}" in words(
        irrelevant.candidates()
    )
    listed = design.to_dict()["candidates"]["candidates"]
    assert listed["identity"]["effect_size"]["value"] == pytest.approx(raw)


def test_clusters_are_named_counted_and_plotted(trial):
    fit = js.evaluate(trial.assign(site=trial.index // 20), **YSA, cluster="site")
    assert "100 by site; intervals use t on" in words(fit.summary(detail=True))
    design = fit.sample_size(50)
    assert f"{design.n:,} in {design.clusters:,} clusters" in words(design)
    assert list(fit.influence().index) == [str(k) for k in range(100)]
    assert len(fit.plot("influence").lines[0].get_xdata()) == 100


def test_a_printed_fit_lets_go_of_its_trial_without_the_garbage_collector(trial):
    str(js.evaluate(trial, **YSA))
    gc.disable()
    try:
        fit = js.evaluate(trial, **YSA)
        str(fit)
        held = weakref.ref(fit.about.trial)
        del fit
        assert held() is None
    finally:
        gc.enable()
