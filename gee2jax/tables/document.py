"""`report`: the methods, tables and figures of a trial, numbered in one document."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from gee2jax.api.trial import Trial
from gee2jax.errors import DataError, check_between
from gee2jax.postestimation.marginal_icc import list_covariate_factors
from gee2jax.postestimation.participation import get_counting_unit
from gee2jax.reporting.blocks import Block, FigureBlock, HeadingBlock, ParagraphBlock, TableBlock
from gee2jax.reporting.documents import save_blocks
from gee2jax.reporting.formatting import Labels, join_phrases, to_single_line
from gee2jax.reporting.writers import render_html, render_text
from gee2jax.results.many import ManyFits
from gee2jax.results.sensitivity import Sensitivity
from gee2jax.tables import appendix
from gee2jax.tables.analysis import OutcomeAnalysis, analyze_outcome
from gee2jax.tables.baseline_table import baseline as build_baseline_table
from gee2jax.tables.covariates import Columns, get_column_labels
from gee2jax.tables.effect_figures import (
    draw_effect_figures,
    draw_family_figure,
    draw_tipping_figure,
)
from gee2jax.tables.estimand_table import build_analyses_table, build_estimand_table
from gee2jax.tables.flow_table import Flow, build_flow
from gee2jax.tables.methods_sentences import MethodsContext
from gee2jax.tables.methods_text import (
    Paragraph,
    build_paragraph,
    describe_missing_by_arm,
    list_references,
    write_paragraphs,
)
from gee2jax.tables.outcome_results import OutcomeFamily, OutcomeResults, analyze_family
from gee2jax.tables.outcomes_table import build_family_table, build_outcomes_table
from gee2jax.tables.plan import PlanEntry, Results, read_directions, read_plan, read_subgroup_names
from gee2jax.tables.populations import match_to_trial, select_flow_label
from gee2jax.tables.results_text import describe_analysis, describe_family, describe_tipping
from gee2jax.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_FLOW_COLUMNS = 8
"""With more sequences, the flow's table would not fit across a page."""
_MAX_REFITTED_ANALYSES = 4
"""With more primary analyses, only the first is refitted for the other estimands."""
_ROLE_LEADS = {
    "secondary": "Secondary analyses.",
    "sensitivity": "Sensitivity analyses.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """A trial's report. It prints as text, and shows with its figures in a notebook.

    Attributes:
        methods: The statistical methods and their references, as text.
    """

    methods: Paragraph
    _title: str
    _blocks: tuple[Block, ...]
    _tables: dict[str, Table]
    _figures: dict[str, "Figure"]

    @property
    def tables(self) -> Mapping[str, Table]:
        """Each `Table` by name: `"estimands"`, `"baseline"`, `"outcomes"` and `"flow"`.

        Several fits add `"analyses"`, and sensitivity fits add `"sensitivity"`. The first one's
        `to_frame()` has the columns `outcome`, `attribute` and `definition`.
        """
        return MappingProxyType(self._tables)

    @property
    def figures(self) -> Mapping[str, "Figure"]:
        """Each matplotlib figure by name, from `"flow"` on. `save` draws them as they then are."""
        return MappingProxyType(self._figures)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the report as one document.

        Args:
            path: The file. Its ending chooses the format: `.docx`, `.html`, `.tex` or `.md`. The
                first two hold their figures. For the others, the figures of `report.tex` go in a
                folder `report-figures` beside it. Missing folders are made.

        Returns:
            The file's path.

        Examples:
            >>> import tempfile
            >>> pupils = gj.datasets.achievement_awards()
            >>> trial = gj.Trial(pupils, cluster="school", treatment="trt")
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     gj.report(trial, gj.gee("bagrut ~ trt", trial)).save(f"{folder}/r.html").name
            'r.html'
        """
        return save_blocks(self._blocks, self._title, path, (".docx", ".html", ".tex", ".md"))

    def __repr__(self) -> str:
        return render_text(self._blocks)

    def _repr_html_(self) -> str:
        return render_html(self._blocks)


def report(
    trial: Trial,
    fits: Results,
    baseline: Columns | Table = (),
    *,
    secondary: Results = (),
    sensitivity: Results = (),
    level: float = 0.95,
    title: str = "Statistical report",
    clusters: str = "clusters",
    people: str | None = None,
    effects: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    better: str | Mapping[str, str] | None = None,
    margin: float | Mapping[str, float] | None = None,
    adjust: str = "holm",
    excluded: Mapping[str, Any] | None = None,
    lost: Mapping[Any, Any] | None = None,
    estimands: Mapping[str, Any] | None = None,
) -> Report:
    """A trial's statistical report, for a journal or a committee.

    It holds the methods, the estimands as ICH E9(R1) lays them out, the flow diagram, the baseline
    table, the outcomes table, the figures and the references, all in the `Trial`'s labels. A last
    part, "Appendix", has each fit's formulas, filled values, coefficients, warnings and residuals.
    It needs the `tables` extra.

    Args:
        trial: The `Trial`, with every cluster and person that was randomized.
        fits: The primary analyses: a fit, a list of fits, or a mapping from labels to fits. A fit
            may be what `pool` or `gee2_many` returns. The flow follows the first fit that was given
            all of the trial's rows, and the baseline table takes that fit's counts and weights.
        baseline: The columns of the baseline table, or a table from `tables.baseline`.
        secondary: The secondary analyses, in the same forms. One that adds an interaction with a
            discrete column to an earlier fit's outcome gives that outcome's subgroups.
        sensitivity: The sensitivity analyses, in the same forms. Each may also be what
            `Fit.sensitivity` returns, whose tipping point gets a sentence and a figure.
        level: The confidence level.
        title: The document's title.
        clusters: What to call the clusters, in the plural, such as `"schools"`.
        people: What to call the participants, in the plural, such as `"pupils"`.
        effects: As in `tables.outcomes`. The default is the difference and the ratio, and the odds
            ratio for an ordinal outcome.
        by: The subgroups, as in `tables.outcomes`. They go in the forest plot too. A parallel
            trial's visits, and a model's times on treatment, get their rows without being named.
        better: Whether `"higher"` or `"lower"` values of the primary outcomes are better, or a
            mapping from the fits' labels to those. Forest plots then say which arm each side
            favours.
        margin: A non-inferiority margin for the primary fits, or a mapping, as in
            `tables.outcomes`. The outcome's sensitivity analyses and tipping points test it too.
        adjust: For what `gee2_many` returns, `"holm"` or `"fdr"`, as in `ManyFits.effects`.
        excluded: Those who were screened but not randomized, as in `tables.flow`.
        lost: The reasons for losses, as in `tables.flow`.
        estimands: Your own words for any of the attributes `"population"`, `"treatment"`,
            `"variable"`, `"intercurrent events"` and `"summary"`. Each is a text, or a mapping from
            the fits' labels to texts.

    Returns:
        A `Report`, whose `save` writes Word, HTML, LaTeX or Markdown.

    Examples:
        >>> pupils, arms = gj.datasets.achievement_awards(), {0: "Control", 1: "Awards"}
        >>> trial = gj.Trial(pupils, cluster="school", treatment="trt", arms=arms)
        >>> report = gj.report(trial, {"Passed": gj.gee("bagrut ~ trt", trial)}, baseline=["girl"])
        >>> list(report.tables)
        ['estimands', 'baseline', 'outcomes', 'flow']
    """
    if not isinstance(trial, Trial) or trial.treatment is None:
        raise DataError(
            "report: its first argument is a Trial that knows the arms, as in "
            "gee2jax.Trial(data, cluster='clinic', treatment='arm')."
        )
    check_between("level", level, 0, 1)
    labels, by_names = (
        Labels.from_design(trial._design, None, clusters, people),
        read_subgroup_names(by),
    )
    fits_by_role = {"primary": fits, "secondary": secondary or (), "sensitivity": sensitivity or ()}
    plan = read_plan(fits_by_role, "report", by_names, trial.treatment, labels)
    tippings = _extract_tippings(plan, labels)

    def analyze(fit: Any) -> OutcomeAnalysis:
        return analyze_outcome(fit, level, trial.treatment, "report", labels)

    families, analyses = {}, {}
    for label, entry in plan.items():
        if isinstance(entry.result, ManyFits):
            families[label] = analyze_family(entry.result, adjust, analyze, "report")
        analysis = families[label].model if label in families else analyze(entry.result)
        analyses[label] = match_to_trial(trial, label, analysis)
    if effects is None:
        has_ordinal = any(analysis.record.study.categories for analysis in analyses.values())
        effects = ["difference", "ratio", *["odds ratio"] * has_ordinal]
    directions = read_directions(better, plan)
    results = OutcomeResults.from_plan(plan, analyses, effects, by_names, margin, directions, True)
    builder = _ReportBuilder(plan, analyses, results, families, tippings)

    builder.blocks += [HeadingBlock(to_single_line(title), 0), HeadingBlock("Statistical methods")]
    whole = analyses[whole_label := select_flow_label(trial, analyses)]
    texts = builder.add_methods(whole_label, estimands)
    counts_people = trial.person or get_counting_unit(whole.fits[0]) == "participant"
    flow_labels = replace(
        labels, people=labels.people or ("participants" if counts_people else None)
    )
    flow = build_flow(
        whole.fits[0], trial.treatment, flow_labels, excluded, lost, whole.was_observed
    )
    if not isinstance(baseline, Table):
        config, outcome = whole.record.config, whole.record.outcome_name
        baseline = build_baseline_table(
            trial,
            baseline,
            trials=config.trials,
            events=[outcome]
            * (outcome in get_column_labels(baseline, "baseline") and bool(config.trials)),
            weights=config.weighting.sampling_weights,
            clusters=clusters,
            people=flow_labels.people,
        )
    builder.add_results(flow, baseline, directions)
    references: list[ParagraphBlock | HeadingBlock] = [
        HeadingBlock("References"),
        *list_references(texts),
    ]
    builder.blocks += references
    builder.add_appendix(flow)
    blocks, methods = tuple(builder.blocks), build_paragraph(texts + references)
    return Report(methods, to_single_line(title), blocks, builder.tables, builder.figures)


class _Tipping(NamedTuple):
    result: Sensitivity
    fit_label: str
    """The label of the analysis that it shifts."""


def _extract_tippings(plan: dict[str, PlanEntry], labels: Labels) -> dict[str, _Tipping]:
    """Remove each `Sensitivity` from `plan`, and add its fit if no entry has that."""
    tippings = {}
    for label, entry in [*plan.items()]:
        if isinstance(result := entry.result, Sensitivity):
            del plan[label]
            fit_labels = (key for key, other in plan.items() if other.result is result._fit)
            fit_label = next(fit_labels, f"{label}, with no shift")
            plan.setdefault(fit_label, entry._replace(result=result._fit))
            relabelled = replace(result, _fit=appendix.relabel_fit(result._fit, labels))
            tippings[label] = _Tipping(relabelled, fit_label)
    return tippings


@dataclass
class _ReportBuilder:
    """Appends the report's blocks in order, and numbers its tables and figures."""

    plan: dict[str, PlanEntry]
    analyses: dict[str, OutcomeAnalysis]
    results: OutcomeResults
    families: dict[str, OutcomeFamily]
    tippings: dict[str, _Tipping]

    def __post_init__(self) -> None:
        self.blocks, self.tables, self.figures = list[Block](), dict[str, Table](), dict[str, Any]()
        self._prefix, self._counts = "", Counter[str]()

    def _add_block(self, block: Block) -> str:
        """Return the name of a table or figure. A `FigureBlock` comes with its key as its name."""
        if not isinstance(block, TableBlock | FigureBlock):
            self.blocks.append(block)
            return ""
        kind = f"{'Table' if isinstance(block, TableBlock) else 'Figure'} {self._prefix}"
        self._counts[kind] += 1
        name = f"{kind}{self._counts[kind]}"
        if isinstance(block, TableBlock):
            self.blocks.append(replace(block, title=f"{name}. {block.title}"))
        else:
            from matplotlib import pyplot

            pyplot.close(block.figure)  # or a notebook would show it a second time
            self.figures[block.name] = block.figure
            self.blocks.append(block._replace(name=name, caption=to_single_line(block.caption)))
        return name

    def _add_table(self, key: str, table: Table) -> str:
        self.tables[key] = table
        return self._add_block(table._block)

    def add_methods(
        self, whole_label: str, estimands: Mapping[str, Any] | None
    ) -> list[ParagraphBlock | HeadingBlock]:
        results, start, is_tabulated = self.results, len(self.blocks), len(self.plan) > 1
        contexts = {
            label: MethodsContext(
                analysis.result,
                analysis.labels,
                analysis.level,
                analysis,
                tuple(results.effects),
                results.breakdowns.get(label, []),
                results.margins.get(label),
                is_tabulated,
                self.families.get(label),
            )
            for label, analysis in self.analyses.items()
        }
        roles = {
            k: "subgroups" if entry.subgroups else entry.role for k, entry in self.plan.items()
        }
        targets = {k: c for k, c in contexts.items() if roles[k] in ("primary", "secondary")}
        additions = self._describe_plan(roles)
        if is_tabulated:
            name = self._add_table("analyses", build_analyses_table(contexts, roles))
            additions["Design and data"].append(
                f"{name} gives each analysis's role, outcome, terms and numbers."
            )
        name = self._add_table("estimands", build_estimand_table(targets, estimands))
        additions["Estimand"] = [f"{name} gives the attributes of the estimand."]
        texts = write_paragraphs(contexts, contexts[whole_label], additions)
        self.blocks[start:start] = texts
        return texts

    def _describe_plan(self, roles: dict[str, str]) -> dict[str, list[str]]:
        """The methods' sentences that belong to no single fit, by topic."""
        sentences = {topic: list[str]() for topic in ("Design and data", "Inference")}
        if any(role != "primary" for role in roles.values()):
            sentences["Design and data"] += self._describe_outcome_roles(roles)
        outcomes = self.results.select_roles("primary", "secondary").values()
        if any(
            a.record.formulas.icc and list_covariate_factors(a.record.study, a.treatment)
            for a in outcomes
        ):
            sentences["Marginal ICCs"] = [
                "The ICC of a model with covariates is adjusted for them, so the model was fitted "
                "again without them for the marginal ICC."
            ]
        if len({analysis.record.outcome_name for analysis in outcomes}) > 1:
            exception = ", except where it is stated" * bool(self.families)
            sentences["Inference"].append(f"No adjustment was made for multiplicity{exception}.")
        sentences["Missing not at random"] = [
            f'In the analysis "{label}", outcomes were allowed to be missing not at random, by a '
            f"shift, delta, {result._describe_shifts()}."
            for result, label in self.tippings.values()
        ]
        if any(result._varying_axes for result, _ in self.tippings.values()):
            sentences["Missing not at random"].append(
                "A tipping point is the delta nearest to 0 at which the conclusion changes."
            )
        return sentences

    def _describe_outcome_roles(self, roles: dict[str, str]) -> list[str]:
        """Each outcome has the role of its first analysis."""
        roles_by_outcome, family_names = dict[str, str](), set()
        for label, analysis in self.analyses.items():
            name = analysis.labels.get_label(analysis.record.outcome_name)
            if label in self.families:
                family_names.add(name := f"a set of {len(self.families[label].status):,}")
            roles_by_outcome.setdefault(name, roles[label])
        return [
            f"The {role} outcome{'s were' if names[1:] or names[0] in family_names else ' was'} "
            f"{join_phrases(names)}."
            for role in ("primary", "secondary")
            if (names := [name for name, other in roles_by_outcome.items() if other == role])
        ]

    def add_results(self, flow: Flow, baseline: Table, directions: dict[str, str]) -> None:
        results = self.results
        self.blocks.append(HeadingBlock("Results"))
        start = len(self.blocks)
        flow_name = self._add_block(FigureBlock("flow", flow._caption, flow.plot()))
        overview = [
            f"{flow_name} follows the {flow._diagram.randomized[1].replace(', ', ' and ', 1)} "
            f"through the trial, and {self._add_table('baseline', baseline)} describes them."
        ]
        names = [
            self._add_table(key, build_outcomes_table(results, title, roles))
            for key, title, roles in (
                ("outcomes", "Outcomes", ("primary", "secondary")),
                ("sensitivity", "Sensitivity analyses", ("sensitivity",)),
            )
            if results.select_roles(*roles)
        ]
        if names:
            figure_names = [*map(self._add_block, draw_effect_figures(results, directions))]
            overview.append(
                f"The estimated effects are given in {join_phrases(names)}, and drawn in "
                f"{join_phrases(figure_names)}."
            )
        primary = results.select_roles("primary")
        for analysis in [*primary.values()][:1]:
            if analysis.missing_counts[:, 0].any():
                outcome = analysis.labels.get_label(analysis.record.outcome_name)
                overview.append(describe_missing_by_arm(analysis, outcome))
        refitted = [*primary][: None if len(primary) <= _MAX_REFITTED_ANALYSES else 1]
        texts = {role: list[str]() for role in ("primary", *_ROLE_LEADS)}
        for label, entry in self.plan.items():
            if label in self.families:
                texts[entry.role].append(self._add_family(label, directions.get(label)))
            elif not entry.subgroups:
                texts[entry.role].append(describe_analysis(label, results, label in refitted))
        texts["sensitivity"] += map(self._add_tipping, self.tippings)
        overview += ["The primary analysis gave the following.", *texts.pop("primary")]
        self.blocks[start:start] = [ParagraphBlock(" ".join(overview))] + [
            ParagraphBlock(text, "" if index else _ROLE_LEADS[role])
            for role, role_texts in texts.items()
            for index, text in enumerate(role_texts)
        ]

    def _add_family(self, label: str, better: str | None) -> str:
        family, effects = self.families[label], self.results.effects
        title = "Outcomes" if len(self.plan) == 1 else to_single_line(label)
        table_key = f"outcomes: {label}" if "outcomes" in self.tables else "outcomes"
        figure_key = f"forest: {label}" if "forest" in self.figures else "forest"
        table_name = self._add_table(table_key, build_family_table(family, effects, title))
        figure_name = self._add_block(draw_family_figure(figure_key, family, effects, better))
        text = describe_family(family, effects, f"{table_name} and {figure_name}")
        return f"{title}: {text[0].lower()}{text[1:]}" if len(self.plan) > 1 else text

    def _add_tipping(self, label: str) -> str:
        result, fit_label = self.tippings[label]
        analysis, test = self.analyses[fit_label], self.results.margins.get(fit_label)
        effect = analysis.select_effects(self.results.effects)[0]
        if test is not None:
            boundary = float(test["boundary"].iloc[0])
            result = replace(result, _boundary=boundary, _better=test.attrs["better"])
        figure = draw_tipping_figure(label, result, analysis, effect)
        reference = "" if figure is None else f" ({self._add_block(figure)})"
        return f"{to_single_line(label)}{reference}: {describe_tipping(result, analysis, effect)}"

    def add_appendix(self, flow: Flow) -> None:
        self._prefix, self.tables["flow"] = "A", flow
        blocks: list[Block] = [HeadingBlock("Appendix", new_page=True)]
        blocks += [flow._block] * (len(flow._block.header) <= _MAX_FLOW_COLUMNS + 1)
        blocks += appendix.build_label_key([*self.analyses.values()])
        for label, analysis in self.results.analyses.items():
            blocks += [
                HeadingBlock(to_single_line(label), 2),
                *appendix.build_summary_blocks(analysis),
            ]
            if label in self.results.select_roles("primary", "secondary"):
                blocks += appendix.draw_diagnostics(label, analysis)
        for block in blocks:
            self._add_block(block)
