"""`tables.outcomes`: each outcome's effects, margins and ICCs, with footnotes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gee2jax.equations.families import DISTRIBUTIONS
from gee2jax.errors import format_count
from gee2jax.postestimation import participation
from gee2jax.postestimation.outcome_scale import format_rate_unit
from gee2jax.postestimation.participation import count_missing_outcomes
from gee2jax.preparation.config import COVARIANCE_NAMES
from gee2jax.preparation.weighting import ESTIMAND_LABELS
from gee2jax.reporting.blocks import TableBlock, TableRow
from gee2jax.reporting.formatting import (
    capitalize_label,
    count_decimals,
    format_effect,
    format_effect_heading,
    format_fixed,
    format_level,
    format_p_value,
    format_percent,
    join_phrases,
)
from gee2jax.results.many import ManyFits
from gee2jax.tables.analysis import (
    EFFECTS,
    ESTIMATE_COLUMNS,
    EXPOSURE_TIME_NAME,
    Breakdown,
    OutcomeAnalysis,
    analyze_outcome,
    format_events,
    get_labels,
    scale_difference,
)
from gee2jax.tables.icc_rows import build_icc_section
from gee2jax.tables.outcome_results import (
    ADJUSTMENT_NAMES,
    OutcomeFamily,
    OutcomeResults,
    analyze_family,
)
from gee2jax.tables.plan import Results, read_directions, read_plan, read_subgroup_names
from gee2jax.tables.table import Table

_MAX_LISTED_COVARIATES = 4
_P_COLUMNS = ("p_value", "p_adjusted")
_ROLE_HEADINGS = {"primary": "Primary", "secondary": "Secondary"}


def outcomes(
    fits: Results,
    level: float = 0.95,
    *,
    effects: str | Sequence[str] = EFFECTS,
    treatment: str | None = None,
    arms: Mapping[Any, str] | None = None,
    by: str | Sequence[str] | None = None,
    margin: float | Mapping[str, float] | None = None,
    better: str | Mapping[str, str] | None = None,
    adjust: str = "holm",
) -> Table:
    """Each outcome by arm, with its effects, p-value and ICC, and footnotes on the method.

    With a log link and an offset, the arms show events, exposure and rates, and every mean and
    difference is per unit of exposure.

    Args:
        fits: A fit, a list of fits, or a mapping from each row's label to a fit. A fit may be what
            `pool` returns. Or what `gee2_many` returns, for one row for each outcome and no ICC.
        level: The confidence level.
        effects: Which of `"difference"`, `"ratio"` and `"odds ratio"` to give. An outcome's p-value
            is that of the first one that it has.
        treatment: The arms' column, if the fits were not told it.
        arms: A heading for each arm, such as `{0: "Usual care", 1: "Intervention"}`. The default
            is the `Trial`'s.
        by: A column whose values get rows of their own, under each fit that lets the effect differ
            by it. A fit that adds that interaction to an earlier fit's outcome has only those
            rows, under the earlier fit. Several columns are shown one after another. The `period`
            of a parallel trial gives a row for each visit, and `"exposure_time"` one for each time
            on treatment.
        margin: A non-inferiority margin as in `Fit.noninferiority`, on the scale of the effect that
            p tests. A mapping from labels gives a margin to some outcomes only.
        better: `"higher"` or `"lower"`, or a mapping from labels to those. A margin needs it.
        adjust: For what `gee2_many` returns, `"holm"` or `"fdr"`, as in `ManyFits.effects`.

    Returns:
        A `Table`. Its `to_frame()` has a row for each number, with `outcome`, `effect`, `arm`,
        `group`, `estimate`, `std_error`, `conf_low`, `conf_high`, `p_value`, `n`, `events`, `sd`
        and, for rates, `exposure`; for many outcomes, `p_adjusted` too. `effect` is one of those of
        `Fit.effects`, or `"observed"`, `"missing"`, `"icc"`, `"marginal icc"` beside an adjusted
        one, or `"margin"`, whose `estimate` is the boundary and whose `p_value` is one-sided. If
        `effects` is one name, its rows come first for each outcome.

    Examples:
        >>> pupils = gj.datasets.achievement_awards()
        >>> trial = gj.Trial(pupils, cluster="school", treatment="trt")
        >>> table = gj.tables.outcomes({"Passed": gj.gee("bagrut ~ trt", trial)}, effects="ratio")
        >>> table.to_frame().query("effect == 'observed'").events.tolist()
        [410.0, 517.0]
    """

    def analyze(fit: Any) -> OutcomeAnalysis:
        return analyze_outcome(fit, level, treatment, "outcomes", get_labels(fit, "outcomes", arms))

    by_names, family = read_subgroup_names(by), None
    plan = read_plan({"primary": fits}, "outcomes", by_names, treatment)
    if isinstance(fits, ManyFits):
        family = analyze_family(fits, adjust, analyze, "outcomes")
    analyses = {label: family.model if family else analyze(e.result) for label, e in plan.items()}
    directions = read_directions(better, plan)
    results = OutcomeResults.from_plan(plan, analyses, effects, by_names, margin, directions)
    leading = results.effects * isinstance(effects, str)
    if family is not None:
        return build_family_table(family, results.effects, "Outcomes", leading)
    return build_outcomes_table(results, "Outcomes", ["primary"], leading)


def build_outcomes_table(
    results: OutcomeResults, title: str, roles: Sequence[str], leading: Sequence[str] = ()
) -> Table:
    """The analyses with those `roles`. Sensitivity analyses are grouped by outcome, with no ICC."""
    analyses, sections = results.select_roles(*roles), dict[str, list[TableRow]]()
    effects = [e for e in results.effects if any(a.select_effects([e]) for a in analyses.values())]
    frames, remarks = dict[str, list[pd.DataFrame]](), dict[str, list[str]]()
    for label, analysis in analyses.items():
        breakdowns, role = results.list_breakdowns(label), results.roles[label]
        outcome = analysis.labels.get_heading(analysis.record.outcome_name)
        rows = sections.setdefault(_ROLE_HEADINGS.get(role, outcome), [])
        rows += _build_outcome_rows(str(label), analysis, effects, breakdowns)
        frames[label] = [_build_frame(analysis)]
        frames[label] += [_build_frame(a, name) for b in breakdowns for name, a in b.groups.items()]
        texts = [f"Restricted to {analysis.subset}."] * bool(analysis.subset)
        if (counts := analysis.missing_counts)[:, 0].any():
            name = "Missing after the baseline" if analysis.baseline_periods else "Missing"
            name += ", and imputed" * bool(analysis.imputation_count)
            rows.append(TableRow([name, *(format_share(*pair) for pair in counts)], 1))
            numbers = pd.DataFrame(counts, columns=["events", "n"])
            numbers["estimate"] = numbers["events"] / numbers["n"]
            frames[label].append(numbers.assign(effect="missing", arm=analysis.arms))
        if (test := results.margins.get(label)) is not None:
            rows += _build_margin_rows(test, analysis, effects)
            texts.append(_describe_margin(test))
            frames[label].append(
                test[["arm", "p_value"]].assign(effect="margin", estimate=test.boundary)
            )
        if role != "sensitivity" and analysis.record.formulas.icc is not None:
            section = build_icc_section(analysis)
            rows += section.rows
            texts += section.remarks
            frames[label] += section.frames
        rows += _build_subgroup_rows(analysis, effects, breakdowns)
        has_groups = any(breakdown.table is not None for breakdown in breakdowns)
        if analysis.kind == "rate" and "difference" in effects and has_groups:
            texts.append("Rates within groups are compared by their ratio only.")
        if label in results.hosts.values():
            texts.append("The subgroups' effects are from a separate fit with the interaction.")
        for text in filter(None, texts):
            remarks.setdefault(text, []).append(str(label))
    rows = []
    for heading, section_rows in sections.items():
        has_heading = len(sections) > 1 or "sensitivity" in roles
        rows += [TableRow([heading], is_heading=True)] * has_heading + section_rows
    sentences = [
        text
        if len(labels) == len(analyses) or text.startswith(("An ", "A marginal", "Non-inf"))
        else f"{join_phrases(labels)}: {text[0].lower()}{text[1:]}"
        for text, labels in remarks.items()
    ]
    block = _build_block(title, analyses, effects, rows, sentences)
    return Table(block, _stack_frames(frames, leading))


def build_family_table(
    family: OutcomeFamily, effects: list[str], title: str, leading: Sequence[str] = ()
) -> Table:
    model, status, members = family.model, family.status, family.members
    effects, rows = model.select_effects(effects), []
    for label, member in members.items():
        rows += _build_outcome_rows(label, member, effects, [])
    sentences = [
        f"The p-values are adjusted over all {len(status):,} outcomes by "
        f"{ADJUSTMENT_NAMES[family.adjust]}; the intervals are not."
    ]
    config = model.record.config
    if config.trials is None and config.offset is None:  # either may differ by outcome
        planned = zip(model.missing_counts[:, 1], model.arm_names, strict=True)
        sizes = join_phrases([f"n = {count:,} in {name}" for count, name in planned])
        sentences.append(f"A complete outcome has {sizes}.")
    if len(failed := status["outcome"][~status["has_effects"]]):
        sentences.append(
            f"Counted as tests, but left out: {format_count(len(failed), 'outcome')} that could "
            f"not be fitted (first: {model.labels.get_label(failed.iloc[0])})."
        )
    if (status["has_effects"] & ~status["converged"]).any():
        sentences.append(
            "An outcome with no events, or only events, in an arm has no interval, and its p is "
            "from a score test."
        )
        if model.record.study.estimand == "precision" or model.record.study.outcome:
            sentences.append(
                "Its estimates use working independence, without precision weights or an outcome "
                "model."
            )
    if len(members) < status["has_effects"].sum():
        sentences.append(f"Only the {len(members):,} outcomes with the smallest p are listed.")
    block = _build_block(title, {"": model}, effects, rows, sentences, ["Adjusted p"])
    frames = {label: [_build_frame(member)] for label, member in members.items()}
    return Table(block, _stack_frames(frames, leading))


def _build_block(
    title: str,
    analyses: dict[str, OutcomeAnalysis],
    effects: list[str],
    rows: list[TableRow],
    remarks: list[str],
    extra_headings: Sequence[str] = (),
) -> TableBlock:
    first, kinds = next(iter(analyses.values())), {analysis.kind for analysis in analyses.values()}
    headings = [f"{format_effect_heading(e, kinds)} ({100 * first.level:g}% CI)" for e in effects]
    has_icc = any("ICC" in row.cells[0] for row in rows)
    footnotes = [
        " ".join([_describe_columns(analyses, effects), *remarks]),
        _describe_methods(analyses),
        _list_abbreviations(analyses, effects, has_icc),
    ]
    header = ["Outcome", *first.arm_names, *headings, "p", *extra_headings]
    return TableBlock.from_rows(title, header, rows, footnotes)


def _stack_frames(frames: dict[str, list[pd.DataFrame]], leading: Sequence[str]) -> pd.DataFrame:
    """Each outcome's rows for the effects in `leading` come first."""
    parts = [(k, part) for k, outcome_parts in enumerate(frames.values()) for part in outcome_parts]
    table = pd.concat([part.astype({"arm": object}) for _, part in parts], ignore_index=True)
    indices = np.repeat([k for k, _ in parts], [len(part) for _, part in parts])
    table["outcome"] = np.array([*frames, None], object)[indices].tolist()
    columns = ["outcome", "effect", "arm", "group", *ESTIMATE_COLUMNS, "p_value"]
    columns += [*["p_adjusted"] * ("p_adjusted" in table), "n", "events", "sd"]
    table = table.reindex(columns=columns + ["exposure"] * ("exposure" in table))
    return table.iloc[np.lexsort([~table["effect"].isin(leading), indices])].reset_index(drop=True)


