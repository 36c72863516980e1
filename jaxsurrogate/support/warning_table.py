"""Every warning: its code, severity, rule and advice. The manual's page is made from this table.

The checks write the messages, since those hold the trial's own figures.
"""

from typing import Literal, NamedTuple

Severity = Literal["serious", "caution", "note"]
SEVERITIES: tuple[Severity, ...] = ("serious", "caution", "note")
# Starts the code of a warning that a saved g brings from its own trial.
SOURCE = "source_"

# Three codes have one rule in a fit and another in the test of a new trial, which learns no g.
SMALL_ARM = 200
TINY_ARM = 25
FEW_EVENTS = 30
FEWEST_TREATED_EVENTS = 5
FEW_TREATED_EVENTS = 10
EVENTS_FOR_SEPARATION = 20
RARE_SHARE = 0.2
NEW_TRIAL_SMALL_ARM = 10

FEW_DEGREES = 30
NEW_TRIAL_FEW_DEGREES = 8
NEW_TRIAL_FEW_CLUSTERS = 10

EXTREME_WEIGHT = 10
NEW_TRIAL_LEAST_CHANCE = 1 / EXTREME_WEIGHT
NEW_TRIAL_UNLIKELY_SHARE = 0.01

# The share of the effect that a marker must predict to be called substantial. It is a convention.
SUBSTANTIAL = 0.5
# The share that lies as far above the whole effect.
EXCESSIVE = 2 - SUBSTANTIAL
# Each code's message also speaks for these, which have the same cause, unless they are more severe.
SPEAKS_FOR = {
    "surrogate_paradox": ("c1_violated", "c2_violated", "pte_outside_range", "separation"),
    "effect_overstated": ("c2_violated", "pte_outside_range"),
    "not_predictive": ("separation",),
    "poor_overlap": ("ratio_limited",),
    "weak_effect": ("pte_outside_range", "weak_marker", "weak_effect_in_fold"),
    "few_treated_events": ("small_sample",),
}
_LEARNED = ("pte_predictive", "delta_g", "pte", "rp")
# As a caution or worse, each code says that these estimands' intervals may not cover.
UNDERMINES = {
    "ratio_limited": ("delta_g", "pte", "rp"),
    "lack_of_fit": ("delta_g", "pte", "rp"),
    "small_sample": _LEARNED,
    "few_treated_events": _LEARNED,
    "unobserved_range": ("delta", *_LEARNED),
    "informative_missing": ("delta", *_LEARNED),
    "informative_censoring": ("delta", *_LEARNED),
    "marker_missing_by_outcome": ("delta", *_LEARNED),
}


class WarningRule(NamedTuple):
    """A row of the table, in Markdown.

    Attributes:
        severity: The usual one. Where a check grades its warning, `rule` says how.
        rule: When the warning is given.
        advice: What to do about it.
    """

    severity: Severity
    rule: str
    advice: str


