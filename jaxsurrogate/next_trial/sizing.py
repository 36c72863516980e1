"""The least sample size that reaches an assurance, a power, or a bound on the relative power."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxsurrogate.checks.prediction import Grade, grade_of
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.results import Results, distribution_holding_g
from jaxsurrogate.estimands.effects import AllEstimands
from jaxsurrogate.inference.cr2 import arm_regressions, degrees_of_freedom
from jaxsurrogate.inference.distribution import SamplingDistribution
from jaxsurrogate.inference.intervals import Estimate, critical_value, fieller, may_be_zero
from jaxsurrogate.learners.binning import along_rows
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.keywords import choice, number, set_frozen_fields, whole_number
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.sizes import MAX_PLANNED, before_dropout, least_size, share_lost
from jaxsurrogate.support.text import option
from jaxsurrogate.weighting.clusters import leverage_correction
from jaxsurrogate.weighting.effect import design_effect_of_case_weights

Endpoint = Literal["g", "y"]
POWER = 0.8
USUAL_N_BAR = 50
SMALL_ARM = 20
_FEWEST_DEGREES = 2


@dataclass(frozen=True)
class Goal:
    """What the next trial is to achieve. `Fit.sample_size` explains each field."""

    n_bar: int = USUAL_N_BAR
    kappa: float = 1.0
    power: float = POWER
    shrinkage: Any = ()
    effect: float | None = None
    dropout: float = 0.0
    weighted: bool | None = None

    def __post_init__(self) -> None:
        shares = [self.shrinkage] if np.ndim(self.shrinkage) == 0 else self.shrinkage
        set_frozen_fields(
            self,
            n_bar=whole_number("n_bar", self.n_bar, 1, MAX_PLANNED),
            kappa=number("kappa", self.kappa),
            power=number("power", self.power, 0, 1),
            shrinkage=tuple(share_lost("shrinkage", share) for share in shares),
            effect=None if self.effect is None else number("effect", self.effect, -1e100, 1e100),
            dropout=share_lost("dropout", self.dropout),
            weighted=choice("weighted", self.weighted, (True, False, None)),
        )
        if self.effect == 0:
            raise InputError("No trial can detect an effect of 0. Give the least that matters.")


class PlannedTTest(NamedTuple):
    """What a next trial with clusters or covariates loses to its small size.

    Such a trial has few degrees of freedom, and pays for estimating its regression. Its size is the
    least at which its t test has the power that the normal approximation promised.

    Attributes:
        size: The mean patients in a cluster; 1 without clusters.
        whole: Whether whole clusters are randomised.
        df_per_unit: The degrees of freedom that each cluster or patient adds.
        df_used: Those that the arms' means and the covariates use up.
        terms: The number of covariate terms.
        alpha: The test's two-sided level.
        allocation: The treated share.
    """

    size: float
    whole: bool
    df_per_unit: float
    df_used: float
    terms: int
    alpha: float
    allocation: float

    @classmethod
    def of(cls, trial: TrialData, options: Options) -> "PlannedTTest | None":
        """None for a trial without clusters or covariates."""
        if trial.clusters is None and trial.covariates is None:
            return None
        terms = 0 if trial.covariates is None else trial.covariates.values.shape[1]
        rest = terms, options.alpha, options.allocation
        if trial.clusters is None:
            return cls(1.0, False, 1.0, 2 + 2 * terms, *rest)
        # The next trial has these clusters, and their degrees of freedom without weights or losses.
        trial, ones, count = (
            replace(trial, case_weights=None),
            np.ones(len(trial)),
            len(trial.unit_arms),
        )
        # Its degrees of freedom are the least: those of errors that a cluster's patients share.
        df = degrees_of_freedom(arm_regressions(trial, 0 * ones, ones), correlation=1.0)
        df_used = float(np.sum(1 - 1 / leverage_correction(trial, ones)))
        whole = bool(trial.unit_arms.max() < 2)
        return cls(len(trial) / count, whole, df / (count - df_used), df_used, *rest)

    def units(self, n: int) -> int:
        """The clusters that hold n patients."""
        return math.ceil((n - 0.5) / self.size)

    def power(self, effect_size: float, n: int) -> float:
        """That of the t test with n patients; 0 if it has too few degrees of freedom."""
        from scipy.special import nctdtr

        left = self.units(n) - self.df_used
        df, spare = self.df_per_unit * left, n - 2 * self.terms - 4
        if left < _FEWEST_DEGREES - 0.1 or spare <= 0:
            return 0.0
        # Chance imbalance in the covariates, of patients or of whole clusters, adds variance.
        of_clusters = max(self.df_used - 2, 0) / 2 if self.whole else 0
        inflation = 1 + max(self.terms / spare, of_clusters / max(left - 2, 1))
        shift = effect_size * math.sqrt(n / inflation)
        miss = float(nctdtr(df, shift, critical_value(1 - self.alpha, df)))
        return float(shift > 0) if math.isnan(miss) else 1 - miss

    def enough(self, n: int, power: float, dropout: float) -> int | None:
        """The size to enrol for `power`, given the n that has it by the normal approximation."""
        shift = critical_value(1 - self.alpha) + critical_value(2 * power - 1)

        def reaches(units: int) -> bool:
            return shift <= 0 or self.power(shift / math.sqrt(n), round(units * self.size)) >= power

        units = least_size(reaches, math.ceil(n / self.size - 1e-9))
        if units is None:
            return None
        units = before_dropout(units, dropout)
        if self.whole:
            shares = self.allocation, 1 - self.allocation
            units = sum(max(math.ceil(units * share - 1e-9), 2) for share in shares)
        return round(units * self.size)


class Size(NamedTuple):
    """A total sample size and its confidence interval, with None where no size is enough."""

    n: int | None
    ci: tuple[int | None, int | None]

    @property
    def ends(self) -> str:
        """The interval in words."""
        low, high = self.ci
        if low is None:
            return "-"
        return f"{low:,} or more" if high is None else f"{low:,} to {high:,}"


class Enrolment(NamedTuple):
    """A size as a protocol states it.

    Attributes:
        treated: The treated patients to enrol, rounded up.
        control: The controls to enrol, rounded up.
        clusters: The clusters in all; None without clusters.
        treated_clusters: Those to treat, if whole clusters are randomised; else None.
        control_clusters: The others, likewise.
        events: The events to expect among those who do not drop out, if the endpoint is a time
            or a binary outcome, where the greater value is the event; else None.
    """

    treated: int
    control: int
    clusters: int | None
    treated_clusters: int | None
    control_clusters: int | None
    events: int | None


class EffectSizeLaw(NamedTuple):
    """The uncertainty in an effect size, as normal laws with weights that add to 1."""

    weights: Floats
    means: Floats
    sds: Floats


def _normal_cdf(x: float) -> float:
    return math.erfc(-x / math.sqrt(2)) / 2


class PlannedTest(NamedTuple):
    """The test that a next trial will run.

    Attributes:
        critical: The upper α/2 point of the standard normal.
        two_sided: Whether rejections in the wrong direction count as power.
        allocation: Its treated share.
        dropout: The share of those enrolled who will give no data.
        t_test: What it loses to few degrees of freedom; None without clusters or covariates.
    """

    critical: float
    two_sided: bool
    allocation: float
    dropout: float
    t_test: PlannedTTest | None

    @classmethod
    def of(cls, trial: TrialData, options: Options, dropout: float) -> "PlannedTest":
        """That of a trial which is analysed like this one."""
        critical, t_test = critical_value(1 - options.alpha), PlannedTTest.of(trial, options)
        return cls(critical, options.two_sided, options.allocation, dropout, t_test)

    def remaining(self, enrolled: int) -> float:
        """How many of these are expected to give data."""
        return enrolled * (1 - self.dropout)

    def normal_power(self, effect_size: float, n: float) -> float:
        """P(e, n), the power by the normal approximation with n patients who give data."""
        shift = math.sqrt(n) * effect_size
        wrong_way = _normal_cdf(-shift - self.critical) if self.two_sided else 0.0
        return _normal_cdf(shift - self.critical) + wrong_way

    def power(self, effect_size: float, enrolled: int) -> float:
        """The power, with any loss to dropout and to few degrees of freedom."""
        if self.t_test:
            return self.t_test.power(effect_size, round(self.remaining(enrolled)))
        return self.normal_power(effect_size, self.remaining(enrolled))

    def is_small(self, enrolled: int | None) -> bool:
        """Whether a t test of this size has noticeably less than the power that was computed."""
        if enrolled is None or self.t_test:
            return False
        return self.remaining(enrolled) < SMALL_ARM / min(self.allocation, 1 - self.allocation)

    def least(self, enough: Callable[[int], bool]) -> int | None:
        """The least total that is enough, and that gives each arm two patients."""
        return least_size(enough, math.ceil(2 / min(self.allocation, 1 - self.allocation) - 1e-9))

    def to_enrol(self, n: int | None, power: float) -> int | None:
        """The size to run, given the n that has `power` by the normal approximation."""
        if n is None:
            return None
        if self.t_test and power < 1:
            return self.t_test.enough(n, power, self.dropout)
        return before_dropout(n, self.dropout)

    def for_power(self, effect_size: Estimate, power: float) -> Size:
        """The least n with this power, at the estimate and at the ends of its interval."""

        def needed(size: float) -> int | None:
            if not size > 0:
                return None
            return self.to_enrol(self.least(lambda n: self.normal_power(size, n) >= power), power)

        low, high = effect_size.ci
        return Size(needed(effect_size.value), (needed(high), needed(low)))

    def for_assurance(self, effect_size: EffectSizeLaw, power: float) -> int | None:
        """The least n with this power on average over the effect size's distribution."""

        def enough(n: int) -> bool:
            spread = np.sqrt(1 + n * effect_size.sds**2)
            scores = (math.sqrt(n) * effect_size.means - self.critical) / spread
            return bool(effect_size.weights @ [*map(_normal_cdf, scores)] >= power)

        return self.to_enrol(self.least(enough), power)


