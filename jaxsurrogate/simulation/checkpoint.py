"""A study's finished replications on disk, so that it can resume after a kill.

A checkpoint recognises its setting and functions by what they compute, since names say too little.
It recognises a generator by every trial that it drew.
"""

import hashlib
import json
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsurrogate._version import __version__
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.scoring import ScoreModel
from jaxsurrogate.engine.setup import own_values
from jaxsurrogate.render.displayable import jsonable
from jaxsurrogate.runtime.foreign import Foreign
from jaxsurrogate.simulation.designs import Patients
from jaxsurrogate.simulation.model import Setting
from jaxsurrogate.simulation.replicate import Record
from jaxsurrogate.support.forking import refuse_if_forked
from jaxsurrogate.support.output import check_writable, write_atomically
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import quote
from jaxsurrogate.support.warning_table import SEVERITIES

FORMAT = 2
_KIND = "jaxsurrogate study"
_SECONDS_BETWEEN_SAVES = 2.0
_UNRECORDED = ("chunk_size", "devices", "progress")
_PROBE_PATIENTS = 20_000
_PROBE_STEPS = 100


class Checkpoint:
    """The records of each cell of a study, which is one setting analysed by one method.

    Without a path they are kept in memory alone.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self._path = None if path is None else Path(path).expanduser()
        self._cells: dict[str, dict[str, Any]] = {}
        self._versions = {__version__}
        self._known_by_name: set[str] = set()
        self._linear = False
        self._next_save = 0.0
        if self._path is not None and self._path.exists():
            self._load(self._path)
        elif self._path is not None:
            check_writable(self._path)

    @property
    def notices(self) -> list[Notice]:
        """Warnings if another version made some of the records, or knew a function by name."""
        found = []
        if others := ", ".join(sorted(self._versions - {__version__})):
            message = f"The checkpoint holds replications made by jaxsurrogate {others}."
            if self._linear:
                message += " Its score of several markers was linear, and the study keeps to that."
            found.append(Notice("other_version", message))
        if named := ", ".join(sorted(self._known_by_name - {"setting"})):
            message = (
                f"The checkpoint knew {named} by name alone. If it was made with another of that "
                "name, its replications do not belong here, and you need a new file."
            )
            found.append(Notice("unverified_checkpoint", message))
        return found

    def predates_scores(self, name: str) -> bool:
        """Whether a cell of several markers names no score, as when the default was linear."""
        unnamed = name in self._cells and self._cells[name]["request"].get("score") is None
        self._linear |= unnamed
        return unnamed

    def records(
        self,
        name: str,
        described: Mapping[str, object],
        fingerprints: dict[str, str],
        mark: Callable[[int], str | None],
    ) -> list[Record]:
        """The cell's records so far, to append to.

        Args:
            name: The cell's name.
            described: All that the records depend on.
            fingerprints: What identifies some of those better. A file may hold either.
            mark: The fingerprint of a replication's trial, if trials have them.
        """
        request = {**described, **fingerprints}
        cell = self._cells.setdefault(name, {"request": request, "records": []})
        # Only the saved keys are compared, so that an option added later spoils no checkpoint.
        for key, saved in cell["request"].items():
            if request.get(key, saved) == saved:
                continue
            if described[key] != saved:
                raise InputError(
                    f"The checkpoint {quote(self._path)} is of another study: its {key} is "
                    f"{quote(saved)}, not {quote(request[key])}. Match it, or use a new file."
                )
            self._known_by_name.add(key)
        for number, record in enumerate(cell["records"]):
            if record.get("trial") != mark(number):
                raise InputError(
                    f"The checkpoint {quote(self._path)} is of another study: its generator drew "
                    f"another trial in replication {number}. Restore that one, or use a new file."
                )
        cell["request"] = request
        return cell["records"]

    def save(self, now: bool = False) -> None:
        """Write everything, unless that was done a moment ago."""
        started = time.monotonic()
        if self._path is None or jax.process_index() or not (now or started > self._next_save):
            return
        versions, cells = sorted(self._versions), _spell_out(self._cells)
        content = {"kind": _KIND, "format": FORMAT, "versions": versions, "cells": cells}
        write_atomically(self._path, json.dumps(content, allow_nan=False, separators=(",", ":")))
        # A large file is saved less often, so that saving stays a small part of the work.
        self._next_save = started + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - started))

    def _load(self, path: Path) -> None:
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            if content["kind"] != _KIND:
                raise ValueError
            newer = content["format"] > FORMAT
            if not newer:
                self._versions |= set(map(str, content["versions"]))
                self._cells = {
                    name: {
                        "request": dict(cell["request"]),
                        "records": [_read_record(each) for each in cell["records"]],
                    }
                    for name, cell in content["cells"].items()
                }
        except OSError as error:
            raise InputError(f"Cannot read {quote(path)}: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
            raise InputError(
                f"{quote(path)} is damaged, or is no study checkpoint. It has been left as it is. "
                "Name another file."
            ) from None
        if newer:
            raise InputError(
                f"{quote(path)} was saved by a newer jaxsurrogate. Upgrade to open it."
            )


def _spell_out(value: object) -> object:
    """Strict JSON has no infinity, so an unbounded end is the text "inf" or "-inf"."""
    if isinstance(value, dict):
        return {key: _spell_out(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_spell_out(each) for each in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _read_record(saved: Record) -> Record:
    def numbers(row: list[float | str]) -> list[float]:
        value, se, lower, upper = map(float, row)
        return [value, se, lower, upper]

    def severities(fired: dict[str, str]) -> dict[str, str]:
        return {code: SEVERITIES[SEVERITIES.index(each)] for code, each in fired.items()}

    record: Record = {}
    for key, part in saved.items():
        if key in ("error", "trial"):
            record[key] = str(part)
        else:
            read = severities if key == "warnings" else numbers
            record[key] = {name: read(each) for name, each in part.items()}
    return record


def recorded_options(variants: list[Options]) -> dict[str, Any]:
    """The options that bear on the results, as JSON. A function appears by its name."""
    found = {}
    for field in fields(Options):
        value = getattr(variants[0], field.name)
        value = value.wrapped if isinstance(value, Foreign) else value
        if field.name not in _UNRECORDED:
            name = getattr(value, "__qualname__", type(value).__name__)
            found[field.name] = value if _is_plain(value) else name
    return jsonable(found | {"se": [each.se for each in variants]})


def setting_mark(setting: Setting) -> str:
    """What a checkpoint without fingerprints knows a setting by. None of those has a design."""
    laws = setting.control_marker, setting.treated_marker
    points = [law.ppf(np.linspace(0.05, 0.95, 7)) for law in laws]
    values = [*points, *(setting.mean(arm, s) for arm, s in enumerate(points))]
    digest = sum(np.arange(1, 29) ** 0.5 * np.concatenate(values))
    mark = f"{digest:.8g}, noise {setting.noise}, share {setting.treated_share}"
    return ", ".join([mark, *setting.design])


def trial_mark(data: Any) -> str:
    """A short text for a generated trial: a frame, a dict of columns, a file or a list of those."""
    return _digest(list(_contents(data))).removeprefix("fingerprint ")


def _contents(data: Any) -> Iterator[PyTree]:
    if isinstance(data, list | tuple):
        for each in data:
            yield from _contents(each)
    elif isinstance(data, str | os.PathLike) and os.path.isfile(data):
        yield hashlib.sha256(Path(data).read_bytes()).hexdigest()
    elif isinstance(data, Mapping) or hasattr(data, "columns"):
        yield repr(list(getattr(data, "index", ())))
        for name in getattr(data, "columns", data):
            column = np.asarray(data[name])
            numeric = column.dtype.kind in "biuf"
            yield str(name), (column, np.isnan(column)) if numeric else repr(column.tolist())
    else:
        yield repr(data.tolist() if isinstance(data, np.ndarray) else data)


def fingerprints(setting: Setting, n: int, options: Options) -> dict[str, str]:
    """A short text for the setting, and for each option that is a function or an object."""
    trial = setting.complete(_PROBE_PATIENTS, np.random.default_rng(0))
    markers = len(setting.markers.names) if setting.markers else 1
    found = _probe_options(options, n, trial, markers, lambda g: g(trial["s"]))
    return {"setting": _digest(list(_probe_setting(setting, trial)))} | found


def fingerprints_on(trials: Sequence[TrialData], options: Options) -> dict[str, str]:
    """The same for the options alone, tried on some of a generator's trials."""
    first, names = trials[0], list(trials[0].named_markers)
    patients: Patients = {"y": first.outcome, "a": first.treated}

    def values_of(_: object) -> PyTree:
        return [own_values(each, names, options) for each in trials]

    return _probe_options(options, len(first), patients, len(names), values_of)


