"""Censored outcomes: who is observed, who is early and who is left out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from data.loading import assert_says, codes
from numpy.testing import assert_array_equal

from jaxsurrogate.data.load import load_trial, load_trials
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.trial import Dropped
from jaxsurrogate.support.problems import InputError

COLUMNS = Columns(surrogate="s", arm="a", time="t", event="e", horizon=10, landmark=2)
EDGES = [
    (1, 1, "died"),
    (2, 1, 5),
    (1, 0, 5),
    (2, 0, 5),
    (2, 0, None),
    (6, 0, 5),
    (10, 1, 5),
    (10, 0, 5),
    (11, 1, 5),
]


def frame(rows=EDGES):
    """The given treated patients, then twelve complete ones in each arm."""
    rest = [(5, 1, i, a) if i % 3 == 0 else (20, 0, i, a) for a in (0, 1) for i in range(12)]
    return pd.DataFrame([(*row, 1) for row in rows] + rest, columns=["t", "e", "s", "a"])


def test_each_side_of_the_landmark_and_the_horizon():
    trial = load_trial(frame(), COLUMNS)
    assert trial.dropped == Dropped()
    assert_array_equal(trial.marker[:9], [np.nan, np.nan, np.nan, 5, np.nan, 5, 5, 5, 5])
    assert_array_equal(trial.early[:9], [1, 1, 0, 0, 0, 0, 0, 0, 0])
    assert_array_equal(trial.observed[:9], [1, 1, 0, 0, 0, 0, 1, 1, 1])
    assert_array_equal(trial.outcome[:9], [0, 0, 0, 0, 0, 0, 0, 1, 1])
    assert_array_equal(trial.time[:9], [row[0] for row in EDGES])
    assert_array_equal(trial.event[:9], [row[1] for row in EDGES])


def test_exclusion():
    trial = load_trial(frame(), replace(COLUMNS, early_failures="exclude"))
    assert trial.dropped == Dropped(before_landmark=5)
    assert trial.index[0] == 5
    assert not trial.early.any()


def test_without_a_landmark_everyone_needs_a_marker():
    trial = load_trial(frame([(0, "yes", 7), (1, "no", None)]), replace(COLUMNS, landmark=None))
    assert (trial.marker[0], trial.event[0], trial.early.any()) == (7, True, False)
    assert trial.dropped == Dropped(treated=1)


@pytest.mark.parametrize(("policy", "warned"), [("category", True), ("exclude", False)])
def test_dropping_survivors_over_represents_early_failures(policy, warned):
    trial = load_trial(frame([(1, 1, None), (8, 1, None)]), replace(COLUMNS, early_failures=policy))
    assert trial.dropped.treated == 1
    assert ("over-represents early failures" in trial.notices[0].message) == warned


def test_marker_alone_keeps_those_censored_before_it():
    trial = load_trial(frame(), replace(COLUMNS, horizon=None), needs_outcome=False)
    assert trial.dropped == Dropped()
    assert np.flatnonzero(~trial.observed).tolist() == [2, 4]
    assert_array_equal(np.isnan(trial.marker), trial.early | ~trial.observed)
    assert trial.counts()["censored"] == 2


def test_several_horizons():
    early, late = load_trials(frame(), [replace(COLUMNS, horizon=5.5), COLUMNS])
    assert_array_equal(early.outcome[5:9], [1, 1, 1, 1])
    assert_array_equal(late.outcome[5:9], [0, 0, 1, 1])


def test_an_arm_in_which_everyone_fails_is_within_follow_up():
    source = frame([])
    source.loc[source.a == 0, ["t", "e"]] = (5, 1)
    trial = load_trial(source, COLUMNS)
    assert trial.outcome[~trial.treated].sum() == 0


def test_a_censoring_indicator_is_pointed_out():
    trial = load_trial(frame().rename(columns={"e": "CNSR"}), replace(COLUMNS, event="cnsr"))
    assert codes(trial) == ["event_coding"]
    assert_says(
        trial, "event_coding", "'CNSR' is read as 1 for an event", "as censored= (--censored)"
    )


@pytest.mark.parametrize(
    ("source", "given", "message"),
    [
        (frame(), {"outcome": "y"}, "cannot be combined"),
        (frame(), {"horizon": None}, "also needs horizon"),
        (frame(), {"landmark": 10}, "not before the horizon"),
        (frame(), {"landmark": -1}, "not negative"),
        (frame(), {"horizon": np.nan}, "finite number"),
        (frame(), {"early_failures": "drop"}, "'category' or 'exclude'"),
        (frame([(-1, 1, 5)]), {}, "'t', row 0: '-1' is negative"),
        (frame([(3, 2, 5)]), {}, "'e', row 0: '2' is not 0 or 1"),
        (frame([(30, 0, 5)]), {"horizon": 21}, "beyond follow-up in the control arm.*ends at 20"),
        (frame([]), {"horizon": 4}, "no event by the horizon, 4"),
        (frame(), {"landmark": 5}, "control arm.*marker.*known outcome at 10: 8"),
    ],
)
def test_refusals(source, given, message):
    with pytest.raises(InputError, match=message):
        load_trial(source, replace(COLUMNS, **given))
