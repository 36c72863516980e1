"""From a text file's bytes to UTF-8 with plain line ends."""

import codecs

from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote

ENCODING_HINT = (
    f"The file is not UTF-8, and was read as Windows-1252: if that is wrong, set "
    f"{option('encoding')}."
)

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROLS = bytes([*range(9), *range(14, 26), 28, 29, 30])


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text, and whether its code page had to be assumed."""
    encoding = encoding or _evident_encoding(data[:4096])
    assumed = False
    if encoding or not data.isascii():
        try:
            data = data.decode(encoding or "utf-8").lstrip("\ufeff").encode()
        except UnicodeError as error:
            if encoding:
                before = data[: getattr(error, "start", 0)].decode("latin-1")
                line = before.count("\n") + 1
                raise InputError(
                    f"Line {line} is not valid {quote(encoding)} text. "
                    f"Set {option('encoding')} to the file's encoding, or save it as UTF-8."
                ) from error
            data, assumed = _from_code_page(data), True
    head = data[:4096]
    if len(head.translate(None, _CONTROLS)) < 0.98 * len(head):
        raise InputError(
            "The file is not text, or is damaged. Give a CSV, TSV, xlsx, Parquet, SAS, Stata or "
            f"SPSS file, or set {option('encoding')} if it is text."
        )
    if (zero := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, zero) + 1
        raise InputError(
            f"Line {line} holds a NUL character, so the file may be damaged. Remove it, or export "
            "the file again."
        )
    return data.removesuffix(b"\x1a"), assumed  # DOS programs end a file with Ctrl-Z.


def plain_line_ends(data: bytes) -> bytes:
    """The text with Windows and old Mac line ends replaced."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _evident_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_code_page(data: bytes) -> bytes:
    # Five bytes are undefined in Windows-1252. Escaping them keeps distinct labels distinct.
    return data.decode("cp1252", "backslashreplace").encode()
