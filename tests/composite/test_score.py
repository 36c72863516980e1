"""Several markers as one score. Most fits have six markers, so that they share a program."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from common import YSA, codes, warning, words
from matplotlib.figure import Figure
from scipy.special import expit

import jaxsurrogate as js
from jaxsurrogate.engine.score import Score
from jaxsurrogate.engine.setup import set_up
from jaxsurrogate.fit.evaluate import read_request
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.simulation.settings import find_setting

SIX = [f"s{k}" for k in range(1, 7)]
COLUMNS = YSA | {"surrogate": SIX}


def table(estimates):
    return np.array([(each.value, each.se) for each in estimates.values()]).T


def assert_same(fit, other, rtol=1e-6):
    np.testing.assert_allclose(fit.to_frame(), other.to_frame(), rtol=rtol)


@pytest.fixture(scope="module")
def six():
    """s1 to s3 cause the outcome, treatment alone moves s4, and s5 and s6 are noise."""
    return js.simulate("markers", n=2000, seed=0)


@pytest.fixture(scope="module")
def scored(six):
    return js.evaluate(six, **COLUMNS)


@pytest.mark.parametrize("kind", ["additive", pytest.param("linear", marks=pytest.mark.slow)])
@pytest.mark.parametrize("logistic", [False, True])
def test_coefficients_are_those_of_a_regression_within_arms(six, logistic, kind):
    data = six.assign(y=1 * (six.y > 0.3)) if logistic else six.assign(y=40 * six.y)
    data = data.assign(s1=100 * data.s1 + 500)
    score = js.evaluate(data, **COLUMNS, score=kind).score
    family = sm.families.Binomial() if logistic else sm.families.Gaussian()
    model = sm.GLM(data.y, sm.add_constant(data[["a", *SIX]]), family).fit(cov_type="HC0")
    value, se = table(score.coefficients)
    # The penalty shrinks them by about markers / patients, which is 0.3%. The bends of an additive
    # score fit a little of the noise, which the regression's lines do not see.
    room, se_room = (0.15, 0.015) if kind == "linear" else (0.3, 0.03)
    np.testing.assert_allclose((value - model.params[SIX]) / se, 0, atol=room)
    np.testing.assert_allclose(se, model.bse[SIX], rtol=se_room)
    within = (data[SIX] - data.groupby("a")[SIX].transform("mean")).std(ddof=0)
    unit = 1 if logistic else data.y.std(ddof=0)
    np.testing.assert_allclose(table(score.standardised)[0], value * within / unit)
    assert score.logistic == logistic


def test_normal_markers_give_what_the_linear_score_does(scored, linear):
    assert scored.pte_predictive.value == pytest.approx(linear.pte_predictive.value, abs=0.01)
    assert scored.pte.se == pytest.approx(linear.pte.se, rel=0.03)
    for fit, kind, version in ((scored, "additive", 4), (linear, "linear", 3)):
        assert fit.score.kind == fit.settings["score"] == kind
        assert fit.transformation.to_dict()["version"] == version
        assert f" {kind} " in fit.methods()


def causing(six, marker, h):
    """A trial whose outcome is h + 0.1 A + noise, where s1 is `marker`; and h's share of Δ."""
    noise = np.random.default_rng(5).normal(size=len(six))
    data = six.assign(s1=marker, y=h + 0.1 * six.a + noise)
    effects = data.assign(h=h).groupby("a")[["h", "y"]].mean().diff().iloc[1]
    return data, effects.h / effects.y


