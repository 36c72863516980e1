"""The saved form of a transformation. Every version that was ever written must load.

A file has the lowest version that holds it: 1, or 2 if it has a score, or 3 if it can predict the
effect on the outcome, or 4 if its score is additive. Readers of version 1 pass over keys that not
every file has.
"""

import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxsurrogate.data.request import MARKER_STATUS
from jaxsurrogate.learners.grid import Grid
from jaxsurrogate.next_trial.fitted import KINDS, Curve, Fitted, Origin, Piece
from jaxsurrogate.next_trial.predictor import (
    DELTA,
    FIRST_NODE,
    LazyPredictor,
    LowRankCovariance,
    Predictor,
)
from jaxsurrogate.next_trial.score import AdditiveScore, FittedScore, LinearScore, OwnScore
from jaxsurrogate.render.displayable import jsonable
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.output import write_atomically
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import printable, quote
from jaxsurrogate.support.warning_table import usual_severity

FORMAT = "jaxsurrogate-transformation"
VERSION = 4
_MAX_BYTES = 1 << 22
_REMEDY = "Save it again, with fit.transformation.save(path) or --save-transformation."


def encode(g: Fitted) -> dict[str, Any]:
    """The file's content."""
    curve, origin = g.curve, g.origin._asdict()
    adjusted = {name: origin.pop(name) for name in ("covariates", "cluster")}
    levels, times = origin.pop("surrogate_levels"), origin.pop("time_markers")
    events = origin.pop("landmark_events")
    content = jsonable(
        {
            "format": FORMAT,
            "version": _lowest_version(g),
            "origin": origin,
            "direction": g.direction,
            "lambda": g.lam,
            "pieces": [piece._asdict() for piece in g.pieces],
            "treated_support": g.treated_support,
            "control_support": g.control_support,
            "knots": curve.grid.knots,
            "left": curve.left,
            "right": curve.right,
            "levels": curve.grid.atoms,
            "level_values": curve.at_atoms,
            "early_value": curve.early,
            "warnings": [_encode_warning(notice) for notice in g.warnings],
        }
        | ({} if g.kind == "optimal" else {"kind": g.kind})
        | ({"adjusted": adjusted} if any(adjusted.values()) else {})
        | ({"surrogate_levels": levels} if levels else {})
        | ({"labels": g.labels} if g.labels else {})
        | ({"time_markers": times} if times else {})
        | ({} if events is None else {"landmark_events": events})
        | ({} if g.score is None else {"score": _encode_score(g.score)})
        | ({} if g.predictor is None else {"prediction": _encode_predictor(g.predictor.get())})
    )
    return content | {"checksum": _checksum(content)}


def _lowest_version(g: Fitted) -> int:
    if isinstance(g.score, AdditiveScore):
        return 4
    return 3 if g.predictor else 2 if g.score else 1


def _encode_warning(notice: Notice) -> dict[str, str]:
    # A usual severity is left out, so that a file written without severities keeps its checksum.
    content = notice.to_dict()
    if notice.severity == usual_severity(notice.code):
        del content["severity"]
    return content


def _encode_score(score: FittedScore) -> dict[str, Any]:
    if isinstance(score, LinearScore):
        return {"kind": "additive" if isinstance(score, AdditiveScore) else "linear"} | vars(score)
    return {"kind": "own", "names": score.names}


def _encode_predictor(predictor: Predictor) -> dict[str, Any]:
    names = "delta", "delta_predictive", "treated_mean", "df", "centres", "trials"
    return {name: getattr(predictor, name) for name in names} | predictor.covariance._asdict()


