"""`tables.methods`: its paragraphs, references, and sentences on the design, data and estimand."""

import os
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from gee2jax.data.table import PERSON
from gee2jax.errors import check_between, format_count
from gee2jax.postestimation import participation
from gee2jax.postestimation.participation import (
    count_analysed,
    count_row_losses,
    is_ancova,
)
from gee2jax.reporting.blocks import Block, HeadingBlock, ParagraphBlock
from gee2jax.reporting.documents import save_blocks
from gee2jax.reporting.formatting import Labels, join_phrases, to_single_line
from gee2jax.reporting.writers import render_html, render_text
from gee2jax.tables.analysis import (
    EXPOSURE_TIME_NAME,
    OutcomeAnalysis,
    analyze_outcome,
    find_excluded_rows,
    get_record,
)
from gee2jax.tables.estimand_table import describe_averaging, describe_summary_measure
from gee2jax.tables.methods_sentences import (
    MethodsContext,
    describe_estimator,
    describe_inference,
    describe_model,
)
from gee2jax.tables.outcomes_table import format_share

_NUMBER_WORDS = {2: "two", 3: "three", 4: "four", 5: "five", 6: "six"}
_REFERENCES = {
    "Barnard and Rubin, 1999": "Barnard J, Rubin DB (1999). Small-sample degrees of freedom with "
    "multiple imputation. Biometrika 86, 948-955.",
    "Bell and McCaffrey, 2002": "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors "
    "for linear regression with multi-stage samples. Survey Methodology 28, 169-181.",
    "Benjamini and Hochberg, 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false "
    "discovery rate: a practical and powerful approach to multiple testing. Journal of the Royal "
    "Statistical Society B 57, 289-300.",
    "Chen, 2018": "Chen T (2018). Robust methods for estimating the intraclass correlation "
    "coefficient and for analyzing recurrent event data. Dissertation, Harvard University.",
    "Fay and Graubard, 2001": "Fay MP, Graubard BI (2001). Small-sample adjustments for Wald-type "
    "tests using sandwich estimators. Biometrics 57, 1198-1206.",
    "Holm, 1979": "Holm S (1979). A simple sequentially rejective multiple test procedure. "
    "Scandinavian Journal of Statistics 6, 65-70.",
    "Kauermann and Carroll, 2001": "Kauermann G, Carroll RJ (2001). A note on the efficiency of "
    "sandwich covariance matrix estimation. Journal of the American Statistical Association 96, "
    "1387-1396.",
    "Liang and Zeger, 1986": "Liang KY, Zeger SL (1986). Longitudinal data analysis using "
    "generalized linear models. Biometrika 73, 13-22.",
    "Mancl and DeRouen, 2001": "Mancl LA, DeRouen TA (2001). A covariance estimator for GEE with "
    "improved small-sample properties. Biometrics 57, 126-134.",
    "Prague et al., 2016": "Prague M, Wang R, Stephens A, Tchetgen Tchetgen E, DeGruttola V "
    "(2016). Accounting for interactions and complex inter-subject dependency in estimating "
    "treatment effect in cluster-randomized trials with missing outcomes. Biometrics 72, "
    "1066-1077.",
    "Robins et al., 1995": "Robins JM, Rotnitzky A, Zhao LP (1995). Analysis of semiparametric "
    "regression models for repeated outcomes in the presence of missing data. Journal of the "
    "American Statistical Association 90, 106-121.",
    "Rubin, 1987": "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.",
    "White and Thompson, 2005": "White IR, Thompson SG (2005). Adjusting for partially missing "
    "baseline measurements in randomized trials. Statistics in Medicine 24, 993-1007.",
    "Zhao and Prentice, 1990": "Zhao LP, Prentice RL (1990). Correlated binary regression using a "
    "quadratic exponential model. Biometrika 77, 642-648.",
}


