"""Log hazard ratios, log odds ratios and mean differences from patients' data."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from common import YSA, codes, warning, words
from lifelines import CoxPHFitter
from scipy import optimize
from statsmodels.stats.contingency_tables import StratifiedTable
from validation.meta_conventional import COLUMNS, illness_death, treatments

import jaxsurrogate as js

RNG = np.random.default_rng(0)
DATA = illness_death(RNG, [280] * 8, treatments(RNG, 8, 0.03) * 2)
DATA = DATA.assign(
    pfs=np.ceil(DATA.pfs * 6),
    os=np.ceil(DATA.os * 6),
    w=RNG.uniform(0.3, 3, len(DATA)),
    stage=RNG.choice(list("ABC"), len(DATA)),
    s=1 * (DATA.pfs > 0.7),
    y=DATA.os + RNG.normal(size=len(DATA)),
)
FIRST = DATA[DATA.k == 0]
ENDPOINTS = {"marker": ("pfs", "progressed"), "outcome": ("os", "died")}
PLAIN = YSA | {"trial": "k", "measure": "conventional"}


@pytest.fixture(scope="module")
def meta():
    return js.meta_analysis(DATA, **COLUMNS)


def cox(data, time, event, **options):
    precise = {"precision": 1e-12, "r_precision": 1e-14}
    return CoxPHFitter().fit(data, time, event, formula="a", fit_options=precise, **options)


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        (
            {"case_weights": "w", "covariates": "stage"},
            {"weights_col": "w", "strata": "stage"},
        ),
    ],
)
def test_the_coefficients_are_efrons(ours, theirs):
    effects = js.meta_analysis(DATA, **COLUMNS, **ours).effects
    for k in (0, 5):
        for role, endpoint in ENDPOINTS.items():
            expected = cox(DATA[DATA.k == k], *endpoint, **theirs).params_.a
            assert effects[f"{role}_effect"].iloc[k] == pytest.approx(expected, abs=1e-7)


def efron(time, event, arm):
    """The coefficient from each time's counts, which is quick enough to bootstrap."""
    slot = 2 * time.astype(int) + arm
    leaving, failing = (np.bincount(slot, x, 64).reshape(-1, 2) for x in (None, event))
    tied = failing.sum(1).astype(int)
    at = np.repeat(np.arange(32), tied)
    part = (np.arange(len(at)) - (tied.cumsum() - tied)[at]) / tied[at]
    control, treated = (leaving[::-1].cumsum(0)[::-1][at] - part[:, None] * failing[at]).T
    return optimize.brentq(
        lambda b: np.sum(treated / (treated + control * np.exp(-b))) - failing[:, 1].sum(), -5, 5
    )


def bootstrap(data, units, draws=2000):
    rng, rows = np.random.default_rng(1), list(data.groupby(units).indices.values())
    arrays, found = {name: data[name].to_numpy() for name in data}, []
    for _ in range(draws):
        drawn = np.concatenate([rows[k] for k in rng.integers(len(rows), size=len(rows))])
        found.append(
            [efron(*(arrays[x][drawn] for x in (*each, "a"))) for each in ENDPOINTS.values()]
        )
    return [*np.std(found, 0), np.corrcoef(np.transpose(found))[0, 1]]


def test_the_covariance_is_the_bootstraps(meta):
    found = meta.effects[["marker_se", "outcome_se", "correlation"]].iloc[0]
    np.testing.assert_allclose(found, bootstrap(FIRST, np.arange(len(FIRST))), rtol=0.05)