def format_share(count: float, total: float) -> str:
    return f"{format_events(count, total)} ({format_percent(count / total if total else np.nan)})"


def get_decimal_count(analysis: OutcomeAnalysis) -> int:
    """The decimals of an arm's mean or rate."""
    observed = analysis.observed
    if analysis.record.exposure is not None:
        rates = analysis.exposure_units * observed["total"] / observed["exposure"]
        return count_decimals(rates.max(), 3)
    return count_decimals(observed["sd"].max(), 3)


def _format_observed_cells(analysis: OutcomeAnalysis, overall: OutcomeAnalysis) -> list[str]:
    """A group's cells have the units and the decimals of the `overall` outcome's."""
    digits, cells = get_decimal_count(overall), []
    for arm in analysis.observed.to_dict("records"):
        if not arm["n"] > 0:
            cells.append("–")
        elif analysis.record.exposure is not None:
            rate = format_fixed(overall.exposure_units * arm["total"] / arm["exposure"], digits)
            cells.append(f"{format_events(arm['total'], arm['exposure'])} ({rate})")
        elif analysis.is_binary:
            cells.append(format_share(arm["total"], arm["n"]))
        else:
            spread = "" if np.isnan(arm["sd"]) else f" ({format_fixed(arm['sd'], digits)})"
            mean = f"{format_fixed(arm['mean'], digits)}{spread}, "
            cells.append(f"{'' if analysis.record.study.categories else mean}n = {arm['n']:,.0f}")
    return cells