_ESTIMATES = {
    "surrogate_paradox": WarningRule(
        "serious",
        "The outcome follows the marker, and the predicted share's interval lies below 0: "
        "treatment moves the marker one way and the outcome the other",
        "Do not let this marker stand in for the outcome",
    ),
    "effect_overstated": WarningRule(
        "serious",
        f"The predicted share's interval lies above {EXCESSIVE}: by another path, treatment undoes "
        "much of what it does through the marker. It is a caution if the interval lies above 1 and "
        f"the estimate above {EXCESSIVE}",
        "Do not let this marker stand in for the outcome, since another treatment could move it "
        "as far and do harm",
    ),
    "not_predictive": WarningRule(
        "serious",
        "Within arms, no test of a trend, a curve or steps shows that the outcome follows the "
        "marker, each at the level 0.05 / 3. If the predicted share's interval reaches 0.5 it is "
        "a note. It is then a caution if no test has p < 0.05, and yet that interval is above 0 "
        "or PTE's is above 0.5",
        "Do not plan a trial on this marker, whatever its PTE and RP. See [what PTE rests "
        "on](../how-to/what-pte-rests-on.md)",
    ),
    "separation": WarningRule(
        "serious",
        "PTE less the predicted share has an interval above 0, and is over 0.3, or over both 0.15 "
        "and two thirds of PTE",
        'Judge the marker by `pte_predictive`, and consider `transformation="treated_mean"`',
    ),
    "ratio_limited": WarningRule(
        "caution",
        "The fit truncates the density ratio, for controls whose marker values few treated "
        "patients share. Those controls are at least 10 and over 2% of controls at rare levels, "
        "or they hold over 20% of the mean density ratio. It is a note unless `poor_overlap` has "
        "the grounds for a caution, or the controls' markers are clearly the more spread out, or "
        f"levels are rare among {SMALL_ARM} or more treated patients",
        "Read PTE and RP as those of [the fitted "
        "transformation](../explanation/method.md#which-g-the-estimates-are-about). The advised "
        "sizes are for that one",
    ),
    "poor_overlap": WarningRule(
        "caution",
        "Over 10% of controls lie outside the central 98% of the treated marker values, or in a "
        "gap among them. It is serious over 75%. It is a note unless the share's lower 95% bound "
        "is over 10% too, or PTE is clearly above the predicted share and by over 0.2",
        "Remember that g is extrapolated there. With no overlap, the estimates mean nothing",
    ),
    "weak_effect": WarningRule(
        "caution",
        "The treatment effect is under 3 standard errors from 0. It is serious if the effect's "
        "interval includes 0",
        "Read the intervals and not the standard errors. If PTE's is unbounded, this trial cannot "
        "evaluate the marker",
    ),
    "weak_effect_in_fold": WarningRule(
        "caution",
        'With `method="paper"`, which divides by the treatment effect in each fold, that effect '
        "could be 0 in one of them. Or some draws come so near 0 that the SD of PTE's draws is "
        "over 1.5 times what their quartiles imply",
        "Use the default method",
    ),
    "influential_patient": WarningRule(
        "caution",
        "Up to three patients, or clusters, lie further out than a Pareto tail of the others "
        "explains, and one holds over a fifth of an estimate's variance. Without them, Δ, a PTE, "
        "the first RP or the outcome's effect size moves by over one standard error. It is serious "
        "over three",
        "Check the rows that it names. If they are right, report both analyses",
    ),
    "weak_marker": WarningRule(
        "serious",
        "The interval for the effect on the transformed marker includes 0. It is a note if PTE's "
        "interval also reaches 0.5, since the trial is then too small to tell",
        "Do not plan a trial on this marker from these data",
    ),
    "pte_outside_range": WarningRule(
        "caution",
        "PTE is below 0 or above 1. It is serious if the interval lies below 0. It is a note if "
        "the interval reaches into 0 to 1, or if a g of your own gives a PTE above 1",
        "See [why that happens](../explanation/faq.md#why-is-pte-above-1-or-below-0)",
    ),
    "c1_violated": WarningRule(
        "caution",
        "The 95% simultaneous band contradicts (C1), the condition that keeps PTE above 0. It is "
        "a note if PTE's interval lies above 0 all the same",
        "[Look at the curves](../how-to/transformation.md#check-the-conditions), with "
        '`fit.plot("c1")`',
    ),
    "c2_violated": WarningRule(
        "caution",
        "The 95% simultaneous band contradicts (C2), the condition that keeps PTE below 1. It is "
        "a note if PTE's interval lies below 1 all the same",
        'Look at `fit.plot("c2")`',
    ),
    "small_sample": WarningRule(
        "caution",
        f"An arm has under {TINY_ARM} known outcomes. Or one of two outcomes is rare: under "
        f"{FEWEST_TREATED_EVENTS} of the treated have it, or under {FEW_TREATED_EVENTS} and under "
        f"{RARE_SHARE:.0%} of them, or under {FEW_EVENTS} patients and under "
        f"{RARE_SHARE:.0%} of all. Otherwise it is a note, if an arm has under {SMALL_ARM}, or "
        f"under {FEW_EVENTS} of the treated have the rarer outcome. In the test of a new trial, "
        f"an arm has under {NEW_TRIAL_SMALL_ARM} patients",
        "Expect some bias, and less than nominal coverage",
    ),
    "few_treated_events": WarningRule(
        "caution",
        f"`separation` is given, and under {EVENTS_FOR_SEPARATION} of the treated have their "
        "arm's rarer outcome of two",
        "Do not rely on the intervals, which are too narrow. A larger trial is needed",
    ),
    "own_transformation": WarningRule(
        "note",
        "You gave the raw marker, a function or a saved g as `transformation`",
        "Read PTE only if it is in the outcome's units",
    ),
}