def test_clusters_count_as_the_units():
    # Each arm's patients are clustered by their survival, which doubles the standard error.
    order = DATA.assign(z=DATA.os + 4 * DATA.w).groupby(["k", "a"]).z.rank(method="first")
    data = DATA.assign(site=2 * ((order - 1) // 5) + DATA.a)
    effects = js.meta_analysis(data, **COLUMNS, cluster="site").effects
    found = effects[["marker_se", "outcome_se", "correlation"]].iloc[0]
    np.testing.assert_allclose(found, bootstrap(data[data.k == 0], "site"), rtol=0.08)


def test_it_speaks_in_hazard_ratios(meta):
    assert meta.benefit == "lower" and meta.correlated and 0.4 < meta.threshold < 1
    assert "hazard ratio" in meta.conclusion and "m_1" not in words(meta)
    assert meta.settings["measure"] == "conventional" and meta.transformation is None
    with pytest.raises(js.InputError, match="measure='conventional'"):
        meta.sample_size()


def test_a_binary_marker_has_an_odds_ratio_and_a_measurement_a_difference():
    row = js.meta_analysis(DATA, **PLAIN).effects.iloc[0]
    cells, arms = pd.crosstab(FIRST.a, FIRST.s).to_numpy(), FIRST.groupby("a").y
    assert row.marker_effect == pytest.approx(np.sum(np.log(cells) * [[1, -1], [-1, 1]]))
    assert row.marker_se == pytest.approx(np.sum(1 / cells) ** 0.5, rel=0.005)
    assert row.outcome_effect == pytest.approx(arms.mean().diff()[1])
    assert row.outcome_se == pytest.approx(np.hypot(*arms.sem()))
    row = js.meta_analysis(DATA, **PLAIN, covariates="stage").effects.iloc[0]
    tables = [pd.crosstab(x.a, x.s).to_numpy() for _, x in FIRST.groupby("stage")]
    assert row.marker_effect == pytest.approx(StratifiedTable(tables).logodds_pooled)
    assert row.outcome_effect == pytest.approx(smf.ols("y ~ a + stage", FIRST).fit().params.a)


@pytest.mark.parametrize("missing", ["weight", "two_phase"])
def test_patients_without_a_marker_can_count_in_the_hazard_ratio(meta, missing):
    data = DATA.assign(s=DATA.s.mask((DATA.died == 0) & (DATA.w > 1.5)))
    keywords = COLUMNS | {"surrogate": "s", "surrogate_event": None}
    found = js.meta_analysis(data, **keywords, missing=missing)
    np.testing.assert_allclose(found.effects.outcome_effect, meta.effects.outcome_effect)
    if missing == "weight":
        warning(found, "marker_missing_by_outcome", "Both effects", "missing='two_phase'")
    else:
        own = data[data.k == 0]
        own = own.assign(p=own.groupby(["a", "died"]).s.transform("mean")).groupby("a").p.mean()
        expected = np.log(own / (1 - own)).diff()[1]
        assert found.effects.marker_effect.iloc[0] == pytest.approx(expected, abs=1e-6)


def test_few_events_are_a_small_sample_and_few_censored_patients_are_not():
    everyone = js.meta_analysis(DATA.assign(died=1, progressed=1), **COLUMNS)
    assert "small_sample" not in codes(everyone)
    first = DATA[DATA.died == 1].groupby(["k", "a"]).head(4).index
    few = js.meta_analysis(DATA.assign(died=1 * DATA.index.isin(first)), **COLUMNS)
    warning(few, "small_sample", "Only 8 patients", "nominal coverage")


def test_an_infinite_ratio_is_left_out_and_events_out_of_order_are_noted():
    data = DATA.assign(died=DATA.died.mask((DATA.k == 3) & (DATA.a == 1), 0))
    data.loc[data.index[data.died == 1][0], "pfs"] = 99
    found = js.meta_analysis(data, **COLUMNS)
    warning(found, "trials_left_out", "'3'", "The hazard ratio for 'os' cannot be estimated")
    warning(found, "marker_after_outcome", "99 after")
    assert len(found.effects) == 7 and "other_units" not in codes(found)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"landmark": 1}, "landmark=.*cannot be combined with measure"),
        ({"horizon": 3}, "horizon=.*cannot be combined with measure"),
        ({"censoring": "marker"}, "censoring=.*cannot be combined with measure"),
        ({"bandwidth": 0.5}, "bandwidth=.*cannot be combined with measure"),
        ({"surrogate": ["pfs", "s"]}, "must name one marker"),
        ({"covariates": "w"}, "define strata, and 'w' is a measurement"),
        ({"event": None}, "also needs event"),
        ({"measure": "cox"}, "measure must be one of"),
    ],
)
def test_what_has_no_place_is_refused_by_name(keywords, message):
    with pytest.raises(js.InputError, match=message):
        js.meta_analysis(DATA, **COLUMNS | keywords)


def test_the_command_takes_the_measure(meta, command, tmp_path):
    DATA.to_csv(tmp_path / "rows.csv", index=False)
    flags = [x for name, value in COLUMNS.items() for x in (f"--{name.replace('_', '-')}", value)]
    status, out, _ = command("meta", tmp_path / "rows.csv", *flags, "--json")
    assert status == 0 and json.loads(out)["threshold"] == pytest.approx(meta.threshold)
    saving = "--save-transformation", tmp_path / "g.json"
    status, _, error = command("meta", tmp_path / "rows.csv", *flags, *saving)
    assert status and "--save-transformation" in error
