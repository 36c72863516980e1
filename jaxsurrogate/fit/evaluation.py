"""The estimates of one marker in one trial, and the questions that can be asked of them."""

from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsurrogate.bandwidth.selection import BandwidthSelection
from jaxsurrogate.bandwidth.sensitivity import BandwidthSensitivity, bandwidth_sensitivity
from jaxsurrogate.checks.catalogue import check_fit
from jaxsurrogate.checks.conditions import Conditions, check_conditions
from jaxsurrogate.comparison.comparison import Comparison
from jaxsurrogate.composite.summary import ScoreSummary
from jaxsurrogate.engine.metadata import Metadata
from jaxsurrogate.engine.results import SCALARS, Results
from jaxsurrogate.fit.bands import transformation_bands
from jaxsurrogate.fit.conclusion import Conclusion
from jaxsurrogate.fit.tipping import TippingPoint, tipping_point
from jaxsurrogate.fit.variance import VarianceCheck, check_variance
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.inference.units import covariance_of
from jaxsurrogate.next_trial.candidates import Candidates, candidates
from jaxsurrogate.next_trial.design import Design, plan_trial
from jaxsurrogate.next_trial.learned import learn
from jaxsurrogate.next_trial.sizing import USUAL_N_BAR, Goal
from jaxsurrogate.next_trial.transformation import Transformation
from jaxsurrogate.render.displayable import RESULT_FORMAT, estimates_frame, jsonable
from jaxsurrogate.support.keywords import number
from jaxsurrogate.support.problems import Notice, by_severity
from jaxsurrogate.support.progress import working
from jaxsurrogate.support.sizes import paired_sizes

E = TypeVar("E", bound="Evaluation")
P = ParamSpec("P")
R = TypeVar("R")
_USUAL = 0.95
_SHRINKAGE = (0.1, 0.25)


def announced(
    label: str,
) -> Callable[[Callable[Concatenate[E, P], R]], Callable[Concatenate[E, P], R]]:
    """Let a method say what it is doing if it proves slow, unless the fit has `progress=False`."""

    def decorate(method: Callable[Concatenate[E, P], R]) -> Callable[Concatenate[E, P], R]:
        @wraps(method)
        def call(self: E, /, *args: P.args, **keywords: P.kwargs) -> R:
            with working(label, self.about.options.progress):
                return method(self, *args, **keywords)

        return call

    return decorate


