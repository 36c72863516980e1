"""The options that settle what a file leaves open."""

from dataclasses import dataclass
from typing import Annotated

from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote

# A tab is hard to type in a shell.
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True, kw_only=True)
class Reading:
    """Overrides for an ambiguous file. Each is detected where it is None."""

    encoding: Annotated[str | None, "A file's text encoding, such as `cp1250`."] = None
    delimiter: Annotated[str | None, "The character between fields, or `tab` or `space`."] = None
    decimal: Annotated[
        str | None, "The decimal mark, `.` or `,`. The other may then separate thousands."
    ] = None
    sheet: Annotated[
        str | int | None,
        "The sheet of a workbook, or the table of a zip or R file, by name or by position from 1.",
    ] = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{option('decimal')} must be '.' or ',', not {quote(self.decimal)}.")
        if self.delimiter is not None:
            mark = _DELIMITER_NAMES.get(str(self.delimiter), str(self.delimiter))
            if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0.+-':
                raise InputError(
                    f"{option('delimiter')} must be one character such as ',' or ';', or the "
                    f"word 'tab' or 'space', not {quote(mark)}."
                )
            object.__setattr__(self, "delimiter", mark)
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError) as error:
                raise InputError(
                    f"{option('encoding')} is {quote(self.encoding)}, which is not a text "
                    "encoding. Give one such as 'utf-8', 'cp1252' or 'shift_jis'."
                ) from error