_CONDUCT = {
    "marker_after_landmark": WarningRule(
        "serious",
        "With a censored outcome, the marker looks like a time to an event over the whole of "
        "follow-up, or like its status. A time exceeds follow-up in at most 1% of patients and "
        "the landmark in at least 10%, and it equals follow-up in 5%, or would by chance often "
        "have exceeded it, or has a name such as PFS. A status is shared by the failures beyond "
        "what an odds ratio of 10 explains",
        "Give the event's time as `surrogate`, with `surrogate_event` or `surrogate_censored`",
    ),
    "marker_missing_by_outcome": WarningRule(
        "serious",
        "Within arms and given the covariates, having the marker depends on the outcome, with p < "
        "0.004 for a trend or a curve. It is a caution if that moves neither Δ nor an arm's mean "
        "by more than the standard error of Δ",
        'Pass `missing="two_phase"`, with any sampling strata among the covariates',
    ),
    "informative_missing": WarningRule(
        "serious",
        "Outcomes are not missing completely at random: at least 10 patients were dropped for a "
        "missing outcome, and that depends on their marker, with p < 0.005 for a trend or a curve",
        'Give [`missing="weight"`](../how-to/missing.md)',
    ),
    "informative_censoring": WarningRule(
        "serious",
        "At least 10 patients drop out after the landmark, and that depends on their marker, with "
        "p < 0.005 for a trend or a curve",
        'Give [`censoring="marker"`](../how-to/censoring.md#allow-for-informative-dropout)',
    ),
    "early_without_marker": WarningRule(
        "serious",
        "The patients with the shortest follow-up all lack the marker, and some had the event",
        "Give the time at which the marker was measured as [`landmark`](../how-to/censoring.md)",
    ),
    "impossible_shift": WarningRule(
        "caution",
        "A shift of a tipping point would take the mean of a binary outcome below 0 or above 1",
        "Disregard those shifts, and give smaller ones",
    ),
    "unobserved_range": WarningRule(
        "caution",
        "Positivity fails: in one arm, a range of the marker holds at least 20 patients and 3% of "
        "the arm, or 10 patients of a discrete marker, and none has a known outcome",
        "Treat the estimates as an extrapolation, and [find the tipping "
        "point](../how-to/missing.md#find-the-tipping-point)",
    ),
    "extreme_weights": WarningRule(
        "caution",
        "An inverse probability weight, for censoring or missing values, is over "
        f"{EXTREME_WEIGHT}. In a two-phase sample without censoring, that patient must also stand "
        "for over 5% of the arm. "
        f"In the test of a new trial, over {NEW_TRIAL_UNLIKELY_SHARE:.0%} of "
        f"the patients had a chance under {NEW_TRIAL_LEAST_CHANCE:.0%} of giving a marker",
        "For a censored outcome, use an earlier horizon. Otherwise report the largest weight",
    ),
    "covariate_imbalance": WarningRule(
        "caution",
        "The arms differ in a covariate by over 0.1 SD, with p < 0.001 after Bonferroni's "
        "correction",
        "Leave it out if it was measured after treatment began",
    ),
    "few_clusters": WarningRule(
        "caution",
        f"The standard errors have under {FEW_DEGREES} degrees of freedom. In the test of a new "
        f"trial, they have under {NEW_TRIAL_FEW_DEGREES}, or an arm has under "
        f"{NEW_TRIAL_FEW_CLUSTERS} clusters",
        "Treat RP, the sizes and any p-value as rough",
    ),
}

