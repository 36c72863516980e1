"""`bandwidth="cv"`: the loss, the search, and selection in the standard errors."""

import json

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import YSA, reference_trial, warning
from validation import censored_trials

import jaxsurrogate as js
from jaxsurrogate.bandwidth.selection import BandwidthSelection

CV = YSA | {"bandwidth": "cv"}
PAPER = {"method": "paper", "se": "delta"}


@pytest.fixture(scope="module")
def chosen(trial):
    return js.evaluate(trial, **CV)


def select(data, **options):
    """`fit.bandwidth_selection`, without compiling the rest of a fit."""
    setup = js.estimator(data, **options)._setup
    return BandwidthSelection(setup, setup.selection)


def assert_as_low_as_a_grid(selection):
    found, *grid = selection.loss([selection.optimum, *np.geomspace(*selection.bounds, 200)])
    assert 0 < found <= min(grid) * (1 + 1e-4) and selection.converged


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["1", "2", "2b", "3", "3b", "4", "5", "skewed", "wiggly"])
@pytest.mark.parametrize("options", [{}, PAPER], ids=["robust", "paper"])
def test_the_loss_is_as_low_as_a_grid_search(setting, options):
    assert_as_low_as_a_grid(select(js.simulate(setting), **CV, **options))


@pytest.mark.slow
def test_the_same_on_actg175():
    assert_as_low_as_a_grid(select(reference_trial("actg175_cd4"), **CV))


@pytest.mark.slow
def test_the_same_with_censoring():
    data = censored_trials.draw(censored_trials.SCENARIOS["normal marker"], 2000, 0)
    assert_as_low_as_a_grid(select(data, **censored_trials.COLUMNS, **PAPER, bandwidth="cv"))


@pytest.mark.parametrize(("setting", "factor"), [("5", 0.5), ("4", 2.0)])
def test_the_loss_is_the_documented_formula_row_by_row(setting, factor):
    data = js.simulate(setting)
    selection = js.evaluate(data, **CV).bandwidth_selection
    h = factor * selection.rule_of_thumb / selection.undersmoothing
    pilot, results = js.evaluate(data, **YSA), js.evaluate(data, **YSA, bandwidth=h)._results
    rows, n, y = results.setup.plan.rows, len(data), data.y.to_numpy()
    at, offset = (np.arange(10)[:, None], rows.fold[:, :n], rows.cell[:n]), rows.offset[:n]
    g = y.mean() + y.std() * (
        results.fits.left[at] * (1 - offset) + results.fits.right[at] * offset
    )
    treated, edge = data.a.to_numpy() == 1, results.setup.layout.edges[1, 1]
    fall = ((pilot.transformation(data.s.to_numpy()) - g) * (data.s.to_numpy() < edge))[:, ~treated]
    charge = 2 * pilot.transformation.lam * 3 * y.std() * np.tanh(fall / (3 * y.std())).mean()
    error = (np.mean((y - g)[:, treated] ** 2) + charge + fall.mean() ** 2) / y.var()
    x = np.log(factor)
    toll = 10 * np.log(1 + 25 * x**2) if x < 0 else 2 * x**2
    # Not to rounding, because the library limits the fall at the knots and not at the rows.
    assert selection.loss([h])[0] == pytest.approx(error * (1 + toll / treated.sum()), rel=1e-6)


def test_the_fit_uses_the_undersmoothed_optimum(trial, chosen, fit):
    selection = chosen.bandwidth_selection
    assert selection.bandwidth == pytest.approx(selection.optimum * 1600**-0.06)
    assert selection.rule_of_thumb == pytest.approx(1.06 * 1600**-0.26)
    same = js.evaluate(trial, **YSA, bandwidth=selection.bandwidth)
    np.testing.assert_allclose(chosen.to_frame(), same.to_frame(), rtol=1e-12)
    assert not selection.on_bound and not selection.warnings and fit.bandwidth_selection is None


def test_the_trace_holds_what_was_tried(chosen):
    selection = chosen.bandwidth_selection
    trace = selection.trace
    assert list(trace.stage.unique()) == ["scan", "optimizer"]
    np.testing.assert_allclose(selection.loss(trace.treated), trace.loss, rtol=1e-10)
    first = trace.query("stage == 'optimizer'").iloc[0]
    below, above = selection.loss(first.treated * np.exp([-1e-6, 1e-6]))
    assert first.gradient == pytest.approx(abs(above - below) / 2e-6, rel=1e-3)
    assert json.loads(json.dumps(selection.to_dict(), allow_nan=False))["converged"] is True
    assert f"{selection.bandwidth:.3g}" in str(selection)


def test_the_choice_ignores_the_outcomes_units(trial, chosen):
    other = js.evaluate(trial.assign(y=7 - 1000 * trial.y), **CV)
    assert other.settings["bandwidth"] == pytest.approx(chosen.settings["bandwidth"], rel=1e-6)


