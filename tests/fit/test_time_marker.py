"""A marker that is a censored time, and the restricted mean."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from common import FIXTURES, codes, warning

import jaxsurrogate as js
from jaxsurrogate.checks.conduct import extreme_weights
from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.request import Columns
from jaxsurrogate.engine.methods import METHODS
from jaxsurrogate.engine.options import Options
from jaxsurrogate.inference.marker_effect import marker_effect

OUTCOME = {"arm": "a", "time": "time", "event": "event", "horizon": 3, "landmark": 1}
COLUMNS = OUTCOME | {"surrogate": "s_time", "surrogate_event": "s_event"}


@pytest.fixture(scope="module")
def trial():
    return js.simulate("progression", 2000, seed=1)


@pytest.fixture(scope="module")
def fit(trial):
    return js.evaluate(trial, **COLUMNS)


def read(data, **changes):
    return load_trial(data, Columns(**COLUMNS | changes))


def with_rows(trial, rows):
    added = pd.DataFrame(rows, columns=["s_time", "s_event", "time", "event"]).assign(a=1)
    return pd.concat([added, trial], ignore_index=True)


def by_kaplan_meier(trial, summary):
    from lifelines import KaplanMeierFitter

    control, treated = (
        summary(KaplanMeierFitter().fit(arm.time, arm.event)) for _, arm in trial.groupby("a")
    )
    return treated - control


def test_each_patient_gets_the_state_at_the_landmark(trial):
    nan = np.nan
    cases = {
        (0.4, 1, 2.0, 1): (0.4, False, False),
        (1.0, 1, 2.0, 1): (1.0, False, False),
        (1.0, 0, 2.0, 1): (2.0, False, False),
        (1.5, 1, 2.0, 1): (2.0, False, False),
        (1.5, nan, 2.0, 1): (2.0, False, False),
        (nan, 0, 2.0, 0): (2.0, False, False),
        (0.4, 0, 2.0, 1): (nan, False, True),
        (0.4, 0, 1.0, 0): (nan, False, True),
        (0.4, 1, 0.8, 1): (nan, True, False),
        (0.4, 0, 0.8, 1): (nan, True, False),
        (0.4, 1, 0.8, 0): (nan, False, False),
    }
    found, count = read(with_rows(trial, list(cases))), len(cases)
    marker, early, censored = zip(*cases.values(), strict=True)
    np.testing.assert_array_equal(found.marker[:count], marker)
    assert (tuple(found.early[:count]), tuple(found.marker_censored[:count])) == (early, censored)
    assert read(with_rows(trial, [(nan, 1, 2, 1), (0.5, nan, 2, 1)])).dropped.treated == 2


def test_later_events_and_the_convention_for_death_change_nothing(trial, fit):
    generator, late = np.random.default_rng(0), trial.s_time > 1
    moved = 1 + generator.random(len(trial)) * (trial.time - 1)
    changed = trial.assign(
        s_time=trial.s_time.mask(late, moved),
        s_event=trial.s_event.mask(late, generator.integers(2, size=len(trial))),
    )
    death_censors = trial.assign(s_event=trial.s_event.mask(trial.s_time == trial.time, 0))
    never = (trial.s_event == 0) & (trial.s_time == trial.time)
    blank = trial.assign(s_time=trial.s_time.mask(never))
    for other in (changed, death_censors, blank):
        assert js.evaluate(other, **COLUMNS).to_dict() == fit.to_dict()


def test_the_estimates_are_near_the_exact_values_and_delta_is_that_of_all_patients(trial, fit):
    exact = js.exact_values("progression")
    for name in ("pte", "pte_predictive", "effect_size_g"):
        assert abs(getattr(fit, name).value - getattr(exact, name)) < 3 * getattr(fit, name).se
    assert fit.n["marker_censored"] > 100
    assert fit.delta.value == pytest.approx(by_kaplan_meier(trial, lambda km: km.predict(3)))
    assert "marker_after_landmark" not in codes(fit)


@pytest.mark.slow
def test_the_marker_weights_give_the_kaplan_meier_share_free_of_the_event(trial, fit):
    alive = trial[trial.time > 1]
    g = fit.transformation
    free = alive.assign(time=alive.s_time, event=alive.s_event)
    expected = by_kaplan_meier(free, lambda km: km.predict(1))
    new = load_trial(alive, Columns(**COLUMNS | {"horizon": None}), needs_outcome=False)
    assert marker_effect(new, 1.0 * (new.marker == 2)).value == pytest.approx(expected)
    assert g.levels == (2.0,)


def test_being_event_free_is_a_level_however_few_patients_are(trial):
    kept = trial[(trial.s != 2) | (trial.index < 30)]
    found = read(kept)
    assert np.sum(found.marker == 2) < 0.05 * found.has_marker.sum()
    assert METHODS["robust"].smoothing(found, None, 0.8, Options())[0].grid.atoms.tolist() == [2.0]


def test_the_restricted_mean_matches_lifelines_with_ties(trial):
    from lifelines.utils import restricted_mean_survival_time

    tied = trial.assign(time=np.ceil(trial.time * 8) / 8, s_time=np.ceil(trial.s_time * 8) / 8)
    expected = by_kaplan_meier(tied, lambda km: restricted_mean_survival_time(km, 3))
    tied["s_time"] = np.minimum(trial.s_time, tied.time)
    found = js.evaluate(tied, **COLUMNS, endpoint="rmst")
    assert found.delta.value == pytest.approx(expected, rel=1e-8)
    assert found.settings["endpoint"] == "rmst"


def test_a_time_can_be_one_of_several_markers(trial):
    data = trial.assign(x=np.arange(len(trial)) % 7, cnsr=1 - trial.s_event)
    alone = read(data).marker
    for markers, status in (
        (["s_time", "x"], {"surrogate_event": "s_event"}),
        (["x", "s_time"], {"surrogate_event": [None, "S_EVENT"]}),
        (["x", "s_time"], {"surrogate_event": None, "surrogate_censored": {"s_time": "cnsr"}}),
    ):
        found = read(data, surrogate=markers, **status)
        np.testing.assert_array_equal(found.named_markers["s_time"], alone)


def test_selectors_and_dates_serve_the_new_roles(trial):
    days = trial.assign(s_time=np.ceil(trial.s_time * 100), time=np.ceil(trial.time * 100))
    start = pd.Timestamp("2020-01-01")
    records = pd.concat(
        pd.DataFrame({"ID": days.index, "P": name, "CNSR": 1 - days[event]}).assign(
            ADT=start + pd.to_timedelta(days[time], "D")
        )
        for name, time, event in (("OS", "time", "event"), ("PFS", "s_time", "s_event"))
    )
    patients = pd.DataFrame({"ID": days.index, "a": days.a, "RANDDT": start})
    columns = Columns(
        id="ID",
        arm="a",
        surrogate="ADT[P=PFS] - RANDDT",
        surrogate_censored="CNSR[P=PFS]",
        time="ADT[P=OS] - RANDDT",
        censored="CNSR[P=OS]",
        horizon=300,
        landmark=100,
    )
    expected = read(days, horizon=300, landmark=100).marker
    np.testing.assert_array_equal(load_trial([patients, records], columns).marker, expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"landmark": None}, "also needs landmark"),
        ({"landmark": 0}, "above 0"),
        ({"surrogate_censored": "event"}, "cannot be combined"),
        ({"surrogate_event": "event"}, "given as both"),
        ({"surrogate_event": ["s_event", "a"]}, "more columns"),
        ({"surrogate_event": {"other": "s_event"}}, "does not name"),
        ({"surrogate_event": "s"}, "is not 0 or 1"),
        ({"surrogate_levels": [0, 1]}, "either a time or"),
        ({"endpoint": "median"}, "'survival' or 'rmst'"),
        ({"landmark": 1e-9}, "no event by the landmark"),
    ],
)
def test_requests_without_meaning_are_refused(trial, changes, message):
    with pytest.raises(js.InputError, match=message):
        read(trial, **changes)


def test_data_that_cannot_be_right_are_refused(trial):
    with pytest.raises(js.InputError, match=r"after death.*\(2.5 after 2\);.*\(0.9 after 0.5\)"):
        read(with_rows(trial, [(2.5, 1, 2, 1), (0.9, 1, 0.5, 1), (2.5, 0, 2, 1)]))
    with pytest.raises(js.InputError, match="beyond follow-up for the marker"):
        read(trial.assign(s_time=trial.s_time / 30))
    with pytest.raises(js.InputError, match="censors them at once"):
        read(trial.assign(s_time=trial.s_time * trial.s_event))
    with pytest.raises(js.InputError, match="marks no patient as censored"):
        read(trial.assign(s_event=trial.s_event.where(trial.s_event == 1)))
    with pytest.raises(js.InputError, match="only to a censored outcome"):
        load_trial(trial, Columns(surrogate="s", arm="a", outcome="event", endpoint="rmst"))


def test_the_early_outcome_is_survival_to_the_landmark(trial, fit):
    from lifelines import KaplanMeierFitter

    fits = [KaplanMeierFitter().fit(arm.time, arm.event) for _, arm in trial.groupby("a")]
    alive = np.array([each.predict(1) for each in fits])
    effect, found = alive[1] - alive[0], fit.candidates()
    table = found.to_frame()
    assert list(table.index) == ["optimal", "treated_mean", "identity", "early_outcome"]
    expected = effect / np.sqrt(2 * np.sum(alive * (1 - alive)))
    assert table.effect_size.iloc[-1] == pytest.approx(expected)
    share = effect * fits[1].predict(3) / alive[1] / fit.delta.value
    assert found.gain["pte_predictive"].value == pytest.approx(fit.pte_predictive.value - share)
    assert found.gain["effect_size"].value == pytest.approx(fit.effect_size_g.value - expected)
    assert found.gain["pte_predictive"].ci[0] > 0 and "adds nothing" not in str(fit.conclusion)


@pytest.mark.slow
def test_the_conclusion_says_when_the_marker_adds_nothing(trial):
    shuffled = trial.copy()
    rows, marker = trial.index[trial.time > 1], ["s_time", "s_event"]
    drawn = trial.loc[np.random.default_rng(0).permutation(rows), marker].to_numpy()
    shuffled.loc[rows, marker] = drawn
    shuffled["s_event"] *= shuffled.s_time <= 1
    assert "adds nothing" in str(js.evaluate(shuffled, **COLUMNS).conclusion)


@pytest.mark.slow
def test_a_saved_g_reads_a_new_trial_as_its_own(trial, fit, tmp_path):
    fit.transformation.save(tmp_path / "g.json")
    g, follow_up = js.Transformation.load(tmp_path / "g.json"), {"time": "time", "event": "event"}
    assert g(1.001) == g(np.inf) == fit.transformation(2) > g(1.0) + 0.05
    assert not g.outside([1.001, 50]).any()
    whole = g.test(trial, arm="a", **follow_up)
    cut = trial.assign(time=trial.time.clip(upper=1), event=trial.event * (trial.time <= 1))
    cut = cut.assign(s_time=trial.s_time.clip(upper=1), s_event=trial.s_event * (trial.s_time <= 1))
    assert g.test(cut, arm="a", **follow_up).delta_g.value == pytest.approx(whole.delta_g.value)
    with pytest.raises(js.InputError, match="tells death"):
        g.test(trial, arm="a")
    with pytest.raises(js.InputError, match="events up to 1"):
        g.test(trial, arm="a", **follow_up, landmark=0.5)
    with pytest.raises(js.InputError, match="as a censored time"):
        js.evaluate(trial, **OUTCOME, surrogate="s_time", transformation=g)


@pytest.mark.slow
def test_a_screen_takes_several_landmarks(trial, fit):
    from matplotlib.figure import Figure

    screen = js.screen(trial, **COLUMNS | {"landmark": [0.5, 1]})
    table = screen.to_frame()
    assert table.index.names == ["surrogate", "horizon", "landmark", "estimand"]
    assert table.value["s_time", 3, 1, "pte"] == fit.pte.value
    assert screen.fit("s_time", landmark=0.5).settings["landmark"] == 0.5
    size = screen.to_dict()["analyses"][1]["n_for_power"]["n"]
    assert size == fit.candidates().sizes["optimal"].n and f"{size:,} (" in str(screen)
    above, below = screen.plot(ax=Figure().subplots()).figure.axes
    assert above.lines[0].get_xydata()[1].tolist() == [1, fit.pte.value]
    assert below.lines[0].get_xydata()[1].tolist() == [1, size]


def test_several_landmarks_need_a_time_marker_and_every_patient(trial):
    several = COLUMNS | {"landmark": [0.5, 1]}
    with pytest.raises(js.InputError, match="'s' has no surrogate_event"):
        js.screen(trial, **several | {"surrogate": ["s_time", "s"]})
    with pytest.raises(js.InputError, match="cannot be combined with early_failures"):
        js.screen(trial, **several, early_failures="exclude")


def test_the_time_marker_serves_an_outcome_that_is_not_censored(trial):
    columns = Columns(surrogate="s_time", surrogate_event="s_event", arm="a", landmark=1)
    new = load_trial(trial, columns, needs_outcome=False)
    found = load_trial(trial, replace(columns, outcome="event"))
    np.testing.assert_array_equal(found.marker, new.marker)
    assert found.counts()["marker_events"] == np.sum((trial.s_time <= 1) & (trial.s_event == 1))


def test_other_codes_get_a_note_on_competing_events(trial):
    coded = trial.assign(event=trial.event.mask(trial.index % 9 == 0, 2))
    finding, remedy = "If '2' in column 'event'", "list both in event_value="
    note = warning(read(coded, event_value=1).notices, "competing_events", finding, remedy)
    assert note.severity == "note" and "net" in note.message
    assert "competing_events" not in codes(read(trial, event_value=1).notices)


def test_a_file_of_a_time_marker_keeps_its_meaning():
    g = js.Transformation.load(FIXTURES / "transformation_v3_time.json")
    # At the landmark of 4.5, g is 0.8 for progression at 1, 0.1 for none, and −0.2 for a death.
    rows = [(1, 1, 9, 0)] * 20 + [(6, 1, 9, 0)] * 10 + [(2, 0, 2, 1)] * 10
    rows += [(1, 1, 9, 0)] * 10 + [(9, 0, 9, 0)] * 30
    new = pd.DataFrame(rows, columns=["pfs", "progressed", "os", "died"])
    test = g.test(new.assign(a=np.repeat([0, 1], 40)), arm="a", time="os", event="died")
    assert test.delta_g.value == pytest.approx((8 + 3) / 40 - (16 + 1 - 2) / 40)


def test_extreme_weights_name_both_kinds_of_follow_up(trial):
    patients = read(trial)
    found = extreme_weights(patients, np.full(len(patients), 12.0))
    cause = "a low probability of being followed to the horizon, and for the marker to the landmark"
    warning(found, "extreme_weights", "weight is 12", cause, "Use an earlier horizon or landmark.")
