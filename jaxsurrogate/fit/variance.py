"""The delta method against resampling, and where a variance comes from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.draws import compile_draws_ahead
from jaxsurrogate.engine.metadata import Metadata, conduct_facts, patient_facts
from jaxsurrogate.engine.results import Results, distribution_holding_g
from jaxsurrogate.inference.distribution import SamplingDistribution, draw_notices
from jaxsurrogate.inference.weights import SCHEMES, Scheme
from jaxsurrogate.render.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    Warnings,
    estimand_label,
    figure,
    without_rounding,
)
from jaxsurrogate.render.displayable import RESULT_FORMAT, Displayable, jsonable
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.keywords import choice, several
from jaxsurrogate.support.problems import Notice

TOLERANCE = 0.10
INFLUENTIAL = 5


@dataclass(frozen=True, eq=False, repr=False)
class VarianceCheck(Displayable):
    """Standard errors by every method. Each table has a row for each estimand.

    Attributes:
        se: A column for the delta method and for each resampling method.
        ratio: Each resampling SE over the delta method's.
        monte_carlo_error: The standard error of that ratio that comes from the number of draws.
        curvature: Each resampling SE over that of the same draws put through the linearisation.
            This is `ratio` with most of its Monte Carlo error removed.
        curvature_error: What remains of that error.
        agrees: Whether every `curvature` is within 10% of 1, or within twice its error of 1.
        verdict: The same in words.
        from_g: The delta-method SE with ĝ held fixed (`se_fixed_g`), and the `share` of the
            variance that estimating g adds. It is negative where refitting g cancels noise.
        influential: The patients who move PTE most, under the data's index: their data, their
            `influence` on PTE, and their `share` of its variance. With `cluster` these are the
            clusters, with their patients' means.
        draws: Each method's draws, with a column for each estimand.
        warnings: Those about the draws.
        refit: How each method's draws refitted g: `"exact"` or `"control_variate"`.
        about: What was analysed, and how.
    """

    se: pd.DataFrame
    ratio: pd.DataFrame
    monte_carlo_error: pd.DataFrame
    curvature: pd.DataFrame
    curvature_error: pd.DataFrame
    agrees: pd.Series
    verdict: str
    from_g: pd.DataFrame
    influential: pd.DataFrame
    draws: dict[str, pd.DataFrame]
    warnings: list[Notice]
    refit: dict[str, str | None] = field(default_factory=dict)
    about: Metadata = field(kw_only=True)
    _printed: "VarianceCheck | None" = field(default=None, kw_only=True)

    def to_frame(self) -> pd.DataFrame:
        """The tables side by side, with columns such as `bootstrap` and `bootstrap_ratio`."""
        names = ("ratio", "monte_carlo_error", "curvature", "curvature_error")
        extra = [getattr(self, name).add_suffix(f"_{name}") for name in names]
        return pd.concat([self.se, *extra, self.from_g, self.agrees.rename("agrees")], axis=1)

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON, without the draws."""
        names = ("se", "ratio", "monte_carlo_error", "curvature", "curvature_error", "from_g")
        patients = self.influential.reset_index(drop=True)
        patients.insert(0, "row", [str(label) for label in self.influential.index])
        return jsonable(
            {"format": RESULT_FORMAT, "n": self.about.counts}
            | {name: getattr(self, name).to_dict("index") for name in names}
            | {"agrees": self.agrees, "verdict": self.verdict}
            | {"draws": {name: len(draws) for name, draws in self.draws.items()}}
            | {"influential": patients.to_dict("records")}
            | {"warnings": self.warnings, "settings": self.about.settings}
            | {"refit": self.refit}
        )

    def _blocks(self) -> list[Block]:
        """The SEs, their ratios, the verdict, the part from ĝ and the influential patients."""
        if self._printed is not None:
            return self._printed._blocks()
        trial, methods = self.about.trial, list(self.draws)
        counts = ", ".join(
            f"{name} {len(draws):,}"
            + (" (control variate)" if self.refit[name] == "control_variate" else "")
            for name, draws in self.draws.items()
        )
        # A share or an RP can be exact, and its standard error is then rounding alone.
        scales = {
            name: (without_rounding(se, 1) or 1) if name.startswith(("pte", "rp")) else se
            for name, se in self.se["delta"].items()
        }
        errors = [
            [
                estimand_label(name),
                *(figure(se, scales[name]) for se in row),
                figure(self.from_g.se_fixed_g[name], scales[name]),
                f"{self.from_g.share[name]:z.0%}".replace("nan%", "-"),
            ]
            for name, row in self.se.iterrows()
        ]
        patients = [
            [
                str(label),
                row.arm,
                f"{row.marker:.4g}",
                f"{row.outcome:.4g}",
                figure(row.influence),
                f"{row.share:.1%}",
            ]
            for label, row in self.influential.iterrows()
        ]
        unit, who = (
            "Row",
            "The patients who move PTE most (a file's rows count from 0, after the header):",
        )
        if trial.clusters is not None:
            unit, who = "Cluster", "The clusters that move PTE most, with their patients' means:"
        return [
            Heading(f"Standard errors for {trial.marker_label} and {trial.outcome_label}"),
            Facts([*patient_facts(trial), *conduct_facts(self.about), ("Draws", counts)]),
            Table(["", *self.se.columns, "delta, ĝ fixed", "variance from ĝ"], errors),
            Paragraph("Each SE over the delta method's, ± its Monte Carlo error:"),
            Table(["", *methods], _ratios(self, "ratio", "monte_carlo_error")),
            Paragraph(
                "The part that is curvature: each SE over that of the same draws, linearised."
            ),
            Table(["", *methods], _ratios(self, "curvature", "curvature_error")),
            Paragraph(f"Verdict: {self.verdict}"),
            Paragraph(who),
            Table([unit, "Arm", "Marker", "Outcome", "Influence", "Of variance"], patients, 2),
            *([Warnings(self.warnings)] if self.warnings else []),
        ]