SHAPES = {
    "skewed": lambda u: (np.exp(1.2 * u), 0.8 * u),
    "skewed, and linear in that": lambda u: (np.exp(u), 0.4 * np.exp(u)),
    "graded": lambda u: (np.digitize(u, [0, 0.7, 1.4]), 1.0 * (u > 0) + 1.5 * (u > 1.4)),
    "97% zero": lambda u: (np.maximum(u - 2.15, 0) ** 2, 30 * np.maximum(u - 2.15, 0) ** 2),
    "96% zero, a step": lambda u: (np.maximum(u - 2.05, 0), 8.0 * (u > 2.05)),
    "a time": lambda u: (np.where(u > 0, 2, np.exp(u)), np.minimum(u, 0) + (u > 0)),
    "a parabola": lambda u: (u, 0.5 * (u + 0.5) ** 2),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_marker_of_any_shape_among_noise_explains_its_share(six, shape):
    marker, h = SHAPES[shape](np.random.default_rng(4).normal(0.5 * six.a))
    data, share = causing(six, marker, h)
    fit = js.evaluate(data, **COLUMNS)
    # Given the markers' effects, the estimate errs by about 0.04 through the slopes' noise.
    assert fit.pte_predictive.value == pytest.approx(share, abs=0.1)
    part = fit.score.parts["s1"]
    assert np.std(np.interp(marker, part.marker, part.part) - h) < 0.25 * h.std()
    assert np.corrcoef(fit.transformation.score(data), h)[0, 1] > 0.97
    # The coefficient is the slope of the least-squares line, within arms.
    line = sm.OLS(h, np.column_stack([1 - six.a, six.a, marker])).fit().params
    assert fit.score.coefficients["s1"].value == pytest.approx(np.asarray(line)[2], rel=0.15)


def test_the_logarithm_of_a_marker_changes_little(six, scored):
    fit = js.evaluate(six.assign(s1=np.exp(1.2 * six.s1), s5=-np.exp(six.s5)), **COLUMNS)
    assert fit.pte_predictive.value == pytest.approx(scored.pte_predictive.value, abs=0.02)


def test_a_patient_with_no_weight_has_no_say_in_the_score(six):
    data = six.assign(s1=np.exp(six.s1))
    score, weights = (setup := set_up(*read_request(data, COLUMNS))).scoring.score, setup.ones
    out = np.arange(len(weights)) < 400
    target = np.where(out, 5 * score.examples.terms[:, 3] ** 2, score.examples.target)
    other = score._replace(examples=score.examples._replace(target=target))
    first, second = (compiled(Score.learn)(each, weights * ~out) for each in (score, other))
    np.testing.assert_allclose(first, second)


def test_a_saved_additive_score_is_the_one_that_was_fitted(six, tmp_path):
    data = six.assign(s1=np.exp(1.2 * six.s1), s5=1 * (six.s5 > 0))
    fit = js.evaluate(data, **COLUMNS)
    fit.transformation.save(tmp_path / "g.json")
    g = js.Transformation.load(tmp_path / "g.json")
    np.testing.assert_allclose(g.score(data), fit.about.trial.marker, atol=1e-9)
    assert g.to_dict() == fit.transformation.to_dict()
    predicted = g.test(data, arm="a").predicted.same_residual
    assert predicted.value == pytest.approx(fit.delta.value)
    panels = fit.plot("parts", ax=Figure().subplots()).child_axes
    assert [panel.get_xlabel() for panel in panels] == SIX
    assert list(panels[0].lines[1].get_ydata()) == list(fit.score.parts["s1"].part)
    assert [panel.get_xscale() for panel in panels[:2]] == ["log", "linear"]


def test_an_unknown_score_is_refused(six):
    for wrong in ("smooth", 3):
        with pytest.raises(js.InputError, match=r"'additive'.*'linear'"):
            js.evaluate(six, **COLUMNS, score=wrong)


def test_the_bootstrap_refits_the_coefficients(scored):
    resampled = scored._results.with_options(se="bootstrap", resamples=400)
    value, se = table(js.ScoreSummary.of(resampled).coefficients)
    expected = table(scored.score.coefficients)
    np.testing.assert_allclose(value, expected[0])
    np.testing.assert_allclose(se, expected[1], rtol=0.15)
    assert np.all(se != expected[1])


def test_influence_is_the_derivative_through_the_score(six, scored):
    theta, influence = js.estimator(six, **COLUMNS), scored.influence()
    for row in (3, 1500):
        step = 1e-4 * (np.arange(len(six)) == row)
        slope = (float(theta(1 + step).pte) - float(theta(1 - step).pte)) / 2e-4
        assert influence.pte[row] == pytest.approx(slope, rel=1e-3)


def test_a_list_of_one_is_the_plain_result(trial, fit):
    listed = js.evaluate(trial, **YSA | {"surrogate": ["s"]})
    assert_same(listed, fit, rtol=0)
    assert listed.score is None and "score" not in listed.to_dict()
    with pytest.raises(js.InputError, match="several markers"):
        listed.plot("score", ax=Figure().subplots())


def test_order_and_units_change_nothing(six, scored):
    data = six.assign(s1=-1e6 * six.s1, s2=1e-6 * six.s2 + 3, s4=-six.s4)
    other = js.evaluate(data, **YSA | {"surrogate": SIX[::-1]})
    assert_same(other, scored)
    slope = scored.score.coefficients["s1"].value
    assert other.score.coefficients["s1"].value == pytest.approx(slope / -1e6)


def test_a_marker_that_only_treatment_moves_adds_nothing(scored):
    score, exact = scored.score, js.exact_values("markers")
    assert abs(scored.pte.value - exact.pte) < 3 * scored.pte.se
    assert abs(score.standardised["s4"].value) < 3 * score.standardised["s4"].se < 0.06
    for each in score.losses["s4"].values():
        assert abs(each.value) < 3 * each.se
    assert score.gains["s4"]["pte_predictive"].ci[0] > 0.3
    advice = score.advice()
    assert (advice.skip, advice.keep, advice.unclear) == (SIX[3:], SIX[:3], [])
    assert "can skip s4, s5 and s6" in words(score)
    assert not score.warnings


def test_gains_and_losses_are_paired_differences_of_whole_analyses(six, scored):
    alone = js.evaluate(six, **YSA | {"surrogate": "s1"})
    # A copy of the arm is constant within arms, and so has no say in the score.
    without = js.evaluate(six.assign(s1=six.a), **COLUMNS)
    for found, fewer in ((scored.score.gains, alone), (scored.score.losses, without)):
        paired = scored.influence() - fewer.influence()
        assert found["s1"]["pte"].value == pytest.approx(scored.pte.value - fewer.pte.value)
        for name, each in found["s1"].items():
            assert each.se == pytest.approx(np.linalg.norm(paired[name]))


def test_tables_json_plot_and_report(scored, tmp_path):
    score = scored.score
    frame, shown = score.to_frame(), json.loads(json.dumps(score.to_dict(), allow_nan=False))
    assert frame.value["s2", "loss_rp_50"] == shown["losses"]["s2"]["rp_50"]["value"]
    assert frame.se["s2", "coefficient"] == scored.to_dict()["score"]["coefficients"]["s2"]["se"]
    assert "Standardised" in scored.summary(detail=True)
    ax = scored.plot("score", ax=Figure().subplots(), estimand="pte")
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert list(ax.lines[0].get_xdata()) == [score.losses[k]["pte"].value for k in names]
    scored.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "can skip s4, s5 and s6" in page and "the sum of these curves" in page


def test_binary_markers_give_the_answer_of_their_index():
    generator, arm = np.random.default_rng(0), np.arange(2000) % 2
    flags = {name: 1 * (generator.random(2000) < 0.3 + 0.1 * arm) for name in SIX}
    index = sum(flags.values())
    data = flags | {
        "a": arm,
        "s": index,
        "y": 0.7 * index + 0.2 * arm + generator.normal(size=2000),
    }
    fit, known = js.evaluate(data, **COLUMNS), js.evaluate(data, **YSA)
    assert abs(fit.pte.value - known.pte.value) < known.pte.se
    assert fit.pte.se == pytest.approx(known.pte.se, rel=0.25)
    assert not fit.score.warnings


def test_of_two_copies_one_can_be_skipped(six, scored):
    fit = js.evaluate(six.assign(s5=3 - 2 * six.s1), **COLUMNS)
    assert abs(fit.pte.value - scored.pte.value) < 0.25 * scored.pte.se
    first, copy = (fit.score.standardised[name].value for name in ("s1", "s5"))
    assert first == pytest.approx(-copy)
    assert len({"s1", "s5"} & set(fit.score.advice().skip)) == 1
    warning(
        fit.score, "collinear_markers", "determine 's1', 's5'.", "do not read their coefficients"
    )


def test_a_sum_of_other_markers_is_ordinary_input(six, scored):
    fit = js.evaluate(six.assign(s6=six.s1 + six.s2), **COLUMNS)
    assert abs(fit.pte.value - scored.pte.value) < 0.25 * scored.pte.se
    warning(fit, "collinear_markers", "determine 's1', 's2', 's6'.")


def test_a_wild_value_is_held_at_a_fence_and_a_rare_flag_is_not(six, scored):
    data = six.assign(s1=six.s1.mask(six.index == 7, 1e9), s6=1 * (six.index < 50))
    fit = js.evaluate(data, **COLUMNS)
    assert abs(fit.pte.value - scored.pte.value) < 0.25 * scored.pte.se
    assert fit.score.outliers == dict.fromkeys(SIX, 0) | {"s1": 1}
    warning(fit, "outliers_held", "1 value of 's1'", "no patient is dropped. Check for errors.")


def test_markers_that_give_no_score_by_themselves_are_not_compared(six):
    score = js.evaluate(six.assign(**dict.fromkeys(SIX[1:], six.a)), **COLUMNS).score
    assert np.isnan(score.losses["s1"]["pte"].value) and np.isfinite(
        score.losses["s2"]["pte"].value
    )
    finding = "could not be compared with 's2', 's3', 's4', 's5', 's6' alone"
    warning(score, "not_compared", finding, "The markers give no score")


def test_the_comparators_say_that_they_hold_the_score_fixed(scored):
    warning(scored.compare(), "score_held_fixed", "hold that score fixed, and may be too small")


@pytest.mark.slow
def test_fifty_markers(six):
    noise = np.random.default_rng(1).normal(size=(44, len(six)))
    more = {f"s{k + 7}": column for k, column in enumerate(noise)}
    data, columns = six.assign(**more), YSA | {"surrogate": [*SIX, *more]}
    fit = js.evaluate(data, **columns)
    assert abs(fit.pte.value - js.exact_values("markers").pte) < 3 * fit.pte.se < 0.2
    with pytest.raises(js.InputError, match="too many markers"):
        js.evaluate(data[:100], **columns)


def test_noise_is_not_predictive_and_gets_no_size():
    trials = (js.simulate("markers_noise", 2000, seed) for seed in range(10))
    fits = [js.evaluate(each, **COLUMNS) for each in trials]
    # Each rule errs in at most 5% of trials, and so in 3 of 10 with a chance near 1%.
    assert sum("not_predictive" not in codes(each) for each in fits) < 3
    assert sum(each.sample_size().n is not None for each in fits) < 3
    assert abs(np.mean([each.pte.value for each in fits])) < 0.02
    assert "cannot say which assays" in words(fits[0].score)


@pytest.mark.slow
def test_a_censored_outcome_with_early_failures():
    setting = find_setting("markers_survival")
    fit = js.evaluate(js.simulate(setting, 2000), **setting.columns)
    assert fit.n["early_failures"] and fit.n["censored"] and fit.score.logistic
    assert abs(fit.pte.value - js.exact_values(setting).pte) < 3 * fit.pte.se
    value, se = table(fit.score.standardised)
    assert np.all(value[:3] > 3 * se[:3]) and np.all(abs(value[3:]) < 3 * se[3:])


@pytest.mark.slow
def test_clusters_covariates_and_missing_outcomes(six):
    generator, site = np.random.default_rng(2), np.arange(len(six)) // 25
    shared, age = generator.normal(size=(2, 80))[:, site], generator.normal(size=len(six))
    data = six.assign(site=site, age=age, y=six.y + 0.5 * (shared[0] + age))
    data = data.assign(s5=shared[1] + 0.3 * data.s5)
    lost = generator.random(len(six)) < expit(-1.5 - 0.6 * six.s1)
    design = {"cluster": "site", "covariates": ["age"], "missing": "weight"}
    fit = js.evaluate(data.assign(y=data.y.mask(lost)), **COLUMNS, **design)
    assert abs(fit.pte.value - js.exact_values("markers").pte) < 3 * fit.pte.se
    value, se = table(fit.score.coefficients)
    assert np.all(abs(value - np.repeat([0.8 / 3**0.5, 0], 3)) < 3 * se)
    # s5 varies between sites, so its SE is about twice the one that ignores them.
    model = sm.OLS(data.y[~lost], sm.add_constant(data[["a", *SIX]][~lost]))
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": site[~lost]})
    assert se[4] == pytest.approx(clustered.bse["s5"], rel=0.2)


def test_a_saved_score_tests_a_new_trial_by_name(six, scored, command, tmp_path):
    old, new, saved = (tmp_path / name for name in ("old.csv", "new.csv", "g.json"))
    six.to_csv(old, index=False)
    following = js.simulate("markers", 300, seed=1)[["a", *SIX[::-1]]]
    following.to_csv(new, index=False)
    flags = ["--arm", "a", "--json", *(x for name in SIX for x in ("--surrogate", name))]
    status, output, _ = command(
        "design", old, "--outcome", "y", *flags, "--save-transformation", saved
    )
    assert status == 0 and json.loads(output)["n"] == scored.sample_size().n

    g = js.Transformation.load(saved)
    ratio = g.score.coefficients / table(scored.score.coefficients)[0]
    np.testing.assert_allclose(ratio, ratio[0])
    means = following.assign(g=scored.transformation(following)).groupby("a").g.mean()
    assert g.test(following, arm="a").delta_g.value == pytest.approx(means[1] - means[0])
    status, output, _ = command("test", new, "--transformation", saved, *flags)
    assert json.loads(output)["delta_g"]["value"] == pytest.approx(means[1] - means[0])


@pytest.fixture(scope="module")
def own(six):
    """A fit whose score closes over a mask, which is changed afterwards; and that model."""
    mask = np.ones(6)
    model = js.ScoreModel(lambda b, x: (x * mask) @ b, np.zeros(6), optax.adam(0.03), steps=150)
    fit = js.evaluate(six, **COLUMNS, score=model)
    mask[1:] = 0
    return fit, model


@pytest.fixture(scope="module")
def linear(six):
    return js.evaluate(six, **COLUMNS, score="linear")


def test_a_linear_model_of_your_own_agrees_with_the_regression(own, linear, six):
    fit, scored = own[0], linear
    np.testing.assert_allclose(fit.to_frame(), scored.to_frame(), rtol=0.01)
    np.testing.assert_allclose(fit.transformation(six), scored.transformation(six), atol=0.01)
    assert fit.score.coefficients == fit.score.parts == {}
    with pytest.raises(js.InputError, match="no parts plot"):
        fit.plot("parts", ax=Figure().subplots())
    found, expected = (each.score.gains["s2"]["pte"].value for each in (fit, scored))
    assert found == pytest.approx(expected, abs=0.005)


def test_a_changed_closure_is_traced_afresh(own, six):
    scores = set_up(*read_request(six, COLUMNS | {"score": own[1]})).scoring.values
    assert np.corrcoef(scores, six.s1)[0, 1] == pytest.approx(1)


@pytest.mark.slow
def test_a_score_of_your_own_tests_and_pickles_but_does_not_save(own, linear, six, tmp_path):
    fit, scored = own[0], linear
    found, expected = (each.transformation.test(six, arm="a").delta_g for each in (fit, scored))
    assert found.value == pytest.approx(expected.value, rel=0.01)
    with pytest.raises(js.InputError, match="score of your own"):
        fit.transformation.save(tmp_path / "g.json")
    assert "your own model" in fit.summary(detail=True)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.to_dict() == fit.to_dict()
    with pytest.raises(js.InputError, match="could not be pickled"):
        copy.transformation(six)


@pytest.mark.parametrize(
    ("function", "optimizer", "message"),
    [
        (lambda b, x: x * b, optax.sgd(0.1), "another shape"),
        (lambda b, x: np.tanh(x) @ b, optax.sgd(0.1), "in JAX"),
        (lambda b, x: jnp.dot(x, b), optax.lbfgs(), "only gradients"),
        (lambda b, x: jnp.dot(x, b), "adam", "optax optimiser"),
    ],
)
def test_a_model_that_cannot_be_trained_is_refused(six, function, optimizer, message):
    with pytest.raises(js.InputError, match=message):
        js.evaluate(six, **COLUMNS, score=js.ScoreModel(function, np.zeros(6), optimizer))
