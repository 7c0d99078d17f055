"""The check that a plan from a fit, tried at that fit's own design, gives its standard error."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gee2jax.design.assumptions import EFFECT_LINKS, PlanOptions, resolve_planned_family
from gee2jax.design.explained import merge_options
from gee2jax.design.period_layout import PeriodLayout
from gee2jax.design.plans import build_plan
from gee2jax.design.previous_trial import PreviousTrial
from gee2jax.errors import DataError, format_count

_MIN_LOG_RATIO = 0.05
"""A difference between the logs of two standard errors."""
_CRITICAL_Z = 2.576
_MAX_PERIODS = 200


class _Discrepancy(NamedTuple):
    """One way in which the fit is not the planned analysis."""

    text: str
    corrections: PlanOptions | None = None
    """The options that make the plan allow for it, if there are any."""


def check_allocation(previous: PreviousTrial, options: PlanOptions) -> list[str]:
    """A warning if the default of equal arms changes the standard error from the fit's shares."""
    treated_fraction, options = previous.clusters.arm.mean(), options | {"strata": 1}
    equal_variance, fitted_variance = (
        build_plan(options | {"p_treat": p_treat}).compute_variance(10**6)
        for p_treat in (0.5, treated_fraction)
    )
    return [
        f"The plan puts half of the clusters in each arm, but this fit has {treated_fraction:.0%} "
        f"of them in the treated arm. Give p_treat={treated_fraction:.3g} for its allocation, or "
        "p_treat=0.5."
    ] * bool(abs(np.log(equal_variance / fitted_variance)) / 2 > _MIN_LOG_RATIO)


def check_agreement(previous: PreviousTrial, overrides: PlanOptions) -> list[str]:
    """A warning if the plan's standard error is not the fit's, with the reasons that can be seen.

    A sandwich standard error on ν degrees of freedom has a relative error of about 1/√(2ν). A
    difference with no visible reason must be well beyond that. If `overrides` replaces the fit's
    correlations, only a visible reason gives a warning.
    """
    try:
        fit_options, clusters = _get_fit_design(previous, overrides)
        fitted, df, scale = _get_fitted_error(previous, fit_options)
        planned = _compute_planned_error(fit_options, clusters)
    except DataError:  # the caller gave what the fit could not supply
        reasons = [discrepancy.text for discrepancy in _list_analysis_discrepancies(previous)]
        if previous.unadjusted.has_covariates and "explained" not in overrides:
            reasons.insert(0, _describe_adjustment(previous))
        return [
            f"{_describe_planned_analysis(previous, overrides)} This fit {_join_reasons(reasons)}."
        ] * bool(reasons)
    reasons, is_quantified = [], False
    for text, corrections in (
        *_list_quantified_discrepancies(previous, fit_options, overrides),
        *_list_analysis_discrepancies(previous),
    ):
        if corrections is None:
            reasons.append(text)
            continue
        with suppress(DataError):
            corrected = _compute_planned_error(fit_options | corrections, clusters)
            if abs(np.log(corrected / planned)) > _MIN_LOG_RATIO:
                reasons.append(text)
                is_quantified = True
    noise = (2 * min(df, clusters - 2)) ** -0.5
    if "schedule" not in fit_options:  # both use the same cluster means, so their errors correlate
        noise /= 2
    tolerance = noise * (1 if reasons else _CRITICAL_Z) + 2 / clusters  # few clusters' corrections
    log_ratio = abs(np.log(fitted / planned))
    if not log_ratio > (_MIN_LOG_RATIO if is_quantified else max(tolerance, _MIN_LOG_RATIO)):
        return []
    if not reasons and ("icc" in overrides or ("cac" in overrides and not previous.has_one_icc)):
        return []
    explanation = (
        f"This fit {_join_reasons(reasons)}."
        if reasons
        else _suggest_reason(previous, fitted > planned)
    )
    return [
        f"At this fit's own design of {format_count(clusters, 'cluster')}, the plan gives the "
        f"{scale} a standard error of {planned:.3g}, and the fit has {fitted:.3g}. "
        f"{_describe_planned_analysis(previous, overrides)} {explanation} Going by its standard "
        f"error, a trial and an analysis like this one need about {(fitted / planned) ** 2:.2f} "
        "times the plan's clusters."
    ]


def _compute_planned_error(fit_options: PlanOptions, clusters: int) -> float:
    """Of the contrast in `effects()`. Under a trend, an odds ratio within periods is larger."""
    planned, factor = build_plan(fit_options), 1.0
    if clusters < planned.min_clusters:
        raise DataError("design: no plan describes this fit.")
    if "trend" in fit_options and abs(planned.effect) > 1e-8:
        factor = build_plan(fit_options | {"trend": 0.0}).effect / planned.effect
    return float(factor * planned.compute_variance(clusters) ** 0.5)


