"""A level that many controls and few treated patients reach: early failures, or a marker's own."""

import numpy as np
import pytest
from conftest import YSA
from scipy import stats
from validation.censored_trials import COLUMNS, LANDMARK, Scenario, draw

import jaxsurrogate as js

# The marker leaves much of the effect unexplained, so λ is large and r matters.
WEAK_MARKER = Scenario(
    (0.06, 0),
    (stats.norm(), stats.norm(0.2)),
    (lambda s: np.exp(-0.8 * np.exp(-0.5 * s)), lambda s: np.exp(-0.45 * np.exp(-0.5 * s))),
    (0.05, 0.05),
)


def early_failures(treated, method):
    """6% of the controls fail before the landmark, and so many of the treated."""
    data = draw(WEAK_MARKER, 2000, 0)
    rows = np.flatnonzero((data["a"] == 1) & (data["t"] > LANDMARK))[:treated]
    data["t"][rows], data["e"][rows], data["s"][rows] = LANDMARK / 2, True, np.nan
    return js.evaluate(data, **COLUMNS, method=method)


def rare_level(treated, method):
    """6% of the controls have the lowest level, and so many of the treated."""
    generator, a = np.random.default_rng(0), np.arange(2000) % 2
    s = 1.0 + generator.binomial(3, 0.4 + 0.1 * a)
    s[(a == 0) & (generator.random(2000) < 0.06)] = s[1 : 2 * treated : 2] = 0
    y = 0.4 * s + 0.4 * a + generator.normal(size=2000)
    return js.evaluate({"y": y, "s": s, "a": a}, **YSA, method=method)


@pytest.mark.parametrize("method", ["robust", "paper"])
@pytest.mark.parametrize("analyse", [early_failures, rare_level])
def test_no_single_treated_patient_moves_pte_by_a_standard_error(analyse, method):
    fits = [analyse(treated, method) for treated in range(13)]
    value, se = np.array([(fit.pte.value, fit.pte.se) for fit in fits]).T
    np.testing.assert_array_less(abs(np.diff(value)), np.minimum(se[:-1], se[1:]))
    limited = ["ratio_limited" in [notice.code for notice in fit.warnings] for fit in fits]
    assert limited[0] and limited[1] and not limited[12]
