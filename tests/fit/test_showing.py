"""What a reader is told about doubts, candidates and the way the trial was run."""

import numpy as np
import pytest
from common import YSA, warning, words

import jaxsurrogate as js


@pytest.fixture(scope="module")
def irrelevant(trial):
    noise = np.random.default_rng(0).normal(size=(2, len(trial)))
    data = {"a": trial.a, "s": trial.a + noise[0], "y": 0.5 * trial.a + 1.5 * noise[1]}
    return js.evaluate(data, **YSA)


def test_predictive_pte_is_printed_under_pte_and_is_last_in_frames(fit):
    lines = str(fit).split("\n")
    under = lines[[line[:4] for line in lines].index("PTE,") + 1]
    assert under.startswith("Predictive PTE") and f"{fit.pte_predictive.value:.3f}" in under
    assert fit.to_frame().index[-1] == fit.influence().columns[-1] == "pte_predictive"
    assert fit.to_dict()["pte_predictive"]["se"] == fit.pte_predictive.se


def test_the_conclusion_does_not_advise_a_trial_on_an_irrelevant_marker(irrelevant):
    assert irrelevant.rp(50).ci[0] > 1
    assert irrelevant.conclusion.grade == "weak"
    assert "do not show that the outcome is associated with 's'" in str(irrelevant.conclusion)
    assert "no reason to run" in words(irrelevant.sample_size())


def test_a_design_starts_with_its_doubts_and_shows_the_candidates(irrelevant):
    design = irrelevant.sample_size()
    doubt = warning(design, "not_predictive")
    text = words(design)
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