def _probe_options(
    options: Options, n: int, trial: Patients, markers: int, values_of: Callable[..., PyTree]
) -> dict[str, str]:
    refuse_if_forked()
    probes: dict[str, Callable[..., PyTree]] = {
        "weights": lambda _: options.scheme(np.arange(n) % 2).rows(0, 2 + _PROBE_PATIENTS // n),
        "transformation": values_of,
        "bandwidth_loss": lambda loss: _probe_loss(loss, trial),
        "bandwidth_optimizer": _probe_optimizer,
        "score": lambda model: _probe_score(model, markers),
    }
    found = {}
    for name, probe in probes.items():
        if not _is_plain(value := getattr(options, name)):
            try:
                with jax.enable_x64(True), np.errstate(all="ignore"):
                    found[name] = _digest([probe(value)])
            except (TypeError, AttributeError) as error:
                raise InputError(f"{name} failed on test values: {error}") from error
    return found


def _is_plain(value: object) -> bool:
    return isinstance(value, str | int | float | tuple | None) and not hasattr(value, "_fields")


def _digest(parts: list[PyTree]) -> str:
    """Numbers are rounded to seven digits, so that another machine gets the same text."""
    digest = hashlib.sha256()
    for part in map(np.asarray, jax.tree.leaves(parts)):
        if part.dtype.kind in "biuf":
            fraction, exponent = np.frexp(np.nan_to_num(part.astype(float)) + 0.0)
            digest.update(np.ldexp(fraction.astype("f4").astype("<f8"), exponent - 1).tobytes())
        else:
            digest.update(str(part).encode())
    return f"fingerprint {digest.hexdigest()[:16]}"


def _probe_setting(setting: Setting, trial: Patients) -> Iterator[PyTree]:
    """The setting's numbers, and its functions' values at many points."""
    from scipy.special import ndtr

    yield str(setting.noise and float(setting.noise)), setting.treated_share
    for arm, law in enumerate(setting.laws):
        marker = law.quantile(ndtr(np.linspace(-5, 5, _PROBE_PATIENTS))).astype(float)
        yield marker, setting.mean(arm, marker), law.log_density(marker)
    survivors = {name: column[~np.isnan(trial["s"])] for name, column in trial.items()}
    for name, parts in setting.design.items():
        yield name
        for part in parts if isinstance(parts, tuple) else [parts]:
            values = [part] if name in ("sampling", "endpoint") else vars(part).values()
            yield from (x(survivors) if callable(x) else repr(x) for x in values)


def _probe_loss(loss: Callable[..., Array], trial: Patients) -> list[Array]:
    """The loss of predictions whose errors range from tiny to wild."""
    generator, y = np.random.default_rng(1), trial["y"].astype(float)
    treated, weights = jnp.asarray(trial["a"] == 1), jnp.asarray(generator.exponential(size=len(y)))
    errors = np.outer(np.geomspace(1e-3, 10, 5) * y.std(), generator.normal(size=len(y)))
    return [loss(jnp.asarray(y), jnp.asarray(y.mean() + e), treated, weights) for e in errors]


def _probe_score(model: ScoreModel, markers: int) -> PyTree:
    """How a score is trained, and its values at parameters other than the first, often all 0."""
    normal = np.random.default_rng(3).normal
    moved = jax.tree.map(lambda x: jnp.asarray(normal(x, size=x.shape)), model.parameters)
    values = model.function(moved, jnp.asarray(normal(size=(1000, markers))))
    return values, model.parameters, model.steps, _probe_optimizer(model.optimizer)


def _probe_optimizer(optimizer: Any) -> Array:
    """The optimiser's steps on a run of bowls, from very flat to very steep."""
    import optax

    optimizer, generator = optax.with_extra_args_support(optimizer), np.random.default_rng(2)

    def step(carry: PyTree, bowl: PyTree) -> tuple[PyTree, Array]:
        def height(point: Array) -> Array:
            return bowl[0] * jnp.sum(jnp.cosh(point - bowl[1]))

        point, state = carry
        value, grad = jax.value_and_grad(height)(point)
        move, state = optimizer.update(grad, state, point, value=value, grad=grad, value_fn=height)
        return ((point + move).clip(-3, 3), state), move

    bowls = 10 ** generator.uniform(-3, 2, _PROBE_STEPS), generator.normal(size=(_PROBE_STEPS, 2))
    return jax.lax.scan(step, (jnp.ones(2), optimizer.init(jnp.ones(2))), bowls)[1]
