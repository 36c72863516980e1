"""Coverage of the predicted share, where the arms' markers overlap well and where they do not."""

from studies import coverage_table

OVERLAPPING = ("base", "binary", "continuous", "1", "2b", "3", "5", "discrete", "skewed")
OVERLAPPING += ("irrelevant", "perfect", "survival")
APART = ("4", "two_edges", "narrow", "shift_2", "shift_3")


def run(replications: int) -> str:
    only = {"estimands": ["pte_predictive"]}
    return "\n".join(
        coverage_table(title, [(name, only) for name in names], replications)
        for title, names in (("Good overlap", OVERLAPPING), ("Poor overlap", APART))
    )
