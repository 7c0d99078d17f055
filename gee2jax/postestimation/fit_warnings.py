"""The checks of a finished fit, each of which gives warning messages."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from gee2jax.errors import format_count, format_value
from gee2jax.estimation.prediction import WeightSummary
from gee2jax.estimation.roots import format_model_name
from gee2jax.inference.sandwich import Sandwich
from gee2jax.postestimation.record import FitRecord, sum_by_arm
from gee2jax.postestimation.variance_components import compute_kappas
from gee2jax.preparation.study import Study

_MIN_CLUSTERS, _MIN_CLUSTERS_PER_ARM = 20, 5


def collect_fit_warnings(record: FitRecord, sandwich: Sandwich) -> tuple[str, ...]:
    study = record.study
    warning_messages = check_study_cluster_count(study)
    influence = sandwich.influence[:, record.get_slice(-1, "mean")]
    warning_messages += _check_dominance(record, influence)
    warning_messages += [
        *_check_missingness(record),
        *_check_correlation_floor(record),
        *_check_visit_spacing(record),
    ]
    warning_messages += [*_check_solvers(record, sandwich), *_check_overdispersion(record)]
    return tuple(
        record.study.table.global_union(record.provenance.warning_messages + warning_messages)
    )


def _check_dominance(record: FitRecord, influence: np.ndarray) -> Iterator[str]:
    table, count, mean = record.study.table, record.cluster_count, record.get_slice(-1, "mean")
    hint = "Refit without it, and see fit.plot('influence')."
    design_weights, unit = (
        record.study.design_weights,
        "rows" if record.study.trials is None else "trials",
    )
    sizes = record.study.sizes * (design_weights.factors.mean if design_weights else 1)
    share = sizes.max() / table.global_sum(sizes.sum())
    if share > max(0.25, 3 / count):
        yield (
            f"Cluster {format_value(table.ids[sizes.argmax()])} dominates: it holds {share:.0%} of "
            f"the {'weight' if design_weights else unit}. {hint}"
        )
        return
    squares = (influence @ record.basis_transform[mean, mean].T) ** 2
    labels = [term for _, term in record.stages[-1].labels]
    variances = table.global_sum(squares.sum(0)).clip(1e-300)
    yield from check_variance_shares(squares / variances, table.ids, labels, count, hint)


def check_variance_shares(
    shares: np.ndarray,
    cluster_ids: np.ndarray | pd.Index,
    terms: Sequence[str],
    cluster_count: int,
    hint: str,
) -> Iterator[str]:
    """A warning if one cluster dominates a variance. `shares` is (clusters, terms)."""
    cluster, term = divmod(int(shares.argmax()), shares.shape[1])
    # Among half the clusters, as in one arm, chance passes this share about once in 500 trials.
    threshold = 1 - (0.01 / cluster_count) ** (4 / max(cluster_count - 4, 1))
    if shares[cluster, term] > max(0.5, threshold):
        yield (
            f"Cluster {format_value(cluster_ids[cluster])} dominates: it gives "
            f"{shares[cluster, term]:.0%} of the variance of {terms[term]!r}. {hint}"
        )


def _check_missingness(record: FitRecord) -> Iterator[str]:
    study = record.study
    stage, is_logistic = (
        record.find_stage("outcome"),
        study.model_family.distribution.models_probabilities,
    )
    if (
        stage is not None
        and is_logistic
        and (count := record.get_logit_summary(stage).extreme_count)
    ):
        yield (
            f"Separation in the outcome model: it predicts {format_count(count, 'row')} with "
            "certainty. Consider fewer terms."
        )
    if (stage := record.find_stage("missingness")) is None:
        return
    logits = record.get_logit_summary(stage)
    model = "missingness" if study.dropout is None else "dropout"
    missing_counts = sum_by_arm(study.table, study.arms, study.table.sizes - study.observed_counts)[
        0
    ]
    missing_counts = missing_counts if study.dropout is None else record.provenance.counts[2]
    for arm in np.flatnonzero(missing_counts == 0) if study.arms else ():
        assert study.arms is not None
        yield (
            f"A {model} model was given, but no outcome is missing where {study.arms.name} = "
            f"{format_value(study.arms.levels[arm])}."
        )
    if (count := logits.certain_count) and not logits.hopeless_count:
        yield (
            f"Separation in the {model} model: {format_count(count, 'row')} are certain to be "
            "observed, and are weighted 1. The marginal model's estimates stand, but do not "
            f"interpret the {model} model's own coefficients."
        )
    yield from check_positivity(logits.hopeless_count, model, "row")
    if study.dropout is None:
        assert logits.weights is not None
        hint = "Simplify the missingness model, and see fit.plot('weights')."
        weights = logits.weights
    else:
        weights = WeightSummary.from_weights(record.weights, study.is_observed)
        verb = "set" if math.isinf(study.dropout.max_weight) else "lower"
        hint = f"Simplify the dropout model, or {verb} max_weight."
        if truncated_count := (record.untruncated_weights > study.dropout.max_weight).sum():
            yield (
                f"max_weight truncated {truncated_count:,} of "
                f"{format_count(study.is_observed.sum(), 'weight')} at "
                f"{study.dropout.max_weight:g}, which may improve precision but may also bias the "
                "estimates."
            )
    yield from check_extreme_weights(weights, hint)


def _check_correlation_floor(record: FitRecord) -> Iterator[str]:
    for stage, model in enumerate(record.stages):
        if not (count := int(record.get_derivatives(stage).raised_count)):
            continue
        if model.designs.has_pair_classes:
            yield (
                f"The {format_model_name(model.role)} model's ICCs give a correlation matrix that "
                f"is not positive definite, or nearly not, in {format_count(count, 'cluster')}. "
                "That can happen when an inner level's ICC is below an outer level's, or when one "
                "is negative. The working correlation was raised in those clusters, which changes "
                "how they are weighted. The reported ICCs are as estimated. A simpler icc formula "
                "may avoid this."
            )
        else:
            yield (
                "The working correlation was raised to a floor in "
                f"{format_count(count, 'cluster')} of the {format_model_name(model.role)} model, "
                f"because its estimate ({record.compute_correlations(stage).min():.3g}) is too "
                "negative for clusters of their size. That changes how those clusters are "
                "weighted. The reported correlation is as estimated."
            )


def _check_visit_spacing(record: FitRecord) -> Iterator[str]:
    study = record.study
    if study.marginal.working != "ar1" or study.visit_indices is None:
        return
    lags = np.diff(study.visit_indices)[np.diff(study.table.cluster) == 0]
    if len(lags) and (lags == 1).mean() < 0.1:
        yield (
            f"The clusters are measured at {len(study.times):,} distinct times, few of which they "
            "share. AR(1) counts each distinct time as a step, so consecutive visits are typically "
            f"{np.median(lags):,.0f} lags apart. For a correlation per visit, give the visit's "
            "number in time=."
        )


def _check_solvers(record: FitRecord, sandwich: Sandwich) -> Iterator[str]:
    for stage, (model, solution) in enumerate(zip(record.stages, record.solutions, strict=True)):
        if solution.is_unstable:
            yield (
                f"The {format_model_name(model.role)} model is unstable under the exchangeable "
                "working correlation, as it can be with large clusters and covariates that vary "
                "within them. Its standard errors may be far off. Use working='independence'."
            )
        if solution.chains is None:
            continue
        if record.config.solvers.get(model.role) is None:
            yield (
                f"Newton's method failed on the {format_model_name(model.role)} model from its "
                "usual starting values, and converged from those found by the stochastic solver's "
                "parallel chains."
            )
        if diverged_count := int((~solution.chains.converged).sum()):
            yield (
                f"{diverged_count} of {len(solution.chains.converged)} chains diverged in the "
                f"{format_model_name(model.role)} model, and were left out of the average. A "
                "larger subsample would make them more stable."
            )
        if solution.exact_params is not None:
            span = record.get_slice(stage)
            basis_transform = record.basis_transform[span, span]
            reported = slice(model.stacked_count)
            errors = np.linalg.norm(sandwich.influence[:, span] @ basis_transform.T, axis=0)
            distance = (
                np.abs(basis_transform @ (solution.params - solution.exact_params)[reported])
                / errors
            ).max()
            if distance > 0.5:
                yield (
                    f"The chains' average for the {format_model_name(model.role)} model is "
                    f"{distance:.1f} standard errors from the exact root of the equations. Use "
                    "Stochastic(polish=True), or more steps."
                )


def _check_overdispersion(record: FitRecord) -> list[str]:
    if not record.stages[-1].estimates_theta:
        return []
    kappas = compute_kappas(record)
    return [
        f"There is no overdispersion where {group}: the estimate of 1/theta is {value:.3g}, so the "
        "variance there is below the mean. The intervals are still valid. For one theta in all "
        "clusters, give scale='~ 1'."
        for group, value in kappas[kappas <= 0].iloc[:1].items()
    ]


def check_study_cluster_count(study: Study) -> list[str]:
    consequence = (
        "The default intervals have a small-sample correction, but may still be too narrow if the "
        "cluster effects are skewed, which so few clusters cannot show. Any cov other than "
        '"auto" may give intervals that are too narrow.'
    )
    return [
        *check_cluster_count(
            sum_by_arm(study.table, study.arms, study.observed_counts > 0)[0], consequence
        )
    ]


def check_extreme_weights(weights: WeightSummary, hint: str) -> Iterator[str]:
    if not (count := int(weights.row_count)):
        return
    effective = weights.total**2 / weights.squares
    if weights.maximum > 20 or effective < count / 2:
        yield (
            f"Extreme weights: the largest is {weights.maximum:.3g}, and the {count:,} "
            f"weighted rows have an effective sample size of {effective:,.0f}. A few of them may "
            f"drive the result. {hint}"
        )


def check_positivity(count: int, model: str, unit: str) -> Iterator[str]:
    """A warning for `count` units that are almost never observed, and so have no weight."""
    if count:
        yield (
            f"Separation in the {model} model: {format_count(count, unit)} have almost no chance "
            "of being observed (under 0.1%). No similar rows were observed that could be weighted "
            "to represent them, so the weights cannot be trusted. Use fewer terms, or report that "
            "the result does not apply to those rows."
        )


def check_cluster_count(counts_by_arm: np.ndarray, consequence: str) -> Iterator[str]:
    if counts_by_arm.sum() < _MIN_CLUSTERS or counts_by_arm.min() < _MIN_CLUSTERS_PER_ARM:
        in_arm = (
            f", with {counts_by_arm.min():.0f} in the smallest arm"
            if len(counts_by_arm) > 1
            else ""
        )
        yield f"Few clusters: {counts_by_arm.sum():.0f}{in_arm}. {consequence}"