def _build_outcome_rows(
    label: str, analysis: OutcomeAnalysis, effects: list[str], breakdowns: list[Breakdown]
) -> list[TableRow]:
    if analysis.record.exposure is not None:
        exposure = analysis.labels.get_label(analysis.record.exposure)
        label += f", {format_rate_unit(exposure, analysis.exposure_units)}"
    if visits := next((breakdown for breakdown in breakdowns if breakdown.is_by_visit), None):
        rows = [TableRow([label])]
        for name, visit in visits.groups.items():
            rows += _build_effect_rows(name, visit, analysis, effects, 1)
        if len(visits.groups) - len(analysis.baseline_periods) > 1:
            name = "All after the baseline" if analysis.baseline_periods else "All together"
            rows += _build_effect_rows(name, analysis, analysis, effects, 1)
    else:
        rows = _build_effect_rows(label, analysis, analysis, effects, 0)
    return rows + _build_category_rows(analysis)


def _build_subgroup_rows(
    analysis: OutcomeAnalysis, effects: list[str], breakdowns: list[Breakdown]
) -> list[TableRow]:
    rows = []
    for breakdown in (breakdown for breakdown in breakdowns if not breakdown.is_by_visit):
        p = format_p_value(breakdown.get_interaction_p_value(analysis.get_subgroup_effect(effects)))
        test = "equal effects" if breakdown.column == EXPOSURE_TIME_NAME else "interaction"
        heading = analysis.labels.get_heading(breakdown.column) + f", test of {test}" * bool(p)
        rows.append(TableRow([heading, *[""] * (len(analysis.arms) + len(effects)), p], indent=1))
        for name, subgroup in breakdown.groups.items():
            rows += _build_effect_rows(name, subgroup, analysis, effects, 2, shows_p_value=False)
    return rows


