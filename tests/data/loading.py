"""Loading a trial whose columns are called s, a and y, and checking what is said about it."""

import numpy as np
import pandas as pd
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


def r_vector(values, **attributes):
    """An R vector with these attributes. A dict of vectors gives a named list."""
    from rdata import conversion

    if isinstance(values, dict):
        converted = conversion.convert_python_to_r_object([0] * len(values))
        converted.value, attributes = list(values.values()), {"names": list(values)} | attributes
    else:
        converted = conversion.convert_python_to_r_object(np.asarray(values))
    symbol = conversion.to_r.ConverterFromPythonToR().convert_to_r_sym
    pairs = [(symbol(k), r_vector(x) if isinstance(x, list) else x) for k, x in attributes.items()]
    converted.attributes = conversion.to_r.build_r_list(pairs) if pairs else None
    converted.info.attributes, converted.info.object = bool(attributes), "class" in attributes
    return converted


def write_r_frame(path, columns):
    """Save R vectors as a data frame."""
    import rdata

    rows = np.zeros(len(next(iter(columns.values())).value))
    data = rdata.conversion.convert_python_to_r_data(pd.DataFrame(dict.fromkeys(columns, rows)))
    data.object.value = list(columns.values())
    rdata.unparser.unparse_file(path, data)
    return path
