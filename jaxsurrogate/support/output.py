"""Writing a result so that a failure never leaves half a file."""

import contextlib
import os
import secrets
import shutil
import stat
import sys
from collections.abc import Hashable
from pathlib import Path

from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import printable

_MOST_LINKS = 40


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise `InputError` now, before any long work, if `path` could not be written."""
    try:
        obstacle = _obstacle(path)
    except (OSError, ValueError, RuntimeError, OverflowError) as error:
        raise _cannot_write(path, error) from error
    if obstacle:
        raise _cannot_write(path, obstacle)


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace `path` with `content` (text as UTF-8), or leave it as it was.

    A stream cannot be replaced, so `content` is added to it.
    """
    check_writable(path)
    # File names that are not valid Unicode reach reports as lone surrogates.
    data = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
    try:
        if is_stream(path):
            _send(path, data)
        else:
            _replace(_target(path), data)
    except OSError as error:
        raise _cannot_write(path, error) from error


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a pipe, a device such as `/dev/null`, or a file that is already open.

    `/dev/stdout` is a stream even when the shell has redirected it to an ordinary file.
    """
    target = _target(path)
    return _descriptor(path) is not None or target.is_fifo() or target.is_char_device()


def file_identity(path: str | os.PathLike[str]) -> Hashable:
    """What all names of one ordinary file share, links included; None for a pipe or a device."""
    name = os.path.expanduser(path)
    try:
        status = os.stat(name)
    except OSError:
        return os.path.normcase(os.path.realpath(name))
    except ValueError:
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def _descriptor(path: str | os.PathLike[str]) -> int | None:
    """The N of `/dev/fd/N`, if `path` is that or a link to it, as `/dev/stdout` is."""
    link = Path(path).expanduser()
    folders = {os.path.realpath(folder) for folder in ("/dev/fd", "/proc/self/fd")}
    for _ in range(_MOST_LINKS):
        if link.name.isdecimal() and os.path.realpath(link.parent) in folders:
            return int(link.name)
        if not link.is_symlink():
            break
        link = link.parent / link.readlink()
    return None


def _send(path: str | os.PathLike[str], data: bytes) -> None:
    for printed in filter(None, (sys.stdout, sys.stderr)):
        printed.flush()
    # Opening /dev/stdout again would write over a redirected log from its start.
    descriptor = _descriptor(path)
    with open(_target(path) if descriptor is None else os.dup(descriptor), "wb") as stream:
        stream.write(data)


def _replace(target: Path, data: bytes) -> None:
    # Not tempfile: its files are private to their owner, whatever the umask.
    temporary = target.with_name(f".jaxsurrogate-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            with contextlib.suppress(OSError):  # A new file, or a disk without permissions.
                shutil.copymode(target, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _target(path: str | os.PathLike[str]) -> Path:
    # Resolved, so that a symbolic link is written through and not replaced.
    return Path(path).expanduser().resolve()


def _obstacle(path: str | os.PathLike[str]) -> str | None:
    target = _target(path)
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        return "it names a folder, not a file"
    if (descriptor := _descriptor(path)) is not None:
        os.write(descriptor, b"")  # Fails unless it is open for writing.
        return None
    if is_stream(path):
        return None if os.access(target, os.W_OK) else "it is read-only"
    if not target.parent.is_dir():
        return f"the folder '{printable(target.parent)}' does not exist"
    if not os.access(target.parent, os.W_OK | os.X_OK):
        return "its folder is read-only"
    if target.exists() and not target.is_file():
        return "it is not an ordinary file"
    if target.exists() and not os.access(target, os.W_OK):
        return "the file is read-only"
    return None


def _cannot_write(path: str | os.PathLike[str], cause: object) -> InputError:
    reason = printable(getattr(cause, "strerror", None) or cause)
    return InputError(f"Cannot write '{printable(path)}': {reason}. Choose another path.")
