"""Checks of a study's models against its clusters, weights and assignment probabilities."""

from typing import Any

import numpy as np

from gee2jax import limits
from gee2jax.data.table import ClusterTable
from gee2jax.equations.families import DISTRIBUTIONS
from gee2jax.errors import DataError, format_count, format_value
from gee2jax.formula.basis import drop_collinear_columns
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.formula.pairs import PairDesign
from gee2jax.preparation.config import refuse_conflicts
from gee2jax.preparation.model_design import quote_name
from gee2jax.preparation.study import Study, Subjects
from gee2jax.preparation.weighting import SAMPLING_WEIGHT


def check_icc_model(study: Study) -> list[str]:
    """Refuse an ICC that the trial's layout leaves undefined, and warn of one that it biases."""
    if study.config.order == 1 or study.marginal.icc is None:
        return []
    if (
        (switching := study.switching)
        and not study.marginal.has_pair_classes
        and not study.marginal.icc.constant.all()
    ):
        formula = study.marginal.icc.formula
        if formula is not None and switching.name in formula.variables:
            raise DataError(
                f"icc formula: {switching.name!r} changes within clusters, and a cluster has one "
                "ICC. Use cluster-level columns, or icc='~ 1'."
            )
    return [
        *_check_partial_clustering(study, study.marginal.icc),
        *_check_cluster_level_count(study),
    ]


def explain_incomparable_iccs(study: Study) -> str | None:
    assert study.arms is not None
    if unclustered_arms := _find_unclustered_arms(study):
        arm = f"{study.arms.name} = {format_value(study.arms.levels[unclustered_arms[0]])}"
        return f"no cluster with {arm} has two observed outcomes, so that arm has no ICC."
    term, width = _find_widest_term(study)
    if width >= 3 and 2.5 * (width + 1) > study.table.cluster_count:
        return (
            f"{term} gives nearly every pair of clusters a mean of its own. Only the difference "
            f"within a pair is left, which cannot tell the arms' ICCs apart. Fit without {term}."
        )
    return None


def _find_unclustered_arms(study: Study) -> list[int]:
    """The arms in which no cluster has two observed outcomes, unless that is all of them."""
    if study.arms is None:
        return []
    paired = study.arms.sum_by_group(study.table, study.observed_counts > 1)
    return np.flatnonzero(paired == 0).tolist() if paired.any() else []


def _find_widest_term(study: Study) -> tuple[str, int]:
    """The term with most cluster-level coefficients, and their number."""
    mean = study.marginal.mean
    assert isinstance(mean, FormulaDesign)
    widths = [int(mean.constant[indices].sum()) for indices in mean.terms]
    widest = int(np.argmax(widths))
    return mean.formula.format_name(":".join(mean.formula.terms[widest])), widths[widest]


def _check_partial_clustering(study: Study, icc: Design) -> list[str]:
    if not (unclustered_arms := _find_unclustered_arms(study)) or study.marginal.has_pair_classes:
        return []
    assert study.arms is not None
    table, name, levels = study.table, study.arms.name, study.arms.levels
    if table.global_all(
        not icc.by_cluster()[np.isin(study.arms.get_cluster_codes(table), unclustered_arms)].any()
    ):
        return []
    quoted = quote_name(name)
    terms = [
        f"I({quoted} == {format_value(v)})"
        for k, v in enumerate(levels)
        if k not in unclustered_arms
    ]
    level = format_value(levels[unclustered_arms[0]])
    reason = f"no cluster with {name} = {level} has two observed outcomes"
    hint = f'For an ICC in the clustered arms alone, write icc="~ 0 + {" + ".join(terms)}".'
    rows = table.first_rows[study.observed_counts > 1]
    paired = np.vstack(table.all_gather(icc.columns(rows).T))
    if isinstance(icc, FormulaDesign) and name in icc.formula.list_sources():
        if np.linalg.matrix_rank(paired) < len(icc.names):
            raise DataError(f"icc formula: {reason}, so that arm has no ICC. {hint}")
        return []
    scale = study.marginal.scale
    if scale is None or (scale.formula is not None and name in scale.formula.list_sources()):
        return []
    return [
        f"Partly clustered: {reason}, so its variance distorts the ICC. Leave icc= and scale= out."
    ]


def _check_cluster_level_count(study: Study) -> list[str]:
    """A warning message if the mean has too many cluster-level columns for the ICC."""
    clusters, columns = study.table.cluster_count, int(study.marginal.mean.constant.sum())
    if columns < 4 or 3 * columns <= clusters:
        return []
    term, width = _find_widest_term(study)
    term_clause = f", {width} of them for {term}" if width > 1 else ""
    hint = f"without {term}" if width > 1 else "with fewer cluster-level terms"
    return [
        f"The mean has {columns} cluster-level coefficients for {format_count(clusters, 'cluster')}"
        f"{term_clause}. They absorb variation between clusters, so ICCs come out too low, and may "
        f"seem to differ between arms. Take the ICCs from a fit {hint}."
    ]


def _list_cluster_level_columns(design: Design) -> list[str]:
    pairs = zip(design.products.items(), design.constant, strict=True)
    return [name for (name, factors), constant in pairs if constant and factors]


def _build_cluster_design(table: ClusterTable, columns: dict[str, np.ndarray]) -> Design:
    """An intercept, and columns that have a value for each cluster."""
    factors = {name: values.repeat(table.sizes) for name, values in columns.items()}
    return Design(table, "p_treat", factors, {"Intercept": (), **{n: (n,) for n in columns}})