def _checksum(content: dict[str, Any]) -> str:
    # Over the values, so that a tool may re-indent the file or write 1.0 as 1.
    values = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def write(g: Fitted, path: str | os.PathLike[str]) -> None:
    """Save g, one key a line."""
    _check_path(path)
    if isinstance(g.score, OwnScore):
        raise InputError(
            "This g has a score of your own, which is code and cannot be saved. Put the score's "
            "values in a column, and evaluate that column as the one marker to get a g to save."
        )
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in encode(g).items())
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read(path: str | os.PathLike[str]) -> Fitted:
    """Load g, or say what is wrong with the file."""
    _check_path(path)
    name = f"'{printable(path)}'"
    content = _parse(path, name)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{name} is not a saved transformation. {_REMEDY}")
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{name} is a version {str(version)[:20]} file, from a newer jaxsurrogate. This one "
            f"reads up to version {VERSION}. Upgrade jaxsurrogate."
        )
    try:
        checksum = content.pop("checksum")
        _require(version in range(1, VERSION + 1), "its version is unknown")
        g = _decode(content)
        _require(version == _lowest_version(g), "its version does not match its content")
        _require(checksum == _checksum(content), "its content does not match its checksum")
    except KeyError as error:
        raise InputError(f"{name} is damaged: it lacks {quote(error.args[0])}. {_REMEDY}") from None
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        named = isinstance(error, InputError)
        cause = str(error).rstrip(".") if named else "an entry has the wrong form"
        raise InputError(f"{name} is damaged: {cause}. {_REMEDY}") from None
    return g


def _check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give a file's path, not {quote(path)}.")


def _parse(path: str | os.PathLike[str], name: str) -> Any:
    try:
        with Path(path).expanduser().open("rb") as file:
            text = file.read(_MAX_BYTES + 1)
    except (OSError, ValueError, RuntimeError) as error:
        reason = printable(getattr(error, "strerror", None) or error)
        raise InputError(f"Cannot read {name}: {reason}. Check the path.") from None
    if len(text) > _MAX_BYTES:
        raise InputError(f"{name} is too large to be a saved transformation. Check the path.")
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(
            f"{name} is damaged, or is not a saved transformation: it is not valid JSON. {_REMEDY}"
        ) from None


def _require(condition: Any, defect: str) -> None:
    if not condition:
        raise InputError(defect)


def _number(value: Any) -> float:
    _require(type(value) in (int, float) and math.isfinite(value), "a value is not a finite number")
    return float(value)


def _numbers(content: dict[str, Any], key: str, length: int | None = None) -> Floats:
    values = np.array([_number(value) for value in content[key]])
    if length is None:
        _require(np.all(values[1:] > values[:-1]), f"its {key} do not increase")
    else:
        _require(len(values) == length, f"{quote(key)} has the wrong length")
    return values


def _decode(content: dict[str, Any]) -> Fitted:
    knots, levels = _numbers(content, "knots"), _numbers(content, "levels")
    _require(len(knots) > 1 if len(knots) else len(levels), "it has too few knots or levels")
    _require(content["direction"] in (1, -1), "its direction is not 1 or -1")
    cells, early = max(len(knots) - 1, 0), content["early_value"]
    _require(content.get("kind", "optimal") in KINDS, "its kind is unknown")
    treated, control = (_numbers(content, f"{arm}_support", 2) for arm in ("treated", "control"))
    score = _decode_score(content["score"]) if "score" in content else None
    predictor, events = None, content.get("landmark_events")
    _require(events is None or 0 <= _number(events) <= 1, "its landmark_events is no share")
    if "prediction" in content:
        _require(score is None or len(knots), "its score has no knots")
        nodes = len(knots) + len(levels) + 1
        predictor = LazyPredictor(_decode_predictor(dict(content["prediction"]), nodes, score))
    return Fitted(
        lam=_number(content["lambda"]),
        pieces=tuple(Piece(*map(_number, Piece(**each))) for each in content["pieces"]),
        treated_support=tuple(treated.tolist()),
        control_support=tuple(control.tolist()),
        direction=int(content["direction"]),
        warnings=tuple(_decode_warning(dict(each)) for each in content["warnings"]),
        curve=Curve(
            Grid(knots, levels),
            _numbers(content, "left", cells),
            _numbers(content, "right", cells),
            _numbers(content, "level_values", len(levels)),
            None if early is None else _number(early),
        ),
        origin=_decode_origin(Origin(**content["origin"], **content.get("adjusted", {})))._replace(
            surrogate_levels=_names(content.get("surrogate_levels", ())),
            time_markers=_decode_time_markers(content),
            landmark_events=None if events is None else _number(events),
        ),
        kind=content.get("kind", "optimal"),
        score=score,
        predictor=predictor,
        labels=_decode_labels(content.get("labels", {})),
    )