_SMOOTHING = {
    "lack_of_fit": WarningRule(
        "caution",
        "[A test of the treated arm's "
        "residuals](../explanation/estimation.md#narrowing-the-bandwidth) finds steps or waves "
        "that the bandwidth oversmooths. It is a note if narrowing the bandwidth was enough",
        'Look at the plot of g, and compare with [`bandwidth="cv"`](../how-to/bandwidth.md). If '
        "detail is still missed, raise `knots`",
    ),
    "bandwidth_sensitive": WarningRule(
        "caution",
        "Doubling the bandwidth would move PTE or the first RP by over one standard error, to "
        "first order, even when that change's own standard error is taken off",
        "Read `fit.bandwidth_sensitivity()`",
    ),
    "bandwidth_on_bound": WarningRule(
        "caution",
        "The cross-validated loss was still falling at a bound. At the lower one, the curve has "
        "steps or fine waves",
        "For the lower bound, raise `knots` and see whether the estimates move",
    ),
    "bandwidth_not_converged": WarningRule(
        "caution",
        "The search did not settle, and the best point that it met is used",
        "Read the selection's `trace`. Smooth your loss, change your optimiser's step, or use "
        "float64",
    ),
    "few_resamples": WarningRule(
        "caution",
        "There are under 100 draws, or a BCa interval ends at the most extreme draw",
        "Raise `resamples`",
    ),
    "non_finite_draws": WarningRule(
        "caution",
        "Some draws are not finite. They are in `fit.draws`, but not in the standard errors",
        "Prefer the delta method",
    ),
    "weight_scale": WarningRule(
        "serious",
        "The SD of your perturbation weights differs from their mean by over 5%, beyond chance, "
        "so the standard errors are off by that ratio",
        "Use weights with mean 1 and variance 1",
    ),
    "scale_dependent": WarningRule(
        "serious",
        "The statistic that you gave to `infer` changes when all weights are scaled",
        "[Let it depend only on their ratios](../how-to/extending.md)",
    ),
    "zero_standard_error": WarningRule(
        "serious",
        "In `infer`, the delta method or the jackknife gives 0 for what random weights do move",
        "Use the bootstrap",
    ),
}

_READING = {
    "rows_dropped": WarningRule(
        "note",
        "Rows with missing values are left out. It gives the counts by arm and by column",
        'If they are many, give `missing="weight"`. Patients who failed before the marker was '
        "measured need `landmark` instead",
    ),
    "other_arms": WarningRule(
        "note",
        "Arms beyond the two that you named are left out",
        "Check the list for misspelt labels",
    ),
    "repeated_patients": WarningRule(
        "serious",
        "A column with the name of a patient identifier repeats, even within sites, and each row "
        "is analysed as a patient",
        "Name it with `id`, or keep one row for each patient with `where`",
    ),
    "unmatched_patients": WarningRule(
        "caution",
        "One of several sources lacks some patients",
        "Check that they should be absent, and that identifiers are written alike",
    ),
    "unused_source": WarningRule(
        "note",
        "No column is taken from one of several sources",
        "Check the column names, or leave that source out",
    ),
    "possible_missing_code": WarningRule(
        "caution",
        "A usual code such as -9 or 999 is analysed as a number, though it is negative where the "
        "rest are not, or further from them than their range, or often tied where they are not",
        "If it is a code, list it in `missing_values`",
    ),
    "labelled_missing": WarningRule(
        "note",
        "A code is read as missing because of its value label",
        "Check that the label means missing",
    ),
    "blank_is_no": WarningRule(
        "note",
        "A flag holds only `Y` and blanks, and the blanks are read as no",
        "If some are unknown, write `NA` in those cells",
    ),
    "recoded": WarningRule(
        "note",
        "Labels, ordered levels or durations are read as numbers",
        "Check the coding that the message gives",
    ),
    "event_coding": WarningRule(
        "caution",
        "The event column's name, label or values leave its coding in doubt",
        "If 1 means censored, give it as `censored`. For other codes, give `event_value`",
    ),
    "competing_events": WarningRule(
        "note",
        "`event` has a code besides those of `event_value` and of ordinary censoring, and it is "
        "censored too",
        "If one is a competing event, report the outcome as net survival, or add that code to "
        "`event_value`",
    ),
    "hidden_rows": WarningRule(
        "note",
        "A sheet has hidden or filtered rows, which are read",
        "To leave them out, delete them or use `where`",
    ),
    "summary_rows": WarningRule(
        "note",
        "Rows of totals or means are left out",
        "Check that none is a patient",
    ),
    "possible_summary_row": WarningRule(
        "caution",
        "An arm's last row is the total or the mean of the others, and is analysed",
        "Delete it if it is not a patient",
    ),
    "time_zone": WarningRule(
        "caution",
        "In a difference of dates, one column has lost its time zone. It is a note if all its "
        "times are midnights in one zone, and are read so",
        "Save the column as dates, or with its time zone",
    ),
    "file_weight": WarningRule(
        "caution",
        "An SPSS file has a case weight, which is not applied",
        "Name it with `counts` or `case_weights`",
    ),
    "zero_weights": WarningRule(
        "note",
        "Rows with a weight of 0 are left out",
        "Check the count",
    ),
    "possible_categorical": WarningRule(
        "caution",
        "A covariate of whole numbers has a name such as site or region, or values such as 101, "
        "102 and 201, and is fitted as a straight line",
        "If they are labels, list it in `categorical`",
    ),
    "detection_limit": WarningRule(
        "note",
        "A marker's cells such as `<15` are read as that limit",
        "Check the count",
    ),
    "label_rows": WarningRule(
        "note",
        "Rows of labels or units below the header are left out",
        "Check that none is a patient",
    ),
    "covariate_missing": WarningRule(
        "note",
        "A covariate has missing values, which are handled by the missing-indicator method",
        "Nothing, unless the count surprises you",
    ),
    "covariate_pooled": WarningRule(
        "note",
        "Levels of a covariate that one arm lacks are pooled",
        "Group them yourself if another grouping makes more sense",
    ),
    "covariate_dropped": WarningRule(
        "note",
        "A covariate adds nothing to the others, or is constant within an arm",
        "Leave it out",
    ),
    "no_subgroup": WarningRule(
        "note",
        "Some rows lack the column given as `by`, and are in no subgroup",
        "Give them a level of their own to keep them",
    ),
    "unused_option": WarningRule(
        "note",
        "An option such as `sheet` does not apply to this kind of data",
        "Leave it out",
    ),
    "encoding_assumed": WarningRule(
        "note",
        "A name or label in use depends on the assumed code page",
        "If it looks wrong, set `encoding`",
    ),
}

