"""Opening a file and choosing its reader, by its first bytes rather than its name."""

import os
from collections.abc import Sequence
from pathlib import Path

from jaxsurrogate.data.datasets import read_parquet, read_statistical
from jaxsurrogate.data.delimited import read_delimited
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.table import Table
from jaxsurrogate.data.workbooks import read_workbook
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import printable

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1\x15": "Parquet",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"HEADER RECORD*******": "SAS transport",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
}
# Stata files before version 13 have no signature, nor has a Parquet file without rows.
_SUFFIXES = {".dta": "Stata", ".parquet": "Parquet", ".sas7bdat": "SAS"}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed, or an R data file. Unpack it, or export it as CSV",
    b"**COMPRESSED**": "a SAS CPORT file. Export it as sas7bdat, XPORT or CSV",
    b"%PDF": "a PDF document. Give the table as CSV",
}


def read_file(
    source: str | os.PathLike[str], wanted: Sequence[str], arm: str, reading: Reading
) -> Table:
    """The wanted columns of a file in any supported format."""
    path = Path(os.path.expanduser(source))
    shown = f"'{printable(os.fspath(source))}'"
    try:
        if path.is_dir() or path.is_char_device():
            what = "a folder" if path.is_dir() else "a device"
            raise InputError(f"{shown} is {what}. Give the path of one data file.")
        # A pipe can be read only once, and a large binary file need not be read whole.
        with path.open("rb") as file:
            kind = _kind(file.peek(32), path, shown)
            if kind in ("text", "xlsx"):
                data = path.read_bytes() if file.seekable() else file.read()
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"The file {shown} does not exist. Check the path.") from error
    except (OSError, ValueError) as error:
        reason = printable(getattr(error, "strerror", None) or error)
        raise InputError(f"Cannot read {shown}: {reason}. Check the path.") from error
    if kind == "text":
        return read_delimited(data, path, wanted, arm, reading)
    if kind == "xlsx":
        return read_workbook(data, wanted, reading.sheet)
    if kind == "Parquet":
        return read_parquet(path, wanted)
    return read_statistical(path, kind, wanted, reading.encoding)


def _kind(head: bytes, path: Path, shown: str) -> str:
    for signature, description in _UNSUPPORTED.items():
        if head.startswith(signature):
            raise InputError(f"The file {shown} is {description}.")
    if path.suffix.lower() in (".zip", ".ods", ".xlsb") and head.startswith(b"PK"):
        raise InputError(f"The file {shown} is not in a supported format. Give xlsx or CSV.")
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    return _SUFFIXES.get(path.suffix.lower(), "text") if head else "text"