def check_variance(
    results: Results, resamples: int | None, methods: Sequence[str] | None
) -> VarianceCheck:
    """Resample in each way, and set the standard errors beside the delta method's."""
    about, listed, shown = results.about, list(results.select_all()), f"rp_{results.shown_size}"
    results = results.with_shown_size
    asked = SCHEMES if methods is None else several("methods", methods)
    wanted = dict.fromkeys(choice("methods", name, SCHEMES) for name in asked)
    asked_for = results if resamples is None else results.with_options(resamples=resamples)
    sampling = asked_for.setup.sampling
    linear = results.by_delta_method.select_all()
    influence = np.column_stack([part.influence for part in linear.values()])
    delta = pd.Series(np.linalg.norm(influence, axis=0), list(linear))
    # The draws meet θ's own derivative, before any correction for few clusters.
    tangent = np.column_stack([part.derivative for part in linear.values()])

    if len(wanted) > 1 and "jackknife" in wanted and results.distribution.method != "jackknife":
        compile_draws_ahead(asked_for.setup, "jackknife")
    measured, draws, refit, warnings = {}, {}, {}, []
    for name in wanted:
        scheme, drawn = sampling.scheme(name), results
        if name != results.distribution.method or len(results.distribution.finite) != scheme.count:
            drawn = results.resampled(name, resamples)
        distribution, parts, refit[name] = (
            drawn.distribution,
            drawn.select_all(),
            drawn.distribution.refit,
        )
        draws[name] = pd.DataFrame({key: part.draws for key, part in parts.items()})
        deviations = np.column_stack([part.influence for part in parts.values()])
        measured[name] = _compare(deviations, _linearised(scheme, tangent, distribution), scheme)
        custom = name == "perturbation" and sampling.options.weights is not None
        warnings += draw_notices(distribution, scheme, custom)

    se, error, curvature, curvature_error = (
        pd.DataFrame({name: each[k] for name, each in measured.items()}, delta.index)
        for k in range(4)
    )
    ratio = se.div(delta, axis=0)
    differs = (curvature - 1).abs() > np.fmax(TOLERANCE, 2 * curvature_error)
    from_g, influential = _from_g(results, delta), _influential(about.trial, linear["pte"])

    def of(rows: list[str]) -> VarianceCheck:
        return VarianceCheck(
            se=pd.concat([delta.rename("delta"), se], axis=1).loc[rows],
            ratio=ratio.loc[rows],
            monte_carlo_error=(ratio * error).loc[rows],
            curvature=curvature.loc[rows],
            curvature_error=curvature_error.loc[rows],
            agrees=~differs.loc[rows].any(axis=1),
            verdict=_verdict(curvature.where(differs).loc[rows], curvature_error.loc[rows]),
            from_g=from_g.loc[rows],
            influential=influential,
            draws={name: each[rows] for name, each in draws.items()},
            warnings=warnings,
            refit=refit,
            about=about,
        )

    if about.options.n_bar_given:
        return of(listed)
    printed = [name for name in linear if name == shown or not name.startswith("rp_")]
    return replace(of(listed), _printed=of(printed))