_MARKERS = {
    "outliers_held": WarningRule(
        "note",
        "Some marker values lie beyond [a fence](../how-to/several-markers.md#read-the-score), "
        "and are winsorised there",
        "Check them for errors. In a score that is not additive, give a skewed marker as its "
        "logarithm",
    ),
    "collinear_markers": WarningRule(
        "note",
        "The arm and the other markers explain over 99% of a marker's variance",
        "Trust the score, but do not read those coefficients one by one",
    ),
    "not_compared": WarningRule(
        "caution",
        "The analysis with fewer markers failed, so a gain or a loss is missing",
        "Read the cause, which the message quotes",
    ),
}

_COMPARATORS = {
    "controls_outside_support": WarningRule(
        "caution",
        "Over 5% of controls lie beyond every treated patient",
        "Distrust Parast's estimate, whose interval is too narrow, and Wang–Taylor's",
    ),
    "not_monotone": WarningRule(
        "caution",
        "The treated arm's mean outcome both rises and falls with the marker, by pairwise "
        "comparisons with Bonferroni's correction",
        "Distrust Parast's",
    ),
    "distributions_cross": WarningRule(
        "caution",
        "The arms' distribution functions of the marker cross, by a simultaneous band",
        "Distrust Parast's, Wang–Taylor's and Freedman's",
    ),
    "residual_effect_reversed": WarningRule(
        "caution",
        "At some marker values, treatment works against its overall effect",
        "Distrust Parast's",
    ),
    "not_linear": WarningRule(
        "caution",
        "A score test rejects that an arm's mean outcome is linear in the marker",
        "Distrust Freedman's, and Wang–Taylor's if this is among the treated",
    ),
    "arm_marker_interaction": WarningRule(
        "caution",
        "A score test rejects that the arms have the same slope",
        "Distrust Freedman's",
    ),
    "oversmoothed": WarningRule(
        "caution",
        "The marker's SD is over twice IQR / 1.34, which inflates Wang 2020's bandwidth",
        "Take logarithms or ranks of the marker first",
    ),
    "unequal_arms": WarningRule(
        "note",
        "The treated share is shown to differ from a half by over 0.05, and Wang 2020's estimand "
        "depends on their ratio",
        "Do not compare it across trials with other ratios",
    ),
    "score_held_fixed": WarningRule(
        "note",
        "The comparators' standard errors treat a score of several markers as known",
        "Expect their intervals to be somewhat narrow",
    ),
}

