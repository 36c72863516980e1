"""The basic, BCa, studentized and ABC intervals, and the second-order bias."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import YSA, warning
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.inference.weights import make_scheme

# The spatial test scores of Efron and Tibshirani (1993), chapter 14.
SCORES = np.fromstring(
    "48 36 20 29 42 42 20 42 22 41 45 14 6 0 33 28 34 4 32 24 47 41 24 26 30 41", sep=" "
)
SKEWED = np.random.default_rng(0).gamma(2, size=40)


def variance(weights, x=SCORES):
    p = weights / weights.sum()
    return p @ (x - p @ x) ** 2


def mean(weights):
    return weights @ SKEWED / weights.sum()


def abc_by_differences(statistic, n, level, step=1e-2):
    """DiCiccio and Efron's formulas, with finite differences in the weights."""
    here = statistic(np.ones(n))
    up, down = (np.array([statistic(1 + e) for e in s * step * np.eye(n)]) for s in (1, -1))
    slope, bias = (up - down) / (2 * step), np.sum(up - 2 * here + down) / (2 * step**2)
    sigma = np.linalg.norm(slope)
    unit = slope / sigma
    a = np.sum(unit**3) / 6
    bend = (statistic(1 + step * unit) - 2 * here + statistic(1 - step * unit)) / step**2
    z0 = stats.norm.ppf(2 * stats.norm.cdf(a) * stats.norm.cdf((bend / 2 - bias) / sigma))
    w = z0 + stats.norm.ppf([(1 - level) / 2, (1 + level) / 2])
    return [statistic(1 + each * unit) for each in w / (1 - a * w) ** 2]


def test_the_published_abc_interval():
    result = js.infer(variance, 26, interval="abc", level=0.9)
    assert np.round([result.value, result.lower, result.upper], 1).tolist() == [171.5, 116.7, 260.9]
    assert result.bias == pytest.approx(-SCORES.var() / 26)


def test_abc_respects_a_monotone_transformation():
    both = js.infer(lambda w: jnp.stack([mean(w), jnp.log(mean(w))]), 40, interval="abc")
    assert np.log([both.lower[0], both.upper[0]]) == pytest.approx([both.lower[1], both.upper[1]])


def test_bca_agrees_with_scipy():
    result = js.infer(variance, 26, interval="bca", level=0.9, resamples=40_000)
    expected = stats.bootstrap(
        (SCORES,), np.var, n_resamples=40_000, confidence_level=0.9, random_state=0
    )
    assert [result.lower, result.upper] == pytest.approx(expected.confidence_interval, rel=0.015)
    assert result.warnings == ()
    few = js.infer(variance, 26, interval="bca", level=0.99, resamples=100)
    warning(few, "few_resamples", "ends at the most extreme draw", "Raise resamples=")


def test_the_basic_and_studentized_intervals_of_a_mean_within_strata():
    strata = np.arange(40) % 2
    counts = make_scheme("bootstrap", strata, 500, 0).rows(0, 500).astype(int)
    samples = [[np.repeat(SKEWED[strata == k], w[strata == k]) for k in (0, 1)] for w in counts]
    means, errors = np.mean(samples, (1, 2)), np.sqrt(np.var(samples, 2).mean(1) / 40)
    se = np.sqrt(np.mean([SKEWED[strata == k].var() for k in (0, 1)]) / 40)
    expected = {
        "basic": 2 * SKEWED.mean() - np.quantile(means, [0.975, 0.025]),
        "studentized": SKEWED.mean()
        - se * np.quantile((means - SKEWED.mean()) / errors, [0.975, 0.025], method="weibull"),
    }
    for interval, ends in expected.items():
        result = js.infer(mean, 40, strata=strata, interval=interval)
        assert [result.lower, result.upper] == pytest.approx(ends)


@pytest.mark.parametrize("interval", ["basic", "bca", "studentized", "abc"])
def test_a_constant_has_an_interval_of_one_point(interval):
    result = js.infer(lambda w: {"c": 2 + 0 * w[0], "m": mean(w)}, 40, interval=interval)
    assert (result.lower["c"], result.upper["c"]) == (2, 2)
    assert result.lower["m"] < SKEWED.mean() < result.upper["m"]


def test_the_bias_of_a_large_sample_comes_from_an_estimated_trace():
    x = np.random.default_rng(1).gamma(2, size=5000)
    result = js.infer(lambda w: (variance(w, x), (w @ x / w.sum()) ** 2), 5000)
    assert result.bias == pytest.approx((-x.var() / 5000, x.var() / 5000), rel=0.01)


