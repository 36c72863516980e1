"""How long a user waits: in a new process, for resampling and for a large trial."""

import json
import os
import re
import statistics
import time
from functools import partial
from operator import itemgetter

from cases import YSA, in_turns
from markdown_tables import table
from processes import HERE, TRIAL, current, released

ROUNDS = int(os.environ.get("ROUNDS", 3))
EVALUATE = f"import jaxsurrogate as js; print(js.evaluate({TRIAL!r}, **{YSA}))"
COMMAND = ["-m", "jaxsurrogate", "evaluate", TRIAL, *(f"--{k}={v}" for k, v in YSA.items())]


def shown(time):
    return "" if time is None else f"{1000 * time:.0f} ms" if time < 1 else f"{time:.1f} s"


def ratio(time, against):
    return f"{time / against:.2f} ({shown(time)} over {shown(against)})"


def against_release(rows):
    return table(["What", "Released", "Now"], rows)


def warm_in_turns(codes, name):
    """The warm time of an analysis in each of the codes, from processes that take turns."""
    timers = {code: lambda code=code: code.fresh_case(name)["warm"] for code in codes}
    return in_turns(timers, ROUNDS).values()


def _tour(code):
    start = time.perf_counter()
    found = json.loads(code.run(HERE / "tour.py", TRIAL))
    return found | {"seconds": time.perf_counter() - start, "cache": code.cache}


def _program_rows(programs, cache):
    contents = [path.read_bytes() for path in cache.rglob("*.program")]
    for each in programs:
        size = sum(len(content) for content in contents if each["name"].encode() in content)
        name = re.sub(r"_[0-9a-f]{8}$", "", each["name"])
        times = [shown(each.get(stage)) for stage in ("trace", "lower", "compile")]
        kept = f"{size / 1e6:.2f} MB" if name != each["name"] else "not kept"
        yield [each["step"], f"`{name}`", *times, kept]


def tour():
    """The tour with an empty cache and in a second process, and the programs that it compiles."""
    rounds = []
    for _ in range(ROUNDS):
        old, new = released().with_empty_cache(), current().with_empty_cache()
        rounds.append([_tour(code) for code in (old, new, new, old)])
    runs = [
        sorted(each, key=itemgetter("seconds"))[ROUNDS // 2] for each in zip(*rounds, strict=True)
    ]
    old_first, first, second, old_second = runs
    over = partial(ratio, against=old_first["seconds"])
    rows = [
        ["The tour, empty cache", "1", over(first["seconds"])],
        [
            "The tour in a second process",
            over(old_second["seconds"]),
            over(second["seconds"]),
        ],
        ["Programs compiled, empty cache", *(len(each["programs"]) for each in runs[:2])],
        ["Programs compiled, second process", *(len(x["programs"]) for x in runs[:1:-1])],
    ]
    steps = [
        [f"`{step}`", *(shown(each["steps"][step]) for each in (old_first, first, second))]
        for step in first["steps"]
    ]
    header = ["Call", "Program", "Tracing", "Lowering", "Compiling", "Size"]
    return "\n".join(
        [
            against_release(rows),
            table(["Call", "Released", "Empty cache", "Second process"], steps),
            table(header, list(_program_rows(first["programs"], first["cache"]))),
        ]
    )


def start():
    """One `evaluate` in a new process, from Python and as a command."""
    codes = released().with_empty_cache(), current().with_empty_cache()
    calls = {"evaluate": ["-c", EVALUATE], "command": COMMAND}
    timers = {(k, code): partial(code.seconds, *calls[k]) for k in calls for code in codes}
    first = in_turns(timers, 1)
    later = in_turns(timers | {"jax": partial(current().seconds, "-c", "import jax")}, 5)

    def row(what, times, call):
        ratios = [ratio(times[call, code], later["jax"]) for code in codes]
        return [f"{what}, over `import jax`", *ratios]

    rows = [
        row("One `evaluate`, empty cache", first, "evaluate"),
        row("One `evaluate` in a second process", later, "evaluate"),
        row("The command, empty cache", first, "command"),
        row("The command in a second process", later, "command"),
    ]
    return against_release(rows)


def draws():
    """Warm resampling, with the default method and with the paper's."""
    codes = released(), current()
    old, new = warm_in_turns(codes, "default, 500 perturbations")
    papers = [ratio(each["warm"], each["floor"]) for each in (c.case("paper") for c in codes)]
    parts = current().case("paper, delta method")
    rows = [
        ["The default with 500 perturbations, warm", "1", ratio(new, old)],
        ["The paper's method with 500 draws, over the floor", *papers],
        ["The same without draws", "", ratio(parts["warm"], parts["floor"])],
    ]
    return against_release(rows)


def rows():
    """Ten million rows against one million."""
    small, large = (current().case(f"default, {n:,} rows") for n in (10**6, 10**7))
    found = [
        ["10 million rows, over 1 million", "", ratio(large["warm"], small["warm"])],
        ["10 million rows, peak memory", "", f"{large['peak'] / 1e9:.2f} GB"],
    ]
    return against_release(found)


def session():
    """The waits of one session with an empty cache, the tour, and a million rows."""
    codes = released(), current()
    rounds = []
    for _ in range(ROUNDS):
        steps = [code.with_empty_cache().fresh_case("first_calls.session") for code in codes]
        for found, code in zip(steps, codes, strict=True):
            found["The nine-call tour"] = sum(_tour(code.with_empty_cache())["steps"].values())
        rounds.append(steps)
    rows = []
    for step in rounds[0][0]:
        old, new = (statistics.median(each[k][step] for each in rounds) for k in (0, 1))
        rows.append([step, shown(old), ratio(new, old)])
    drawn = {"resamples": 5000}
    warm = {
        "A warm analysis, printed": (2000, {}, 9),
        "5,000 warm draws, default method": (2000, drawn | {"se": "perturbation"}, 1),
        "5,000 warm draws, the paper's method": (2000, drawn | {"method": "paper"}, 1),
    }
    with _serving(codes[0]) as before, _serving(codes[1]) as now:
        for step, request in warm.items():
            old, new = _in_live_turns((before, now), request, 25)
            rows.append([step, shown(old), ratio(new, old)])
    with _serving(codes[0]) as before, _serving(codes[1]) as now:
        million = 10**6, {}, 1
        old, new = _in_live_turns((before, now), million, 5)
        rows.append(["A million rows, warm", shown(old), ratio(new, old)])
        old, new = (ask(process, million)["peak"] for process in (before, now))
    memory = f"{old / 1e9:.2f} GB", f"{new / old:.2f}"
    return against_release([*rows, ["A million rows, peak memory", *memory]])


def _serving(code):
    start = f"import sys; sys.path.append({str(HERE)!r}); import first_calls; first_calls.serve()"
    return code.with_empty_cache().start("-c", start)


def ask(process, request):
    """A serving process's answer."""
    print(json.dumps(request), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def _in_live_turns(processes, request, rounds):
    """The median warm seconds in each process. They take turns, as a machine's speed drifts."""

    def timer(process):
        time.sleep(0.05)  # The other process's threads go on spinning for a moment.
        return ask(process, request)["seconds"]

    timers = {k: partial(timer, process) for k, process in enumerate(processes)}
    in_turns(timers, 1)
    return in_turns(timers, rounds).values()


def many():
    """One process that runs 300 different analyses."""
    found = current().with_empty_cache().fresh_case("first_calls.many")
    return (
        f"{found['analyses']} analyses ended normally, with at most {found['mappings']:,} memory "
        f"mappings and {found['peak'] / 1e9:.2f} GB.\n"
    )
