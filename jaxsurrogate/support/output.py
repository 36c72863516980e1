"""Writing a result so that a failure never leaves half a file."""

import contextlib
import os
import secrets
import shutil
from pathlib import Path

from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import printable


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise `InputError` now, before any long work, if `path` could not be written."""
    try:
        obstacle = _obstacle(path)
    except (OSError, ValueError, RuntimeError) as error:
        raise _cannot_write(path, error) from error
    if obstacle:
        raise _cannot_write(path, obstacle)


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace `path` with `content` (text as UTF-8), or leave it as it was."""
    check_writable(path)
    target = _target(path)
    # Not tempfile: its files are private to their owner, whatever the umask.
    temporary = target.with_name(f".jaxsurrogate-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            with contextlib.suppress(OSError):  # A new file, or a disk without permissions.
                shutil.copymode(target, temporary)
            # File names that are not valid Unicode reach reports as lone surrogates.
            file.write(
                content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
            )
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise _cannot_write(path, error) from error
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
