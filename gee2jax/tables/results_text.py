"""The sentences of a report's results."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from gee2jax.postestimation.outcome_scale import format_rate_unit
from gee2jax.postestimation.refitting import compute_other_estimands
from gee2jax.reporting.blocks import insert_no_break_spaces
from gee2jax.reporting.formatting import (
    capitalize_label,
    format_effect,
    format_effect_heading,
    format_p_value,
    to_single_line,
)
from gee2jax.results.sensitivity import Sensitivity
from gee2jax.tables.analysis import EXPOSURE_TIME_NAME, OutcomeAnalysis, scale_difference
from gee2jax.tables.outcome_results import OutcomeFamily, OutcomeResults
from gee2jax.tables.outcomes_table import format_margin, get_decimal_count


def describe_analysis(label: str, results: OutcomeResults, has_other_estimands: bool) -> str:
    """An analysis's effect, its verdict on any margin, and its tests of interaction."""
    analysis, effects = results.analyses[label], results.effects
    sentences = [f"{to_single_line(label)}: {_describe_effects(analysis, effects)}."]
    if (test := results.margins.get(label)) is not None:
        sentences += _describe_verdicts(test, analysis)
    if analysis.subset:
        sentences.append(f"This analysis was restricted to {analysis.subset}.")
    compute_effects = partial(analysis.result.effects, analysis.level, treatment=analysis.treatment)
    study = analysis.record.study
    tables = compute_other_estimands(study, compute_effects) if has_other_estimands else {}
    for estimand, table in tables.items():
        text = _describe_effects(replace(analysis, effects=table), effects, is_named=False)
        sentences.append(f"Refitted for the average {estimand}, {text}.")
    for breakdown in results.list_breakdowns(label):
        p_value = breakdown.get_interaction_p_value(analysis.get_subgroup_effect(effects))
        if not (breakdown.is_by_visit or math.isnan(p_value)):
            is_by_time = breakdown.column == EXPOSURE_TIME_NAME
            name = "equal effects at each" if is_by_time else "interaction with"
            column = analysis.labels.get_label(breakdown.column)
            sentences.append(f"The test of {name} {column} gave {_format_p(p_value)}.")
    return " ".join(sentences)


def _format_p(p_value: float, name: str = "p") -> str:
    text = f"{name} = {format_p_value(p_value)}".replace("= <", "< ").replace("= >", "> ")
    return text.replace(" = ", "\xa0=\xa0").replace(" < ", "\xa0<\xa0")


def _describe_effects(analysis: OutcomeAnalysis, effects: list[str], is_named: bool = True) -> str:
    """With `is_named` false, a single comparison does not repeat the names of its arms."""
    effect, parts = analysis.select_effects(effects)[0], []
    for arm, name in zip(analysis.arms[1:], analysis.arm_names[1:], strict=True):
        row = scale_difference(analysis.get_contrast(effect, arm), analysis.exposure_units)
        subject = f"the {format_effect_heading(effect, {analysis.kind}).lower()}"
        if is_named or len(analysis.arms) > 2:
            subject += f" for {name} against {analysis.arm_names[0]}"
        if math.isnan(row["estimate"]):
            parts.append(f"{subject} could not be estimated")
            continue
        text = format_effect(row, analysis.is_binary, get_decimal_count(analysis))
        estimate, _, interval = text.replace(" pp", " percentage points").partition(" (")
        if analysis.record.exposure and effect == "difference":
            exposure = analysis.labels.get_label(analysis.record.exposure)
            estimate += f" {format_rate_unit(exposure, analysis.exposure_units)}"
        inference = f"{100 * analysis.level:g}% CI {insert_no_break_spaces(interval[:-1])}"
        if math.isnan(row["conf_low"]):
            inference = "no interval could be computed"
        for column, p_name in {"p_value": "p", "p_adjusted": "adjusted p"}.items():
            if not math.isnan(row.get(column, math.nan)):
                inference += f"; {_format_p(row[column], p_name)}"
        parts.append(f"{subject} was {estimate} ({inference})")
    return "; ".join(parts)


def _describe_verdicts(test: pd.DataFrame, analysis: OutcomeAnalysis) -> list[str]:
    margin = format_margin(test, analysis.is_binary, " percentage points").replace("-", "−")
    names, sentences = analysis.names_by_arm, []
    for row in test.to_dict("records"):
        subject = f"Non-inferiority of {names[row['arm']]} at the margin of {margin}"
        verdict = f"was {'shown' if row['noninferior'] else 'not shown'}"
        verdict += f" ({_format_p(row['p_value'], 'one-sided p')})"
        sentences.append(f"{subject} {'was not tested' if pd.isna(row['p_value']) else verdict}.")
    return sentences


def describe_family(family: OutcomeFamily, effects: list[str], reference: str) -> str:
    """`reference` names the family's table and figure."""
    effect, alpha = family.model.select_effects(effects)[0], round(1 - family.model.level, 12)
    tests = family.effects[family.effects["effect"] == effect]
    finding_count = tests["outcome"][tests["p_adjusted"] < alpha].nunique()
    text = (
        f"Of the {len(family.status):,} outcomes, {finding_count or 'none'} had an adjusted p "
        f"below {alpha:g} ({reference})."
    )
    p_values: Mapping[str, Any] = {
        label: member.effects["p_value"][member.effects["effect"] == effect].fillna(1).min()
        for label, member in family.members.items()
    }
    label = min(p_values, key=p_values.__getitem__)
    effect_text = _describe_effects(family.members[label], effects)
    return f"{text} The smallest p was that of {label}: {effect_text}."


def describe_tipping(result: Sensitivity, analysis: OutcomeAnalysis, effect: str) -> str:
    """Where the conclusion changes or, if no shift varies, the effect at the one shift."""
    if not result._varying_axes:
        shifted = replace(analysis, effects=result.tidy(analysis.level))
        shifts = (result._held_shifts_text or "0").replace("-", "−")
        return f"with delta = {shifts}, {_describe_effects(shifted, [effect])}."
    texts = [
        f"for {name} against {analysis.arm_names[0]}, {text[0].lower()}{text[1:]}"
        for arm, name in zip(analysis.arms[1:], analysis.arm_names[1:], strict=True)
        for text in [result._describe_tipping(arm, analysis.level, effect)]
    ]
    return re.sub(r"(?<= )-(?=\d)", "−", " ".join([texts[0], *map(capitalize_label, texts[1:])]))