def _get_cluster_columns(design: Design, names: list[str]) -> dict[str, np.ndarray]:
    by_cluster = dict(zip(design.names, design.by_cluster().T, strict=True))
    return {name: by_cluster[name] for name in names}


def _build_strata_design(study: Study) -> Design:
    """The part of the mean's cluster-level columns that holds more than the arm."""
    mean, table, arms = study.marginal.mean, study.table, study.treatment
    assert arms is not None
    columns = _get_cluster_columns(mean, _list_cluster_level_columns(mean))
    if study.arms is not None and columns:
        arm_indicators = np.eye(len(arms.levels))[arms.get_cluster_codes(table)]
        counts = table.global_sum(arm_indicators.sum(0)).clip(1)
        means = {
            n: arm_indicators @ (table.global_sum(c @ arm_indicators) / counts)
            for n, c in columns.items()
        }
        columns = {
            n: c
            for n, c in columns.items()
            if not table.global_all(np.allclose(c, means[n], 1e-12, 0))
        }
    columns_by_arm = [
        _get_cluster_columns(study.create_scenario(k).mean, [*columns])
        for k in range(len(arms.levels) * bool(columns))
    ]
    parts = {
        name
        if table.global_all((arm_columns[name] == columns[name]).all())
        else f"{name} at {arms.name} = {level}": arm_columns[name]
        for name in columns
        for level, arm_columns in zip(arms.levels, columns_by_arm, strict=True)
    }
    return drop_collinear_columns(_build_cluster_design(table, parts), table.first_rows)


def check_assignment_probabilities(study: Study) -> list[str]:
    """Check that the mean adjusts for assignment probabilities that differ between clusters."""
    table, probabilities = study.table, study.assignment_probabilities
    if probabilities is None or probabilities.ndim == 1:
        return []
    strata = _build_strata_design(study)
    if all(
        any(strata.spans(v, table.first_rows) for v in (p, np.log(p / (1 - p))))
        for p in probabilities.T
    ):
        return []
    prefix = "the chances differ between clusters, and the mean's formula"
    hint = (
        "The arms then differ in whatever those chances of assignment depend on, which biases the "
        "effect. Add the strata to the formula, as in + C(stratum); effects() still averages over "
        "everyone."
    )
    rows = np.vstack(table.all_gather(np.hstack([strata.by_cluster(), probabilities])))
    if len(np.unique(rows, axis=0)) > len(np.unique(rows[:, : len(strata.names)], axis=0)):
        raise DataError(f"p_treat: {prefix} has no term that tells those clusters apart. {hint}")
    return [f"In p_treat {prefix} may not fully allow for that. {hint}"]


def validate_pair_classes(study: Study) -> None:
    if study.structure is None:
        return
    models = [model for model in (study.marginal, study.missingness, study.outcome) if model]
    treatment = study.treatment.name if study.treatment else None
    for design in (model.icc for model in models if isinstance(model.icc, PairDesign)):
        for term in design.formula.pairs:
            features: dict[str, Any] = {
                "outcome": study.outcome,
                "pairs by treatment": treatment in term.columns,
            }
            refuse_conflicts(features, role=design.role, term=term.name)
    estimates_theta = study.model_family.distribution.overdispersion and study.config.theta is None
    features = {
        "reml with classes": study.marginal.icc_method == "reml",
        "binomial": DISTRIBUTIONS[study.config.family].binary,
        "estimated theta": estimates_theta,
        "missingness": study.missingness,
        "outcome": study.outcome,
        "weights": study.design_weights,
        "independence": study.marginal.working != "exchangeable",
    }
    classes = "same(), gap() or icc_link='log'" if study.trials is None else "trials="
    refuse_conflicts(features, classes=classes)


def check_sampling_weights(study: Study) -> list[str]:
    """A working correlation weights a cluster by the size of its sample, which no census does."""
    name = study.config.weighting.sampling_weights
    working = study.marginal.working
    table = study.table
    if (
        name is None
        or working == "independence"
        or (study.config.order == 2 and not study.marginal.icc)
    ):
        return []
    weights = np.asarray(table.columns[SAMPLING_WEIGHT])
    if table.global_max(weights.max()) == table.global_min(weights.min()):
        return []
    return [
        f"The sampling weights {name!r} are unequal, and working={working!r} weights each cluster "
        "by the size of its sample too. If that size depends on who is in the cluster, the "
        "estimates are biased for the population. Leave working= out."
    ]


def require_visit_pairs(
    table: ClusterTable,
    visit_indices: np.ndarray,
    is_observed: np.ndarray,
    times: list[Any],
    working: str,
) -> None:
    """An unstructured correlation needs each pair of visits in some cluster."""
    if working != "unstructured":
        return
    if len(times) > limits.MAX_UNSTRUCTURED_VISITS:
        raise DataError(
            f"time: there are {len(times):,} distinct times, past the limit of "
            f"{limits.MAX_UNSTRUCTURED_VISITS} for working='unstructured'. Give each row's planned "
            "visit, or use working='ar1'."
        )
    subjects = Subjects.from_table(table)
    grid = np.zeros((len(subjects.first), len(times)))
    grid[subjects.row_subjects, visit_indices] = is_observed
    if len(unobserved_pairs := np.argwhere(np.triu(table.global_sum(grid.T @ grid) == 0, 1))):
        raise DataError(
            "working='unstructured': there are no pairs of observed outcomes for "
            f"{len(unobserved_pairs):,} of its correlations (first: times "
            f"{times[unobserved_pairs[0, 0]]} and {times[unobserved_pairs[0, 1]]}). Drop the rare "
            "visits, or use working='ar1'."
        )
