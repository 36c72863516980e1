"""The command `cache`."""

import json
from typing import Annotated

import typer

from jaxsurrogate.runtime.store import chosen_store, switched_off_by
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import printable


def cache(
    clear: Annotated[bool, typer.Option("--clear", help="Remove the compiled programs.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show where compiled programs are kept and how much room they take, or clear them."""
    store = chosen_store()
    if store is None:
        raise InputError("There is no home folder for the cache. Set JAXSURROGATE_CACHE_DIR.")
    folder, switch = printable(store.folder), switched_off_by()
    if clear:
        store.clear()
    files = store.files()
    if clear and files:
        raise InputError(f"Cannot remove {len(files):,} of the cache's files from '{folder}'.")
    programs = sum(path.suffix == ".program" for path in files)
    size = sum(status.st_size for status in files.values())
    obstacle = f"{switch} turns the cache off" if switch else store.obstacle()
    if as_json:
        found = {"folder": str(store.folder), "programs": programs, "bytes": size}
        print(json.dumps(found | {"limit_bytes": store.limit, "obstacle": obstacle}, indent=2))
        return
    print(f"Folder:   {folder}\nPrograms: {programs:,}")
    print(f"Size:     {size / 1e6:,.1f} MB of at most {store.limit / 1e6:,g} MB")
    if obstacle:
        print(f"No new program is kept, because {obstacle}.")