def _build_effect_rows(
    label: str,
    analysis: OutcomeAnalysis,
    overall: OutcomeAnalysis,
    effects: list[str],
    indent: int,
    shows_p_value: bool = True,
) -> list[TableRow]:
    observed, names = _format_observed_cells(analysis, overall), analysis.arm_names
    digits, units = get_decimal_count(overall), overall.exposure_units

    def format_cells(arm: Any) -> list[str]:
        rows = {effect: analysis.get_contrast(effect, arm) for effect in effects}
        cells = [
            ""
            if row is None
            else format_effect(scale_difference(row, units), analysis.is_binary, digits)
            for row in rows.values()
        ]
        if (test := rows[overall.select_effects(effects)[0]]) is None or not shows_p_value:
            return cells
        return cells + [format_p_value(test[name]) for name in _P_COLUMNS if name in test]

    if len(names) == 2:
        return [TableRow([label, *observed, *format_cells(analysis.arms[1])], indent)]
    return [TableRow([label, *observed], indent)] + [
        TableRow([f"{name} vs {names[0]}", *[""] * len(names), *format_cells(arm)], indent + 1)
        for name, arm in zip(names[1:], analysis.arms[1:], strict=True)
        if any(format_cells(arm))
    ]


def _build_category_rows(analysis: OutcomeAnalysis) -> list[TableRow]:
    observed = analysis.observed
    return [
        TableRow([format_level(label), *map(format_share, observed[k], observed["n"])], indent=1)
        for k, label in enumerate(analysis.record.study.categories)
    ]


