"""The `jaxsurrogate` command."""

import codecs
import io
import re
import sys
from collections import Counter
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from jaxsurrogate._version import __version__
from jaxsurrogate.cli import cache, meta, simulation, trial
from jaxsurrogate.support.keywords import Group, grouped
from jaxsurrogate.support.problems import InputError

_COMMANDS: list[Callable[..., None]] = [
    trial.demo,
    trial.evaluate,
    trial.compare,
    trial.design,
    trial.test,
    meta.meta,
    trial.variance,
    trial.bandwidth,
    simulation.simulate,
    simulation.study,
    cache.cache,
]
_SPELLED = {"Δ": "Delta", "σ": "sigma", "α": "alpha", "κ": "kappa", "λ": "lambda", "ĝ": "g"}
_SPELLED |= {"×": "x", "–": "-", "−": "-", "±": "+/-", "√": "sqrt "}


class _Command(TyperCommand):
    """A command whose help has groups, and which refuses a repeated flag that takes one value."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        shown = {str(p.name): p for p in self.get_params(ctx) if p.get_help_record(ctx)}
        files = tuple(name for name, each in shown.items() if each.param_type_name == "argument")
        own, groups = grouped([name for name in shown if name not in files])
        sections = [Group("Arguments", files), *groups[:1], Group("Options", (*own,)), *groups[1:]]
        for group in filter(lambda each: each.names, sections):
            with formatter.section(group.title):
                formatter.write_dl([shown[name].get_help_record(ctx) for name in group.names])
                if group.note:
                    formatter.write_paragraph()
                    formatter.write_text(_as_flags(group.note))

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for flag, count in Counter(given).items():
            if count > 1 and not (flag.multiple or getattr(flag, "is_flag", False)):
                raise InputError(f"{flag.opts[0]} takes one value, and is given {count} times.")
        return super().parse_args(ctx, args)


def _as_flags(text: str) -> str:
    return re.sub(r"`(\w+)`", lambda found: "--" + found[1].replace("_", "-"), text)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxsurrogate {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Evaluate a surrogate marker in a randomised trial. Start with `jaxsurrogate demo`."""


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Write what the terminal's encoding lacks in letters that it has."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    char = error.object[error.start]
    return _SPELLED.get(char, ascii(char)[1:-1]), error.start + 1


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input ends it with a message and exit status 2."""
    codecs.register_error("spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell")
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for command in _COMMANDS:
        app.command(command.__name__, cls=_Command)(command)
    try:
        app(arguments, prog_name="jaxsurrogate")
    except (InputError, MemoryError) as error:
        from jaxsurrogate.support.text import printable

        lines = str(error).split("\n") if isinstance(error, InputError) else ["Out of memory."]
        print("Error:", "\n".join(map(printable, lines)), file=sys.stderr)
        raise SystemExit(2) from None
