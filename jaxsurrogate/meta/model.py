"""The trial-level association between effects on a marker and effects on the outcome."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from jaxsurrogate._version import __version__
from jaxsurrogate.data.checks import MIN_ARM
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.inference.random_effects.bivariate import BivariateRandomEffects
from jaxsurrogate.inference.random_effects.univariate import UnivariateRandomEffects
from jaxsurrogate.meta import checks
from jaxsurrogate.meta.effects import (
    EarlySurvival,
    Regression,
    TrialEffects,
    spanning,
    weighted_regression,
)
from jaxsurrogate.meta.options import MetaOptions
from jaxsurrogate.meta.prediction import MetaPrediction, predict_outcome, read_new_effect
from jaxsurrogate.meta.sizing import MetaDesign, plan_next_trial
from jaxsurrogate.render.displayable import estimates_frame, jsonable
from jaxsurrogate.support.problems import InputError, Notice, serious
from jaxsurrogate.support.text import option

if TYPE_CHECKING:
    from jaxsurrogate.next_trial.transformation import Transformation


class TrialLevelModel:
    """All that is estimated across trials. `MetaAnalysis` shows it, and lists the members."""

    def __init__(
        self,
        trials: TrialEffects,
        options: MetaOptions,
        *,
        settings: Mapping[str, object],
        warnings: Iterable[Notice] = (),
        effect_sizes: Sequence[tuple[float, float]] = (),
        transformation: "Transformation | None" = None,
        left_out: Mapping[str, str] | None = None,
        early_survival: EarlySurvival | None = None,
    ) -> None:
        self.left_out = dict(left_out or {})
        notices = [*checks.left_out(self.left_out), *warnings]
        checks.require_enough(len(trials.names), notices)
        self.trials, self.level = trials, options.level
        self._assumed = trials.assumed_correlations
        self._models = [
            BivariateRandomEffects(
                trials.values, trials.covariances(each), shared=trials.shared_controls(each)
            )
            for each in self._assumed
        ]
        self._effect_size = None
        if len(effect_sizes) >= checks.LEAST_TRIALS:
            self._effect_size = UnivariateRandomEffects(*np.transpose(effect_sizes))
        self.prior_scales = tuple(self._models[0].prior_scales.tolist())
        self._correlations = [model.correlation(self.level) for model in self._models]
        self.correlation = spanning(self._correlations)
        too_few = list(checks.few_trials(trials, self.correlation))
        self.identified = not too_few
        self.correlated = self.identified and _excludes_zero(self.correlation)
        self.early_survival = early_survival
        no_gain = list(checks.no_gain(early_survival, self.correlation)) if self.correlated else []
        self.correlated = self.correlated and not no_gain
        self.benefit: str | None = checks.benefit(trials, options.benefit)
        known = options.benefit or trials.implied_benefit
        if not (known or checks.mean_is_clear(self._models, self.benefit)):
            self.benefit = None
            notices.append(checks.unclear_benefit(trials, self.correlated))
        threshold = self._threshold(self._models) if self.correlated else None
        self.threshold = None if threshold is None else trials.marker_scale.shown(threshold)
        doubts = [*too_few, *no_gain, *checks.homogeneity(trials)]
        if self.identified and not no_gain:
            doubts += checks.influential_trial(trials, self._models, self.correlated, self.level)
        self.warnings: list[Notice] = [
            *doubts,
            *checks.unknown_correlation(trials),
            *checks.extrapolation(trials, threshold),
            *notices,
        ]
        # A new trial's test and prediction intervals hold without an identified correlation.
        carried = [replace(each, severity="note") for each in doubts] + notices
        self.transformation = transformation and replace(transformation, warnings=tuple(carried))
        versions = {"jaxsurrogate": __version__, "numpy": np.__version__}
        self.settings = jsonable({**settings, **asdict(options), "versions": versions})

    @cached_property
    def _each(self) -> dict[str, list[Estimate]]:
        """The estimates at each assumed correlation of the errors."""
        return {
            "correlation": self._correlations,
            "r2": [model.r2(self.level) for model in self._models],
            "slope": [model.slope(self.level) for model in self._models],
        }

    @property
    def r2(self) -> Estimate:
        """The square of `correlation`, the trial-level R²."""
        r2 = spanning(self._each["r2"])
        # A range of error correlations may pass through 0 between those that were tried.
        return r2 if _excludes_zero(self.correlation) else replace(r2, ci=(0.0, r2.ci[1]))

    @property
    def slope(self) -> Estimate:
        """The change in the true effect on the outcome for a unit of that on the marker."""
        return spanning(self._each["slope"])

    @cached_property
    def intercept(self) -> Estimate:
        """The mean true effect on the outcome of a treatment with no effect on the marker."""
        return spanning([model.intercept(self.level) for model in self._models])

    @cached_property
    def residual_sd(self) -> Estimate:
        """The SD of the true effects on the outcome among trials with one effect on the marker."""
        return spanning([model.residual_sd(self.level) for model in self._models])

    @property
    def regression(self) -> Regression:
        """The `r2`, `slope` and `intercept` of the weighted regression that papers report."""
        return weighted_regression(self.trials, self.level)

    @property
    def beneficial_side(self) -> str | None:
        """`"above"` or `"below"` the threshold, where a benefit is predicted. None if unclear."""
        if self.benefit is None:
            return None
        return "above" if (self.correlation.value > 0) == (self.benefit == "higher") else "below"

    def _threshold(self, models: Sequence[BivariateRandomEffects]) -> float | None:
        if self.benefit is None:
            return None
        benefit = 1 if self.benefit == "higher" else -1
        side = 1 if self.beneficial_side == "above" else -1
        return threshold_effect(models, benefit, side, self.level)

    @cached_property
    def threshold_sensitivity(self) -> dict[float, float | None] | None:
        """The threshold at each assumed correlation of the errors, or None if that is known."""
        if not self.trials.unknown:
            return None
        thresholds = {}
        for assumed, model, own in zip(
            self._assumed, self._models, self._correlations, strict=True
        ):
            found = self._threshold([model]) if self.identified and _excludes_zero(own) else None
            thresholds[float(assumed)] = (
                None if found is None else self.trials.marker_scale.shown(found)
            )
        return thresholds

    @property
    def effects(self) -> pd.DataFrame:
        """Each trial's two effects, their standard errors, and the correlation of the errors.

        Ratios are on the log scale.
        """
        trials = self.trials
        columns = {
            "marker_effect": trials.values[:, 0],
            "marker_se": trials.ses[:, 0],
            "outcome_effect": trials.values[:, 1],
            "outcome_se": trials.ses[:, 1],
            "correlation": trials.correlations,
        } | ({} if trials.patients is None else {"n": np.array(trials.patients)})
        return pd.DataFrame(columns, pd.Index(trials.names, name="trial"))

    @property
    def sensitivity(self) -> pd.DataFrame | None:
        """The estimates at each assumed correlation of the errors, or None if that is known."""
        if not self.trials.unknown:
            return None
        rows = {
            (float(assumed), name): estimates[k]
            for k, assumed in enumerate(self._assumed)
            for name, estimates in self._each.items()
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["error_correlation", "estimand"])
        return estimates_frame(rows, index)

    @cached_property
    def leave_one_out(self) -> pd.DataFrame:
        """Each trial's `observed` effect on the outcome, beside what the other trials predict.

        The interval from `lower` to `upper` is for the trial's estimate, so it includes that
        trial's sampling error. `covered` says whether it holds the estimate. Ratios are on the
        log scale.
        """
        quantiles = np.array(
            [
                [(each.quantile(0.5), *each.interval(self.level)) for each in model.leave_one_out()]
                for model in self._models
            ]
        )
        least, most = quantiles.min(0), quantiles.max(0)
        observed = self.trials.values[:, 1]
        columns = {
            "marker_effect": self.trials.values[:, 0],
            "observed": observed,
            "predicted": quantiles[len(quantiles) // 2, :, 0],
            "lower": least[:, 1],
            "upper": most[:, 2],
            "covered": (least[:, 1] <= observed) & (observed <= most[:, 2]),
        }
        return pd.DataFrame(columns, self.effects.index)

    def predict(
        self,
        effect: float | str,
        se: float | None = None,
        *,
        ci: Sequence[float] | str | None = None,
    ) -> MetaPrediction:
        """A new trial's true effect on the outcome, with its prediction interval.

        Ratios are given and returned as ratios.

        Args:
            effect: The trial's estimated effect on the marker. Text such as `"0.70 (0.58–0.85)"`
                or `"0.70 (SE 0.1)"` needs no other argument.
            se: That estimate's standard error; for a ratio, that of its logarithm. Give 0 for a
                true effect.
            ci: Instead of `se`, the estimate's 95% limits.
        """
        new = read_new_effect(effect, se, ci, self.trials.marker_scale)
        warnings = serious(checks.beyond_correlation(self.warnings))
        return predict_outcome(self._models, self.trials, new, self.benefit, self.level, warnings)

    def band(self, effect: float) -> Estimate:
        """The prediction for a true effect on the marker, with both on the model's scale."""
        return spanning([each.predictive(effect, 0).estimate(self.level) for each in self._models])

    def sample_size(
        self, *, power: float = 0.8, alpha: float = 0.05, dropout: float = 0.0
    ) -> MetaDesign:
        """Size a next trial on g(S), allowing for how the effect size varies between trials.

        Args:
            power: The assurance to reach.
            alpha: The next trial's two-sided level.
            dropout: The share of its patients who will give no data.
        """
        if self.settings.get("measure") == "conventional":
            raise InputError(
                "A next trial is sized on g, which measure='conventional' does not learn. Leave "
                f"out {option('measure')}."
            )
        if self._effect_size is None:
            raise InputError(
                f"Sizing a next trial needs the effect size on g in {checks.LEAST_TRIALS} trials "
                f"or more. That takes patients' data, with {MIN_ARM} or more in each arm."
            )
        warnings = checks.beyond_correlation(self.warnings)
        return plan_next_trial(self._effect_size, power, alpha, dropout, self.level, warnings)

    @property
    def estimates(self) -> dict[str, Estimate]:
        """`correlation`, `r2` and `slope`, any effect sizes on g, `intercept` and `residual_sd`.

        With early failures, `early_survival_alone` and `early_survival_added` follow.
        """
        rows = {"correlation": self.correlation, "r2": self.r2, "slope": self.slope}
        if self._effect_size is not None:
            rows["effect_size_mean"] = self._effect_size.mean(self.level)
            rows["effect_size_sd"] = self._effect_size.between_sd(self.level)
        rows |= {"intercept": self.intercept, "residual_sd": self.residual_sd}
        if self.early_survival is not None:
            rows["early_survival_alone"], rows["early_survival_added"] = self.early_survival
        return rows

    def to_frame(self) -> pd.DataFrame:
        """A row for each of the `estimates`, with the warnings in `attrs["warnings"]`."""
        frame = estimates_frame(self.estimates)
        frame.attrs["warnings"] = list(self.warnings)
        return frame


def _excludes_zero(estimate: Estimate) -> bool:
    return not estimate.ci[0] <= 0 <= estimate.ci[1]


# The effects on the marker that are searched, in prior scales from the trials' median.
_SEARCH = np.sinh(np.linspace(9, -9, 37))


def threshold_effect(
    models: Sequence[BivariateRandomEffects], benefit: int, side: int, level: float
) -> float | None:
    """The true effect on the marker beyond which every prediction interval shows a benefit.

    `benefit` is the sign of a good effect on the outcome, and `side` the way in which the effect
    on the marker must go for it. None means that there is no such effect.
    """

    @cache
    def excess_risk(effect: float) -> float:
        below = [model.predictive(effect, 0).cdf(0) for model in models]
        return (max(below) if benefit > 0 else 1 - min(below)) - (1 - level) / 2

    centre, scale = np.median(models[0].effects[:, 0]), models[0].prior_scales[0]
    effects = centre + side * scale * _SEARCH
    if excess_risk(effects[0]) > 0:
        return None
    first = bisect_left(effects, True, key=lambda effect: excess_risk(effect) > 0)
    if first == len(effects):
        return None
    return float(brentq(excess_risk, effects[first - 1], effects[first], xtol=1e-7 * scale))