def _build_frame(analysis: OutcomeAnalysis, group: str | None = None) -> pd.DataFrame:
    """`_stack_frames` selects its columns."""
    effects, observed = analysis.effects, analysis.observed
    crude = {
        "effect": "observed",
        "arm": pd.Series(analysis.arms, dtype=object),
        "n": observed["n"],
    }
    if analysis.kind == "mean":
        crude |= {"estimate": observed["mean"], "sd": observed["sd"]}
    else:
        denominator = "exposure" if analysis.kind == "rate" else "n"
        crude |= {"events": observed["total"], denominator: observed[denominator]}
        crude["estimate"] = observed["total"] / observed[denominator]
    columns = ["effect", "arm", *ESTIMATE_COLUMNS, *(n for n in _P_COLUMNS if n in effects)]
    parts, groups = [effects[columns].astype({"arm": object}), pd.DataFrame(crude)], None
    if categories := analysis.record.study.categories:
        parts[1:] = [
            parts[1].assign(events=observed[k], estimate=observed[k] / observed["n"], sd=np.nan)
            for k in range(len(categories))
        ]
        values = [*effects["category"], *(label for label in categories for _ in analysis.arms)]
        prefix = f"{group}, " if group else ""
        groups = [group if pd.isna(value) else prefix + format_level(value) for value in values]
    table = pd.concat([part for part in parts if len(part)])
    return table.assign(group=groups or group) if groups or group else table


def format_margin(test: pd.DataFrame, is_binary: bool, unit: str = " pp") -> str:
    in_points = is_binary and test["effect"].iloc[0] == "difference"
    return f"{test.boundary.iloc[0] * (100 if in_points else 1):.6g}{unit * in_points}"


def _build_margin_rows(
    test: pd.DataFrame, analysis: OutcomeAnalysis, effects: list[str]
) -> list[TableRow]:
    rows, names = [], analysis.names_by_arm
    boundary = format_margin(test, analysis.is_binary).replace("-", "−")
    for row in test.to_dict("records"):
        verdict = "Shown" if row["noninferior"] else "Not shown"
        verdict = "Not tested" if pd.isna(row["p_value"]) else verdict
        cells = [verdict * (effect == row["effect"]) for effect in effects]
        label = "Non-inferiority" + f" of {names[row['arm']]}" * (len(test) > 1)
        label += f", margin {boundary}"
        p_value = format_p_value(row["p_value"])
        rows.append(TableRow([label, *[""] * len(names), *cells, p_value], True))
    return rows


def _describe_margin(test: pd.DataFrame) -> str:
    side = "above" if test.attrs["better"] == "higher" else "below"
    return (
        f"Non-inferiority is shown if the whole interval lies {side} the margin; its p is "
        "one-sided."
    )


def _get_cell_format(analysis: OutcomeAnalysis) -> str:
    if analysis.kind == "rate":
        total = "events" if DISTRIBUTIONS[analysis.record.config.family].counts_events else "total"
        return f"{total}/exposure (rate)"
    return "events/n (%)" if analysis.is_binary or analysis.record.study.categories else "mean (SD)"