def _linearised(scheme: Scheme, influence: Floats, distribution: SamplingDistribution) -> Floats:
    """The deviations that the same weights give when θ is replaced by its tangent."""
    step = 32 * max(2**16 // scheme.n, 1) if scheme.n < 2**17 else 1
    moves = [scheme.rows(k, k + step) @ influence for k in range(0, scheme.count, step)]
    draws = np.concatenate(moves)[: scheme.count]
    return distribution.redrawn(None, draws).influence


def _compare(actual: Floats, tangent: Floats, scheme: Scheme) -> tuple[Floats, ...]:
    """The SE and its relative Monte Carlo error; then the curvature ratio and its error."""
    with np.errstate(all="ignore"):
        variances = (actual**2).sum(0), (tangent**2).sum(0)
        # Each draw's share of a variance, whose spread gives the error of the log SE.
        own, flat = actual**2 / variances[0], tangent**2 / variances[1]
        exhaustive = scheme.name == "jackknife" and scheme.count == scheme.n
        scale = 0 if exhaustive else np.sqrt(len(actual)) / 2
        curvature = np.sqrt(variances[0] / variances[1])
        errors = scale * own.std(0), curvature * scale * (own - flat).std(0)
    return np.sqrt(variances[0]), errors[0], curvature, errors[1]


def _verdict(gaps: pd.DataFrame, errors: pd.DataFrame) -> str:
    if gaps.isna().all(axis=None):
        verdict = f"The methods agree within {TOLERANCE:.0%}, apart from Monte Carlo error."
        if errors.max(axis=None) > TOLERANCE / 2:
            verdict += " That error is large here, so more draws would make this a firmer check."
        return verdict
    names = ", ".join(map(estimand_label, gaps.dropna(how="all").index))
    ends = dict.fromkeys(f"{end:.2f}" for end in (gaps.min(axis=None), gaps.max(axis=None)))
    return (
        f"The methods differ by more than {TOLERANCE:.0%} for {names}: where they do, resampling "
        f"gives {' to '.join(ends)} times the delta-method SE. "
        "That is curvature, not Monte Carlo error: the estimate is not linear over the range of "
        "its sampling error, as with a small trial, a weak effect or a power near 1. For these, "
        "read the intervals rather than the SEs."
    )


def _from_g(results: Results, total: pd.Series) -> pd.DataFrame:
    held = distribution_holding_g(results.setup)
    fixed = pd.Series(
        {
            name: float(part.se)
            for name, part in results.with_distribution(held).select_all().items()
        }
    )
    return pd.DataFrame({"se_fixed_g": fixed, "share": 1 - (fixed / total) ** 2})


def _influential(trial: TrialData, pte: SamplingDistribution) -> pd.DataFrame:
    rows = np.argsort(-np.abs(pte.influence), kind="stable")[:INFLUENTIAL]
    known = np.where(trial.observed, trial.outcome, np.nan)
    columns: Any = {"marker": trial.marker, "outcome": known, "treated": trial.treated}
    if trial.clusters is not None:
        columns = dict(pd.DataFrame(columns).groupby(trial.clusters.code).mean().items())
    marker, outcome, treated = (np.asarray(column)[rows] for column in columns.values())
    table = {
        "arm": np.select([treated == 1, treated == 0], ["treated", "control"], "both"),
        "marker": marker,
        "outcome": outcome,
        "influence": pte.influence[rows],
        "share": (pte.influence[rows] / (pte.se or np.inf)) ** 2,
    }
    return pd.DataFrame(table, trial.unit_labels[rows])


def _ratios(check: VarianceCheck, values: str, errors: str) -> list[list[str]]:
    ratio, error = getattr(check, values), getattr(check, errors)
    return [
        [
            estimand_label(name),
            *(f"{figure(ratio[m][name], 10)} ± {figure(error[m][name], 10)}" for m in ratio),
        ]
        for name in ratio.index
    ]