class Sizes:
    """The sizes of a next trial with this one's clusters and covariates, on g or the outcome.

    Attributes:
        results: This trial's, under the next trial's options.
        about: What was analysed.
        goal: What the next trial is to achieve.
        test: The test that it will run.
        weighted: Whether that has case weights like this trial's.
        effect: The effect to detect, in the observed direction if that is clear; or None.
        proportion_is_known: False if an effect is named, but this trial cannot say how far the
            marker moves with the outcome.
    """

    ENDPOINTS: tuple[Endpoint, ...] = ("g", "y")

    def __init__(self, results: Results, goal: Goal) -> None:
        self.results, self.about, self.goal = results, results.about, goal
        trial, options = self.about.trial, self.about.options
        if goal.weighted and trial.columns.case_weights is None:
            raise InputError(f"weighted applies only to a fit with {option('case_weights')}.")
        self.test = PlannedTest.of(trial, options, goal.dropout)
        self.weighted = trial.case_weights is not None and bool(goal.weighted)
        unclear = may_be_zero(results.select("delta"), options.level)
        self.effect = goal.effect
        if goal.effect is not None and not unclear:
            self.effect = math.copysign(goal.effect, self.about.direction)
        self.proportion_is_known = goal.effect is None or not unclear
        self._assured: dict[Endpoint, int | None] = {}

    @cached_property
    def unweighted(self) -> "Sizes":
        """Those of a next trial without case weights, in the population that they describe."""
        return Sizes(self.results, replace(self.goal, weighted=False))

    @property
    def grade(self) -> Grade:
        """The marker's, which says whether a size on g can be relied on."""
        return grade_of(self.results.estimate("pte_predictive"))

    @property
    def cluster_size(self) -> float | None:
        """The mean patients in a cluster; None without clusters."""
        return self.test.t_test.size if self.test.t_test and self.about.trial.clusters else None

    def in_clusters(self, n: int | None) -> int | None:
        """A size as a number of clusters; None without clusters."""
        return round(n / self.cluster_size) if n and self.cluster_size else None

    def for_power(self, on: Endpoint) -> Size:
        """The size with the goal's power, if the estimated effect size is exact."""
        if on == "g" and not self.proportion_is_known:
            return Size(None, (None, None))
        return self.test.for_power(self.effect_size(on), self.goal.power)

    def for_assurance(self, on: Endpoint) -> int | None:
        """The size whose power, averaged over the effect size's uncertainty, is the goal's."""
        if on not in self._assured:
            self._assured[on] = self._search_for_assurance(on)
        return self._assured[on]

    def _search_for_assurance(self, on: Endpoint) -> int | None:
        size = self.effect_size(on)
        if not size.value > 0 or (on == "g" and not self.proportion_is_known):
            return None
        if on == "y" or self.effect is None:
            law = EffectSizeLaw(*np.array([[1.0], [size.value], [size.se]]))
        else:
            law = _law_of_ratio(*self._ratio_to_delta())
        return self.test.for_assurance(law, self.goal.power)

    def effect_size(self, on: Endpoint) -> Estimate:
        """The next trial's, with the uncertainty that this trial leaves in it."""
        if self.effect is None:
            return self._planned.estimate(f"effect_size_{on}")
        if on == "y":
            sigma = self.results.estimate("sigma")
            scale = abs(self.effect) / self._sigma_factors[1]
            low, high = (scale / end if end > 0 else math.inf for end in sigma.ci[::-1])
            return Estimate(scale / sigma.value, scale * sigma.se / sigma.value**2, (low, high))
        size, delta = self._ratio_to_delta()
        se = np.linalg.norm(size.influence - size.value * delta.influence)
        return Estimate(
            float(size.value), float(se), fieller(size, delta, self.about.options.level)
        )

    def _ratio_to_delta(self) -> tuple[SamplingDistribution, SamplingDistribution]:
        """With a named effect, g's effect size is the first of these over the second, Δ / Δ̂."""
        delta = self.results.select("delta").select(lambda each: each / self._delta)
        return self._planned.select("effect_size_g"), delta

    def as_planned(self, results: Results, shrinkage: float = 0.0) -> Results:
        """The results with the next trial's effect sizes. It gets the fitted ĝ, and not g_opt."""
        factors = self._scale * np.array([1 - shrinkage, 1]) / self._sigma_factors

        def swap(each: AllEstimands) -> AllEstimands:
            sizes = np.array(each.effect_sizes)
            sizes[..., 0] += (each.fitted_effect_size - sizes[..., 0].mean(-1))[..., None]
            sizes *= factors
            return each._replace(effect_sizes=sizes)  # type: ignore[arg-type]

        with np.errstate(invalid="ignore"):  # Failed draws stay failed.
            return results.with_distribution(results.distribution.select(swap))

    def enrolment(self, n: int | None, on: Endpoint) -> Enrolment | None:
        """A size by arm, with its clusters and its expected events."""
        if n is None:
            return None
        share, t_test, clusters = self.test.allocation, self.test.t_test, self.in_clusters(n)
        treated, control = (math.ceil(round(n * part, 6)) for part in (share, 1 - share))
        treated_clusters = control_clusters = events = None
        if clusters and t_test and t_test.whole:
            treated_clusters = min(max(round(clusters * share), 2), clusters - 2)
            control_clusters = clusters - treated_clusters
            treated = round(n * treated_clusters / clusters)
            control = n - treated
        if (risks := self.risks(on)) is not None and ((risks >= 0) & (risks <= 1)).all():
            events = round(float(risks @ [self.test.remaining(arm) for arm in (control, treated)]))
        return Enrolment(treated, control, clusters, treated_clusters, control_clusters, events)

    def risks(self, on: Endpoint) -> Floats | None:
        """The chance of an event in the next trial's control and treated arm, if it has events."""
        setup, trial = self.results.setup, self.about.trial
        if (events := _events(trial, on)) is None:
            return None
        weights = (setup.marker_weights if on == "g" else setup.outcome_weights)[: len(trial)]
        if self.weighted and trial.case_weights is not None:
            weights = weights / trial.case_weights
        mass, count = (np.bincount(trial.treated, weights * x) for x in (1, events))
        control, treated = count / mass
        if self.effect is None:
            change = treated - control
        elif on == "g" or trial.columns.endpoint == "rmst":
            change = (treated - control) * self.effect / self._delta
        elif trial.time is not None:
            change = -self.effect
        else:
            change = self.effect / np.ptp(trial.outcome[trial.complete_case])
        return np.array([control, control + change])

    @property
    def _delta(self) -> float:
        return self.results.estimate("delta").value

    @property
    def _scale(self) -> float:
        """The effect to detect, over this trial's."""
        return 1.0 if self.effect is None else abs(self.effect / self._delta)

    @cached_property
    def _planned(self) -> Results:
        return self.as_planned(self.results)

    @cached_property
    def _sigma_factors(self) -> Floats:
        """The next trial's σ_g and σ over this one's."""
        return self._cost_of_weights() * [1, self.cost_of_risk]

    @cached_property
    def cost_of_risk(self) -> float:
        """What σ grows by if the effect to detect takes a binary outcome's risk nearer to a half.

        A risk that moves away from a half gets no credit, so the size is then on the safe side.
        """
        if self.effect is None or self.about.trial.columns.endpoint == "rmst":
            return 1.0
        today = Sizes(self.results, replace(self.goal, effect=None))
        shares = np.array([1 - self.test.allocation, self.test.allocation])
        risks = [each for sizes in (self, today) if (each := sizes.risks("y")) is not None]
        variances = [np.sum(each * (1 - each) / shares) for each in risks]
        return math.sqrt(max(variances[0] / variances[1], 1)) if variances else 1.0

    def _cost_of_weights(self) -> Floats:
        """What the next trial's case weights multiply σ_g and σ by."""
        if not self.weighted:
            return np.ones(2)
        setup, fits, trial = self.results.setup, self.results.fits, self.about.trial
        g = setup.own_g
        if g is None:
            left, right = (np.asarray(x, float).mean((0, 1)) for x in (fits.left, fits.right))
            g = np.asarray(along_rows(left, right, setup.plan.rows))
        n, allocation = len(trial), self.test.allocation
        each = (g, setup.marker_weights), (trial.outcome, setup.outcome_weights)
        return np.sqrt(
            [design_effect_of_case_weights(trial, x[:n], w[:n], allocation) for x, w in each]
        )


