"""Loading a trial whose columns are called s, a and y, and checking what is said about it."""

from numpy.testing import assert_array_equal

from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns

ROLES = {"surrogate": "s", "arm": "a", "outcome": "y"}
COLUMNS = Columns(**ROLES)


def load(source, roles=ROLES, *, reading=None, needs_outcome=True, **given):
    columns, reading = Columns(**roles | given), Reading(**reading or {})
    return load_trial(source, columns, reading=reading, needs_outcome=needs_outcome)


def codes(trial):
    return [notice.code for notice in trial.notices]


def assert_values(trial, frame):
    assert_array_equal([trial.marker, trial.outcome, trial.treated], frame[["s", "y", "a"]].T)


def assert_says(trial, code, *phrases):
    """One notice with that code has all the phrases."""
    messages = [notice.message for notice in trial.notices if notice.code == code]
    found = [message for message in messages if all(phrase in message for phrase in phrases)]
    assert len(found) == 1, f"{phrases} in {trial.notices}"
