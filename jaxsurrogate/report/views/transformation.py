"""A fitted g and its constants."""

from jaxsurrogate.report.blocks import Block, Facts, Heading, Table, Warnings, figure, interval
from jaxsurrogate.transformation.transformation import Transformation

_MOST_LEVELS = 20


def origin_line(g: Transformation) -> str:
    """Where g came from."""
    origin, verb = g._origin, "raised" if g.direction > 0 else "lowered"
    return (
        f"{origin.surrogate} in {origin.treated + origin.control:,} patients, by the "
        f"{origin.method} method; treatment {verb} {origin.outcome}"
    )


def describe(g: Transformation) -> list[Block]:
    """The origin, the supports, λ, the pieces of D_0, and g at any levels."""
    facts = [
        ("Learned from", origin_line(g)),
        ("Treated support", interval(g.treated_support)),
        ("Control support", interval(g.control_support)),
        ("λ", figure(g.lam)),
    ]
    facts += [
        (
            "Controls only",
            f"{interval(piece[:2])}: s* = {figure(piece.junction)}, c = {figure(piece.shift)}",
        )
        for piece in g.pieces
    ]
    if g.early_value is not None:
        facts.append(("Early failures", f"g = {figure(g.early_value)}"))
    blocks: list[Block] = [Heading(f"g({g._origin.surrogate})"), Facts(facts)]
    if 0 < len(g.levels) <= _MOST_LEVELS:
        blocks.append(Table(["Level", "g"], [[f"{s:g}", figure(g(s))] for s in g.levels]))
    return [*blocks, Warnings(g.warnings)]
