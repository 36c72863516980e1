"""Run the long Monte Carlo checks, and write each one's results into TOPIC.md.

python tests/evidence/validation/run.py [TOPIC ...]
"""

import argparse
from importlib import import_module
from pathlib import Path

from markdown_tables import write_results

REPLICATIONS = {
    "intervals": 5000,
    "interval_kinds": 400,
    "control_variate": 2,
    "sizes": 1000,
    "nulls": 300,
    "paper": 500,
    "seeds": 20,
    "agreement": 2000,
    "float32": 2,
    "grid": 400,
    "times_null": 500,
    "two_phase": 300,
    "influence": 200,
    "differences": 1000,
    "bandwidth": 400,
    "design": 400,
    "separation": 500,
    "rare": 50,
    "alarms": 500,
    "conduct": 1000,
    "site_gaps": 1000,
    "meta_effects": 250,
    "meta_tables": 400,
    "meta_patients": 100,
    "meta_checks": 40,
    "meta_survival": 100,
    "meta_conventional": 200,
    "new_trial_times": 200,
    "marker_mistakes": 300,
    "score": 400,
    "score_shapes": 100,
    "score_trial": 40,
    "score_alarms": 100,
    "new_trial": 3000,
    "next_trial": 60,
    "protocol_sizes": 100,
    "prediction": 1000,
    "subgroups": 200,
    "bands": 100,
    "small": 400,
    "decision": 500,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", help=", ".join(REPLICATIONS))
    parser.add_argument("--replications", type=int, help="use this many, and only print")
    arguments = parser.parse_args()
    for topic in arguments.topics or REPLICATIONS:
        if topic not in REPLICATIONS:
            parser.error(f"there is no topic {topic!r}")
        count = arguments.replications or REPLICATIONS[topic]
        results = import_module(topic).run(count)
        print(results, flush=True)
        if not arguments.replications:
            command = f"python tests/evidence/validation/run.py {topic}"
            source = f"From `{command}`, with {count:,} replications."
            write_results(Path(__file__).with_name(f"{topic}.md"), f"{source}\n\n{results}")


if __name__ == "__main__":
    main()