_NEXT_TRIAL = {
    "small_design": WarningRule(
        "caution",
        "An arm would have under 20 patients, at the size for the asked power or at n*. It is a "
        "note if only n* is so small and you gave no `n_bar`",
        "Add a few patients to each arm, since the normal approximation is poor there",
    ),
    "outside_range": WarningRule(
        "caution",
        "Some of the new markers lie outside the range that g was fitted on",
        "If they are many, check the units and the kind of patient",
    ),
    "marker_less_spread": WarningRule(
        "caution",
        "For one continuous marker and the default method, the central three quarters of 20 or "
        "more new values span under a quarter of what they did in the first trial",
        "Check the marker's units",
    ),
    "marker_beyond_limits": WarningRule(
        "serious",
        "Over a quarter of a marker's new values lie beyond the limits that the score holds it "
        "within",
        "Check that marker's units",
    ),
    "opposite_direction": WarningRule(
        "serious",
        "The effect is significant, against the direction of the first trial",
        "Check which arm is the treated one",
    ),
    "no_early_failures": WarningRule(
        "caution",
        "g has a value for early failures, and the new trial is read as having none",
        "If it has any, include them and give `time` and `event`",
    ),
    "early_failures_overweighted": WarningRule(
        "serious",
        "Patients without a marker are dropped while every early failure is kept, which can look "
        "like an effect",
        'Give `missing="weight"`',
    ),
    "other_time_units": WarningRule(
        "serious",
        "The cumulative hazard of an event by the landmark is over 3 times, or under a third of, "
        "that in the trial that g came from, with p < 0.001. Up to 10 times it is a caution. For "
        "a file without that figure, under 2% have an event though the median follow-up is over "
        "20 landmarks",
        "Convert the times to the units that g was learned in",
    ),
    "other_landmark": WarningRule(
        "caution",
        "The landmark differs from the one that g was learned with",
        "Check the units of time",
    ),
    "not_adjusted": WarningRule(
        "caution",
        "The first analysis had covariates that this test lacks, so it may have less power than "
        "planned",
        "Give `covariates`",
    ),
    "not_clustered": WarningRule(
        "serious",
        "The first analysis had clusters and this test has none, so its p-value may be far too "
        "small",
        "Give `cluster`",
    ),
    "option_ignored": WarningRule(
        "note",
        "An option has no effect on this test",
        "Leave it out",
    ),
}

_TRIALS = {
    "few_trials": WarningRule(
        "serious",
        "There are under 6 trials, or under 10 and the correlation's interval is wider than 1",
        "Go by [the prediction intervals](../how-to/published-effects.md), and not by the "
        "correlation or R²",
    ),
    "unusable_rows": WarningRule(
        "caution",
        "In patients' data, at most 2 rows or 2% of a trial have a value that cannot be used, "
        "such as a negative time. With more, the trial is left out",
        "Correct the rows that it names",
    ),
    "marker_after_outcome": WarningRule(
        "note",
        "With `measure=\"conventional\"`, a time marker's event comes after the outcome's in some "
        "rows",
        "Check those rows, and that the two endpoints are not swapped",
    ),
    "other_units": WarningRule(
        "serious",
        "A trial's marker or outcome is over 2 times as spread, or its times over 3 times as long, "
        "as the median trial's, or the reverse, or its marker lies over 4 SDs away. It is also "
        "over 5 SDs between trials away, or beyond a gap of 5 times or 8 SDs with no trial in it",
        "Convert that trial's values, or leave it out with `where`",
    ),
    "early_survival_only": WarningRule(
        "serious",
        "With early failures, the trial-level correlation's interval excludes 0, but that of the "
        "partial correlation, given the effect on survival to the landmark, is not above 0",
        "Do not credit the marker with the correlation. An earlier landmark leaves it more to add",
    ),
    "homogeneous_effects": WarningRule(
        "caution",
        "Cochran's Q does not show, at the 5% level, that the effects on the marker or on the "
        "outcome vary between trials",
        "Go by the correlation's interval. Add trials whose effects differ",
    ),
    "influential_trial": WarningRule(
        "caution",
        "The verdict on the correlation changes without one trial, which stands apart from the "
        "others or leaves them under an 80% chance of the same sign. Any other finding that is "
        "lost without one trial gets a note",
        "Check that trial's figures, and report the analysis without it too",
    ),
    "benefit_unclear": WarningRule(
        "caution",
        "`benefit` is not given, the outcome is not survival, and the 95% interval of the trials' "
        "mean effect holds no effect. Without a correlation it is a note",
        "Give `benefit`",
    ),
    "unlike_other_trials": WarningRule(
        "caution",
        "A new trial's effect on the marker is outside the range that 95% of such trials would "
        "have, or its two predictions differ by more than 1.5 standard errors",
        "Go by the unshrunk prediction",
    ),
    "shared_control_arms": WarningRule(
        "note",
        "Comparisons share control patients or, in a table, a `control_group` or a name. In a "
        "table it is a caution if one arm has most of the rows",
        "Check that they do. If not, give `control_group` a label for each arm",
    ),
    "lopsided_interval": WarningRule(
        "caution",
        "A published estimate is off the middle of its interval by over 15% of the half-width, "
        "beyond rounding. At 50% its row is left out",
        "Check the three figures against the paper",
    ),
    "suspect_standard_errors": WarningRule(
        "serious",
        "A column given as standard errors has a variance's name, or the reverse. Without such a "
        "name it is a caution, if the effects scatter as if its values were variances",
        "Give the column under the right keyword",
    ),
    "unknown_error_correlation": WarningRule(
        "caution",
        "The correlation of a trial's two estimation errors is not given, so results span a range "
        "of it",
        "Read `sensitivity`, and give `correlation` if you can",
    ),
    "threshold_extrapolated": WarningRule(
        "caution",
        "The surrogate threshold effect lies outside the trials' effects on the marker",
        "Do not rely on the threshold",
    ),
    "unlogged_ratios": WarningRule(
        "serious",
        "A column of published effects is positive throughout, and has a name such as HR or OR. "
        "Without such a name it is a caution, if no interval holds 0 and a third or more hold 1",
        "Set `marker_scale` or `outcome_scale` to `ratio`",
    ),
    "duplicate_trials": WarningRule(
        "caution",
        "Two rows have the same effects and standard errors",
        "Remove a trial that was entered twice",
    ),
    "trials_left_out": WarningRule(
        "caution",
        "Some trials lack an arm or have unusable figures, or their follow-up ends before the "
        "horizon. It is a note if they only do not report an effect",
        "Check the trials that it names",
    ),
}

