import inspect
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from common import YSA, figure_after, warning
from jax.tree_util import Partial
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.inference.weights import LEAVE_ONE_OUT_ROWS, make_scheme

X = np.random.default_rng(0).gamma(2, size=60)
ARM = np.arange(60) % 3 == 0


def mean(weights):
    return weights @ X / weights.sum()


def test_the_delta_method_and_jackknife_of_a_mean_are_the_closed_forms():
    delta = js.infer(mean, 60)
    assert delta.value == pytest.approx(X.mean())
    assert delta.se == pytest.approx(X.std() / 60**0.5)
    assert delta.influence == pytest.approx((X - X.mean()) / 60)
    assert delta.upper - delta.value == pytest.approx(stats.norm.ppf(0.975) * delta.se)
    assert delta.warnings == ()
    assert js.infer(mean, 60, se="jackknife").se == pytest.approx(stats.sem(X))


@pytest.mark.parametrize(("se", "divisor"), [("perturbation", 61), ("bootstrap", 60)])
def test_resampling_a_mean_gives_its_exact_variance(se, divisor):
    result = js.infer(mean, 60, se=se, resamples=20_000, interval="percentile")
    assert result.se == pytest.approx(X.std() / divisor**0.5, rel=0.02)
    assert [result.lower, result.upper] == pytest.approx(np.quantile(result.draws, [0.025, 0.975]))


def test_a_pytree_statistic_gets_a_joint_covariance():
    data = np.stack([X, np.log(X)])
    result = js.infer(lambda w: {"a": data @ w / w.sum(), "b": mean(w)}, 60)
    assert result.covariance == pytest.approx(np.cov(data[[0, 1, 0]], ddof=0) / 60)
    assert result.lower["a"].shape == (2,)


@pytest.mark.parametrize("se", ["delta", "jackknife"])
@pytest.mark.parametrize("bound", [False, True])
def test_a_statistic_sees_its_data_as_they_are_at_each_call(se, bound):
    def scaled_mean(values, weights):
        return weights @ (scale * values) / weights.sum()

    statistic = Partial(scaled_mean, X) if bound else lambda weights: scaled_mean(X, weights)
    for scale in (1, 3):
        result = js.infer(statistic, 60, se=se)
        assert result.value == pytest.approx(scale * X.mean())
        assert result.se == pytest.approx(scale * stats.sem(X, ddof=se == "jackknife"))


def test_a_result_pickles_and_the_options_are_in_the_signature():
    result = pickle.loads(pickle.dumps(js.infer(lambda w: {"mean": mean(w)}, 60)))
    assert result.value == {"mean": pytest.approx(X.mean())}
    assert inspect.signature(js.infer).parameters["resamples"].default == 500


def test_a_sum_and_a_nan_gradient_are_pointed_out():
    total = js.infer(lambda w: w @ X, 60)
    warning(total, "scale_dependent", "as a sum does", "Divide by the total weight.")
    with pytest.raises(js.InputError, match="derivative is not finite"):
        js.infer(lambda w: jnp.sqrt(w[0] - 1), 60)


def test_a_median_has_no_derivative_and_a_constant_needs_none():
    ordered = np.sort(X)

    def median(w):
        return jnp.asarray(ordered)[jnp.searchsorted(jnp.cumsum(w[X.argsort()]), w.sum() / 2)]

    stepped = js.infer(lambda w: (mean(w), median(w)), 60)
    warning(stepped, "zero_standard_error", "as a quantile does", "Use se='bootstrap'")
    assert not js.infer(median, 60, se="bootstrap").warnings
    assert not js.infer(lambda w: (mean(w), w.sum() / w.sum(), jnp.zeros(2)), 60).warnings


def test_the_bootstrap_keeps_each_arms_size():
    rows = make_scheme("bootstrap", ARM.astype(int), 50, 0).rows(0, 50)
    assert set(rows[:, ARM].sum(1)) == {20} and set(rows[:, ~ARM].sum(1)) == {40}
    assert len(np.unique(rows, axis=0)) == 50


@pytest.mark.parametrize("se", ["perturbation", "bootstrap"])
def test_draws_depend_on_the_seed_and_not_on_chunks_or_their_number(se):
    def draws(**options):
        return js.infer(mean, 60, strata=ARM, se=se, **{"resamples": 70} | options).draws

    assert draws(chunk_size=7) == pytest.approx(draws(), rel=1e-13)
    assert draws(resamples=21) == pytest.approx(draws()[:21], rel=1e-13)
    assert not np.isclose(draws(seed=1), draws()).any()


