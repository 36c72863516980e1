"""The words that have a fixed meaning in a cell, in the form that `text.fold` gives."""

from string import ascii_lowercase

# "None" and "-" are left out on purpose: they are as often a real value as a missing one.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "missing", "<na>", "#n/a", "#null!", "\\n", ".", "._"}
    | {f".{letter}" for letter in ascii_lowercase}  # SAS's and Stata's special missing values.
)

YES_NO = {
    **dict.fromkeys(("yes", "y", "true", "t"), 1.0),
    **dict.fromkeys(("no", "n", "false", "f"), 0.0),
}

TREATED = frozenset(
    {"treated", "treatment", "treat", "trt", "active", "drug", "intervention", "experimental"}
)
CONTROL = frozenset(
    {"control", "ctrl", "placebo", "sham", "untreated", "no treatment", "none"}
    | {"standard", "usual care", "standard of care", "comparator"}
)
