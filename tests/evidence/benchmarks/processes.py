"""Run a benchmark in a new process, on this code or on the released code, with a chosen cache."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from subprocess import PIPE

from cases import seconds

HERE = Path(__file__).resolve().parent
RELEASE = "f792643"
TRIAL = str(HERE.parents[1] / "fixtures" / "binary_outcome.csv")
_SCRATCH = tempfile.TemporaryDirectory()


def new_folder():
    return Path(tempfile.mkdtemp(dir=_SCRATCH.name))


@dataclass(frozen=True)
class Code:
    """A copy of the package, and the cache that its processes share."""

    root: Path
    cache: Path = field(default_factory=new_folder)

    def with_empty_cache(self):
        return replace(self, cache=new_folder())

    def run(self, *arguments):
        """What Python prints with these arguments."""
        return subprocess.check_output(**self._call(arguments))

    def start(self, *arguments):
        """A process to write to and read from."""
        return subprocess.Popen(**self._call(arguments), stdin=PIPE, stdout=PIPE)

    def _call(self, arguments):
        env = {k: v for k, v in os.environ.items() if not (k.startswith("JAX") and "CACHE" in k)}
        env |= {
            "PYTHONPATH": str(self.root),
            "XDG_CACHE_HOME": str(self.cache),
            "MPLBACKEND": "agg",
        }
        # Matplotlib's list of fonts is no part of the cache that is measured.
        env["MPLCONFIGDIR"] = _SCRATCH.name
        command = [sys.executable, *map(str, arguments)]
        return {"args": command, "cwd": self.root, "env": env, "text": True}

    def seconds(self, *arguments):
        return seconds(lambda: self.run(*arguments))

    def case(self, name):
        return _case(self, name)

    def fresh_case(self, name):
        return json.loads(self.run(HERE / "cases.py", name))


_case = cache(Code.fresh_case)


def _installed(root):
    """The code with its bytecode written, as an installation has it."""
    code = Code(root)
    code.run("-m", "compileall", "-q", "jaxsurrogate")
    code.run("-c", "import matplotlib.font_manager")
    return code


@cache
def current():
    return _installed(HERE.parents[2])


@cache
def released():
    command = ["git", "archive", RELEASE, "jaxsurrogate"]
    archive, root = subprocess.check_output(command, cwd=HERE.parents[2]), new_folder()
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(root, filter="data")
    return _installed(root)