class Evaluation:
    """All that is estimated of one marker. `Fit` shows it, and lists the members."""

    def __init__(self, results: Results) -> None:
        self._results = results
        self.delta: Estimate = results.estimate("delta")
        self.delta_g: Estimate = results.estimate("delta_g")
        self.pte: Estimate = results.estimate("pte")
        self.pte_predictive: Estimate = results.estimate("pte_predictive")
        self.sigma: Estimate = results.estimate("sigma")
        self.sigma_g: Estimate = results.estimate("sigma_g")
        self.effect_size_y: Estimate = results.estimate("effect_size_y")
        self.effect_size_g: Estimate = results.estimate("effect_size_g")
        self._conditions = check_conditions(results, _USUAL)
        found = check_fit(results, self._conditions)
        self.score: ScoreSummary | None = ScoreSummary.of(results)
        found += self.score.warnings if self.score else []
        self.warnings: list[Notice] = by_severity(found)

    @cached_property
    def conclusion(self) -> Conclusion:
        """The marker's grade and the patients that a next trial needs. Print it for sentences."""
        return Conclusion(self._results, self.warnings)

    @overload
    def rp(self, n: float, n_bar: float | None = None) -> Estimate: ...

    @overload
    def rp(self, n: ArrayLike, n_bar: ArrayLike | None = None) -> Estimate | NDArray: ...

    def rp(self, n: ArrayLike, n_bar: ArrayLike | None = None) -> Estimate | NDArray:
        """RP(n), or RP(n, n_bar): the power of g(S) with n patients over that of Y with n_bar.

        Sample sizes are totals over both arms. Arrays of them broadcast, and give an array that
        holds an `Estimate` for each.
        """
        on_g, on_y = paired_sizes(n, n_bar)
        found = np.empty(on_g.shape, object)
        for at in np.ndindex(found.shape):
            found[at] = self._results.rp(float(on_g[at]), float(on_y[at]))
        return found[()]

    @property
    def about(self) -> Metadata:
        """What was analysed, and how: the names, patients and options that tables and plots use."""
        return self._results.about

    @property
    def n(self) -> dict[str, int]:
        """The rows analysed (`treated`, `control`), and those left out (`dropped`, ...)."""
        return self.about.counts

    @property
    def settings(self) -> dict[str, Any]:
        """The columns, options, direction, bandwidth and versions that the fit used."""
        return self.about.settings

    @cached_property
    def draws(self) -> pd.DataFrame | None:
        """Every resampled value, a row a draw and a column an estimand; None for `se="delta"`."""
        if self._results.distribution.draws is None:
            return None
        return pd.DataFrame({name: part.draws for name, part in self._results.select_all().items()})

    def influence(self) -> pd.DataFrame:
        """The empirical influence values ∂θ/∂w, by analysed row and estimand.

        The index is the data's own. A value is about how far that patient moves the estimate.
        The root of a column's sum of squares is the delta-method SE, and n times a value is the
        influence function. With `cluster` there is a row for each cluster.
        """
        results = self._results
        parts = results.by_delta_method.select_all()
        columns = {name: part.influence for name, part in parts.items()}
        return pd.DataFrame(columns, index=self.about.trial.unit_labels)

    def covariance(self) -> pd.DataFrame:
        """The estimands' covariance matrix, by the fit's own `se` method."""
        parts = self._results.select_all()
        matrix = covariance_of(part.influence for part in parts.values())
        return pd.DataFrame(matrix, index=list(parts), columns=list(parts))

    @cached_property
    @announced("Fitting g to all rows")
    def transformation(self) -> Transformation:
        """ĝ from all rows. Call it on marker values, or save it for a next trial."""
        return learn(self._results.setup, self.warnings)

    @announced("Finding the bands")
    def transformation_bands(
        self,
        s: Any = None,
        *,
        level: float | None = None,
        se: str | None = None,
        resamples: int | None = None,
    ) -> pd.DataFrame:
        """ĝ with pointwise and simultaneous confidence bands for g_opt, a row for each `s`.

        `s` is by default a grid over the central 98% of the marker, or its levels. The other
        options are by default the fit's own. docs/how-to/transformation.md has the columns.
        """
        changes = {"level": level, "se": se, "resamples": resamples}
        return transformation_bands(self._results.setup, self.transformation, s, **changes)

    def check_conditions(self, *, level: float = _USUAL) -> Conditions:
        """Check (C1) and (C2), which keep PTE between 0 and 1, and the overlap of the arms."""
        level = number("level", level, 0, 1)
        return self._conditions if level == _USUAL else check_conditions(self._results, level)

    @announced("Sizing the next trial")
    def sample_size(
        self,
        n_bar: int | None = None,
        kappa: float = 1.0,
        *,
        power: float = 0.8,
        shrinkage: float | Sequence[float] = _SHRINKAGE,
        alpha: float | None = None,
        allocation: float | None = None,
        level: float | None = None,
        effect: float | None = None,
        dropout: float = 0.0,
        weighted: bool | None = None,
    ) -> Design:
        """Size a next trial on g(S) and on the outcome: for assurance, for power, and by n*.

        The paper's n* is the least n whose lower bound of RP(n, n_bar) reaches κ.

        Args:
            n_bar: The total size of the trial on the outcome that n* is to match; by default 50.
            kappa: The relative power to reach.
            power: The assurance and the power to size for, on g(S) and on the outcome.
            shrinkage: Also give n* if the effect size of g(S) shrinks by each of these shares.
            alpha: The next trial's two-sided level; by default the fit's own, like those below.
            allocation: Its treated share.
            level: The confidence of the one-sided bound, and of the intervals.
            effect: The Δ to detect, on the outcome's scale; by default this trial's. Its sign does
                not change a size. The marker is assumed to move in this trial's proportion to it.
            dropout: The share of patients who will give no data. Every size, and `n_bar`, is then
                a number to enrol.
            weighted: With `case_weights`, whether the next trial has them too, as a ratio metric
                always does. By default the result has both designs.
        """
        changes = {"alpha": alpha, "allocation": allocation, "level": level}
        matched = USUAL_N_BAR if n_bar is None else n_bar
        goal = Goal(matched, kappa, power, shrinkage, effect, dropout, weighted)
        asked = n_bar is not None or (goal.kappa, goal.shrinkage) != (1, _SHRINKAGE)
        return plan_trial(self._results, goal, self.warnings, asked, **changes)

    @announced("Comparing the candidates")
    def candidates(self, *, power: float = 0.8) -> Candidates:
        """Whether transforming the marker gains power: g_opt, m_1 alone and the raw marker.

        Each gets its effect size, its RPs and the size that has `power`, with paired differences.
        """
        return candidates(self._results, Goal(power=power), self.warnings, self._results.shown_size)

    @announced("Shifting the missing outcomes")
    def tipping_point(self, shifts: float | Sequence[float] | None = None) -> TippingPoint:
        """A sensitivity analysis for outcomes that are missing not at random, by delta adjustment.

        It gives Δ, PTE and RP if the missing outcomes were worse than the weights assume.

        Args:
            shifts: By how much, in the outcome's units. By default they run up to its SD, or to
                0.25 for a binary outcome.
        """
        return tipping_point(self._results, shifts, self.warnings)

    @announced("Comparing the estimators")
    def compare(self) -> Comparison:
        """PTE beside four earlier estimators of it, with warnings about their assumptions."""
        return Comparison(self._results, self.warnings)

    @announced("Checking the standard errors")
    def check_variance(
        self, *, resamples: int | None = None, methods: Sequence[str] | None = None
    ) -> VarianceCheck:
        """Compare the delta method's standard errors with those of resampling.

        Args:
            resamples: Draws for perturbation and the bootstrap; by default the fit's own.
            methods: Which of `"perturbation"`, `"bootstrap"` and `"jackknife"`; by default all.
        """
        return check_variance(self._results, resamples, methods)

    @announced("Varying the bandwidth")
    def bandwidth_sensitivity(
        self, *, factors: Sequence[float] | None = None
    ) -> BandwidthSensitivity:
        """The derivatives of PTE, RP, their SEs and ĝ in log h, and their path over a range of h.

        Args:
            factors: The path's multiples of this fit's bandwidth; by default nine from 1/4 to 4,
                as far as the grid resolves them. 1 is always added.
        """
        return bandwidth_sensitivity(self._results, factors)

    @cached_property
    def bandwidth_selection(self) -> BandwidthSelection | None:
        """How `bandwidth="cv"` chose the bandwidth, with the search's trace; otherwise None."""
        setup = self._results.setup
        return None if setup.selection is None else BandwidthSelection(setup, setup.selection)

    def to_frame(self) -> pd.DataFrame:
        """The estimates, a row each, with columns `value`, `se`, `lower` and `upper`."""
        return estimates_frame(self._results.estimates(*SCALARS, "rp", "pte_predictive"))

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON, with None for an unbounded end."""
        return jsonable(
            {"format": RESULT_FORMAT, "n": self.n}
            | {name: getattr(self, name) for name in SCALARS}
            | {"rp": {n: self.rp(n) for n in self.about.options.n_bar}}
            | {"warnings": self.warnings, "settings": self.settings}
            | {"pte_predictive": self.pte_predictive, "grade": self.conclusion.grade}
            | ({"score": self.score.to_dict(comparisons=False)} if self.score else {})
        )
