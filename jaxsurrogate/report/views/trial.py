"""The lines that say what was analysed, and how."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jaxsurrogate.data.trial import Trial
from jaxsurrogate.engine import record

if TYPE_CHECKING:
    from jaxsurrogate.engine.about import About


def patient_facts(trial: Trial) -> list[tuple[str, str]]:
    """The rows used and left out, and which arm is which."""
    n, arm = record.counts(trial), trial.columns.arm
    used = (
        f"n = {len(trial):,}: {n['treated']:,} treated ({arm} = {trial.treated_label}) and "
        f"{n['control']:,} control ({arm} = {trial.control_label})"
    )
    no_arm = f", {trial.dropped.no_arm:,} with no arm" if trial.dropped.no_arm else ""
    causes = {
        f"with a missing value ({n['dropped_treated']:,} treated, "
        f"{n['dropped_control']:,} control{no_arm})": n["dropped"],
        "in other arms": n["other_arms"],
        "whose follow-up ended by the landmark": n["before_landmark"],
    }
    left_out = "; ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
    facts = [("Rows used", used), ("Dropped", left_out or "none")]
    if trial.columns.horizon is not None:
        text = f"{n['censored']:,} censored before the horizon, allowed for by Kaplan–Meier weights"
        if n["early_failures"]:
            text += f"; {n['early_failures']:,} failed by the landmark and share one value of g"
        facts.append(("Censoring", f"{text}. Power is that of a trial without censoring."))
    return facts


def analysis_facts(about: About) -> list[tuple[str, str]]:
    """The patients, the direction, the method and the kind of interval."""
    options = about.options
    verb = "raises" if about.direction > 0 else "lowers"
    direction = f"treatment {verb} {about.outcome}; power is for that direction"
    errors = "delta method"
    if options.se != "delta":
        errors = f"{options.se}, {about.draws:,} draws"
    if options.selection_se:
        errors += ", with the choice of bandwidth"
    kind = {"fieller": "Fieller (PTE) and ellipse (RP)"}.get(about.interval, about.interval)
    return [
        *patient_facts(about.trial),
        ("Direction", direction),
        ("Method", _method(about)),
        ("Errors", f"{errors}; {kind} intervals"),
    ]


def _method(about: About) -> str:
    options = about.options
    if about.own_g:
        return "g is the raw marker" if options.transformation == "identity" else "g is your own"
    split = f"{options.folds} folds" + (f" × {options.repeats}" if options.repeats > 1 else "")
    smoothing = f"discrete marker with {len(about.levels)} levels"
    if about.smoothed:
        widths = " and ".join(f"{h:.3g}" for h in dict.fromkeys(about.bandwidth))
        smoothing = f"bandwidth {widths}" + (" in normal scores" if options.robust else "")
        smoothing += ", cross-validated" if options.bandwidth == "cv" else ""
    return f"{options.method}; {split}, seed {options.seed}; {smoothing}"
