"""Run the examples of the README and of each docs page: pytest tests/manual"""

import pytest
from manual import examples

from jaxsurrogate.cli import output


@pytest.mark.parametrize("page", list(examples.pages()), ids=lambda page: page.name)
def test_examples_run_and_print_what_the_page_shows(page, monkeypatch):
    monkeypatch.setattr(output, "_configure", lambda one_shot: None)
    stale = [new for old, new in examples.run(page) if not examples.agree(old[2], new)]
    assert not stale, "To rewrite the page's output, run tests/manual/examples.py."


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("PTE  0.847 of 2,000", True),
        ("PTE 0.849 of 2,000", False),
        ("PTE -0.846 of 2,000", False),
        ("RP 0.846 of 2,000", False),
        ("PTE 0.846 of 2,000 and 1", False),
    ],
)
def test_only_rounding_is_forgiven(printed, same):
    assert examples.agree("PTE 0.846 of 2,000", printed) == same
