"""Coverage with few clusters, and where the cause of the losses is ignored or mismodelled."""

from scipy.special import expit
from studies import coverage_table, variant

from jaxsurrogate.simulation import Clusters, Covariate, Missing

WEIGHT = {"missing": "weight"}
HARDER = [
    ("sites", {}),
    (variant("base", "40 clusters", clusters=Clusters(50)), {}),
    (variant("base", "20 clusters", clusters=Clusters(100)), {}),
    (
        variant(
            "base",
            "missing by marker × age, which the model lacks",
            covariates=[Covariate("age", 0.3, 0.5)],
            missing=Missing(lambda x: expit(-1 - 0.6 * x["s"] + 0.6 * x["s"] * x["age"])),
        ),
        WEIGHT,
    ),
    (
        variant(
            "base", "missing by the outcome", missing=Missing(lambda x: expit(-0.6 - 0.6 * x["y"]))
        ),
        WEIGHT,
    ),
    ("missing", {"missing": "drop"}),
    ("dropout", {"censoring": "independent"}),
]


def run(replications: int) -> str:
    return coverage_table("Few clusters, and wrong models", HARDER, replications)