def _decode_predictor(content: dict[str, Any], nodes: int, score: LinearScore | None) -> Predictor:
    markers, coefficients = (0, 0) if score is None else (len(score.names), score.size)
    size, df = FIRST_NODE + nodes + coefficients, content["df"]
    se, factor = _numbers(content, "se", size), _rows(content, "factor", size)
    # Earlier releases saved a constant's rounding errors as its correlations.
    varies = se > 1e-7 * se[DELTA]
    _require(np.all(se >= 0) and np.all(np.abs(factor[:, varies]) < 2), "its covariance is not one")
    _require(df is None or _number(df) > 0, "its degrees of freedom are not above 0")
    trials = None
    if content["trials"] is not None:
        widths = {"effects": 2, "covariances": 3}
        if "shared" in content["trials"]:
            widths["shared"] = 4
        trials = {key: _rows(content["trials"], key, n).tolist() for key, n in widths.items()}
    return Predictor(
        delta=_number(content["delta"]),
        delta_predictive=_number(content["delta_predictive"]),
        treated_mean=_numbers(content, "treated_mean", nodes),
        covariance=LowRankCovariance(se, factor),
        df=math.inf if df is None else float(df),
        centres=_numbers(content, "centres", markers) if markers else None,
        trials=trials,
    )


def _rows(content: dict[str, Any], key: str, width: int) -> Floats:
    return np.reshape([_numbers({key: row}, key, width) for row in content[key]], (-1, width))


def _decode_time_markers(content: dict[str, Any]) -> tuple[tuple[str, ...], ...]:
    found = tuple(map(_names, content.get("time_markers", ())))
    formed = all(len(each) == 3 and each[1] in MARKER_STATUS for each in found)
    _require(formed, "its time markers have the wrong form")
    _require(not found or content["origin"]["landmark"], "its time markers have no landmark")
    return found


def _decode_labels(labels: object) -> dict[str, str]:
    if not isinstance(labels, dict) or not all(isinstance(x, str) for x in labels.values()):
        raise InputError("its labels have the wrong form")
    return labels


def _decode_warning(content: dict[str, Any]) -> Notice:
    return Notice(str(content["code"]), str(content["message"]), content.get("severity"))


def _names(values: Any) -> tuple[str, ...]:
    listed = isinstance(values, list | tuple) and all(isinstance(name, str) for name in values)
    _require(listed, "a list of columns has the wrong form")
    return tuple(values)


def _decode_origin(origin: Origin) -> Origin:
    listed = "covariates", "surrogate_levels", "time_markers"
    kinds = Origin.__annotations__ | dict.fromkeys(listed, list | tuple)
    typed = all(isinstance(getattr(origin, name), kind) for name, kind in kinds.items())
    _require(typed, "its origin has the wrong form")
    _number(origin.landmark or 0)
    return origin._replace(covariates=_names(origin.covariates))


def _decode_score(score: dict[str, Any]) -> LinearScore:
    _require(
        score["kind"] in ("linear", "additive"), "its score is of a kind that no file can hold"
    )
    names = _names(score["names"])
    low, high = (
        np.array([unlimited if each is None else _number(each) for each in score[key]])
        for key, unlimited in (("low", -np.inf), ("high", np.inf))
    )
    coefficients = _numbers(score, "coefficients", len(names))
    line = names, coefficients, low, high, _number(score["intercept"])
    if score["kind"] == "linear":
        return LinearScore(*line)

    def each_marker(key: str) -> tuple[Floats, ...]:
        return tuple(np.vectorize(_number, [float])(np.array(each, object)) for each in score[key])

    knots, bends, factors = map(each_marker, ("knots", "bends", "bend_coefficients"))
    return AdditiveScore(*line, knots=knots, bends=bends, bend_coefficients=factors)
