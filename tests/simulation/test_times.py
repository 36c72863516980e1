"""The settings with a time marker or the restricted mean, against large samples."""

from dataclasses import replace

import numpy as np
import pytest

import jaxsurrogate as js
from jaxsurrogate.simulation import Covariate, Progression, Survival
from jaxsurrogate.simulation.checkpoint import fingerprints
from jaxsurrogate.simulation.settings import find_setting

N = 200_000
UNCENSORED = Survival(early=(0.08, 0.05), dropout=0)


def test_the_restricted_mean_has_its_exact_effect_and_adjusted_variance():
    setting = replace(
        find_setting("rmst"), survival=UNCENSORED, covariates=Covariate("x", 0.3, 0.5)
    )
    trial, exact = js.simulate(setting, N), js.exact_values(setting)
    trial["y"] = trial.time.clip(upper=3)
    control, treated = (np.polyfit(x.x, x.y, 1, full=True) for _, x in trial.groupby("a"))
    slope, delta = treated[0] - control[0]
    sigma = np.sqrt(4 * (control[1][0] + treated[1][0]) / N + slope**2)
    assert delta == pytest.approx(exact.delta, abs=4 * sigma / N**0.5)
    assert sigma == pytest.approx(exact.delta / exact.effect_size_y, rel=0.01)


def test_the_time_marker_has_its_exact_effect_and_meets_the_constraint():
    setting = replace(find_setting("progression"), survival=UNCENSORED, progression=Progression())
    trial, exact = js.simulate(setting, N), js.exact_values(setting)
    trial["g"] = exact.g(trial.s_time.where(trial.time > 1).to_numpy())
    means = trial.assign(y=trial.time > 3).groupby("a")[["g", "y"]].mean()
    assert means.g[1] - means.g[0] == pytest.approx(exact.delta_g, abs=0.005)
    assert means.g[0] == pytest.approx(means.y[0], abs=0.005)


def test_a_checkpoint_tells_the_two_endpoints_apart():
    from jaxsurrogate.engine.options import Options

    survival, rmst = (fingerprints(find_setting(x), 100, Options()) for x in ("survival", "rmst"))
    assert survival != rmst
