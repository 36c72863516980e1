"""A level that many controls and few treated patients reach: early failures, or a marker's own."""

import numpy as np
import pytest
from common import codes
from rare_levels import early_failures, rare_level

import jaxsurrogate as js


@pytest.mark.parametrize("method", ["robust", "paper"])
@pytest.mark.parametrize("draw", [early_failures, rare_level])
@pytest.mark.slow
def test_no_single_treated_patient_moves_pte_by_a_standard_error(draw, method):
    fits = [js.evaluate(**draw(treated, 0), method=method) for treated in range(13)]
    value, se = np.array([(fit.pte.value, fit.pte.se) for fit in fits]).T
    np.testing.assert_array_less(abs(np.diff(value)), np.minimum(se[:-1], se[1:]))
    limited = ["ratio_limited" in codes(fit) for fit in fits]
    assert limited[0] and limited[1] and not limited[12]
