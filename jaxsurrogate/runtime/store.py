"""The folder of compiled programs: private, of bounded size, and never worth an error."""

import contextlib
import hashlib
import os
import re
import stat
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from jaxsurrogate.support.problems import InputError

_MEGABYTES = 500
_ON, _OFF = ("1", "true", "t", "yes", "y", "on"), ("0", "false", "f", "no", "n", "off")
# Nothing else in the folder is ever touched. The last two are what version 0.1 left there.
_OURS = re.compile(r"[0-9a-f]{64}\.program(\.\w+\.partial)?")
_OURS_OF_OLD = re.compile(r"trace-[0-9a-f]{64}(\.\d+)?|jit_.*-[0-9a-f]{64}-(cache|atime)")
_ABANDONED_SECONDS = 600
_CHECKSUM_BYTES = 32


@dataclass(frozen=True)
class Store:
    """Bytes under keys. Several processes may use one folder at once.

    Attributes:
        folder: Where the entries are, one in each file.
        limit: The most bytes to keep. The entries that were used longest ago go first.
    """

    folder: Path
    limit: int

    def read(self, key: str) -> bytes | None:
        """What was written under `key`, if it is whole and no other user could have changed it."""
        path = self.folder / f"{key}.program"
        try:
            if not (_private(self.folder.stat()) and stat.S_ISREG(path.lstat().st_mode)):
                return None
            with path.open("rb") as file:
                if not _private(os.fstat(file.fileno())):
                    return None
                checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return content if checksum == _checksum(key, content) else None

    def write(self, key: str, content: bytes) -> None:
        """Keep `content` if that is possible, in place of whatever `key` held."""
        with contextlib.suppress(OSError):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if self.obstacle() is None:
                if _CHECKSUM_BYTES + len(content) <= self.limit:
                    self._put(f"{key}.program", _checksum(key, content) + content)
                self._trim()

    def obstacle(self) -> str | None:
        """Why nothing can be kept here; None if it can, or if the folder is yet to be made."""
        try:
            nearest = next(each for each in (self.folder, *self.folder.parents) if each.exists())
            if not nearest.is_dir():
                return "a file is in the folder's place"
            if nearest == self.folder and not _private(nearest.stat()):
                return "another user can write to the folder"
        except OSError:
            return "the folder cannot be read"
        return None if os.access(nearest, os.W_OK | os.X_OK) else "the folder is read-only"

    def files(self) -> dict[Path, os.stat_result]:
        """The cache's own files, from the latest used to the earliest."""
        kinds = (_OURS, _OURS_OF_OLD) if self.folder == _usual_folder() else (_OURS,)
        found = {}
        with contextlib.suppress(OSError):
            for path in self.folder.iterdir():
                if any(kind.fullmatch(path.name) for kind in kinds):
                    with contextlib.suppress(OSError):  # Another process has just removed it.
                        found[path] = path.lstat()
        return dict(sorted(found.items(), key=lambda item: -item[1].st_mtime))

    def clear(self) -> None:
        """Remove the cache's own files, as far as that is allowed."""
        for path in self.files():
            _remove(path)

    def _put(self, name: str, content: bytes) -> None:
        # There is no fsync: the checksum shows what a power cut has spoiled.
        descriptor, partial = tempfile.mkstemp(".partial", f"{name}.", self.folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(content)
            os.replace(partial, self.folder / name)
        finally:
            _remove(Path(partial))

    def _trim(self) -> None:
        room = self.limit
        for path, status in self.files().items():
            room -= status.st_size
            idle = time.time() - status.st_mtime > _ABANDONED_SECONDS
            if room < 0 or (path.suffix == ".partial" and idle):
                _remove(path)


def chosen_store() -> Store | None:
    """The store that the environment asks for; None if there is no home folder to put it in."""
    folder = _chosen_folder()
    return None if folder is None else Store(folder, _chosen_limit())


def switched_off_by() -> str | None:
    """The environment variable that turns the cache off, if one does."""
    ours = os.environ.get("JAXSURROGATE_CACHE") or "on"
    if ours.lower() not in (*_ON, *_OFF):
        raise InputError(f"JAXSURROGATE_CACHE must be 'on' or 'off', not {ours!r}.")
    if _remote("JAX_COMPILATION_CACHE_DIR") and not os.environ.get("JAXSURROGATE_CACHE_DIR"):
        return "JAX_COMPILATION_CACHE_DIR"  # Such as gs://bucket, which is left to JAX's cache.
    switches = "JAXSURROGATE_CACHE", "JAX_ENABLE_COMPILATION_CACHE"
    return next((name for name in switches if os.environ.get(name, "").lower() in _OFF), None)


def _chosen_folder() -> Path | None:
    if ours := os.environ.get("JAXSURROGATE_CACHE_DIR"):
        if _remote("JAXSURROGATE_CACHE_DIR"):
            raise InputError(f"JAXSURROGATE_CACHE_DIR must be a local folder, not {ours!r}.")
        return Path(os.path.expanduser(ours)).absolute()
    jaxs = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if jaxs and not _remote("JAX_COMPILATION_CACHE_DIR"):
        return Path(os.path.expanduser(jaxs), "jaxsurrogate").absolute()
    return _usual_folder()


def _remote(variable: str) -> bool:
    return "://" in os.environ.get(variable, "")


def _usual_folder() -> Path | None:
    base = os.environ.get("XDG_CACHE_HOME", "")
    if os.path.isabs(base):
        return Path(base, "jaxsurrogate")
    from platformdirs import user_cache_path

    try:
        folder = user_cache_path("jaxsurrogate", appauthor=False, opinion=False)
    except RuntimeError:
        return None
    return folder if folder.is_absolute() else None


def _chosen_limit() -> int:
    given = os.environ.get("JAXSURROGATE_CACHE_MB") or str(_MEGABYTES)
    if not re.fullmatch(r"\d{1,12}(\.\d*)?", given):
        raise InputError(f"JAXSURROGATE_CACHE_MB must be a number of megabytes, not {given!r}.")
    return round(float(given) * 1e6)


def _private(status: os.stat_result) -> bool:
    """Loading a program runs it, so nobody else may have been able to write it."""
    if not hasattr(os, "geteuid"):  # Windows, where a user's own folders are private.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
