"""Warnings about how a trial was run."""

import numpy as np
import pytest
from common import YSA, codes

import jaxsurrogate as js
from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.request import Columns

ROW = np.arange(2000)
SURVIVAL = {"time": "time", "event": "event", "surrogate": "s", "arm": "a"}
SURVIVAL |= {"landmark": 1, "horizon": 3}


@pytest.mark.slow
def test_missingness_that_follows_the_marker_gets_a_warning_until_it_is_weighted(gappy):
    frame = js.simulate("missing", n=2000)
    assert "informative_missing" in codes(js.evaluate(frame, **YSA))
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
    assert "informative_censoring" in codes(js.evaluate(js.simulate("dropout", n=2000), **SURVIVAL))
    assert "informative_censoring" not in codes(
        js.evaluate(js.simulate("survival", n=2000), **SURVIVAL)
    )


@pytest.mark.parametrize("missing", ["drop", "weight"])
def test_a_forgotten_or_too_early_landmark_gets_a_warning(missing):
    frame = js.simulate("survival", n=2000)

    def warns(data, landmark):
        columns = Columns(**SURVIVAL | {"landmark": landmark, "missing": missing})
        return "early_without_marker" in {each.code for each in load_trial(data, columns).notices}

    assert warns(frame, None) and warns(frame, 0.5)
    assert not warns(frame.assign(s=frame.s.mask(ROW % 3 == 0)), 1)


def test_a_range_of_the_marker_with_no_outcome_gets_a_warning(base, gappy):
    blind = base.assign(y=base.y.mask(base.s < -0.8))
    assert "unobserved_range" in codes(js.evaluate(blind, **YSA, missing="weight"))
    assert "unobserved_range" not in codes(js.evaluate(gappy, **YSA, missing="weight"))


@pytest.mark.slow
def test_a_covariate_that_treatment_moved_gets_a_warning(base):
    x = np.random.default_rng(1).normal(size=2000)
    assert "covariate_imbalance" in codes(
        js.evaluate(base.assign(x=x + base.a / 3), **YSA, covariates=["x"])
    )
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