def test_a_large_trials_jackknife_leaves_each_patient_out_once():
    n = LEAVE_ONE_OUT_ROWS + 1000
    x = np.random.default_rng(1).normal(size=n)
    scheme = make_scheme("jackknife", np.zeros(n, int), 0, 0)
    assert set((1 - scheme.rows(0, scheme.count)).sum(0)) == {1}
    result = js.infer(lambda w: w @ x / w.sum(), n, se="jackknife")
    assert result.se == pytest.approx(stats.sem(x), rel=0.05)


def test_a_users_matrix_and_law():
    matrix = np.random.default_rng(2).exponential(size=(40, 60))
    given = js.infer(mean, 60, weights=matrix)
    assert given.draws == pytest.approx(matrix @ X / matrix.sum(1))
    assert given.warnings == ()
    assert js.infer(mean, 60, weights=stats.poisson(1)).warnings == ()
    narrow = js.infer(mean, 60, weights=lambda generator, shape: generator.uniform(0, 2, shape))
    found = warning(narrow, "weight_scale", "where perturbation needs 1")
    for start in ("SD is", "so about"):
        assert figure_after(start, found) == pytest.approx(stats.uniform(0, 2).std(), abs=0.015)


def test_draws_that_are_not_finite_are_returned_counted_and_reported():
    matrix = np.random.default_rng(3).exponential(size=(200, 60))
    matrix[[4, 9]] = 0
    result = js.infer(mean, 60, weights=matrix)
    assert list(np.flatnonzero(np.isnan(result.draws))) == [4, 9]
    assert result.se == pytest.approx(np.nanstd(result.draws, ddof=1))
    warning(result, "non_finite_draws", "2 of the 200", "may be too narrow")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": np.ones((5, 59))}, "60 analysed rows"),
        ({"weights": -np.ones((5, 60))}, "not negative"),
        ({"weights": np.ones((1, 60))}, "at least 2 rows"),
        ({"weights": np.zeros((5, 60))}, "finite result"),
        ({"weights": lambda shape: 1}, r"weights\(generator, shape\)"),
        ({"weights": np.ones((5, 60)), "se": "bootstrap"}, "perturbation"),
        ({"interval": "percentile"}, "percentile interval needs"),
        ({"strata": [0, 1]}, "strata"),
        ({"devices": 2}, "devices"),
    ],
)
def test_bad_requests_are_refused(options, cause):
    with pytest.raises(js.InputError, match=cause):
        js.infer(mean, 60, **options)


def test_the_papers_draws_are_the_estimator_at_those_weights(trial):
    matrix = np.random.default_rng(4).exponential(size=(3, len(trial)))
    fit = js.evaluate(trial, **YSA, method="paper", weights=matrix)
    theta = js.estimator(trial, **YSA, method="paper")
    assert list(fit.draws.pte) == pytest.approx([float(theta(row).pte) for row in matrix])
    treated = trial.a.to_numpy() == 1
    means = [matrix[:, arm] @ trial.y[arm] / matrix[:, arm].sum(1) for arm in (treated, ~treated)]
    assert list(fit.draws.delta) == pytest.approx(means[0] - means[1])
    assert fit.rp(50).se == pytest.approx(fit.draws.rp_50.std())
    assert fit.pte.ci[1] == pytest.approx(fit.pte.value + 1.959964 * fit.pte.se)
    # The SD of B normal draws has a relative error of 1 / √(2 (B − 1)).
    count = len(matrix)
    warning(fit, "few_resamples", f"only {count} draws", f"about {(2 * count - 2) ** -0.5:.0%}")


def test_percentile_intervals_of_a_fit(trial):
    fit = js.evaluate(trial, **YSA, method="paper", interval="percentile", level=0.9)
    assert len(fit.draws) == 500
    assert fit.rp(100).ci == pytest.approx(tuple(fit.draws.rp_100.quantile([0.05, 0.95])))
    assert fit.covariance().to_numpy() == pytest.approx(fit.draws.cov().to_numpy())


def test_a_draw_whose_arms_tie_is_not_finite_rather_than_huge(trial):
    # These weights give both arms a mean outcome of one half.
    tie = 1 / trial.groupby(["a", "y"]).y.transform("size").to_numpy()
    matrix = np.vstack([tie, np.random.default_rng(5).exponential(size=(4, len(trial)))])
    fit = js.evaluate(trial, **YSA, weights=matrix)
    assert list(np.isfinite(fit.draws.pte)) == [False, True, True, True, True]
    warning(fit, "non_finite_draws", "1 of the 5", "come from the others")
