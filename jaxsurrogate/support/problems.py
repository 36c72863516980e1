"""The two ways of telling a user that something is wrong: an error and a notice."""

from dataclasses import dataclass


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy."""


@dataclass(frozen=True)
class Notice:
    """A warning attached to a result.

    Attributes:
        code: A stable name for programs to match on, such as `"weak_effect"`.
        message: The same in plain words. The wording may change between releases.
    """

    code: str
    message: str

    def to_dict(self) -> dict[str, str]:
        """The keys `code` and `message`."""
        return {"code": self.code, "message": self.message}
