"""The tables of a report's methods: its estimands, as in ICH E9(R1), and its analyses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gee2jax.errors import DataError, format_value, suggest_name
from gee2jax.postestimation import participation
from gee2jax.postestimation.participation import count_row_losses, get_input_table, is_ancova
from gee2jax.reporting.blocks import TableBlock, TableRow
from gee2jax.reporting.formatting import capitalize_label, join_phrases
from gee2jax.tables.methods_sentences import MethodsContext, format_df_range
from gee2jax.tables.plan import broadcast_option
from gee2jax.tables.table import Table


def _describe_population(context: MethodsContext) -> str:
    input_table, fit = get_input_table(context.fit, "report"), context.fit
    people, clusters = participation.count_people(input_table), len(fit._record.provenance.sizes)
    rows = context.format_row_count(count_row_losses(fit)[0])
    size = f"{people:,} {context.people_noun}" if people else rows
    config = context.record.config
    if context.family and (config.trials or config.offset):  # the count may differ by outcome
        size = context.people_noun if people else context.row_noun
    subset = context.analysis and context.analysis.subset
    weighting = context.record.config.weighting
    is_weighted = weighting.sampling_weights or weighting.cluster_weights
    start = "The population that the weights make of" if is_weighted else "Those represented by"
    return f"{start} {subset or f'the {size} in {clusters:,} {context.labels.clusters}'}."


def _describe_treatments(context: MethodsContext) -> str:
    assert context.analysis is not None
    reference, *others = context.analysis.arm_names
    return f"{'Each of ' * (len(others) > 1)}{join_phrases(others)}, compared with {reference}."


def _describe_variable(context: MethodsContext) -> str:
    assert context.analysis is not None
    record, analysis = context.record, context.analysis
    text = context.labels.get_heading(record.outcome_name)
    text = f"Each of {len(context.family.status):,} outcomes" if context.family else text
    text += f", per unit of {context.labels.get_label(record.exposure)}" * bool(record.exposure)
    periods = participation.get_periods(context.fit)
    if is_ancova(context.fit):
        return f"{text}, after the baseline."
    if analysis.baseline_text:
        return f"{text}, after the baseline ({analysis.baseline_text})."
    return text + f", over the {len(periods.values)} periods" * (len(periods.values) > 1) + "."


def _describe_intercurrent_events(context: MethodsContext) -> str:
    """The data do not record such events, so this says what the analysis does about them."""
    text = (
        "None was modelled. This is a treatment policy strategy if the treatment in the data is "
        "the allocated one, and outcomes were recorded whatever happened afterwards."
    )
    if context.analysis and context.analysis.subset:
        text = "None was modelled, unless one defines the subset that was analysed."
    if context.study.dropout:
        text += " Outcomes after dropout are those expected had the participant stayed."
    return text


def _describe_population_summary(context: MethodsContext) -> str:
    measure = capitalize_label(describe_summary_measure(context))
    return f"{measure}, marginal over {context.labels.clusters}. {describe_averaging(context)[0]}"


def build_estimand_table(contexts: dict[str, MethodsContext], overrides: Any) -> Table:
    """An attribute that all analyses share is written once."""
    if not isinstance(overrides, Mapping | None):
        raise DataError("estimands: give a mapping, such as {'population': 'Adults with pain'}.")
    for key in (key for key in overrides or {} if key not in _ATTRIBUTES):
        raise DataError(
            f"estimands: {format_value(key)} is not an attribute of an estimand. "
            f"{suggest_name(key, _ATTRIBUTES)}"
        )
    rows, records = list[TableRow](), []
    for key, (name, describe) in _ATTRIBUTES.items():
        custom_texts = broadcast_option((overrides or {}).get(key), [*contexts], "estimands")
        labels_by_text = dict[str, list[str]]()
        for label, context in contexts.items():
            text = custom_texts[label] if label in custom_texts else describe(context)
            if not isinstance(text, str):
                raise DataError(f"estimands: give {key!r} as text, not a {type(text).__name__}.")
            labels_by_text.setdefault(text, []).append(str(label))
            records.append({"outcome": label, "attribute": key, "definition": text})
        if key == "variable" and all(t == f"{v[0]}." for t, v in labels_by_text.items()):
            labels_by_text = {"; ".join(text[:-1] for text in labels_by_text) + ".": []}
        if len(labels_by_text) == 1:
            rows.append(TableRow([name, *labels_by_text]))
            continue
        endings = {text.partition(". ")[2] for text in labels_by_text}
        shared_ending = endings.pop() if len(endings) == 1 else ""
        rows.append(TableRow([name, shared_ending]))
        for text, labels in labels_by_text.items():
            rows.append(TableRow([join_phrases(labels), text.removesuffix(shared_ending)], 1))
    title = f"Estimand{'s' * (len(contexts) > 1)}, by the attributes of ICH E9(R1)"
    block = TableBlock.from_rows(title, ["Attribute", "Definition"], rows, [], "prose")
    return Table(block, pd.DataFrame(records))


def build_analyses_table(contexts: dict[str, MethodsContext], roles: dict[str, str]) -> Table:
    """What sets each analysis apart: its role, its outcome, its terms and its counts."""
    records = []
    for label, context in contexts.items():
        outcome = context.labels.get_heading(context.record.outcome_name)
        size = context.format_analysed()
        if (family := context.family) is not None:
            size += f" for {context.labels.get_label(context.record.outcome_name)}"
            outcome = f"Each of {len(family.status):,} outcomes"
        df, terms = context.list_df(), context.format_terms(context.study.marginal.mean)
        if np.isfinite(df).any():
            size += f"; {format_df_range(df)} df" + " over all outcomes" * (family is not None)
        model = f"{outcome}, with {terms}."
        records.append(
            {"analysis": f"{label} ({roles[label]})", "model": model, "analysed": f"{size}."}
        )
    rows = [TableRow([*record.values()]) for record in records]
    header, footnote = ["Analysis", "Model of the mean", "Analysed"], "df, degrees of freedom."
    return Table(
        TableBlock.from_rows("Analyses", header, rows, [footnote], "prose"), pd.DataFrame(records)
    )


def describe_summary_measure(context: MethodsContext) -> str:
    """Such as `the difference and ratio of the arms' risks`."""
    record, analysis = context.record, context.analysis
    assert analysis is not None
    quantity = f"the {analysis.arm_noun}s' {analysis.kind}s"
    if record.exposure:
        quantity += f" per unit of {context.labels.get_label(record.exposure)}"
    if record.study.categories:
        quantity = "a higher category, averaged over the cuts on the log scale"
    return f"the {join_phrases(analysis.select_effects(context.effects))} of {quantity}"


def describe_averaging(context: MethodsContext) -> list[str]:
    """Whose effect it is: the average participant's or the average cluster's."""
    record, unit = context.record, context.unit
    if context.analysis is None:
        return []
    if record.study.estimand == "participant":
        unit = "participant" if record.study.dropout else unit
        size = "their weighted size" if record.config.weighting.cluster_weights else "size"
        return [
            f"Effects are for the average {unit}, so {context.labels.clusters} counted in "
            f"proportion to {size}."
        ]
    if record.study.estimand == "cluster":
        size = "sum of sampling weights" if record.config.weighting.sampling_weights else "size"
        size += " in their period" * (context.study.sizing_periods is not None)
        return [
            f"Effects are for the average cluster, so {context.row_noun} were weighted by the "
            f"inverse of their cluster's {size}, which counted missing outcomes too."
        ]
    rule = ", with one ICC for all arms" * record.is_precision_weighted
    return [
        f"Effects are precision-weighted averages over {context.labels.clusters}{rule}. They equal "
        f"the effect on the average {unit} unless the effect varies with cluster size."
    ]


_ATTRIBUTES = {
    "population": ("Population", _describe_population),
    "treatment": ("Treatment conditions", _describe_treatments),
    "variable": ("Variable (endpoint)", _describe_variable),
    "intercurrent events": ("Intercurrent events", _describe_intercurrent_events),
    "summary": ("Population-level summary", _describe_population_summary),
}
