"""The keywords of a meta-analysis. This loads nothing heavy, since the command's help needs it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

from jaxsurrogate.support.keywords import choice, number, set_frozen_fields, several
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote

ENDPOINTS = ("marker", "outcome")
_UNCERTAINTIES = ("se", "variance", "ci")
LABELS = ("trial", "control_group")


@dataclass(frozen=True, kw_only=True)
class MetaOptions:
    """The options of any meta-analysis, whatever its effects were estimated from."""

    benefit: Annotated[
        str | None,
        "`higher` or `lower`: which effects on the outcome are good. By default, longer "
        "survival, or else effects like the trials' mean if that is clearly not 0.",
    ] = None
    level: Annotated[float, "The level of credible and prediction intervals."] = 0.95

    def __post_init__(self) -> None:
        set_frozen_fields(
            self,
            benefit=choice("benefit", self.benefit, (None, "higher", "lower")),
            level=number("level", self.level, 0, 1),
        )


@dataclass(frozen=True, kw_only=True)
class PatientOptions:
    """The options of a meta-analysis of patients' data, besides those for reading them."""

    trial: Annotated[
        str | None,
        "The column that names each row's trial, centre or experiment. Without it, each of "
        "several files is a trial.",
    ] = None
    allocation: Annotated[float, "The treated share of the next trial, for effect sizes."] = 0.5
    discrete: Annotated[
        bool | None, "Whether the marker is discrete. By default that is decided as in `evaluate`."
    ] = None
    bandwidth: Annotated[
        str | float | Sequence[float],
        "`scott` for the rule of thumb, a number in SDs of the marker's normal scores, or a pair "
        "(control, treated).",
    ] = "scott"
    score: Annotated[
        str | None, "How several markers are combined: `additive`, the default, or `linear`."
    ] = None
    measure: Annotated[
        str,
        "`treated_mean` for effects in the outcome's units, on a curve learned from the other "
        "trials. `conventional` for each endpoint's log hazard ratio, log odds ratio or mean "
        "difference, by its type, with no landmark or horizon.",
    ] = "treated_mean"

    def __post_init__(self) -> None:
        choice("measure", self.measure, ("treated_mean", "conventional"))
        if not isinstance(self.score, str | None):
            raise InputError(
                f"In a meta-analysis {option('score')} must be 'additive' or 'linear'. For a score "
                "of your own, put its values in a column."
            )
        if isinstance(self.bandwidth, str) and self.bandwidth != "scott":
            raise InputError(
                f"In a meta-analysis {option('bandwidth')} must be 'scott' or a number, not "
                f"{quote(self.bandwidth)}."
            )


@dataclass(frozen=True, kw_only=True)
class EffectColumns:
    """Which columns of a table of effects play which role."""

    marker_effect: Annotated[
        str,
        "The column of treatment effects on the marker, such as `HR` or `HR[endpoint=PFS]`. A cell "
        "may hold its interval too, as in 0.72 (0.58 to 0.90).",
    ]
    outcome_effect: Annotated[str, "The same for the outcome."]
    marker_scale: Annotated[
        str,
        "`ratio` for hazard, odds or risk ratios, whose logarithms are analysed. `difference` "
        "where 0 is no effect, as for ratios that are already logged.",
    ] = "difference"
    outcome_scale: Annotated[str, "The same for the outcome."] = "difference"
    marker_ci: Annotated[
        str | Sequence[str] | None,
        "The column of the marker's confidence intervals, or the two of their limits. They are 95% "
        "intervals, unless a cell or a column's name gives another level, as in `90% CI`.",
    ] = None
    outcome_ci: Annotated[str | Sequence[str] | None, "The same for the outcome."] = None
    marker_se: Annotated[
        str | None, "Or the column of standard errors. For a ratio they are its logarithm's."
    ] = None
    outcome_se: Annotated[str | None, "The same for the outcome."] = None
    marker_variance: Annotated[str | None, "Or the column of those standard errors' squares."] = (
        None
    )
    outcome_variance: Annotated[str | None, "The same for the outcome."] = None
    correlation: Annotated[
        str | float | Sequence[float] | None,
        "The correlation of a trial's two estimation errors: a column, a number, or the two ends "
        "of a range. If it is unknown, results cover 0 to 0.9, or 0 to -0.9 for endpoints that "
        "move in opposite directions.",
    ] = None
    trial: Annotated[
        str | None,
        "The column that names each trial. Comparisons with one name share a control arm.",
    ] = None
    control_group: Annotated[
        str | None,
        "A column that labels each row's control patients. Rows with one label share them, "
        "whatever their trials' names.",
    ] = None
    where: Annotated[
        Mapping[str, object] | Sequence[str] | None,
        "The value, or the values, that a column must have for a row to be kept.",
    ] = None
    missing_values: Annotated[
        Sequence[str | float], "Codes that stand for a missing value, such as -9."
    ] = ()

    def __post_init__(self) -> None:
        for endpoint in ENDPOINTS:
            choice(f"{endpoint}_scale", getattr(self, f"{endpoint}_scale"), ("difference", "ratio"))
            roles = [f"{endpoint}_{kind}" for kind in _UNCERTAINTIES]
            if len(given := [role for role in roles if getattr(self, role) is not None]) > 1:
                raise InputError(
                    f"{option(given[0])} cannot be combined with {option(given[1])}. Give one."
                )
            limits = getattr(self, role := f"{endpoint}_ci")
            set_frozen_fields(self, **{role: None if limits is None else _checked_ci(role, limits)})
        for role, name in self._roles().items():
            if not (isinstance(name, str) or (name is None and not role.endswith("effect"))):
                raise InputError(f"{option(role)} must be a column's name, not {quote(name)}.")
        if not isinstance(self.correlation, str | None):
            set_frozen_fields(self, correlation=_checked_correlation(self.correlation))

    def _roles(self) -> dict[str, object]:
        roles = {role: getattr(self, role) for role in LABELS}
        for endpoint in ENDPOINTS:
            for role in (f"{endpoint}_{kind}" for kind in ("effect", *_UNCERTAINTIES)):
                roles[role] = getattr(self, role)
            if isinstance(roles[f"{endpoint}_ci"], tuple):
                roles[f"{endpoint}_lower"], roles[f"{endpoint}_upper"] = roles.pop(f"{endpoint}_ci")
        return roles

    @property
    def named(self) -> dict[str, str]:
        """The column of each role that has one. Two limits are the roles `_lower` and `_upper`."""
        roles = self._roles() | {"correlation": self.correlation}
        return {role: name for role, name in roles.items() if isinstance(name, str)}


def _checked_ci(role: str, given: object) -> str | tuple[str, ...]:
    names = several(role, given)
    if len(names) > 2 or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{option(role)} must be the name of a column of intervals, or the names of the lower "
            f"and the upper limit, not {quote(given)}."
        )
    return names[0] if len(names) == 1 else tuple(names)


def _checked_correlation(given: object) -> float | tuple[float, float]:
    try:
        ends = sorted(float(end) for end in several("correlation", given))
    except (TypeError, ValueError):
        ends = []
    if isinstance(given, bool) or len(ends) not in (1, 2) or not all(abs(x) <= 1 for x in ends):
        raise InputError(
            f"{option('correlation')} must be a column's name, a number from -1 to 1, or the two "
            f"ends of a range of such numbers, not {quote(given)}."
        )
    return ends[0] if ends[0] == ends[-1] else (ends[0], ends[1])
