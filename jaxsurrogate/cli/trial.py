"""The commands that take one trial."""

import json
from functools import partial
from typing import Annotated, Any

import typer

import jaxsurrogate as js
from jaxsurrogate.cli.flags import (
    TRIAL,
    File,
    Json,
    Report,
    flags_of,
    names,
    numbers,
    one_or_list,
    with_flags,
    words,
)
from jaxsurrogate.cli.output import check_outputs, check_plot, show, start_jax, write_plot
from jaxsurrogate.next_trial.request import MarkerTestArguments
from jaxsurrogate.support.problems import InputError

Detail = Annotated[bool, typer.Option("--detail", help="Print the long summary.")]


@with_flags(TRIAL)
def evaluate(
    file: File,
    keywords: dict[str, Any],
    as_json: Json = False,
    report: Report = None,
    save_transformation: Annotated[
        str | None, typer.Option(help="Save the fitted g here, for the test command.")
    ] = None,
    save_draws: Annotated[str | None, typer.Option(help="Save the draws here, as CSV.")] = None,
    tipping_point: Annotated[
        bool,
        typer.Option(
            "--tipping-point",
            help="Add a tipping-point analysis, which makes the missing outcomes worse by steps.",
        ),
    ] = False,
    shifts: Annotated[
        list[str] | None, typer.Option(help="Its shifts, in the outcome's units.")
    ] = None,
    detail: Detail = False,
) -> None:
    """Estimate the proportion of the treatment effect explained, and the relative power."""
    from jaxsurrogate.support.output import write_atomically

    _check_detail(detail, as_json)
    amounts = numbers("shifts", shifts) if shifts else None
    start_jax()
    fit = js.evaluate(file, **keywords)
    tipping = fit.tipping_point(amounts) if tipping_point or shifts else None
    if save_draws is not None:
        if fit.draws is None:
            raise InputError("The delta method makes no draws. Add --se perturbation.")
        write_atomically(save_draws, fit.draws.to_csv(index=False, lineterminator="\n"))
    if save_transformation is not None:
        fit.transformation.save(save_transformation)
    if report is not None:
        fit.report(report)
    if tipping is None:
        show(fit if as_json else fit.summary(detail), as_json)
    elif as_json:
        both = fit.to_dict() | {"tipping_point": tipping.to_dict()}
        print(json.dumps(both, indent=2, allow_nan=False))
    else:
        print(fit.summary(detail), tipping, sep="\n\n")


def demo(as_json: Json = False, report: Report = None, detail: Detail = False) -> None:
    """Analyse a simulated trial whose true answer is known."""
    from jaxsurrogate.render import text
    from jaxsurrogate.render.blocks import Table

    _check_detail(detail, as_json)
    check_outputs([], report)
    start_jax()
    trial = js.simulate("continuous", n=2000).set_axis(["outcome", "marker", "arm"], axis=1)
    fit = js.evaluate(trial, outcome="outcome", surrogate="marker", arm="arm")
    if report is not None:
        fit.report(report)
    show(fit if as_json else fit.summary(detail), as_json)
    if not as_json:
        exact = js.exact_values("continuous")
        (n,) = fit.about.options.shown_sizes(fit.effect_size_y.value)
        pairs = {
            "Predicted share": (fit.pte_predictive, exact.pte_predictive),
            "PTE": (fit.pte, exact.pte),
            f"RP({n:,})": (fit.rp(n), exact.rp(n)),
        }
        rows = [[name, f"{found:.3f}", f"{true:.3f}"] for name, (found, true) in pairs.items()]
        truth = Table(["This trial is simulated", "Estimate", "True value"], rows)
        print(
            f"\n{text.render([truth])}\n\nFor your own data:\n"
            "  jaxsurrogate evaluate FILE --outcome Y --surrogate S --arm A"
        )


def _check_detail(detail: bool, as_json: bool) -> None:
    if detail and as_json:
        raise InputError("--detail is for text, and --json always gives everything. Give one.")


_MARKERS = "The marker's column. For several, repeat the flag or separate them by commas."
_HORIZONS = "The outcome is being event-free at this time. Several are given likewise."
_LANDMARKS = "When the marker was measured. For a marker that is a time, several may be given."


