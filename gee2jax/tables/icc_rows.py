"""The ICCs of an outcomes table: the fit's own and, if those are adjusted, the marginal ones."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from gee2jax.errors import Gee2Error, suppress_warnings
from gee2jax.formula.design import FormulaDesign
from gee2jax.postestimation.marginal_icc import list_covariate_factors, refit_without_covariates
from gee2jax.postestimation.variance_components import describe_pair_classes, get_pair_gaps
from gee2jax.reporting.blocks import TableRow
from gee2jax.reporting.formatting import Labels, format_fixed, format_interval, format_level
from gee2jax.results.pooling import Pooled
from gee2jax.tables.analysis import ESTIMATE_COLUMNS, OutcomeAnalysis, get_decay_gap

_MAX_ICC_ROWS = 6
_PAIR_CLASS_COLUMN = "<class>"


class IccSection(NamedTuple):
    rows: list[TableRow]
    remarks: list[str]
    frames: list[pd.DataFrame]


def build_icc_section(analysis: OutcomeAnalysis) -> IccSection:
    treatment, section = analysis.treatment, IccSection([], [], [])
    models = [("Marginal", "icc", analysis)]
    if list_covariate_factors(analysis.record.study, treatment):
        models = [("Adjusted", "icc", analysis)]
        try:
            with suppress_warnings():  # the adjusted fit has issued those about the data
                fits = tuple(refit_without_covariates(fit, treatment) for fit in analysis.fits)
        except Gee2Error:
            section.remarks.append(
                "The fit without covariates failed, so there is no marginal ICC."
            )
        else:
            marginal = replace(analysis, result=Pooled(fits) if fits[1:] else fits[0])
            models.append(("Marginal", "marginal icc", marginal))
            section.remarks.append(
                "An adjusted ICC is that of the model's residuals. A marginal ICC is from the same "
                "model without covariates, and is the one to plan a trial from."
            )
    for kind, effect, model in models:
        icc = _get_icc_table(model)
        rows, remark = _build_icc_rows(icc, model, kind)
        section.rows.extend(rows)
        section.remarks.extend({remark} - {*section.remarks})
        numbers = icc.rename(columns={"icc": "estimate"})[ESTIMATE_COLUMNS]
        arm = icc[treatment].tolist() if treatment in icc else None
        groups = _format_icc_groups(icc, treatment, analysis.labels)
        section.frames.append(numbers.assign(effect=effect, arm=arm, group=groups))
    return section


def _get_icc_table(analysis: OutcomeAnalysis) -> pd.DataFrame:
    """`icc()`, with one column for the class of pairs."""
    icc = analysis.result.icc(analysis.level)
    if analysis.record.has_pair_classes:
        terms, classes = describe_pair_classes(analysis.fits[0])
        icc = icc.drop(columns=terms)
        icc.insert(icc.columns.get_loc("icc"), _PAIR_CLASS_COLUMN, classes)
    return icc


def _format_icc_groups(icc: pd.DataFrame, treatment: str, labels: Labels) -> list[str]:
    """What, besides the arm, sets each ICC apart."""
    variables = icc.iloc[:, : icc.columns.get_loc("icc")].drop(columns=treatment, errors="ignore")
    return [
        ", ".join(
            labels.format_pair_class(v)
            if name == _PAIR_CLASS_COLUMN
            else f"{labels.get_label(name)} = {format_level(v)}"
            for name, v in row.items()
        )
        for row in variables.to_dict("index").values()
    ]


def _build_icc_rows(
    icc: pd.DataFrame, analysis: OutcomeAnalysis, kind: str
) -> tuple[list[TableRow], str]:
    """At most `_MAX_ICC_ROWS` rows, and a footnote. `kind` is "Marginal" or "Adjusted"."""
    fit, gaps = analysis.fits[0], get_pair_gaps(analysis.fits[0])
    if (step := get_decay_gap(fit, analysis.record.config.icc_link)) is not None:
        formula = cast(FormulaDesign, analysis.record.study.marginal.icc).formula
        period = analysis.labels.get_label(formula.pairs[0].columns[0])
        decay = analysis.result.cac(analysis.level).iloc[0].rename({"cac": "estimate"})
        unit = period if step == 1 else f"gap of {step:g} in {period}"
        cells = [f"Decay per {unit} ({100 * analysis.level:g}% CI)", format_interval(decay, 3)]
        rows = _format_icc_rows(icc[gaps == 0], analysis, kind)
        rows.append(TableRow(cells, 1, span=len(analysis.arms)))
        return rows, f"An ICC is multiplied by the decay for every {unit} between two outcomes."
    if len(rows := _format_icc_rows(icc, analysis, kind)) <= _MAX_ICC_ROWS:
        has_terms = analysis.record.has_pair_classes and len(describe_pair_classes(fit)[0]) > 1
        footnote = (
            "An ICC is of two outcomes that share a cluster, and only what else its row names."
        )
        return rows, footnote * has_terms

    def format_range(values: pd.Series) -> str:
        return " to ".join(dict.fromkeys(format_fixed(v, 3) for v in (values.min(), values.max())))

    name = f"{kind.lower()} ICCs"
    for gap in () if gaps is None else np.unique(gaps)[1::-1]:
        if len(near_rows := _format_icc_rows(icc[gaps <= gap], analysis, kind)) <= _MAX_ICC_ROWS:
            others = format_range(icc.icc[gaps > gap])
            return near_rows, f"The {name} at gaps above {gap:g}, not listed, are {others}."
    values = format_range(icc.icc)
    return [], f"The {len(rows):,} groups' {name} are too many to list; they are {values}."


def _format_icc_rows(icc: pd.DataFrame, analysis: OutcomeAnalysis, kind: str) -> list[TableRow]:
    """An ICC that the arms share is written once, across their columns."""
    by_arm, cells = analysis.treatment in icc, dict[str, list[str]]()
    groups = _format_icc_groups(icc, analysis.treatment, analysis.labels)
    for group, row in zip(groups, icc.to_dict("records"), strict=True):
        group_cells = cells.setdefault(group, [""] * len(analysis.arms))
        arm_index = analysis.arms.index(row[analysis.treatment]) if by_arm else 0
        group_cells[arm_index] = format_interval(row | {"estimate": row["icc"]}, 3)
    span = 1 if by_arm else len(analysis.arms)
    interval = f"({100 * analysis.level:g}% CI)"
    return [
        TableRow([f"{kind} ICC{f', {group}' * bool(group)} {interval}", *texts], 1, span=span)
        for group, texts in cells.items()
    ]
