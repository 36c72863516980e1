"""Run the benchmarks on an idle machine and print Markdown: python tests/benchmarks/run.py"""

import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from cases import ANALYSES, seconds

sys.path.append(str(Path(__file__).parents[1] / "validation"))
from markdown_tables import table

CASES = Path(__file__).with_name("cases.py")
COMMAND = [sys.executable, "-m", "jaxsurrogate"]
PTERP = """
library(PTERP); d <- read.csv(commandArgs(TRUE)[1]); set.seed(1)
cat(system.time(PTERP(d, ncut = c(50, 100, 150), n.resam = 500))[["elapsed"]])
"""


def run(*arguments, **options):
    return subprocess.run(arguments, check=True, capture_output=True, text=True, **options).stdout


def case(name):
    return json.loads(run(sys.executable, CASES, name))


def command_seconds(trial):
    """`import jax`, the command with an empty cache, and the command with a warm one."""
    flags = ["evaluate", trial, "--outcome", "y", "--surrogate", "s", "--arm", "a"]

    def one_round():
        with tempfile.TemporaryDirectory() as cache:
            env = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            calls = [sys.executable, "-c", "import jax"], [*COMMAND, *flags], [*COMMAND, *flags]
            return [seconds(lambda call=call: run(*call, env=env)) for call in calls]

    return map(statistics.median, zip(*(one_round() for _ in range(5)), strict=True))


def pterp_seconds(trial):
    if not shutil.which("Rscript"):
        return None
    if run("Rscript", "-e", "cat(requireNamespace('PTERP', quietly = TRUE))") != "TRUE":
        return None
    return float(run("Rscript", "-e", PTERP, trial).split()[-1])


def shown(time):
    return "" if time is None else f"{1000 * time:.0f} ms" if time < 1 else f"{time:.1f} s"


def main():
    found = {name: case(name) for name in ANALYSES}
    reading, selection = case("reading"), case("selection")
    with tempfile.TemporaryDirectory() as folder:
        trial = str(Path(folder) / "trial.csv")
        run(*COMMAND, "simulate", "1", "--output", trial)
        importing, first, warm = command_seconds(trial)
        pterp = pterp_seconds(trial)

    paper, default = found["paper"], found["default"]
    large, larger = found["default, 100,000 rows"], found["default, 1,000,000 rows"]
    pairs = [
        ("Paper's method, 500 draws", paper["warm"], "the floor", paper["floor"]),
        ("Default analysis", default["warm"], "the floor", default["floor"]),
        ("Default, first call at a nearby n", default["nearby"], "a warm call", default["warm"]),
        ("Command, warm cache", warm, "`import jax`", importing),
        ("Command, very first run", first, "`import jax`", importing),
        ("1,000,000 rows", larger["warm"], "100,000 rows", large["warm"]),
        ("Choosing the bandwidth", selection["selection"], "the default", selection["default"]),
        ("A 200-point grid search", selection["grid"], "choosing", selection["selection"]),
        (
            "Reading 1,000,000 rows",
            reading["load_trial_seconds"],
            "`pandas.read_csv`",
            reading["read_csv_seconds"],
        ),
    ]
    if pterp:
        pairs.insert(1, ("PTERP, 500 draws", pterp, "the paper's method here", paper["warm"]))
    print(
        f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}, "
        f"JAX {version('jax')}, NumPy {version('numpy')}.\n"
    )
    ratios = [[what, shown(a), other, shown(b), f"{a / b:.1f}"] for what, a, other, b in pairs]
    print(table(["What", "Time", "Against", "Its time", "Ratio"], ratios))
    rows = [
        [
            name,
            shown(each["first"]),
            shown(each["first"] - each["warm"]) if "warm" in each else "",
            shown(each.get("warm")),
            f"{each['peak'] / 1e9:.2f} GB",
        ]
        for name, each in found.items()
    ]
    print(table(["Analysis", "First call", "Of which compiling", "Warm", "Peak memory"], rows))
    if not pterp:
        print("PTERP was not timed: R does not have it.")


if __name__ == "__main__":
    main()
