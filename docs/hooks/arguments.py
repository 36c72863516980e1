"""Show the arguments that a function takes from a dataclass, which its source does not list."""

from typing import Any

import griffe

import jaxsurrogate as js


class Arguments(griffe.Extension):
    """Use the docstring that `help()` shows, less the lines that the options page has."""

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring and any(each.callable_path.endswith("takes") for each in func.decorators):
            shared = set(js.evaluate.__doc__.partition("Args:")[2].splitlines()[2:])
            lines = griffe.dynamic_import(func.path).__doc__.splitlines()
            func.docstring.value = "\n".join(line for line in lines if line not in shared)
