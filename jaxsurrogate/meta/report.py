"""The self-contained HTML report of a meta-analysis."""

import os
from collections.abc import Iterator
from functools import partial

from jaxsurrogate.meta import view
from jaxsurrogate.meta.model import TrialLevelModel
from jaxsurrogate.meta.plots import labelled_rows, plot_meta
from jaxsurrogate.meta.prediction import MetaPrediction
from jaxsurrogate.meta.sizing import body
from jaxsurrogate.render import html
from jaxsurrogate.render.blocks import Block, Facts, Paragraph, Warnings
from jaxsurrogate.render.html import Section, embedded_svg
from jaxsurrogate.support.output import check_writable, write_atomically

_CAPTIONS = {
    "effects": "The band holds a new trial's true effect on the outcome, given its true effect on "
    "the marker. The trials' estimates scatter more widely, by their sampling errors. A bubble's "
    "area is the trial's weight in the regression.",
    "forest": "Each interval comes from the other trials and this trial's effect on the marker. "
    "A marker is useful if the intervals are narrow and still hold what was observed.",
}


def write_report(
    meta: TrialLevelModel, path: str | os.PathLike[str], predicted: MetaPrediction | None
) -> None:
    """Write the page atomically."""
    check_writable(path)
    page = html.environment().get_template("meta/report.html")
    text = page.render(
        title=view.title(meta),
        conclusion=view.conclusion(meta),
        warnings=html.render([Warnings(meta.warnings)]),
        sections=list(_sections(meta, predicted)),
    )
    write_atomically(path, text)


def _sections(meta: TrialLevelModel, predicted: MetaPrediction | None) -> Iterator[Section]:
    def section(title: str, blocks: list[Block], *kinds: str) -> Section:
        pictures = [
            (
                embedded_svg(partial(plot_meta, meta, kind), labelled_rows(meta, kind)),
                _CAPTIONS[kind],
            )
            for kind in kinds
        ]
        return Section(title, html.render(blocks), pictures)

    if predicted is not None:
        yield section("The new trial", view.prediction(meta, predicted))
    yield section("Estimates", view.estimates(meta), "effects")
    yield section("Leave-one-trial-out predictions", [view.predictions_table(meta)], "forest")
    if "effect_size_sd" in meta.estimates:
        yield section("The next trial", body(meta.sample_size()))
    yield section("Each trial's effects", [view.effects_table(meta)])
    if meta.left_out:
        yield section("Trials left out", [Facts(list(meta.left_out.items()))])
    yield section("Methods", [Paragraph(view.methods(meta))])
    settings = dict(meta.settings)
    versions = ", ".join(f"{name} {number}" for name, number in settings.pop("versions").items())
    rows = [(name, repr(value)) for name, value in settings.items() if value not in (None, [])]
    yield section(
        "Repeating this analysis", [Paragraph(f"The keywords. Versions: {versions}."), Facts(rows)]
    )
