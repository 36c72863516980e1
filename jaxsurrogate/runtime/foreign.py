"""A user's own function or optimiser, whose program no other call may reuse."""

import pickle
from typing import Any, NoReturn

from jaxsurrogate.support.problems import InputError


class Foreign:
    """A user's function or optimiser, for the length of one public call.

    What it computes can change with the data that it closes over. A wrapper equals only itself,
    so a new one around the same function is traced afresh. Pass it to compiled code as a static
    field or as the function of a `Partial`.

    Attributes:
        wrapped: What the user gave.
    """

    def __init__(self, wrapped: Any) -> None:
        self.wrapped = wrapped

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        return self.wrapped(*args, **keywords)

    def __reduce__(self) -> tuple[type["Foreign"], tuple[object]]:
        """A result can be pickled even if what is wrapped cannot, and then goes without it."""
        return Foreign, (portable(self.wrapped),)


def portable(value: object) -> object:
    """The value if it can be pickled; else a stand-in that says so when it is used."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return _LeftBehind()
    return value


class _LeftBehind:
    """Stands for a function, or for an optimiser with its `init` and `update`."""

    def __call__(self, *args: object, **keywords: object) -> NoReturn:
        raise InputError(
            "This needs your own function or optimiser, which could not be pickled with the "
            "result. Run the analysis again in this process."
        )

    init = update = __call__
