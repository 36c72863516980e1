"""The summary of a bandwidth sensitivity."""

from jaxsurrogate.analysis.bandwidth.sensitivity import BandwidthSensitivity
from jaxsurrogate.engine.record import estimand_label
from jaxsurrogate.report.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    Warnings,
    figure,
    interval,
)
from jaxsurrogate.report.views.trial import analysis_facts


def describe(sensitivity: BandwidthSensitivity) -> list[Block]:
    """The slopes, the path, and the warnings."""
    about = sensitivity.about
    key = (
        "A slope is a derivative in log h. The last column is how many standard errors the "
        "estimate moves when h doubles, to first order; beyond ±1 the bandwidth matters."
    )
    if about.options.selection_se:
        key += " The standard errors here hold the bandwidth fixed."
    return [
        Heading(f"Sensitivity to the bandwidth h: {about.marker}"),
        Facts(analysis_facts(about)),
        _slopes(sensitivity),
        Paragraph(key),
        _path(sensitivity),
        _transformation(sensitivity),
        Warnings(sensitivity.warnings),
    ]


def _slopes(sensitivity: BandwidthSensitivity) -> Table:
    rows = []
    for name, (value, se, *slopes, doubling) in sensitivity.to_frame().iterrows():
        numbers = [figure(each, max(abs(value), se)) for each in (value, se, *slopes)]
        rows.append([estimand_label(name), *numbers, f"{doubling:+z.2f} SE"])
    header = ["", "Estimate", "SE", "Slope", "SE of slope", "Slope of SE", "Doubling h"]
    return Table(header, rows)


def _path(sensitivity: BandwidthSensitivity) -> Table:
    """PTE and the first RP, which is as much as a line holds."""
    path, level = sensitivity.path, sensitivity.about.options.level
    names = list(sensitivity.to_frame().index[:2])
    rows = []
    for (factor, bandwidth), point in path.groupby(["factor", "bandwidth"]):
        row = ["this fit" if factor == 1 else f"× {factor:.3g}", f"{bandwidth:.3g}"]
        for name in names:
            scale = sensitivity.to_frame().loc[name, ["value", "se"]].abs().max()
            each = point.set_index("estimand").loc[name]
            row += [figure(each["value"], scale), interval([each["lower"], each["upper"]], scale)]
        rows.append(row)
    columns = [text for n in names for text in (estimand_label(n), f"{100 * level:g}% interval")]
    return Table(["Path", "h", *columns], rows)


def _transformation(sensitivity: BandwidthSensitivity) -> Table:
    at = sensitivity.slope_at_quantiles()
    rows = [
        [label, *(figure(each, abs(at[key]).max()) for each in at[key])]
        for key, label in (("marker", "Marker"), ("slope", "Slope of ĝ"))
    ]
    return Table(["Quantile", *(f"{q:.0%}" for q in at["quantile"])], rows)