@with_flags(TRIAL)
def compare(
    file: File,
    keywords: dict[str, Any],
    surrogate: Annotated[list[str], typer.Option(help=_MARKERS)],
    horizon: Annotated[list[str] | None, typer.Option(help=_HORIZONS)] = None,
    landmark: Annotated[list[str] | None, typer.Option(help=_LANDMARKS)] = None,
    by: Annotated[
        str | None, typer.Option(help="A baseline column. Compare the subgroups that it defines.")
    ] = None,
    as_json: Json = False,
    plot: Annotated[
        str | None, typer.Option(help="Also draw PTE as a forest plot here: .svg, .png or .pdf.")
    ] = None,
) -> None:
    """Compare estimators of PTE, or several markers, horizons or subgroups.

    With one marker this is js.compare in Python, and otherwise js.screen.
    """
    markers = names(surrogate)
    horizons: list[Any] = numbers("horizon", horizon) if horizon else [None]
    landmarks: list[Any] = numbers("landmark", landmark) if landmark else [None]
    check_plot(plot)
    start_jax()
    result: Any
    if len(markers) == len(horizons) == len(landmarks) == 1 and by is None:
        keywords |= {"horizon": horizons[0], "landmark": landmarks[0]}
        fit = js.evaluate(file, surrogate=markers[0], **keywords)
        result, draw = fit.compare(), partial(fit.plot, "comparators")
    else:
        keywords |= {"horizon": horizons, "landmark": landmarks}
        result = js.screen(file, surrogate=markers, by=by, **keywords)
        draw = result.plot
    write_plot(plot, draw, len(getattr(result, "estimates", ())))
    show(result, as_json)


@with_flags(TRIAL)
def design(
    file: File,
    keywords: dict[str, Any],
    n_bar: Annotated[
        int | None, typer.Option(help="Also find n*, to match this many patients on the outcome.")
    ] = None,
    kappa: Annotated[float, typer.Option(help="The relative power to reach.")] = 1.0,
    power: Annotated[float, typer.Option(help="The assurance and the power to size for.")] = 0.8,
    effect: Annotated[
        float | None,
        typer.Option(help="The effect to detect, on the outcome's scale (default this trial's)."),
    ] = None,
    dropout: Annotated[
        float, typer.Option(help="The share of patients who will give no data, such as 0.2.")
    ] = 0.0,
    weighted: Annotated[
        bool | None,
        typer.Option(help="With --case-weights, whether the next trial has them (default: both)."),
    ] = None,
    shrinkage: Annotated[
        list[str] | None,
        typer.Option(help="Shares by which the effect size may shrink (default 0.1,0.25)."),
    ] = None,
    as_json: Json = False,
    save_transformation: Annotated[
        str | None, typer.Option(help="Also save g here, to test the next trial with.")
    ] = None,
    detail: Detail = False,
) -> None:
    """Size a next trial that measures only the marker."""
    _check_detail(detail, as_json)
    goal: dict[str, Any] = {"effect": effect, "dropout": dropout, "weighted": weighted}
    if shrinkage:
        goal["shrinkage"] = numbers("shrinkage", shrinkage)
    if n_bar is not None:
        keywords["n_bar"] = [n_bar]
    start_jax()
    fit = js.evaluate(file, **keywords)
    result = fit.sample_size(n_bar, kappa, power=power, **goal)
    if save_transformation is not None:
        fit.transformation.save(save_transformation)
    show(result if as_json else result.summary(detail), as_json)


@with_flags(TRIAL)
def variance(
    file: File,
    keywords: dict[str, Any],
    methods: Annotated[
        list[str] | None, typer.Option(help="Of perturbation, bootstrap, jackknife (default all).")
    ] = None,
    as_json: Json = False,
) -> None:
    """Compare the delta method's standard errors with those of resampling."""
    start_jax()
    fit = js.evaluate(file, **keywords)
    show(fit.check_variance(methods=words(methods) if methods else None), as_json)


@with_flags(TRIAL)
def bandwidth(
    file: File,
    keywords: dict[str, Any],
    factors: Annotated[
        list[str] | None,
        typer.Option(help="The path's multiples of the bandwidth (default nine, 0.25 to 4)."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Show how much the estimates owe to the bandwidth, and what cross-validation chooses."""
    multiples = None if factors is None else numbers("factors", factors)
    start_jax()
    from jaxsurrogate.fit.bandwidth_review import review_bandwidth

    show(review_bandwidth(file, keywords, multiples), as_json)


@with_flags(flags_of(MarkerTestArguments, "data", "outcome", "outcome_value", "horizon"))
def test(
    file: File,
    keywords: dict[str, Any],
    transformation: Annotated[str, typer.Option(help="The file that g was saved to.")],
    surrogate: Annotated[
        list[str] | None,
        typer.Option(help="The marker's column. For a score, repeat the flag for each of its own."),
    ] = None,
    as_json: Json = False,
    plot: Annotated[
        str | None, typer.Option(help="Also draw the predictions here: .svg, .png or .pdf.")
    ] = None,
) -> None:
    """Test the treatment effect on a saved g(marker), and predict that on the outcome."""
    if surrogate:
        keywords["surrogate"] = one_or_list(surrogate)
    check_plot(plot)
    result = js.Transformation.load(transformation).test(file, **keywords)
    write_plot(plot, result.plot)
    show(result, as_json)
