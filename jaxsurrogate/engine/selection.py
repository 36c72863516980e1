"""Choose the bandwidth by cross-validation.

The default loss is `constrained_error` times 1 + t / n_1, for n_1 treated patients with an outcome.
With γ = log(h / the rule of thumb), t is 10 log(1 + 25 γ²) below the rule and 2 γ² above. Without
that penalty a smooth curve's loss is nearly flat, and its minimum follows the noise. The price is
that structure worth less than about 40 / n_1 of the loss stays smoothed away.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine import search as pure
from jaxsurrogate.engine.methods import METHODS
from jaxsurrogate.engine.options import Options
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.inference.minimise import Minimum
from jaxsurrogate.runtime.compiling import at_precision, compiled
from jaxsurrogate.runtime.foreign import Foreign
from jaxsurrogate.support.arrays import Floats, as_leaf
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import option

UNDERSMOOTHING = -0.06
# As a multiple of the rule of thumb.
WIDEST = 3.0
SCAN_POINTS = 15


@dataclass(frozen=True, eq=False)
class Selection:
    """A search for the bandwidth, and its outcome, as NumPy arrays."""

    search: pure.Search
    minimum: Minimum
    rule_of_thumb: float

    @property
    def bandwidth(self) -> Floats:
        """The control and the treated arm's bandwidth, undersmoothed."""
        return np.broadcast_to(self.rule_of_thumb * np.exp(np.asarray(self.minimum.point)), 2)

    @property
    def on_bounds(self) -> tuple[bool, bool]:
        """Whether either arm's bandwidth is on the lower bound, and on the upper."""
        point, line = np.asarray(self.minimum.point), np.asarray(self.search.line)
        return bool(point.min() <= line[0]), bool(point.max() >= line[-1])

    @property
    def notices(self) -> tuple[Notice, ...]:
        """What went wrong with the search."""
        return tuple(_cautions(self))

    def influence(self, plan: Plan, ones: Floats) -> Floats:
        """∂ log h / ∂w, of shape (2, padded rows); 0 for a bandwidth on a bound."""
        moves = compiled(pure.influence)(plan, self.search, ones, self.minimum.point)
        if not np.isfinite(moves).all():
            raise InputError(
                "The loss has no curvature at the chosen bandwidth, so the choice has no "
                f"derivative in the weights. Use a smooth loss, or leave out "
                f"{option('selection_se')}."
            )
        return np.asarray(moves)

    def reselecting_statistic(self, plan: Plan) -> Partial:
        """θ as a function of the padded weights, which also choose the bandwidth."""
        return Partial(pure.reselected, plan, self.search)


def select_bandwidth(
    plan: Plan, ones: Floats, trial: TrialData, options: Options, least: float, rule: float
) -> Selection:
    """Minimise the cross-validated loss over the fit's own folds, then undersmooth."""
    search = _search(trial, options, least, rule)
    minimum = compiled(pure.run_search)(plan, search, ones)
    if not np.isfinite(minimum.scanned[1]).any():
        raise InputError(
            "The cross-validated loss is not finite at any bandwidth. In a loss of your own, look "
            "for the log or root of a negative number: g is not confined to the outcome's range."
        )
    if search.loss is not None and np.ptp(minimum.scanned[1]) == 0:
        raise InputError("bandwidth_loss is the same at every bandwidth. It must depend on g.")
    return Selection(search, minimum, rule)


def _search(trial: TrialData, options: Options, least: float, rule: float) -> pure.Search:
    _check_optimizer(options.bandwidth_optimizer)
    own = options.bandwidth_loss, options.bandwidth_optimizer
    loss, optimizer = (None if each is None else Foreign(each) for each in own)
    _check_loss(loss, options.precision)
    share = METHODS[options.method].training_share(options.folds)
    undersmoothing = (share * trial.has_analysed_marker.sum()) ** UNDERSMOOTHING
    line = np.linspace(np.log(least / rule), np.log(WIDEST), SCAN_POINTS)
    # The default loss has a narrow valley at Scott's bandwidth, which the scan must not step over.
    if nearest := np.abs(line).argmin():
        line[nearest] = 0
    search = pure.Search(
        scott=as_leaf(rule / undersmoothing),
        undersmoothing=as_leaf(undersmoothing),
        line=as_leaf(line),
        patients=as_leaf(float(np.sum(trial.complete_case & trial.treated))),
        size=1 + options.bandwidth_per_arm,
        loss=loss,
        optimizer=optimizer,
    )
    return at_precision(search, options.precision)


def _check_loss(loss: Foreign | None, precision: str) -> None:
    if loss is None:
        return
    column = jax.ShapeDtypeStruct((7,), precision)
    usage = "bandwidth_loss must be a JAX function (y, g, treated, weights) that gives one number"
    try:
        with jax.enable_x64(True):
            result = jax.eval_shape(loss, column, column, jax.ShapeDtypeStruct((7,), bool), column)
    except (TypeError, ValueError, IndexError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{usage}. Write it with jax.numpy, and select rows by multiplying the weights. This "
            f"one failed: {cause}"
        ) from error
    if getattr(result, "shape", None) != () or result.dtype.kind != "f":
        raise InputError(f"{usage}, a float. Sum over the rows, with their weights.")


def _check_optimizer(optimizer: object) -> None:
    if optimizer is None:
        return
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError("bandwidth_optimizer must be an optax optimiser, such as optax.sgd(0.5).")


def _cautions(selection: Selection) -> Iterator[Notice]:
    if not selection.minimum.converged:
        message = (
            "The search for the bandwidth did not converge, so the best bandwidth that it met is "
            "used. See fit.bandwidth_selection.trace. A loss with corners can cause this, and so "
            "can an optimiser whose steps are too short or too long."
        )
        yield Notice("bandwidth_not_converged", message)
    lower, upper = selection.on_bounds
    if lower:
        message = (
            "Cross-validation chose the least bandwidth that the grid resolves, so g may have "
            f"finer structure than the fit shows. Raise {option('knots')} for a finer grid, and "
            "see whether the estimates move."
        )
        yield Notice("bandwidth_on_bound", message)
    if upper:
        message = (
            f"Cross-validation chose the greatest bandwidth allowed, {WIDEST:g} times the rule of "
            "thumb. More smoothing would risk a bias that the intervals do not allow for."
        )
        yield Notice("bandwidth_on_bound", message)
