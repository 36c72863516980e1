"""Print benchmarks as Markdown, on an idle machine.

python tests/evidence/benchmarks/run.py [TOPIC]...
"""

import argparse
import os
import platform
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "validation"))
import waiting
from cases import ANALYSES
from markdown_tables import table
from processes import TRIAL, current, released
from release import release
from waiting import ratio, shown

PTERP = """
if (requireNamespace("PTERP", quietly = TRUE)) {
  library(PTERP); d <- read.csv(commandArgs(TRUE)[1]); set.seed(1)
  cat("", system.time(PTERP(d, ncut = c(50, 100, 150), n.resam = 500))[["elapsed"]])
}
"""


def ratios(rows):
    return table(["What", "Found"], rows)


def designs():
    """Clusters, covariates, weights, gaps and censoring against a plain analysis."""
    old, new = waiting.warm_in_turns((released(), current()), "default")
    times, peak = current().case("designs.options"), current().case("designs.many_covariates")
    rows = [
        [f"`{name}`, over a plain analysis", ratio(time, times["plain"])]
        for name, time in times.items()
        if name != "plain"
    ]
    plain = ["A plain analysis, over the released one", ratio(new, old)]
    memory = ["A million rows with 20 covariates, peak memory", f"{peak / 1e9:.2f} GB"]
    return ratios([plain, *rows, memory])


def markers():
    """A score of ten markers against one marker, and its growth with the rows."""
    times = current().case("designs.markers")
    rows = [
        ["Ten markers, over one", ratio(times["ten"], times["one"])],
        ["Ten markers, 200,000 rows over 20,000", ratio(times["larger"], times["large"])],
    ]
    return ratios(rows)


def meta():
    """A meta-analysis of patients' data against a plain analysis, and its growth with the units."""
    small, large = current().case("meta.small"), current().case("meta.large")
    rows = [
        ["25 trials of 1,000, over a plain analysis", ratio(small["meta"], small["plain"])],
        ["The same by hazard ratios", ratio(small["hazards"], small["plain"])],
        ["1,000 units of 1,000 patients, over 100", ratio(large["1000"], large["100"])],
        ["The same, peak memory", f"{large['peak'] / 1e9:.2f} GB"],
    ]
    return ratios(rows)


def times():
    """A time marker, the restricted mean and two-phase sampling against a censored analysis."""
    found = current().case("designs.times")
    plain = found.pop("censored")
    return ratios([[f"{k}, over a censored one", ratio(x, plain)] for k, x in found.items()])


def parts():
    """The default analysis, choosing a bandwidth, and reading a file."""
    default, selection, reading = map(current().case, ("default", "selection", "reading"))
    large, larger = (current().case(f"default, {n:,} rows")["warm"] for n in (10**5, 10**6))
    pairs = {
        "The default analysis, over the floor": (default["warm"], default["floor"]),
        "The first call at a nearby n, over a warm call": (default["nearby"], default["warm"]),
        "1,000,000 rows, over 100,000": (larger, large),
        "Choosing the bandwidth, over the default": (selection["selection"], selection["default"]),
        "A 200-point grid search, over choosing": (selection["grid"], selection["selection"]),
        "Reading 1,000,000 rows, over `pandas.read_csv`": (
            reading["load_trial_seconds"],
            reading["read_csv_seconds"],
        ),
        "A window and a difference, over a selector": (
            reading["window_seconds"],
            reading["selector_seconds"],
        ),
    }
    return table(["What", "Found"], [[what, ratio(*pair)] for what, pair in pairs.items()])


def analyses():
    """The first call, a warm call and the peak memory of each analysis, with an empty cache."""
    found = {name: current().with_empty_cache().case(name) for name in ANALYSES}
    rows = [
        [name, shown(each["first"]), shown(each.get("warm")), f"{each['peak'] / 1e9:.2f} GB"]
        for name, each in found.items()
    ]
    return table(["Analysis", "First call", "Warm", "Peak memory"], rows)


def pterp():
    """The R package against the paper's method here."""
    command = ["Rscript", "-e", PTERP, TRIAL]
    printed = subprocess.check_output(command, text=True) if shutil.which("Rscript") else ""
    if not printed.split():
        return "PTERP was not timed: R does not have it.\n"
    theirs, ours = float(printed.split()[-1]), current().with_empty_cache().case("paper")
    calls = {"its first call": ours["first"], "a warm call": ours["warm"]}
    return ratios([[f"PTERP with 500 draws, over {k}", ratio(theirs, x)] for k, x in calls.items()])


WAITING = [
    waiting.session,
    waiting.many,
    release,
    waiting.tour,
    waiting.start,
    waiting.draws,
    waiting.rows,
]
TOPICS = {
    each.__name__: each
    for each in (*WAITING, designs, markers, times, meta, parts, analyses, pterp)
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:10}{topic.__doc__}" for name, topic in TOPICS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help="by default, all of them")
    names = parser.parse_args().topics or list(TOPICS)
    if unknown := [name for name in names if name not in TOPICS]:
        parser.error(f"there is no topic {unknown[0]!r}; choose from {', '.join(TOPICS)}")
    print(
        f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}, "
        f"JAX {version('jax')}, NumPy {version('numpy')}.\n"
    )
    for name in names:
        print(f"{TOPICS[name].__doc__}\n\n{TOPICS[name]()}", flush=True)


if __name__ == "__main__":
    main()