def _suggest_reason(previous: PreviousTrial, less_precise: bool) -> str:
    if previous.has_one_icc:
        return (
            "This fit has one ICC within and between periods, which may be wrong, as may any cac= "
            "that was given. Add same() of the periods' column to its icc formula."
        )
    if previous.unadjusted.has_covariates and less_precise:
        return (
            f"This fit {_describe_covariates(previous)}, which costs precision if those terms are "
            "correlated with the treatment; or else its icc formula does not describe the clusters."
        )
    return (
        "The fit's icc formula may not describe these clusters, or its ICC may be poorly "
        "estimated. Try a richer icc formula, or several values of icc=."
    )


def _describe_planned_analysis(previous: PreviousTrial, overrides: PlanOptions) -> str:
    terms = "the treatment alone"
    if previous.periods is not None:
        terms = "the treatment and a term for each period"
    if previous.has_time_varying_effect:
        terms = "a term for each period and each time on treatment"
    if "explained" in overrides:
        terms = terms.removesuffix(" alone") + ", and the covariates,"
    return f"The plan is for an analysis of complete cases, with {terms} in its mean."


def _join_reasons(reasons: list[str]) -> str:
    return "; and it ".join(reasons)


def _get_fit_options(
    previous: PreviousTrial, overrides: PlanOptions, keep_adjustment: bool = False
) -> PlanOptions:
    """Only a decay between periods that the fit did not estimate is taken from the caller."""
    layout = previous.periods
    if layout is None or layout.is_single_level:
        options = previous.get_parallel_options({}, False, keep_adjustment)[0]
        return options | {"cv": 0.0, "p_treat": previous.clusters.arm.mean()}
    if not layout.has_periods or len(layout.cells) > _MAX_PERIODS * layout.clusters.sum():
        raise DataError("design: no schedule describes this fit.")
    decay_options = PlanOptions()
    for name in ("cac", "decay"):
        if previous.has_one_icc and name in overrides:
            decay_options[name] = overrides[name]
    options = previous.get_options(decay_options, keep_adjustment=keep_adjustment)[0]
    return PlanOptions(cac=1.0, cv=0.0, p_treat=0.5) | options | decay_options


