"""A study's finished replications on disk, so that it can resume after a kill."""

import json
import math
import os
import time
from pathlib import Path
from typing import Any

import jax

from jaxsurrogate._version import __version__
from jaxsurrogate.simulation.replicate import Record
from jaxsurrogate.support.output import check_writable, write_atomically
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import quote

FORMAT = 1
_KIND = "jaxsurrogate study"
_SECONDS_BETWEEN_SAVES = 2.0


class Checkpoint:
    """The records of each cell of a study, which is one setting analysed by one method.

    Without a path they are kept in memory alone.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self._path = None if path is None else Path(path).expanduser()
        self._cells: dict[str, dict[str, Any]] = {}
        self._versions = {__version__}
        self._named: set[str] = set()
        self._due = 0.0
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
            found.append(Notice("other_version", message))
        if named := ", ".join(sorted(self._named - {"setting"})):
            message = (
                f"The checkpoint knew {named} by name alone. If it was made with another of that "
                "name, its replications do not belong here, and you need a new file."
            )
            found.append(Notice("unverified_checkpoint", message))
        return found

    def records(
        self, name: str, described: dict[str, Any], fingerprints: dict[str, str]
    ) -> list[Record]:
        """The cell's records so far, to append to.

        Args:
            name: The cell's name.
            described: All that the records depend on.
            fingerprints: What identifies some of those better. A file may hold either.
        """
        request = described | fingerprints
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
            self._named.add(key)
        cell["request"] = request
        return cell["records"]

    def save(self, now: bool = False) -> None:
        """Write everything, unless that was done a moment ago."""
        started = time.monotonic()
        if self._path is None or jax.process_index() or not (now or started > self._due):
            return
        content = {"kind": _KIND, "format": FORMAT, "versions": sorted(self._versions)}
        content["cells"] = _spell_out(self._cells)
        write_atomically(self._path, json.dumps(content, allow_nan=False, separators=(",", ":")))
        # A large file is saved less often, so that saving stays a small part of the work.
        self._due = started + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - started))

    def _load(self, path: Path) -> None:
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            if content["kind"] != _KIND:
                raise ValueError
            newer = content["format"] > FORMAT
            if not newer:
                self._versions |= set(map(str, content["versions"]))
                self._cells = {
                    name: {"request": dict(cell["request"]), "records": _read(cell["records"])}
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


def _spell_out(value: Any) -> Any:
    """Strict JSON has no infinity, so an unbounded end is the text "inf" or "-inf"."""
    if isinstance(value, dict):
        return {key: _spell_out(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_spell_out(each) for each in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _read(records: list[Record]) -> list[Record]:
    def numbers(value: Any, se: Any, lower: Any, upper: Any) -> list[float]:
        return [float(value), float(se), float(lower), float(upper)]

    return [
        {"error": str(record["error"])}
        if "error" in record
        else {
            se: {name: numbers(*row) for name, row in rows.items()} for se, rows in record.items()
        }
        for record in records
    ]