def _describe_columns(analyses: dict[str, OutcomeAnalysis], effects: list[str]) -> str:
    """How to read the columns."""
    first = next(iter(analyses.values()))
    formats = " or ".join(sorted({*map(_get_cell_format, analyses.values())}))
    tested = {label: analysis.select_effects(effects)[0] for label, analysis in analyses.items()}
    default_effect = next(effect for effect in effects if effect in tested.values())
    exceptions = [
        f", or for {label} the {effect}"
        for label, effect in tested.items()
        if effect != default_effect
    ]
    return (
        f"The {first.arm_noun}s show crude {formats}. Effects "
        f"are the model's, against {first.arm_names[0]}; p tests the "
        f"{default_effect}{''.join(exceptions)}."
    )


def _list_abbreviations(
    analyses: dict[str, OutcomeAnalysis], effects: list[str], has_icc: bool
) -> str:
    outcomes = analyses.values()
    terms = {
        "CI, confidence interval": True,
        "GEE, generalized estimating equations": True,
        "ICC, intraclass correlation": has_icc,
        "pp, percentage points": "difference" in effects and any(a.is_binary for a in outcomes),
        "SD, standard deviation": "mean (SD)" in map(_get_cell_format, outcomes),
    }
    return "; ".join(term for term, is_used in terms.items() if is_used) + "."


def _list_method_phrases(analysis: OutcomeAnalysis) -> list[str]:
    record, label, covariates = analysis.record, analysis.labels.get_label, analysis.covariates
    adjusted = join_phrases(covariates)
    if len(covariates) > _MAX_LISTED_COVARIATES:
        adjusted = f"{len(covariates)} covariates"
    counts_observations = (
        participation.get_counting_unit(analysis.fits[0]) == "observation"
        and not record.exposure
        and not analysis.labels.people
    )
    names_estimator = record.estimator[0] != "complete case" or any(
        map(count_missing_outcomes, analysis.fits)
    )
    weighting, family = record.config.weighting, DISTRIBUTIONS[record.config.family]
    weights = [label(n) for n in (weighting.sampling_weights, weighting.cluster_weights) if n]
    baseline, imputation_count = analysis.baseline_text, analysis.imputation_count
    parts = {
        f"{'second-order ' * (record.config.order == 2)}GEE": True,
        f"{record.link} link": True,
        "proportional odds of a higher category": bool(record.study.categories),
        family.variance_description: family.overdispersion is not None,
        f"adjusted for {adjusted}": bool(covariates),
        f"overall results leave out the baseline ({baseline})": bool(baseline),
        f"effects are the {ESTIMAND_LABELS[record.study.estimand]}": True,
        f"weighted by {join_phrases(weights)}": bool(weights),
        "counts are of observations"
        + f", at {len(record.study.times)} times" * bool(record.study.times): counts_observations,
        record.estimator[0].partition(" (")[0]: names_estimator,
        f"pooled over {imputation_count} imputations, with average counts": imputation_count > 0,
        COVARIANCE_NAMES[analysis.fits[0].diagnostics.cov]: True,
    }
    return [part for part, applies in parts.items() if applies]


def _describe_methods(analyses: dict[str, OutcomeAnalysis]) -> str:
    parts = {label: _list_method_phrases(analysis) for label, analysis in analyses.items()}
    shared = [part for part in next(iter(parts.values())) if all(part in p for p in parts.values())]
    labels_by_text: dict[str, list[str]] = {}
    for label, phrases in parts.items():
        if text := "; ".join(
            part for part in phrases if part not in shared and part not in str(label).lower()
        ):
            labels_by_text.setdefault(text, []).append(str(label))
    sentences = [f"{capitalize_label('; '.join(shared))}."] * bool(shared)
    return " ".join(
        sentences + [f"{join_phrases(labels)}: {text}." for text, labels in labels_by_text.items()]
    )