_SIMULATION = {
    "infinite_ratio": WarningRule(
        "note",
        "In this setting the exact optimal transformation has infinite variance, so its exact "
        "values are limits",
        "Compare a fit with [the exact values of its own g](../how-to/simulate.md#exact-values)",
    ),
    "estimated_truth": WarningRule(
        "note",
        "A generator's true values come from one very large draw. It is a caution if one is "
        "uncertain by over 0.3 of a trial's standard error, or if the clusters grow with n",
        "Give `truth` if you know it. A bias that does not fade with n cannot show without it",
    ),
    "failed_replications": WarningRule(
        "caution",
        "Some replications gave no result, and count as not covering",
        "Read the first error, which the message quotes",
    ),
    "other_version": WarningRule(
        "caution",
        "The checkpoint holds replications made by another version",
        "Start a new file if [the changelog](changelog.md) lists a correction that affects them",
    ),
    "unverified_checkpoint": WarningRule(
        "caution",
        "The checkpoint knew one of your functions by its name alone",
        "Start a new file unless it is the same function",
    ),
    "partial_checkpoint": WarningRule(
        "caution",
        "The checkpoint's first replications lack an estimand, whose figures leave them out",
        "Add replications, or start a new file",
    ),
}

SECTIONS = {
    "estimates": _ESTIMATES,
    "conduct": _CONDUCT,
    "smoothing": _SMOOTHING,
    "reading": _READING,
    "markers": _MARKERS,
    "comparators": _COMPARATORS,
    "next_trial": _NEXT_TRIAL,
    "trials": _TRIALS,
    "simulation": _SIMULATION,
}
RULES = {code: rule for section in SECTIONS.values() for code, rule in section.items()}


def usual_severity(code: str) -> Severity:
    """The table's severity. A code that it lacks, such as a user's own, is a caution."""
    rule = RULES.get(code.removeprefix(SOURCE))
    return rule.severity if rule else "caution"


def section_markdown(name: str) -> str:
    """One section as a table for the manual, the most severe first."""
    rules = sorted(SECTIONS[name].items(), key=lambda row: SEVERITIES.index(row[1].severity))
    rows = [f"| `{code}` | {x.severity} | {x.rule} | {x.advice} |" for code, x in rules]
    return "\n".join(
        ["| Code | Severity | When | What to do |", "| --- | --- | --- | --- |", *rows]
    )
