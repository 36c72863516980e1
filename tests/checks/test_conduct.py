"""Warnings about how a trial was run."""

import numpy as np
import pytest
from common import YSA, codes, figure_after, warning

import jaxsurrogate as js
from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.request import Columns

ROW = np.arange(2000)
SURVIVAL = {"time": "time", "event": "event", "surrogate": "s", "arm": "a"}
SURVIVAL |= {"landmark": 1, "horizon": 3}


@pytest.mark.slow
def test_missingness_that_follows_the_marker_gets_a_warning_until_it_is_weighted(gappy):
    frame = js.simulate("missing", n=2000)
    dropped = f"the {np.sum(frame.y.isna() & frame.s.notna()):,} patients who were dropped"
    warning(js.evaluate(frame, **YSA), "informative_missing", dropped, "Pass missing='weight'")
    assert "informative_missing" not in codes(js.evaluate(frame, **YSA, missing="weight"))
    assert "informative_missing" not in codes(js.evaluate(gappy, **YSA))


@pytest.mark.slow
def test_whole_sites_that_lose_their_outcomes_by_chance_count_as_sites(base):
    """Two of eighty sites lose every outcome, and happen to have high markers."""
    site = base.a * 40 + base.groupby("a").cumcount() % 40
    lost = site.isin([0, 40])
    frame = base.assign(site=site, s=base.s + lost, y=base.y.mask(lost))
    assert "informative_missing" in codes(js.evaluate(frame, **YSA))
    assert "informative_missing" not in codes(js.evaluate(frame, **YSA, cluster="site"))
    everywhere = frame.assign(y=base.y.mask((base.s > 0.5) & (ROW % 2 == 0)))
    assert "informative_missing" in codes(js.evaluate(everywhere, **YSA, cluster="site"))


def test_dropout_that_follows_the_marker_gets_a_warning():
    fit = js.evaluate(js.simulate("dropout", n=2000), **SURVIVAL)
    remedy = "Pass censoring='marker' (--censoring marker)."
    warning(fit, "informative_censoring", "dropout depends on the marker", remedy)
    assert "informative_censoring" not in codes(
        js.evaluate(js.simulate("survival", n=2000), **SURVIVAL)
    )


@pytest.mark.parametrize("missing", ["drop", "weight"])
def test_a_forgotten_or_too_early_landmark_gets_a_warning(missing):
    frame = js.simulate("survival", n=2000)

    def notices(data, landmark):
        columns = Columns(**SURVIVAL | {"landmark": landmark, "missing": missing})
        return load_trial(data, columns).notices

    first = frame.time[frame.s.notna()].min()
    for landmark in (None, 0.5):
        before = frame[(frame.time > (landmark or 0)) & (frame.time < first)]
        warning(
            notices(frame, landmark),
            "early_without_marker",
            f"The {len(before)} patients whose follow-up ended before {first:g}",
            f"{before.event.sum():.0f} of them had the event",
            "Give the time of the measurement as landmark=",
        )
    gaps = frame.assign(s=frame.s.mask(ROW % 3 == 0))
    assert "early_without_marker" not in codes(notices(gaps, 1))


def test_a_range_of_the_marker_with_no_outcome_gets_a_warning(base, gappy):
    blind = base.assign(y=base.y.mask(base.s < -0.8))
    notices = js.evaluate(blind, **YSA, missing="weight").warnings
    for arm, name in enumerate(("control", "treated")):
        s = base.s[(base.s < -0.8) & (base.a == arm)]
        finding = (
            f"None of the {len(s)} {name} patients with 's' from {s.min():.4g} to {s.max():.4g}"
        )
        own = [each for each in notices if f"{name} patients" in each.message]
        warning(own, "unobserved_range", finding, "the intervals do not allow for that")
    assert "unobserved_range" not in codes(js.evaluate(gappy, **YSA, missing="weight"))


@pytest.mark.slow
def test_a_covariate_that_treatment_moved_gets_a_warning(base):
    x = np.random.default_rng(1).normal(size=2000)
    fit = js.evaluate(base.assign(x=x + base.a / 3), **YSA, covariates=["x"])
    warning(fit, "covariate_imbalance", "The arms differ in 'x'", "leave it out of covariates=")
    assert "covariate_imbalance" not in codes(
        js.evaluate(base.assign(x=x), **YSA, covariates=["x"])
    )


@pytest.mark.parametrize(
    ("column", "option", "phrase"),
    [
        (lambda frame: frame.a, "cluster", "only one cluster"),
        (lambda frame: np.where(ROW == 3, np.nan, ROW // 25), "cluster", "is missing"),
        (lambda frame: ROW - 1.0, "case_weights", "is negative"),
        (lambda frame: 1.0 * frame.a, "case_weights", "too few usable"),
    ],
)
def test_bad_designs_are_refused(base, column, option, phrase):
    with pytest.raises(js.InputError, match=phrase):
        js.evaluate(base.assign(x=column(base)), **YSA, **{option: "x"})


def test_few_clusters_leave_the_sizes_uncertain(trial):
    """Twenty sites, each with as many patients of both arms, are twenty pairs of means."""
    fit = js.evaluate(trial.assign(site=trial.groupby("a").cumcount() % 20), **YSA, cluster="site")
    found = warning(fit, "few_clusters", "The 20 clusters", "the design effect is poorly known")
    assert figure_after("only", found) == pytest.approx(19, abs=0.2)
