"""Opening what the user gave: a file, a frame, a dict, or a list of them.

A file's reader is chosen by its first bytes rather than its name. Pipes and compressed files are
first copied to temporary files, a piece at a time and within a limit.
"""

import bz2
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO

from jaxsurrogate.data.formats.datasets import (
    VERSION_KEY,
    open_dataset_json,
    open_parquet,
    open_statistical,
)
from jaxsurrogate.data.formats.delimited import open_delimited
from jaxsurrogate.data.formats.frames import open_frame
from jaxsurrogate.data.formats.r_files import open_r
from jaxsurrogate.data.formats.workbooks import open_xls, open_xlsx
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.table import DataSource, naming_source
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import casefolded, listing, option, printable, quote

_MAX_NESTING = 3
_JSON = rb'(\xef\xbb\xbf)?\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])'
_SIGNATURES = {
    rb"PK(\x03\x04|\x05\x06)": "zip",
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bzip2",
    rb"\xfd7zXZ\x00": "xz",
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PAR1\x15": "Parquet",
    rb"\x00{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}": "SAS transport",
    rb"<stata_dta>|[f-s][\x01\x02]\x01": "Stata",
    rb"\$FL[23]": "SPSS",
    rb"RD[XAB][23]\r?\n|[XB]\n[\x00\x02\x03]\x00\x00|A\r?\n[23]\r?\n\d+\r?\n": "R",
    _JSON: "JSON",
}
# A Parquet file without rows has no signature, and a damaged file may have lost its own.
_SUFFIXES = {".dta": "Stata", ".parquet": "Parquet", ".sas7bdat": "SAS"}
_SUFFIXES |= {".dsjc": "zlib"} | dict.fromkeys((".json", ".ndjson", ".jsonl"), "JSON")
_UNSUPPORTED = {
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file. Export it as sas7bdat, XPORT or CSV",
    rb".{0,200}SPSS PORT FILE": "an SPSS portable (.por) file. Save it as .sav or CSV",
    rb"%PDF": "a PDF document. Give the table as CSV",
    rb".{257}ustar[\x00 ]": "a tar archive. Unpack it, and give the data file",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "packed as 7z, RAR or zstd. Unpack it first",
}


MIB = 1 << 20
# A file may unpack to this many times its size, but always to the least and never past the most.
RATIO, LEAST, MOST = 200, 128 * MIB, 1024 * MIB
MOST_FROM_A_PIPE = 4096 * MIB
MAX_MEMBERS = 100

# One edition of the specification of compressed Dataset-JSON puts this before the zlib stream.
_DSJC_PREFIX = b"\x1f\x8b\x08\0\0\0\0\0"


