import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import FIXTURES, YSA, warning
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.learners import binning


def power(effect_size, n, z=1.959964):
    return stats.norm.sf(z - n**0.5 * effect_size)


def test_rp_is_the_ratio_of_powers_for_any_sizes(fit):
    g, y = fit.effect_size_g.value, fit.effect_size_y.value
    assert y == pytest.approx(fit.delta.value / fit.sigma.value)
    assert fit.rp(80, 100).value == pytest.approx(power(g, 80) / power(y, 100))
    assert fit.rp(100) == fit.rp(100, 100)
    assert fit.rp(10**9).value == 1


def test_alpha_allocation_and_both_tails(trial):
    fit = js.evaluate(trial, **YSA, alpha=0.2, allocation=0.75, two_sided=True, n_bar=10)
    variance = trial.groupby("a").y.var(ddof=0)
    assert fit.sigma.value == pytest.approx((variance[1] / 0.75 + variance[0] / 0.25) ** 0.5)
    g, y = (
        power(size.value, 10, 1.2815516) + power(-size.value, 10, 1.2815516)
        for size in (fit.effect_size_g, fit.effect_size_y)
    )
    assert fit.to_dict()["rp"]["10"]["value"] == pytest.approx(g / y)


def test_a_harmful_outcome_keeps_its_sign_and_its_power(trial, fit):
    flipped = js.evaluate(trial.assign(y=1 - trial.y), **YSA)
    assert flipped.delta.value == pytest.approx(-fit.delta.value)
    assert flipped.pte.ci == pytest.approx(fit.pte.ci)
    assert flipped.rp(50).ci == pytest.approx(fit.rp(50).ci)
    assert "treatment lowers y" in flipped.summary(detail=True)


@pytest.mark.parametrize(("own", "g"), [("identity", lambda s: s), (np.log, np.log)])
@pytest.mark.parametrize("unit", [1, 1e-12])
def test_a_users_own_g_is_a_two_sample_comparison(trial, own, g, unit):
    data = trial.assign(s=trial.s * unit)
    fit, arms = js.evaluate(data, **YSA, transformation=own), g(data.s).groupby(data.a)
    effect, variance = arms.mean()[1] - arms.mean()[0], arms.var(ddof=0)
    assert fit.delta_g.value / effect == pytest.approx(1)
    assert fit.delta_g.se / (variance / arms.size()).sum() ** 0.5 == pytest.approx(1)
    assert fit.effect_size_g.value == pytest.approx(effect / (2 * variance.sum()) ** 0.5)
    warning(fit, "own_transformation", "PTE is a proportion only if g is in the outcome's units")


def test_influence_values_follow_the_datas_index_and_give_the_ses(trial):
    data = trial.set_axis(trial.index + 100).assign(s=lambda d: d.s.mask(d.index < 103))
    fit = js.evaluate(data, **YSA)
    assert list(fit.influence().index) == list(data.index[3:])
    assert dict((fit.influence() ** 2).sum() ** 0.5) == pytest.approx(dict(fit.to_frame().se))
    assert fit.n["dropped"] == 3 and fit.n["dropped_treated"] == trial.a[:3].sum()
    assert "3 with a missing value" in str(fit)


@pytest.mark.slow
def test_the_estimator_composes_and_follows_its_weights_dtype(trial, fit):
    theta = js.estimator(trial, **YSA)
    assert float(theta(np.ones(theta.n), theta.bandwidth).pte) == pytest.approx(
        fit.pte.value, 1e-10
    )
    gradient = jax.jit(jax.grad(lambda w: theta(w, theta.bandwidth).rp(50)))(jnp.ones(theta.n))
    assert gradient.dtype == jnp.float32
    assert float(jnp.linalg.norm(gradient)) == pytest.approx(fit.rp(50).se, rel=1e-3)
    with pytest.raises(js.InputError, match="2,000 rows"):
        theta(np.ones(10))
    with pytest.raises(js.InputError, match="at least 0"):
        theta(-np.ones(theta.n))


def test_a_nearby_n_or_another_bandwidth_does_not_recompile(fit):
    events = []

    def listen(event, _duration, **_details):
        events.append(event)

    fit.to_dict()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        js.evaluate(js.simulate("4", n=1900), **YSA, bandwidth=0.2).to_dict()
        assert events == []
        jax.jit(lambda x: x + 1)(1.0)
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_version_1_result_keeps_every_key_and_type(fit):
    def shape(value):
        if isinstance(value, dict):
            return {(key, *path) for key, each in value.items() for path in shape(each)}
        return {(type(value).__name__,)}

    saved = json.loads((FIXTURES / "result_v1.json").read_text())
    assert saved["format"] == 1
    assert shape(saved) <= shape(json.loads(json.dumps(fit.to_dict(), allow_nan=False)))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"resample": 10}, "Did you mean 'resamples'"),
        ({"method": "Robust"}, "'robust', 'paper'"),
        ({"se": "sandwich"}, "se must be"),
        ({"level": 95}, "between 0 and 1"),
        ({"n_bar": (50, 0)}, "n_bar"),
        ({"n_bar": ()}, "n_bar"),
        ({"seed": -1}, "seed"),
        ({"allocation": np.nan}, "allocation"),
        ({"bandwidth": -1}, "above 0"),
        ({"bandwidth": 1e-4}, "finer grid"),
        ({"bandwidth": "silverman"}, "'scott', 'cv'"),
        ({"selection_se": True}, "only with bandwidth='cv'"),
        ({"resamples": 10**9}, "5,000,000"),
        ({"folds": 1}, "from 2 to 100"),
        ({"knots": 10**6}, "1,000"),
        ({"folds": 100, "repeats": 200}, "the limit is"),
        ({"method": "paper", "repeats": 3}, "once"),
        ({"discrete": True}, "too many"),
        ({"transformation": "log"}, "identity"),
        ({"transformation": lambda s: np.log(s - 2)}, "finite for every patient"),
        ({"transformation": lambda s: 1.0}, "one number for each"),
    ],
)
def test_bad_options_name_their_cause(trial, options, cause):
    with pytest.raises(js.InputError, match=cause):
        js.evaluate(trial, **YSA, **options)


def test_outcomes_that_leave_nothing_to_estimate_are_refused(trial):
    with pytest.raises(js.InputError, match="same in both arms"):
        js.evaluate(trial.assign(a=trial.index % 2, y=trial.index // 2 % 2), **YSA)
    with pytest.raises(js.InputError, match="constant within"):
        js.evaluate(trial.assign(y=3 * trial.a), **YSA)


@pytest.mark.slow
def test_a_trial_binned_in_blocks_gives_the_same_as_in_one_piece(monkeypatch):
    rows, weights = (
        js.estimator(js.simulate("1", n=20_000), **YSA)._setup.plan.rows,
        np.ones(20_480),
    )

    def sums_and_gradient():
        def total(weights):
            sums = jnp.stack(binning.bin_rows(rows, weights, 5, 52))
            return jnp.sum(jnp.sin(jnp.arange(sums.size)) * sums.ravel())

        with jax.enable_x64(True):
            return np.append(*jax.jit(jax.value_and_grad(total))(weights))

    in_blocks = sums_and_gradient()
    monkeypatch.setattr(binning, "_BLOCK", 10**6)
    assert in_blocks == pytest.approx(sums_and_gradient())
