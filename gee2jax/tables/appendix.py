"""A report's appendix: the names in the data, and each fit's summary and diagnostic plots."""

import re
from dataclasses import replace
from typing import TypeVar

from gee2jax.errors import suppress_warnings
from gee2jax.postestimation.model_fit import ModelFit
from gee2jax.reporting.blocks import Block, FigureBlock, KeyValueBlock, TableBlock, TableRow
from gee2jax.reporting.formatting import Labels, format_level, to_single_line
from gee2jax.tables.analysis import OutcomeAnalysis

F = TypeVar("F", bound=ModelFit)


def relabel_fit(fit: F, labels: Labels) -> F:
    """The fit with the report's labels, which one that was not given the `Trial` lacks."""
    record, study = fit._record, fit._record.study
    if (study.design.labels, study.design.arms) == (labels.columns, labels.arms):
        return fit
    design = replace(study.design, labels={**labels.columns}, arms={**labels.arms})
    study = replace(study, trial=replace(study.trial, design=design))
    return replace(fit, _record=replace(record, problem=replace(record.problem, study=study)))


def build_label_key(analyses: list[OutcomeAnalysis]) -> list[Block]:
    """The labels of the columns and arms that the formulas name as the data do."""
    records, first = [analysis.record for analysis in analyses], analyses[0]
    labels = first.labels
    names = {name for record in records for name in record.provenance.table.columns}
    names |= {name for r in records for name in (r.outcome_name, r.study.design.person or "")}
    rows = [TableRow([str(n), labels.get_label(n)]) for n in labels.columns if n in names]
    rows = [row for row in rows if row.cells[0] != row.cells[1]]
    for arm, name in zip(first.arms, first.arm_names, strict=True) if labels.arms else ():
        rows.append(TableRow([f"{first.treatment} = {format_level(arm)}", name]))
    block = TableBlock.from_rows("Names in the data", ["Name", "Meaning"], rows, [], "prose")
    return [block] if rows else []


def build_summary_blocks(analysis: OutcomeAnalysis) -> list[Block]:
    """The fit's summary, with the report's nouns and arms' names."""
    with suppress_warnings():  # its warnings have been issued, and the summary lists them
        blocks = list(analysis.result.summary(analysis.level)._blocks[1:])
    labels, treatment = analysis.labels, analysis.treatment
    words = {f"{treatment} = {arm}": name for arm, name in analysis.names_by_arm.items()}
    words["clusters"] = labels.clusters
    words[f"Effects of {treatment}"] = "Effects"
    if labels.people and not analysis.record.study.design.person:
        words |= dict.fromkeys(
            ["trials" if analysis.record.config.trials else "rows"], labels.people
        )
    words["people"] = labels.people or "people"
    pattern = re.compile(rf"(?<![^ ])({'|'.join(map(re.escape, words))})(?![^ ,;:'])")

    def relabel(text: str) -> str:
        return pattern.sub(lambda match: words[match[0]], text)

    for index, block in enumerate(blocks):
        if isinstance(block, TableBlock):
            is_data = block.title == "Data"
            rows = [
                TableRow([label if block.title == "Coefficients" else relabel(label), *numbers])
                for label, *cells in (row.cells for row in block.rows)
                for numbers in [[re.sub(r"(?<!e)-(?=\d)", "−", cell) for cell in cells]]
            ]
            header = [*map(relabel, block.header)] if is_data else block.header
            blocks[index] = TableBlock.from_rows(relabel(block.title), header, rows, [], "summary")
        elif isinstance(block, KeyValueBlock):
            items = [(name, text if "~" in text else relabel(text)) for name, text in block.items]
            blocks[index] = KeyValueBlock(tuple(items))
    return blocks


def draw_diagnostics(label: str, analysis: OutcomeAnalysis) -> list[FigureBlock]:
    """Each block's `name` is its key in `Report.figures`."""
    fit, clusters = relabel_fit(analysis.fits[0], analysis.labels), analysis.labels.clusters
    suffix = " in the first imputation" * bool(analysis.imputation_count)
    captions = {
        "residuals": f"the mean residual of each of the {clusters}{suffix}. A trend with size "
        "would suggest that their size is informative."
    }
    if analysis.record.formulas.missingness is not None:
        captions["weights"] = f"the inverse probability weights of the observed outcomes{suffix}."
    figures = {kind: fit.plot(kind) for kind in captions}
    figures["residuals"].axes[0].set_xlabel("Size (observed outcomes)")
    for figure in figures.values():
        figure.suptitle("")
    return [
        FigureBlock(f"{kind}: {label}", to_single_line(f"{label}: {caption}"), figures[kind])
        for kind, caption in captions.items()
    ]