def _law_of_ratio(top: SamplingDistribution, bottom: SamplingDistribution) -> EffectSizeLaw:
    """The ratio of two jointly normal estimates, which is normal at each value of the second."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    shared = top.influence @ bottom.influence / bottom.se
    own, below = math.sqrt(max(top.se**2 - shared**2, 0)), bottom.value + bottom.se * nodes
    means = (top.value + shared * nodes) / below
    return EffectSizeLaw(weights / weights.sum(), means, own / np.abs(below))


def _events(trial: TrialData, on: Endpoint) -> Flags | None:
    """Who had the endpoint's event. That of a marker includes failure by the landmark."""
    if on == "g":
        return None if trial.event_free is None else ~(trial.marker >= trial.event_free)
    if trial.time is not None and trial.event is not None:
        return trial.event & (trial.time <= (trial.columns.horizon or 0))
    known = trial.outcome[trial.complete_case]
    binary = np.isin(known, [known.min(), known.max()]).all()
    return trial.outcome == known.max() if binary else None


def one_sided_bounds(results: Results) -> list[Results]:
    """The results whose intervals' lower ends are the one-sided bounds that must all hold.

    The fit's spread is about the mean over all the ĝ that might have been fitted. A next trial
    gets this ĝ, and about its effect size the spread is that with ĝ held fixed, which can give
    the lower bound: it lacks a correlation with e_Y that steadies RP. The first is still needed
    where ĝ is mostly noise. The paper's method keeps the paper's rule.
    """
    setup = results.setup
    bound = results.with_options(level=2 * setup.intervals.level - 1)
    if not setup.method.pooled or setup.own_g is not None:
        return [bound]
    return [bound, bound.with_distribution(distribution_holding_g(setup))]


def by_bound(test: PlannedTest, bound: Results, n_bar: float, kappa: float) -> int | None:
    """The least n at which the lower bound of RP(n, n_bar) reaches κ."""
    if not bound.estimate("effect_size_g").ci[0] > 0:
        return None
    return test.least(lambda n: bound.rp(n, n_bar).ci[0] >= kappa)


def by_estimate(test: PlannedTest, results: Results, n_bar: float, kappa: float) -> int | None:
    """The least n at which the estimate of RP(n, n_bar) reaches κ."""
    if not results.estimate("effect_size_g").value > 0:
        return None
    return test.least(lambda n: results.rp(n, n_bar).value >= kappa)