@pytest.mark.parametrize(("setting", "most"), [("continuous", 1.0), ("1", 1.0), ("wiggly", 0.8)])
def test_the_error_of_g_against_the_rule_of_thumbs(setting, most):
    exact, errors = js.exact_values(setting).g, np.zeros(2)
    for seed in range(20):
        data = js.simulate(setting, seed=seed)
        chosen = js.evaluate(data, **CV)
        # Given as a number, the rule of thumb is not narrowed.
        rule = js.evaluate(data, **YSA, bandwidth=1.06 * 1600**-0.26)
        fits = chosen, rule
        errors += [np.mean((fit.transformation(data.s) - exact(data.s)) ** 2) for fit in fits]
    assert errors[0] <= most * errors[1]


@pytest.mark.slow
def test_ending_on_the_grids_limit_is_reported_and_adds_nothing_to_the_se():
    data = js.simulate("wiggly")
    fit = js.evaluate(data, **CV)
    assert fit.bandwidth_selection.on_bound
    warning(fit, "bandwidth_on_bound", "the least bandwidth", "Raise knots= (--knots)")
    assert js.evaluate(data, **CV, selection_se=True).pte.se == fit.pte.se
    assert js.evaluate(data, **YSA, bandwidth=fit.settings["bandwidth"]).pte.se == fit.pte.se


@pytest.mark.slow
def test_each_arm_gets_its_own_bandwidth():
    """Only the treated arm's curve has fine structure."""
    data = js.simulate("continuous")
    data = data.assign(y=data.y + 2 * data.a * np.sin(6 * data.s))
    selection = js.evaluate(data, **CV, **PAPER, bandwidth_per_arm=True).bandwidth_selection
    control, treated = selection.bandwidth
    assert treated < 0.6 * control and selection.converged
    axis = np.geomspace(*selection.bounds, 20)
    found, *grid = selection.loss([selection.optimum, *((a, b) for a in axis for b in axis)])
    assert found <= min(grid)


@pytest.mark.slow
def test_implicit_differentiation_matches_selecting_again_in_each_draw():
    data = js.simulate("4")
    nudges = np.random.default_rng(0).normal(size=(4, len(data)))
    weights = 1 + 1e-3 * np.concatenate([nudges, -nudges])

    def what_selection_adds(read, **options):
        again, fixed = (js.evaluate(data, **CV, **options, selection_se=x) for x in (True, False))
        return (read(again) - read(fixed))[["pte", "rp_50"]].to_numpy()

    drawn = what_selection_adds(lambda fit: fit.draws, weights=weights)
    implicit = nudges @ what_selection_adds(lambda fit: fit.influence())
    assert abs(implicit[:, 0]).max() > 1e-4
    np.testing.assert_allclose(implicit, (drawn[:4] - drawn[4:]) / 2e-3, rtol=5e-3)


def control_error(y, g, treated, weights):
    return jnp.average((y - g) ** 2, weights=weights * ~treated)


@pytest.mark.slow
def test_a_users_loss_gets_the_held_out_rows_and_their_optimiser_is_used(trial):
    def effect_on_g(y, g, treated, weights):
        arms = (jnp.average(g, weights=weights * arm) for arm in (treated, ~treated))
        return next(arms) - next(arms) + jnp.average(y, weights=weights)

    fit = js.evaluate(trial, **CV, bandwidth_loss=effect_on_g)
    expected = js.evaluate(trial, **YSA, bandwidth=0.2).delta_g.value + trial.y.mean()
    assert fit.bandwidth_selection.loss([0.2])[0] == pytest.approx(expected, rel=1e-10)
    warning(fit.bandwidth_selection, "bandwidth_on_bound", "greatest", "3 times the rule of thumb")

    crawl = {"bandwidth_loss": control_error, "bandwidth_optimizer": optax.sgd(1e-9)}
    stuck = js.evaluate(js.simulate("wiggly"), **CV, **PAPER, **crawl)
    warning(
        stuck, "bandwidth_not_converged", "did not converge", "See fit.bandwidth_selection.trace"
    )
    assert not stuck.bandwidth_selection.converged


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"bandwidth_loss": "mse"}, "JAX function"),
        ({"bandwidth_loss": lambda y, g: y}, "JAX function"),
        ({"bandwidth_loss": lambda y, g, a, w: (y - g) ** 2}, "one number"),
        ({"bandwidth_loss": lambda y, g, a, w: g[a].sum()}, "multiplying the weights"),
        ({"bandwidth_loss": lambda y, g, a, w: np.asarray(g).sum()}, "jax.numpy"),
        ({"bandwidth_loss": lambda y, g, a, w: jnp.log(g - 9).sum()}, "not finite"),
        ({"bandwidth_loss": lambda y, g, a, w: y.sum()}, "must depend on g"),
        ({"bandwidth_optimizer": optax.adam}, "optax optimiser"),
    ],
)
def test_a_bad_loss_or_optimiser(trial, options, phrase):
    with pytest.raises(js.InputError, match=phrase):
        js.evaluate(trial, **CV, **PAPER, **options)


@pytest.mark.parametrize("bandwidths", [0.2, [], [0], [np.nan], ["a"], [[1, 2, 3]]])
def test_the_loss_refuses_bad_bandwidths(chosen, bandwidths):
    with pytest.raises(js.InputError, match="list of bandwidths"):
        chosen.bandwidth_selection.loss(bandwidths)


def test_a_discrete_marker_has_nothing_to_choose():
    with pytest.raises(js.InputError, match="no bandwidth"):
        js.evaluate(js.simulate("discrete"), **CV)
