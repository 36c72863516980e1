"""The two ways of telling a user that something is wrong: an error and a notice."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from jaxsurrogate.support.warning_table import (
    SEVERITIES,
    SPEAKS_FOR,
    UNDERMINES,
    Severity,
    usual_severity,
)


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy."""


@dataclass(frozen=True, init=False)
class Notice:
    """A warning attached to a result.

    Attributes:
        code: A stable name for programs to match on, such as `"weak_effect"`.
        message: The same in plain words. The wording may change between releases.
        severity: `"serious"`, `"caution"` or `"note"`; by default the code's usual one.
    """

    code: str
    message: str
    severity: Severity

    def __init__(self, code: str, message: str, severity: Severity | None = None) -> None:
        if severity is not None and severity not in SEVERITIES:
            raise InputError(f"A warning's severity must be one of {', '.join(SEVERITIES)}.")
        vars(self).update(code=code, message=message, severity=severity or usual_severity(code))

    def __setstate__(self, state: dict[str, str]) -> None:
        # Earlier releases pickled no severity.
        vars(self).update({"severity": usual_severity(state["code"])} | state)

    @property
    def headline(self) -> str:
        """The message's first sentence."""
        return re.split(r"(?<=\.) (?=[A-ZΔ])", self.message, maxsplit=1)[0]

    def to_dict(self) -> dict[str, str]:
        """The keys `code`, `message` and `severity`."""
        return {"code": self.code, "message": self.message, "severity": self.severity}


def by_severity(notices: Iterable[Notice]) -> list[Notice]:
    """The most severe first, and otherwise in the order given."""
    return sorted(notices, key=lambda notice: SEVERITIES.index(notice.severity))


def one_for_each_cause(notices: Iterable[Notice]) -> list[Notice]:
    """By severity, less those that another speaks for."""
    ordered = by_severity(notices)
    spoken_for = {
        (code, severity)
        for notice in ordered
        for code in SPEAKS_FOR.get(notice.code, ())
        for severity in SEVERITIES[SEVERITIES.index(notice.severity) :]
    }
    return [notice for notice in ordered if (notice.code, notice.severity) not in spoken_for]


def unreliable(notices: Iterable[Notice]) -> set[str]:
    """The estimands whose intervals these warnings undermine."""
    return {name for x in notices if x.severity != "note" for name in UNDERMINES.get(x.code, ())}


def serious(notices: Iterable[Notice]) -> list[Notice]:
    """Those to act on before the numbers are used."""
    return [notice for notice in notices if notice.severity == "serious"]
