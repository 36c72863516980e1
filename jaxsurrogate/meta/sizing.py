"""A next trial's size, with the variation of the effect size between trials in its assurance."""

import math
from dataclasses import dataclass
from typing import Any

from jaxsurrogate.inference.intervals import Estimate, critical_value
from jaxsurrogate.inference.random_effects.univariate import UnivariateRandomEffects
from jaxsurrogate.render.blocks import Block, Paragraph, Table, figure, interval, with_warnings
from jaxsurrogate.render.displayable import Displayable, jsonable
from jaxsurrogate.support.keywords import MAX_ROWS, number, whole_number
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.sizes import before_dropout, share_lost

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class MetaDesign(Displayable):
    """What `MetaAnalysis.sample_size` returns. Sizes are totals, or None if none is enough.

    Attributes:
        n_for_assurance: The least size at which the power of a test on g(S), averaged over the
            effect size that a next trial may have, reaches `power`.
        n_for_power: The size that has that power if the effect size is the trials' mean.
        greatest_assurance: The chance that a next trial's effect size is above 0.
        effect_size_mean: The mean of the trials' true Δ_g / σ_g, where benefit is positive.
        effect_size_sd: Their SD between trials.
        effect_size_next: A next trial's, with its prediction interval.
        power: The target.
        alpha: The test's two-sided level.
        level: The level of the intervals.
        warnings: Those of the meta-analysis, but for those about its correlation.
        dropout: The share of patients who will give no data, which the sizes allow for.
    """

    n_for_assurance: int | None
    n_for_power: int | None
    greatest_assurance: float
    effect_size_mean: Estimate
    effect_size_sd: Estimate
    effect_size_next: Estimate
    power: float
    alpha: float
    level: float
    warnings: list[Notice]
    _model: UnivariateRandomEffects
    dropout: float

    def assurance(self, n: int) -> float:
        """The chance that a next trial that enrols n patients shows a benefit on g(S)."""
        n = whole_number("n", n, 1, MAX_ROWS)
        return self._model.assurance(n * (1 - self.dropout), critical_value(1 - self.alpha))

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON."""
        shown = {name: value for name, value in vars(self).items() if name != "_model"}
        return jsonable({"format": FORMAT} | shown)

    def _blocks(self) -> list[Block]:
        """The sizes, the effect sizes that they rest on, and the warnings."""
        return with_warnings("The size of a next trial on g(marker)", body(self), self.warnings)


def plan_next_trial(
    model: UnivariateRandomEffects,
    power: float,
    alpha: float,
    dropout: float,
    level: float,
    warnings: list[Notice],
) -> MetaDesign:
    """The sizes, by the normal approximation."""
    alpha = number("alpha", alpha, 0, 1)
    power = number("power", power, alpha / 2, 1)
    critical, mean = critical_value(1 - alpha), model.mean(level)
    shift = critical + critical_value(2 * power - 1)
    dropout, n = share_lost("dropout", dropout), model.sample_size(power, critical)
    enough = mean.value * math.sqrt(MAX_ROWS) > shift
    return MetaDesign(
        n_for_assurance=n and before_dropout(n, dropout),
        n_for_power=before_dropout(math.ceil((shift / mean.value) ** 2), dropout)
        if enough
        else None,
        greatest_assurance=model.assurance(math.inf, critical),
        effect_size_mean=mean,
        effect_size_sd=model.between_sd(level),
        effect_size_next=model.predictive.estimate(level),
        power=power,
        alpha=alpha,
        level=level,
        warnings=warnings,
        _model=model,
        dropout=dropout,
    )


def body(design: MetaDesign) -> list[Block]:
    """All but the title and the warnings."""
    target, n = f"{100 * design.power:g}%", design.n_for_assurance
    if n is None:
        answer = (
            f"No size gives {target} assurance, because the chance that a next trial has any "
            f"benefit on g is only {100 * design.greatest_assurance:.0f}%."
        )
    else:
        answer = (
            f"A next trial needs {n:,} patients for {target} assurance, which is power averaged "
            "over the effect sizes that it may have."
        )
    if (plain := design.n_for_power) is not None:
        answer += (
            f" At the trials' mean effect size {plain:,} would give {target} power, but their "
            f"assurance is {100 * design.assurance(plain):.0f}%."
        )
    estimates = {
        "Mean over trials": design.effect_size_mean,
        "SD between trials": design.effect_size_sd,
        "In a next trial": design.effect_size_next,
    }
    scale = max(abs(design.effect_size_next.value), design.effect_size_next.se)
    rows = [[name, figure(x.value, scale), interval(x.ci, scale)] for name, x in estimates.items()]
    assumption = (
        f"The test is two-sided at α = {design.alpha:g}. The next trial is taken to be "
        "exchangeable with these, with the same covariates and cluster sizes. The sizes use the "
        "normal approximation, so a trial of few patients or few clusters needs more."
    )
    if design.dropout:
        assumption += f" They allow for {100 * design.dropout:g}% of patients to drop out."
    header = ["Effect size Δ_g / σ_g", "Median", f"{100 * design.level:g}% interval"]
    return [Paragraph(answer), Table(header, rows), Paragraph(assumption)]