class Paragraph(str):
    """The methods and their references. It is its own text, and shows as HTML in a notebook."""

    _blocks: tuple[Block, ...]

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the text to a file.

        Args:
            path: The file, with any ending that `Table.save` takes.

        Returns:
            The file's path.

        Examples:
            >>> import tempfile
            >>> pupils = gj.datasets.achievement_awards()
            >>> trial = gj.Trial(pupils, cluster="school", treatment="trt")
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     gj.tables.methods(gj.gee("bagrut ~ trt", trial)).save(f"{folder}/m.md").name
            'm.md'
        """
        return save_blocks(self._blocks, "Statistical methods", path)

    def __repr__(self) -> str:
        return render_text(self._blocks)

    def _repr_html_(self) -> str:
        return render_html(self._blocks)


def methods(
    fit: Any,
    level: float = 0.95,
    *,
    treatment: str | None = None,
    clusters: str = "clusters",
    people: str | None = None,
) -> Paragraph:
    """A draft of the statistical methods, read from the fit, with references.

    It has short paragraphs on the design and data, the estimand, the model, missing data, inference
    and software, in the `Trial`'s labels. The formulas and any filled values come last, under
    "Appendix". Add what a fit cannot know, such as how the allocation was generated and concealed,
    what was prespecified, and how any imputations were drawn.

    Args:
        fit: A fit, or what `pool` returns.
        level: The confidence level to state.
        treatment: The arms' column, if the fit was not told it.
        clusters: What to call the clusters, in the plural.
        people: What to call the participants, in the plural.

    Returns:
        A `Paragraph`: text that has a `save` method.

    Examples:
        >>> pupils = gj.datasets.achievement_awards()
        >>> trial = gj.Trial(pupils, cluster="school", treatment="trt")
        >>> text = gj.tables.methods(gj.gee("bagrut ~ trt", trial), clusters="schools")
        >>> "3,821 participants from 39 schools" in text
        True
    """
    check_between("level", level, 0, 1)
    record = get_record(fit, "methods")
    labels = Labels.from_design(record.study.design, None, clusters, people)
    has_effects = treatment is not None or record.treatment_name in record.mean_variables
    analysis = analyze_outcome(fit, level, treatment, "methods", labels) if has_effects else None
    context = MethodsContext(fit, labels, level, analysis)
    texts = write_paragraphs({"": context}, context, {})
    texts += [HeadingBlock("References", 2), *list_references(texts)]
    return build_paragraph([*texts, HeadingBlock("Appendix", 2), _list_formulas(context)])


def build_paragraph(blocks: list[ParagraphBlock | HeadingBlock]) -> Paragraph:
    paragraph = Paragraph(
        "\n\n".join(str(b) if isinstance(b, ParagraphBlock) else b.text for b in blocks)
    )
    paragraph._blocks = tuple(blocks)
    return paragraph


def write_paragraphs(
    contexts: dict[str, MethodsContext], whole: MethodsContext, additions: Mapping[str, list[str]]
) -> list[ParagraphBlock | HeadingBlock]:
    """Each sentence once: by topic if all analyses share it, or else under those that do.

    `whole` is the fit to all of the trial's rows, which alone shows the design. `additions` has,
    by topic, the sentences about the report as a whole.
    """
    blocks, details = list[ParagraphBlock | HeadingBlock](), dict[tuple[str, ...], list[str]]()
    labels = tuple(contexts)
    for topic, writers in _TOPICS.items():
        labels_by_sentence = dict[str, list[str]]()
        shared = _describe_design(whole) if topic == "Design and data" else []
        for label, context in contexts.items():
            for sentence in dict.fromkeys(text for write in writers for text in write(context)):
                labels_by_sentence.setdefault(to_single_line(sentence), []).append(label)
        for sentence, group in labels_by_sentence.items():
            sentences = shared if len(group) == len(labels) else details.setdefault((*group,), [])
            sentences.append(sentence)
        if text := " ".join([*shared, *additions.get(topic, ())]):
            blocks.append(ParagraphBlock(to_single_line(text), f"{topic}."))
    software = (
        f"The analysis used the Python package gee2jax {import_module('gee2jax').__version__}."
    )
    blocks.append(ParagraphBlock(software, "Software."))
    blocks += [HeadingBlock("Differences between the analyses", 2)] * bool(details)
    for members in sorted(details, key=lambda group: (labels.index(group[0]), -len(group))):
        others = [str(label) for label in labels if label not in members]
        lead = join_phrases([*map(str, members)])
        lead = f"All but {join_phrases(others)}" if len(others) < len(members) - 1 else lead
        blocks.append(ParagraphBlock(" ".join(details[members]), f"{to_single_line(lead)}."))
    return blocks


def list_references(texts: list[ParagraphBlock | HeadingBlock]) -> list[ParagraphBlock]:
    full_text = " ".join(block.text for block in texts)
    return [ParagraphBlock(text) for key, text in _REFERENCES.items() if key in full_text]


def _list_formulas(context: MethodsContext) -> ParagraphBlock:
    record, formulas = context.record, context.record.formulas
    one_sided = {
        "Scale": formulas.scale,
        "ICC": formulas.icc,
        "Dropout" if record.study.dropout else "Missingness": formulas.missingness,
        "ICC of missingness": formulas.missingness_icc,
        "Outcome model": formulas.outcome_model,
        "ICC of the outcome model": formulas.outcome_icc,
    }
    parts = {"Mean": f"{record.outcome_name} ~ {formulas.mean}", "Offset": formulas.offset}
    parts |= {name: f"~ {text}" for name, text in one_sided.items() if text}
    parts["Learned from those formulas' columns"] = ", ".join(role for role, *_ in record.learners)
    parts["Filled"] = "; ".join(map(str, record.provenance.imputations))
    text = " ".join(f"{name}: {text}." for name, text in parts.items() if text)
    return ParagraphBlock(to_single_line(text))


def _describe_design(context: MethodsContext) -> list[str]:
    study, sentences = context.study, []
    if context.treatment is not None and context.treatment in study.table.columns:
        periods = len(participation.get_periods(context.fit).values)
        sequences = participation.find_sequences(context.fit, context.treatment)
        if sequences is not None and sequences.kind != "parallel":
            is_undetermined = participation.flag_undetermined_sequences(sequences)
            sentences.append(
                f"The trial had a {sequences.kind} design, with {(~is_undetermined).sum()} "
                f"sequences and {len(sequences.periods)} periods."
            )
            if study.design.sequence is not None:
                sentences.append(
                    f"The {context.labels.clusters} were analysed in the sequences that were "
                    "planned for them."
                )
            if sequences.has_transitions:
                sentences.append("No outcomes were measured in the periods of transition.")
            if count := is_undetermined[sequences.sequence[sequences.sequence >= 0]].sum():
                sentences.append(
                    f"The records of {count:,} of the {context.labels.clusters} did not tell their "
                    "sequence."
                )
        elif sequences is not None or study.table.is_constant(context.treatment):
            periods = periods if sequences is None else len(sequences.periods)
            arms = len(context.analysis.arms if context.analysis else context.record.arm_levels)
            sentences.append(
                f"The trial had {_NUMBER_WORDS.get(arms, arms)} parallel arms"
                + f", with outcomes at {periods} times" * (periods > 1)
                + "."
            )
    if study.strata is not None:
        sizes = np.bincount(study.strata)
        names = join_phrases([*map(context.labels.get_label, study.design.strata)])
        kind = "matched pairs" if (sizes == 2).all() else "strata"
        sentences.append(
            f"The analysed {context.labels.clusters} had been randomized within {len(sizes):,} "
            f"{kind}, defined by {names}."
        )
    return sentences


def _describe_sample(context: MethodsContext) -> list[str]:
    cluster_count, row_count, observed_count = count_analysed(context.fit)
    sentences = []
    if context.states_counts:
        is_row_per_person = participation.count_people(context.study.table) == row_count
        noun = context.people_noun if is_row_per_person else context.row_noun
        observed = f"; {observed_count:,} of the {noun} had an outcome"
        sentences += [
            f"The outcome was {context.labels.get_label(context.record.outcome_name)}.",
            f"The analysis included {context.format_analysed()}"
            f"{observed * (observed_count < row_count)}.",
        ]
    if context.family is not None:
        sentences.append(
            f"One model was fitted to each of {len(context.family.status):,} outcomes."
        )
    if context.analysis and context.analysis.subset:
        sentences.append(
            f"The analysis was restricted to {context.analysis.subset}. A subset that is defined "
            "after randomization need not have comparable arms."
        )
    if (singleton_count := int((context.study.sizes == 1).sum())) > cluster_count / 10:
        sentences.append(
            f"Of the {context.labels.clusters}, {singleton_count:,} held a single {context.unit}."
        )
    if is_ancova(context.fit):
        sentences.append(
            "The outcome's baseline value was a covariate (analysis of covariance), so the "
            "counts leave out the baseline visit."
        )
    if context.record.config.trials:
        sentences.append(
            "The data were counts of events out of totals, and were analysed as the individual "
            "binary outcomes that they stand for."
        )
    return sentences


def _describe_estimand(context: MethodsContext) -> list[str]:
    record, analysis = context.record, context.analysis
    if analysis is None:
        return ["The coefficients describe the population's mean, not that of a given cluster."]
    reference, *compared_arms = analysis.arm_names
    arm = analysis.arm_noun
    sentences = [
        f"The estimand was the marginal (population-averaged) effect of "
        f"{'each of ' * (len(compared_arms) > 1)}{join_phrases(compared_arms)} against "
        f"{reference}.",
    ]
    if not context.is_tabulated:
        sentences.append(f"The effect was expressed as {describe_summary_measure(context)}.")
    covariates = analysis.covariates
    covariates += ["the offset"] * bool(record.formulas.offset and not record.exposure)
    if context.is_tabulated:  # one sentence serves analyses with different covariates
        covariates = ["any covariates of the model"]
    if covariates:
        method = (
            f"dividing the total that the model predicts with everyone set to that {arm} by the "
            "total exposure"
            if record.exposure
            else f"averaging the model's predictions with everyone set to that {arm}"
        )
        quantity = "distribution" if record.study.categories else analysis.kind
        quantity = "mean" if context.is_tabulated and quantity == "risk" else quantity
        sentences.append(
            f"Each {arm}'s {quantity} was standardized over {join_phrases(covariates)}, by "
            f"{method}."
        )
    if analysis.baseline_text:
        sentences.append(
            f"The baseline ({analysis.baseline_text}) entered the model, but the effects were "
            "averaged over the other periods only."
        )
    if len(times := context.study.exposure_times) > 1:
        sentences.append(
            f"The treated {analysis.kind} was the unweighted average over {len(times)} times on "
            f"treatment, from {times[0]} to {times[-1]} periods."
        )
    for breakdown in context.breakdowns:
        if (table := breakdown.table) is None:
            continue
        label, is_by_time = (
            context.labels.get_label(breakdown.column),
            breakdown.column == EXPOSURE_TIME_NAME,
        )
        groups = "at each" if breakdown.is_by_visit or is_by_time else "in subgroups defined by"
        test = ", and compared by a Wald test" + " of interaction" * (not is_by_time)
        is_tested = not breakdown.is_by_visit and table.p_interaction.notna().any()
        sentences.append(
            f"Effects were also estimated {groups} {label}{test if is_tested else ''}."
        )
    return sentences


def _describe_weights(context: MethodsContext) -> list[str]:
    record, label, sentences = context.record, context.labels.get_label, []
    if record.config.weighting.sampling_weights is not None:
        sentences.append(
            f"In every model, {context.row_noun} had sampling weights "
            f"({label(record.config.weighting.sampling_weights)})"
            + ", and pairs their product"
            * (record.formulas.icc is not None or record.working != "independence")
            + "; these were taken as known."
        )
    if (strata := context.study.stratified_assignment) is not None and strata.weights is not None:
        probability_text = (
            "share of the clusters in its stratum"
            if strata.declared_probabilities is None
            else "known probability"
        )
        sentences.append(
            f"Each cluster was weighted by the inverse of its arm's {probability_text}."
        )
    if record.config.weighting.cluster_weights is not None:
        sentences.append(
            f"In every model, {context.labels.clusters} had weights "
            f"({label(record.config.weighting.cluster_weights)}), taken as known."
        )
    return sentences


def _describe_missing_data(context: MethodsContext) -> list[str]:
    """What was missing, and what was left out or filled in."""
    fit, record = context.fit, context.record
    row_count, missing_count, dropped_count = count_row_losses(fit)
    sentences, absences = [], _describe_absent_rows(context)
    excluded_count, causes = find_excluded_rows(fit)
    if excluded_count:  # in a family, `fit` is one outcome's, and the others' counts may differ
        records = "any record" if context.family else format_count(excluded_count, "record")
        sentences.append(
            f"We first left out {records} {causes}, and any cluster with no other records; the "
            "flow and the analysed counts do not include them."
        )
    if context.imputation_count:
        sentences.append(
            f"The model was fitted to each of {context.imputation_count} imputed data sets, and "
            "the results combined by Rubin's rules (Rubin, 1987)."
        )
    if context.states_counts and missing_count:
        sentences.append(
            f"The outcome was missing in {missing_count:,} of "
            f"{context.format_row_count(row_count)} ({missing_count / row_count:.1%})."
        )
    elif context.states_counts and not context.imputation_count:
        has_all_rows = context.unit == "participant" or PERSON in context.study.table.columns
        sentences.append(
            "No outcome was missing."
            if has_all_rows and not absences
            else f"All {context.row_noun} in the data had an outcome."
        )
    if context.states_counts and context.analysis and context.analysis.missing_counts[:, 0].any():
        sentences.append(describe_missing_by_arm(context.analysis, "it"))
    sentences += absences
    if dropped_count:
        rows = context.row_noun if context.family else context.format_row_count(dropped_count)
        sentences.append(
            f"We left out {rows} with a missing covariate or "
            "identifier, assuming them missing completely at random."
        )
    if record.filled_columns:
        sentences.append(
            "Missing baseline values of "
            f"{join_phrases([*map(context.labels.get_label, record.filled_columns)])} were "
            "replaced by the lower median or the commonest category over all arms, with an "
            "indicator of being missing"
            + " where the data could support one"
            * any(f.models_without_indicator for f in context.record.provenance.imputations)
            + " (White and Thompson, 2005)."
        )
    return sentences


def describe_missing_by_arm(analysis: OutcomeAnalysis, subject: str) -> str:
    shares = [
        f"{format_share(*counts).replace('/', ' of ')} with {name}"
        for counts, name in zip(analysis.missing_counts, analysis.arm_names, strict=True)
    ]
    start = "After the baseline" if analysis.baseline_periods else f"By {analysis.arm_noun}"
    return f"{start}, {subject} was missing in {join_phrases(shares)}."


def _describe_absent_rows(context: MethodsContext) -> list[str]:
    """What has no row at all, and so is in no count of missing outcomes."""
    sentences, cohort = [], participation.count_cohort(context.fit)
    if cohort is not None and cohort.incomplete_count:
        sentences.append(
            f"Of the {cohort.subjects:,} subjects, {cohort.incomplete_count:,} had no record at "
            f"some of the {cohort.times} times"
        )
    elif (cells := participation.count_empty_periods(context.fit))[0]:
        sentences.append(f"Of the {cells[1]:,} cluster-periods, {cells[0]:,} had no record")
    if unknown_count := participation.count_rows_without_trials(context.fit):
        sentences.append(f"The total was unknown in {format_count(unknown_count, 'row')} of counts")
    assumption = "; these absences were taken to be planned, or missing completely at random."
    return [sentence + assumption for sentence in sentences]


_TOPICS: dict[str, tuple[Callable[[MethodsContext], list[str]], ...]] = {
    "Design and data": (_describe_sample,),
    "Estimand": (_describe_estimand, describe_averaging, _describe_weights),
    "Model": (describe_model,),
    "Missing data": (_describe_missing_data,),
    "Estimator": (describe_estimator,),
    "Inference": (describe_inference,),
    "Marginal ICCs": (),
    "Missing not at random": (),
}