class _ZlibFile(io.FileIO):
    """A zlib stream, which is unpacked no further than it is read."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._stream = zlib.decompressobj()
        if super().read(len(_DSJC_PREFIX)) != _DSJC_PREFIX:
            self.seek(0)

    def read(self, size: int | None = MIB) -> bytes:
        while not self._stream.eof:
            packed = self._stream.unconsumed_tail or super().read(size)
            if piece := self._stream.decompress(packed, size or MIB):
                return piece
            if not packed and not self._stream.eof:
                raise EOFError("it is cut short")
        return b""


_OPENERS: dict[str, Callable] = {
    "zlib": _ZlibFile,
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_NOT_DATA = (".pdf", ".doc", ".docx", ".md", ".htm", ".html", ".xml", ".xsl", ".json", ".log")


class Unpacker:
    """Unpacks one file. Whatever is nested in it shares its limit, and `cleanup` removes it all."""

    def __init__(self, size: int, cleanup: ExitStack) -> None:
        self._limit = self._left = min(MOST, max(LEAST, RATIO * size))
        self._cleanup = cleanup

    def stream(self, path: Path, kind: str) -> Path:
        """The content of a gzip, bzip2, xz or zlib file."""
        name = path.stem if path.suffix.lower() in (".gz", ".bz2", ".xz", ".dsjc") else path.name
        with _damage(kind), _OPENERS[kind](path) as packed:
            return _copy(packed, name, self._cleanup, self.count_bytes)

    def members(self, path: Path) -> dict[str, Path] | None:
        """The files of a zip archive that may hold data, by name. None for an xlsx workbook."""
        with _damage("zip or xlsx"), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
            if "xl/workbook.bin" in names or "mimetype" in names or "word/document.xml" in names:
                raise InputError("The file is not in a supported format. Save it as xlsx or CSV.")
            workbook = "[Content_Types].xml" in names
            members = [each for each in archive.infolist() if workbook or _is_data(archive, each)]
            # zipfile reads no more than the declared size, so these can be trusted.
            self.count_bytes(sum(member.file_size for member in members))
            if workbook:
                return None
            if not 1 <= len(members) <= MAX_MEMBERS:
                raise InputError(
                    f"The archive holds {len(members):,} data files, where 1 to {MAX_MEMBERS} "
                    "can be searched. Unpack it, and give the file to analyse."
                )
            return {member.filename: self._extract(archive, member) for member in members}

    def _extract(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Path:
        # zipfile unpacks other methods without a bound on each piece.
        if member.compress_type not in _METHODS:
            raise InputError("The archive is packed by an unusual method. Unpack it yourself.")
        with archive.open(member) as packed:
            return _copy(packed, member.filename, self._cleanup, lambda size: None)

    def count_bytes(self, size: int) -> None:
        """Count some bytes that have been unpacked against the limit."""
        self._left -= size
        if self._left < 0:
            raise InputError(
                f"The file unpacks to more than {self._limit // MIB:,} MiB, which is the limit for "
                "a file of its size. If you trust it, unpack it yourself or save it as plain CSV."
            )


@contextmanager
def open_sources(
    given: object, wanted: Collection[str], reading: Reading
) -> Iterator[list[DataSource]]:
    """A source for each that is given. The `wanted` names help to find a header or a sheet."""
    items = given if isinstance(given, list | tuple) else [given]
    if not items:
        raise InputError("The list of data is empty. Give at least one file or frame.")
    with ExitStack() as cleanup:
        sources = []
        for number, item in enumerate(items, 1):
            path = item if isinstance(item, str | os.PathLike) else None
            title = f"frame {number}" if path is None else quote(os.path.basename(path))
            with naming_source(title if len(items) > 1 else ""):
                tables = (
                    [open_frame(item)]
                    if path is None
                    else _open_file(path, wanted, reading, cleanup)
                )
                source = _choose(tables, wanted, reading.sheet)
            sources.append(replace(source, title=title if len(items) > 1 else ""))
        yield sources


def _choose(
    tables: Sequence[DataSource], wanted: Collection[str], choice: str | int | None
) -> DataSource:
    """The table that the user chose, or the only one that has most of the columns."""
    if len(tables) == 1 and tables[0].part is None:
        return tables[0]
    tables = [replace(table, options=(*table.options, "sheet")) for table in tables]
    parts = [table.part for table in tables]
    if choice is not None:
        for keys in (map(casefolded, parts), map(str, range(1, len(parts) + 1))):
            if table := dict(zip(keys, tables, strict=True)).get(casefolded(choice)):
                return table
        raise InputError(
            f"There is no sheet {quote(choice)}. Set {option('sheet')} to one of "
            f"{listing(parts)}, or to its position counted from 1."
        )
    names = {casefolded(name) for name in wanted}
    matches = [
        len(names & set(map(casefolded, table.names))) if table.names else -1 for table in tables
    ]
    best = [table for table, count in zip(tables, matches, strict=True) if count == max(matches)]
    if len(best) > 1 and max(matches) > 1:
        raise InputError(
            f"More than one table has these columns: {listing(table.part for table in best)}. "
            f"Choose one with {option('sheet')}."
        )
    if len(tables) == 1:
        return best[0]
    advice = f"{best[0].advice} The table read is {quote(best[0].part)}, of {listing(parts)}."
    return replace(best[0], advice=advice)


def _open_file(
    source: str | os.PathLike[str], wanted: Collection[str], reading: Reading, cleanup: ExitStack
) -> list[DataSource]:
    """The tables of a file in any supported format. They can be read until `cleanup` closes."""
    shown = f"'{printable(os.fspath(source))}'"
    try:
        path = Path(os.path.expanduser(source))
        if path.is_dir() or path.is_char_device():
            what = "a folder" if path.is_dir() else "a device"
            raise InputError(f"{shown} is {what}. Give the path of a data file.")
        with path.open("rb") as file:
            if not file.seekable():
                path = _save_pipe(file, path.name, cleanup)
        unpacker = Unpacker(path.stat().st_size, cleanup)
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"The file {shown} does not exist. Check the path.") from error
    except (OSError, ValueError) as error:
        reason = printable(getattr(error, "strerror", None) or error)
        raise InputError(f"Cannot read {shown}: {reason}. Check the path.") from error

    def tables(path: Path, depth: int) -> list[DataSource]:
        kind = _kind(path, shown)
        if depth > _MAX_NESTING:
            raise InputError(f"The file {shown} is packed many times over. Unpack it yourself.")
        if kind in _OPENERS:
            return tables(unpacker.stream(path, kind), depth + 1)
        if kind != "zip" or (members := unpacker.members(path)) is None:
            return _open(path, kind, wanted, reading, cleanup, unpacker)
        found = []
        for name, member in members.items():
            with naming_source(f"{quote(name)} of the archive"):
                for table in tables(member, depth + 1):
                    part = name if table.part is None else f"{name}/{table.part}"
                    found.append(replace(table, part=part) if len(members) > 1 else table)
        return found

    return tables(path, 0)


def _open(
    path: Path,
    kind: str,
    wanted: Collection[str],
    reading: Reading,
    cleanup: ExitStack,
    unpacker: Unpacker,
) -> list[DataSource]:
    if kind == "text":
        return [open_delimited(path, wanted, reading)]
    if kind == "zip":
        return open_xlsx(path, wanted, cleanup)
    if kind == "xls":
        return open_xls(path, wanted, reading.encoding)
    if kind == "R":
        return open_r(path, reading.encoding)
    if kind == "JSON":
        return [open_dataset_json(path, reading.encoding)]
    if kind == "Parquet":
        return [open_parquet(path, unpacker.count_bytes)]
    return [open_statistical(path, kind, reading.encoding)]


def _kind(path: Path, shown: str) -> str:
    with path.open("rb") as file:
        head = file.read(512)
    # The two bytes that open a zlib stream may be text, so it is known by the JSON that it holds.
    with suppress(zlib.error):
        if re.match(_JSON, zlib.decompressobj().decompress(head.removeprefix(_DSJC_PREFIX), 512)):
            return "zlib"
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    for signature, description in _UNSUPPORTED.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"The file {shown} is {description}.")
    return _SUFFIXES.get(path.suffix.lower(), "text") if head else "text"


def _save_pipe(pipe: IO[bytes], name: str, cleanup: ExitStack) -> Path:
    """A file with the content of a pipe, which can be read only once."""
    sizes = []

    def count_bytes(size: int) -> None:
        sizes.append(size)
        if sum(sizes) > MOST_FROM_A_PIPE:
            raise InputError(
                f"The pipe holds more than the limit of {MOST_FROM_A_PIPE // MIB:,} MiB. "
                "Give a file's path instead."
            )

    return _copy(pipe, name, cleanup, count_bytes)


def _copy(
    stream: IO[bytes], name: str, cleanup: ExitStack, count_bytes: Callable[[int], None]
) -> Path:
    folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="jaxsurrogate-"))
    # Only a plain suffix is kept of the name, which an archive could aim at any folder.
    suffix = PurePosixPath(name).suffix
    path = Path(folder, "data" + (suffix if suffix[1:].isalnum() and len(suffix) < 12 else ""))
    with path.open("wb") as file:
        while piece := stream.read(MIB):
            count_bytes(len(piece))
            file.write(piece)
    return path


def _is_data(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bool:
    path = PurePosixPath(member.filename.lower())
    hidden = path.name.startswith((".", "~$", "readme")) or "__macosx" in path.parts
    if path.suffix == ".json" and not hidden and member.compress_type in _METHODS:
        with archive.open(member) as packed:
            return VERSION_KEY.encode() in packed.read(MIB)
    return not (member.filename.endswith("/") or hidden or path.suffix in _NOT_DATA)


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    faults = (OSError, EOFError, ValueError, RuntimeError, MemoryError, OverflowError)
    try:
        yield
    except InputError:
        raise
    except (*faults, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(
            f"The file cannot be unpacked as {kind} ({printable(error)}). It may be damaged or "
            "encrypted: copy it again, or unpack it yourself."
        ) from error
