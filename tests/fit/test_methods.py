"""`fit.methods()`."""

import re
from dataclasses import replace

import pytest
from common import YSA

import jaxsurrogate as js
from jaxsurrogate.fit.evaluate import read_request
from jaxsurrogate.fit.methods import paragraph, references

TIMED = {"surrogate": "s", "arm": "a", "time": "time", "event": "event"}
TIMED |= {"horizon": 2, "landmark": 0.5}


def described(fit, setting="1", facts=(), **keywords):
    """The paragraph for these keywords, without the cost of compiling their analysis."""
    trial, options = read_request(js.simulate(setting, n=1000), keywords)
    return paragraph(replace(fit.about, trial=trial, options=options, **dict(facts)))


def test_it_describes_a_plain_analysis_and_lists_what_it_cites(fit, trial):
    text, _, listed = fit.methods().partition("\n\nReferences\n")
    assert "\n" not in text and f"{trial.a.sum():,} treated" in text
    for words in (f"jaxsurrogate {js.__version__}", "5 folds in 10", "delta method", "Fieller"):
        assert words in text
    assert not re.search("censor|missing|cluster|adjust|narrowed", text)
    cited = re.findall(r"\((\w+)[^()]*, (\d{4})\)", text)
    assert sorted(cited) == re.findall(r"^(\w+) [^(]*\((\d{4})\)", listed, re.MULTILINE)


@pytest.mark.parametrize(
    ("setting", "keywords", "facts", "expected"),
    [
        ("1", {"alpha": 0.01, "allocation": 0.75}, {}, ["level of 0.01", "75% of patients"]),
        ("1", {"level": 0.9, "seed": 7, "two_sided": True}, {}, ["90% c", "seed 7", "either dir"]),
        ("1", {"method": "paper"}, {"draws": 500}, ["kernel", "500 replicates of exponential"]),
        ("1", {"se": "bootstrap"}, {"draws": 9, "interval": "percentile"}, ["bootstrap with 9"]),
        ("1", {"interval": "abc"}, {"interval": "abc"}, ["(ABC)", "DiCiccio T"]),
        ("1", {"interval": "bca"}, {"interval": "bca", "draws": 9}, ["(BCa)", "Efron B (1987)"]),
        ("1", {"se": "bootstrap"}, {"draws": 9, "refit": "control_variate"}, ["control variate"]),
        ("1", {"bandwidth": "cv"}, {}, ["cross-validation", "but not the choice of bandwidth"]),
        ("1", {}, {"narrowed": True}, ["narrowed"]),
        ("1", {"transformation": "identity"}, {}, ["untransformed marker", "fixed"]),
        ("1", {"where": ["s>1"]}, {}, ["restricted to s > 1"]),
        ("untidy", {}, {}, ["complete-case"]),
        ("untidy", {"missing": "weight"}, {}, ["outcomes given the arm and the marker", "Rubin"]),
        ("untidy", {"covariates": ["age", "region"]}, {}, ["for age and region", "Lin W"]),
        ("clusters", {"cluster": "cluster"}, {"df": 38.0}, ["CR2", "38.0 degrees", "Bell RM"]),
        ("sampled", {"case_weights": "weight"}, {}, ["sampling weights (weight)"]),
        ("markers", {"surrogate": ["s1", "s2"]}, {}, ["s1 and s2 jointly", "ridge"]),
        ("dropout", TIMED, {}, ["censoring weighting", "landmark time of 0.5", "Kaplan EL"]),
        (
            "dropout",
            TIMED | {"censoring": "marker"},
            {},
            ["given the arm and the marker", "Cox DR"],
        ),
        ("dropout", TIMED | {"early_failures": "exclude"}, {}, ["not those randomised"]),
        ("dropout", TIMED | {"endpoint": "rmst"}, {}, ["restricted mean", "Royston P"]),
        ("untidy", {"missing": "two_phase"}, {}, ["only on the arm and the outcome", "Breslow N"]),
    ],
)
def test_each_option_is_described(fit, setting, keywords, facts, expected):
    text = described(fit, setting, facts, **(keywords if "time" in keywords else YSA | keywords))
    whole, plain = " ".join([text, *references(text)]), fit.methods()
    assert [words for words in expected if words not in whole or words in plain] == []
    assert len(references(text)) == len(set(re.findall(r"(\w[^(;]*, \d{4})[;)]", text)))


def test_a_marker_that_is_a_time_is_described(fit):
    data = js.simulate("dropout", n=1000).eval("pfs = time * (index % 9 + 1) / 9")
    data["progressed"] = data.index % 2
    trial, _ = read_request(data, TIMED | {"surrogate": "pfs", "surrogate_event": "progressed"})
    censored = data.query("time > 0.5 and pfs < 0.5 and progressed == 0")
    text = paragraph(replace(fit.about, trial=trial))
    assert "For pfs, the marker was the time" in text and f"({len(censored)} patients)" in text