def test_the_bias_is_that_of_the_data_at_the_call_and_survives_pickling():
    x = SCORES
    result = js.infer(lambda w: variance(w, x), 26, se="bootstrap", resamples=20)
    x = 2 * SCORES
    assert pickle.loads(pickle.dumps(result)).bias == pytest.approx(-SCORES.var() / 26)


def test_a_statistic_without_a_second_derivative_has_errors_but_no_bias():
    opaque = jax.custom_vjp(lambda x: x)
    opaque.defvjp(lambda x: (x, None), lambda _, g: (g,))
    result = js.infer(lambda w: opaque(mean(w)), 40)
    assert result.se == pytest.approx(SKEWED.std() / 40**0.5)
    with pytest.raises(js.InputError, match="second derivative"):
        _ = result.bias


def test_bca_is_refused_for_a_statistic_that_moves_in_steps():
    def median(weights):
        return jnp.sort(SKEWED)[jnp.argmax(weights[np.argsort(SKEWED)].cumsum() >= 20)]

    with pytest.raises(js.InputError, match="as for a quantile"):
        js.infer(median, 40, interval="bca", resamples=20)


@pytest.mark.parametrize(
    "options",
    [
        {"interval": "basic", "se": "jackknife"},
        {"interval": "bca", "se": "perturbation"},
        {"interval": "bca", "weights": stats.poisson(1)},
        {"interval": "studentized", "se": "delta"},
        {"interval": "abc", "se": "bootstrap"},
        {"interval": "abc", "bandwidth": "cv", "selection_se": True},
    ],
)
def test_an_interval_is_refused_where_it_does_not_apply(trial, options):
    with pytest.raises(js.InputError, match=options["interval"]):
        js.evaluate(trial, **YSA, **options)


@pytest.fixture(scope="module", params=[{}, {"cluster": "site"}], ids=["patients", "clusters"])
def small(request):
    """A trial with few enough units for an exact trace, its keywords, and its θ."""
    n = 240 if request.param else 60
    frame = js.simulate("continuous", n=n, seed=1).sort_values("a")
    frame = frame.assign(y=frame.y + frame.a * frame.y.std(), site=np.arange(n) // 4 + 99 * frame.a)
    keywords = YSA | request.param | {"repeats": 1, "n_bar": [10], "level": 0.8}
    return frame, keywords, js.estimator(frame, **keywords)


@pytest.mark.slow
def test_abc_of_a_fit_is_that_of_its_estimator(small):
    frame, keywords, theta = small
    fit, plain = (js.evaluate(frame, **keywords, interval=x) for x in ("abc", "normal"))
    for name, read in (("pte", lambda e: e.pte), ("rp_10", lambda e: e.rp(10))):
        with jax.enable_x64(True):
            sigma = np.linalg.norm(jax.grad(lambda w: read(theta(w)))(np.ones(theta.n)))  # noqa: B023
        value, _, _, upper = plain.to_frame().loc[name]
        # With clusters the normal interval reaches further than z of these SEs, and so does ABC.
        level = 2 * stats.norm.cdf((upper - value) / sigma) - 1
        expected = abc_by_differences(lambda w: float(read(theta(w))), theta.n, level)  # noqa: B023
        assert list(fit.to_frame().loc[name])[2:] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("small", [{}], indirect=True)
@pytest.mark.parametrize("interval", ["bca", "studentized"])
def test_a_fits_bootstrap_intervals_are_those_of_infer_on_its_estimator(small, interval):
    frame, keywords, theta = small
    fit = js.evaluate(frame, **keywords, interval=interval, resamples=100)
    how = {"interval": interval, "resamples": 100, "level": 0.8, "strata": theta.treated}
    result = js.infer(lambda w: jnp.stack([theta(w).pte, theta(w).rp(10)]), theta.n, **how)
    ends = fit.to_frame().loc[["pte", "rp_10"]]
    assert ends.lower.to_numpy() == pytest.approx(result.lower, rel=5e-3)
    assert ends.upper.to_numpy() == pytest.approx(result.upper, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("small", [{}], indirect=True)
@pytest.mark.parametrize("interval", ["basic", "bca", "studentized", "abc"])
def test_a_weak_effect_gives_an_unbounded_pte(small, interval):
    frame, keywords, _ = small
    weak = frame.assign(y=frame.y - frame.groupby("a").y.transform("mean") + 0.01 * frame.a)
    fit = js.evaluate(weak, **keywords, interval=interval, resamples=100)
    assert fit.pte.ci == (-np.inf, np.inf)
    warning(fit, "weak_effect", "its interval is unbounded")