def _get_fit_design(previous: PreviousTrial, overrides: PlanOptions) -> tuple[PlanOptions, int]:
    fit_options, layout = _get_fit_options(previous, overrides), previous.periods
    fit_options = merge_options(
        previous, fit_options, {"explained": "fit"} if "explained" in overrides else {}
    )[0]
    if previous.strata is not None:  # its pairs may hold a triple, or have lost a cluster
        fit_options["strata"] = min(int(previous.strata.max()) + 1, len(previous.strata) // 2)
    if layout is None or "schedule" not in fit_options:
        return fit_options, len(previous.clusters)
    if "trend" in overrides and (trend := _estimate_trend(previous, fit_options)) is not None:
        fit_options["trend"] = trend
    return fit_options, int(layout.clusters.sum())


def _get_fitted_error(
    previous: PreviousTrial, fit_options: PlanOptions
) -> tuple[float, float, str]:
    """On the scale of the plan's link, with its degrees of freedom and that scale's name."""
    effects = previous.effects.set_index("effect")
    effect = {link: name for name, link in EFFECT_LINKS.items()}[
        resolve_planned_family(fit_options).link
    ]
    if effect not in effects.index:  # a gaussian outcome under a log link has only a difference
        fit_options["link"], effect = "identity", "difference"
    row = effects.loc[effect]
    if effect == "difference":
        return row.std_error, row.df, effect
    return row.std_error / row.estimate, row.df, f"log {effect}"


def _describe_adjustment(previous: PreviousTrial) -> str:
    return (
        f"{_describe_covariates(previous)}, where the plan has the outcome's whole variance unless "
        "you give explained='fit'"
    )


def _describe_covariates(previous: PreviousTrial) -> str:
    period = None if previous.periods is None else previous.periods.roles.period
    sources = previous.record.mean_variables
    others = [name for name in sources if name not in (previous.arms.name, period)]
    return f"adjusts for {', '.join(map(repr, others))}" if others else "has further terms"


def _list_quantified_discrepancies(
    previous: PreviousTrial, fit_options: PlanOptions, overrides: PlanOptions
) -> Iterator[_Discrepancy]:
    """The differences whose effect on the standard error the plan's own formula gives."""
    layout = previous.periods if "schedule" in fit_options else None
    if previous.unadjusted.has_covariates and "explained" not in overrides:
        corrections: PlanOptions | None = None
        with suppress(DataError):
            corrections = _get_fit_options(previous, overrides, keep_adjustment=True)
            corrections.update({"link": resolve_planned_family(fit_options).link, "explained": {}})
        yield _Discrepancy(_describe_adjustment(previous), corrections)
    if layout is not None:
        text = "has outcomes that are unevenly spread over its clusters' periods"
        yield _Discrepancy(
            text, {"sizes": layout.get_observed_sizes(fit_options["schedule"]), "missing": 0}
        )
    elif np.any(fit_options["missing"]):
        text = "lost its outcomes mostly from a few clusters, not evenly"
        yield _Discrepancy(text, {"sizes": previous.get_sizes("seen"), "missing": 0})
    if "trend" not in fit_options and (trend := _estimate_trend(previous, fit_options)) is not None:
        shifts = str(trend.round(2).tolist()) if len(trend) <= 12 else ""
        text = f"has means that change over the periods, which trend={shifts} can give the plan"
        yield _Discrepancy(text, {"trend": trend})


def _estimate_trend(previous: PreviousTrial, fit_options: PlanOptions) -> np.ndarray | None:
    """Each period's shift from the first, if the fit has periods and the plan has its link."""
    layout, link = previous.periods, previous.study.model_family.link
    if layout is None or not layout.has_sequences or "schedule" not in fit_options:
        return None
    if resolve_planned_family(fit_options).link != link:
        return None
    periods, cells = fit_options["schedule"].shape[1], previous.cells
    x, levels = _build_planned_columns(previous, periods), previous.unadjusted.levels
    shifts = np.linalg.lstsq(x, levels[cells.cell_index[cells.first]], rcond=None)[0][:periods]
    return np.where(x[:, :periods].any(0), shifts - shifts[cells.period.min()], 0)


def _build_planned_columns(previous: PreviousTrial, periods: int) -> np.ndarray:
    """The plan's design matrix, in the first row of each of the fit's cells."""
    cells = previous.cells
    period, term = cells.period[cells.first], cells.term[cells.first]
    return np.hstack([np.eye(periods)[period], np.eye(term.max() + 1)[term, 1:]])


def _list_analysis_discrepancies(previous: PreviousTrial) -> Iterator[_Discrepancy]:
    """The differences that the power formula cannot quantify."""
    study, layout, table = previous.study, previous.periods, previous.study.table
    if study.design_weights is not None:
        yield _Discrepancy(f"has {previous.weights_label}")
    elif study.estimand == "participant" and study.marginal.icc is not None:
        yield _Discrepancy("has an independence working correlation")
    if study.missingness is not None:
        yield _Discrepancy("weights for missing outcomes")
    if study.outcome is not None:
        yield _Discrepancy("is augmented by an outcome model")
    _, people, missing_count = previous.record.provenance.counts.sum(1)
    if (unused := people - missing_count - int(table.global_sum(study.observed_counts.sum()))) > 0:
        yield _Discrepancy(
            f"leaves out {format_count(unused, 'observed outcome')}, which the plan counts"
        )
    if study.offset is not None and not table.global_all(np.ptp(study.offset) == 0):
        yield _Discrepancy("has an offset that varies, where the plan has each arm's average")
    for part, design in (("icc", study.marginal.icc), ("scale", study.marginal.scale)):
        if design is None or (formula := design.formula) is None:
            continue
        names = set(formula.variables) - formula.pair_names
        if others := sorted(names - ({previous.arms.name} if layout is None else set())):
            label = formula.format_name(others[0])
            yield _Discrepancy(f"has its {part} depend on {label!r}, where the plan has an average")
            break
    if layout is None or not layout.has_sequences:
        return
    rows = previous.cells.first
    planned = _build_planned_columns(previous, previous.cells.period.max() + 1)
    levels = study.marginal.mean.columns(rows).T
    ranks = [np.linalg.matrix_rank(x) for x in (levels, planned, np.hstack([levels, planned]))]
    if study.switching is not None and ranks[2] > ranks[0]:
        times = " and each time on treatment" * previous.has_time_varying_effect
        yield _Discrepancy(f"has fewer terms than one for each period{times}")
    if _arms_differ_at_baseline(previous, layout):
        yield _Discrepancy("lets the arms differ at baseline, where the plan has one mean for both")
    elif ranks[2] > ranks[1] and not previous.unadjusted.has_covariates:
        yield _Discrepancy("lets the effect differ between periods")


def _arms_differ_at_baseline(previous: PreviousTrial, layout: PeriodLayout) -> bool:
    study = previous.study
    rows = np.flatnonzero(previous.select_analysed_rows(layout.baseline))
    if study.switching is not None or not len(rows):
        return False
    rows = rows[np.unique(previous.cells.cell_index[rows], return_index=True)[1]]
    first, second = (study.create_scenario(arm).mean.columns(rows) for arm in range(2))
    return not np.array_equal(first, second)
