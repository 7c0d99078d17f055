"""The information that each cluster has on a fit's coefficients.

It gives the default intervals their degrees of freedom. A direction on which one cluster has all
the information is saturated, and has no standard error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gee2jax.data.chunks import sample_rows
from gee2jax.errors import DataError, format_count, format_value
from gee2jax.estimation.assembly import compute_linear_information
from gee2jax.formula.design import FormulaDesign
from gee2jax.formula.pairs import PairDesign, varies_between_clusters
from gee2jax.inference.degrees_of_freedom import (
    ClusterInformation,
    add_equal_cluster_model,
    choose_variance_weights,
)
from gee2jax.inference.icc import ConfidenceCurves, IccInputs, IccTests, compute_effective_sizes
from gee2jax.inference.multilevel_icc import MultilevelIccInputs, MultilevelIccTests
from gee2jax.inference.saturation import Saturation, find_saturation, has_two_bases
from gee2jax.postestimation.means import (
    compute_row_moments,
    get_design_transform,
    iterate_predictors,
)
from gee2jax.postestimation.record import FitRecord
from gee2jax.preparation.model_design import create_cut_selector, remove_cuts
from gee2jax.preparation.study import Study

_SATURATION_SAMPLE_ROWS = 2048


class StackedIccTests(NamedTuple):
    """The tests of a batch's fits, whose results are stacked on a first axis."""

    members: list[MultilevelIccTests]

    def curves(self, contrasts: np.ndarray) -> ConfidenceCurves:
        curves = [tests.curves(rows) for tests, rows in self._pair_with(contrasts)]
        return ConfidenceCurves(*map(np.stack, zip(*curves, strict=True)))

    def compute_joint_statistic(self, contrasts: np.ndarray, nulls: np.ndarray) -> np.ndarray:
        pairs = self._pair_with(contrasts)
        return np.transpose([tests.compute_joint_statistic(rows, nulls) for tests, rows in pairs])

    def _pair_with(self, contrasts: np.ndarray) -> Iterator[tuple[MultilevelIccTests, np.ndarray]]:
        shape = len(self.members), *contrasts.shape[-2:]
        return zip(self.members, np.broadcast_to(contrasts, shape), strict=True)


@dataclass(eq=False)
class Precision:
    """The inputs of `cov="auto"`. Results cover every process's clusters, and are cached.

    For a batched `record`, the other fields have the fits on their first axis.
    """

    record: FitRecord
    breads: list[np.ndarray]
    """For each stage, A_i of its own equations and parameters."""
    influence: np.ndarray
    weight: np.ndarray | float
    """That of the leave-one-out influence in the covariance."""
    _cache: dict[Any, Any] = field(default_factory=dict, init=False)

    def get_information(self, stage: int, *parts: str) -> ClusterInformation:
        """The clusters' information on the inner coefficients of `parts`, at `stage`."""
        if (key := (stage, parts)) not in self._cache:
            blocks = [self.get_blocks(stage, part) for part in parts]
            combined = blocks[0]
            for block in blocks[1:]:
                size = block.shape[-1]
                combined = np.pad(combined, [(0, 0)] * (block.ndim - 2) + [(0, size)] * 2)
                combined[..., -size:, -size:] = block
            arms = self.get_cluster_arms() if stage == -1 and parts == ("mean",) else None
            self._cache[key] = ClusterInformation(combined, self.weight, arms, self.record.strata)
        return self._cache[key]

    def get_cluster_arms(self) -> np.ndarray | None:
        """Each cluster's arm, in a parallel trial."""
        if "arms" not in self._cache:
            study = self.record.study
            codes = None if study.arms is None else study.arms.get_cluster_codes(study.table)
            self._cache["arms"] = None if codes is None else study.table.global_concatenate(codes)
        return self._cache["arms"]

    def get_icc_tests(self, stage: int) -> IccTests | MultilevelIccTests | StackedIccTests:
        if stage not in self._cache:
            if not self.record.stages[stage].designs.has_pair_classes:
                self._cache[stage] = self._create_icc_tests(stage)
            elif self.record.members is None:
                self._cache[stage] = self._create_multilevel_tests(stage)
            else:
                members = [m._create_multilevel_tests(stage) for m in self._iterate_members()]
                self._cache[stage] = StackedIccTests(members)
        return self._cache[stage]

    def _iterate_members(self) -> Iterator["Precision"]:
        """Each fit of a batch by itself."""
        assert self.record.members is not None and isinstance(self.weight, np.ndarray)
        for k, record in enumerate(self.record.members.iterate_records()):
            yield Precision(record, [b[k] for b in self.breads], self.influence[k], self.weight[k])

    def gather_all(self) -> None:
        """Run every collective operation now, so that later calls need no other process."""
        stages = self.record.stages
        self.get_cluster_arms()
        for stage in (*range(len(stages) - 1), -1):
            for part in dict.fromkeys(stages[stage].blocks):
                self.get_blocks(stage, part)
                if part == "icc":
                    self.get_icc_tests(stage)

    def get_blocks(self, stage: int, part: str) -> np.ndarray:
        """The clusters' information under each working model.

        A cluster's known weight enters its information once, and its variance twice.
        """
        if (key := (stage, part)) not in self._cache:
            record, study, model = self.record, self.record.study, self.record.stages[stage]
            if record.members is not None and not depends_only_on_breads(study):
                return np.stack([m.get_blocks(stage, part) for m in self._iterate_members()], 1)
            if part == "mean" and stage == -1 and record.study.outcome is not None:
                block = _compute_assigned_information(record)
                if cuts := len(model.cuts):
                    selectors = [create_cut_selector(block.shape[1], cuts, k) for k in range(cuts)]
                    block = np.sum(
                        [selector.T @ block @ selector for selector in selectors], axis=0
                    )
                if (design_weights := record.study.design_weights) is not None:
                    block = block * design_weights.factors.mean[:, None, None]
            else:
                span = record.get_slice(stage, part)
                start = record.get_slice(stage).start
                stage_span = slice(span.start - start, span.stop - start)
                block = self.breads[stage][..., stage_span, stage_span]
                if part == "mean" and stage == -1 and _pools_variances(record.study):
                    block = block / _compute_variance_ratios(record)[:, None, None]
            constant = _compute_constant(record, stage, part)
            models = add_equal_cluster_model(study.table.global_concatenate(block), constant)
            if (variance_weights := _compute_variance_weights(record.study, part)) is not None:
                models = np.array(
                    [
                        *models,
                        models[0] * study.table.global_concatenate(variance_weights)[:, None, None],
                    ]
                )
            self._cache[key] = models
        return self._cache[key]

    def _create_icc_tests(self, stage: int) -> IccTests:
        record, study, model = self.record, self.record.study, self.record.stages[stage]
        is_weighted = study.missingness is not None or study.design_weights is not None
        if record.members is not None and (is_weighted or record.members.has_own_columns):
            inputs = [member._gather_icc_inputs(stage) for member in self._iterate_members()]
            clusters = IccInputs(*map(np.stack, zip(*inputs, strict=True)))
        else:
            clusters = self._gather_icc_inputs(stage)
        alpha, is_binary = record.get_params(stage).icc, _is_binary(study, model.role)
        is_precision = model.role == "target" and study.estimand == "precision"
        is_exchangeable = is_precision or model.designs.working == "exchangeable"
        return IccTests(clusters, alpha, model.designs.icc_method, is_exchangeable, is_binary)

    def _gather_icc_inputs(self, stage: int) -> IccInputs:
        """Those of every process's clusters that have rows."""
        record, model = self.record, self.record.stages[stage]
        study, designs = record.study, model.designs
        size, observed_counts = record.sizes, record.observed_counts
        if model.role == "missingness":
            observed_counts = size
        elif model.role == "outcome":
            size = observed_counts
        elif study.missingness is not None:
            observed_counts = _compute_effective_sizes(record)
        known_weights = (np.ones(size.shape[-1]),) * 2
        if (design_weights := study.design_weights) is not None:
            known_weights = design_weights.factors.mean, design_weights.factors.icc
            if design_weights.within is not None:
                observed_counts = observed_counts * _compute_kish_fractions(
                    study, design_weights.within
                )
        has_rows = np.atleast_2d(size).all(0)

        def gather(values: np.ndarray, cluster_axis: int = -1) -> np.ndarray:
            return study.table.global_concatenate(values.compress(has_rows, cluster_axis))

        assert designs.icc is not None
        return IccInputs(
            gather(size * 1.0),
            gather(observed_counts * 1.0),
            gather(designs.mean.by_cluster()[:, designs.mean.constant], -2),
            gather(designs.icc.by_cluster() @ model.bases.icc.basis_transform, -2),
            gather(self.influence[..., record.get_slice(stage, "icc")], -2),
            gather(known_weights[0]),
            gather(known_weights[1]),
            gather(_compute_outcome_moments(record, model.role), -2),
        )

    def _create_multilevel_tests(self, stage: int) -> MultilevelIccTests:
        record, model = self.record, self.record.stages[stage]
        study, designs, structure = record.study, model.designs, record.study.structure
        assert structure is not None and isinstance(designs.icc, FormulaDesign)
        products = structure.compute_size_products(
            study.count_members(model.role == "missingness" or study.is_observed)
        )
        scale = designs.scale
        if scale is None:
            formula = designs.icc.formula.drop_pair_terms("icc formula")
            scale = FormulaDesign(study.table, "icc formula", formula).with_constant()
        local_values = (
            products,
            record.get_icc_design(stage),
            scale.by_cluster(),
            np.ones(len(products))
            if study.design_weights is None
            else study.design_weights.factors.icc,
            self.influence[:, record.get_slice(stage, "icc")],
        )
        *combined, has_pairs = (
            study.table.global_concatenate(column)
            for column in (*local_values, products[:, 0].sum((1, 2)) > 0)
        )
        information, constant = self.get_blocks(stage, "mean")[0], model.bases.mean.constant
        intercept_information, inverse = information @ constant, np.linalg.inv(information.sum(0))
        level = (intercept_information @ inverse * intercept_information).sum(1) / (
            intercept_information @ constant
        ).clip(1e-300)
        leverage = np.column_stack([level, (information * inverse.T).sum((1, 2))])
        combined += [
            leverage,
            study.table.global_concatenate(_compute_outcome_moments(record, model.role)),
        ]
        inputs = MultilevelIccInputs._make(
            [*(array[has_pairs] for array in combined), structure.scheme.steps]
        )
        alpha, is_binary = record.get_params(stage).icc, _is_binary(study, model.role)
        return MultilevelIccTests(inputs, alpha, designs.icc_method, designs.icc_link, is_binary)


def depends_only_on_breads(study: Study) -> bool:
    """Whether the marginal mean's `Precision.get_blocks` is a function of its breads alone."""
    is_weighted = _pools_variances(study) or _compute_variance_weights(study, "mean") is not None
    return study.outcome is None and not is_weighted


def _compute_constant(record: FitRecord, stage: int, part: str) -> np.ndarray:
    """The inner coefficients that make the predictor of `part` 1, in each fit's own basis."""
    basis = getattr(record.stages[stage].bases, part)
    if record.members is None or not record.members.has_own_columns:
        return basis.constant
    span = record.get_slice(stage, part)
    coefficients = basis.basis_transform @ basis.constant
    return np.linalg.solve(record.basis_transform[:, span, span], coefficients)


def _pools_variances(study: Study) -> bool:
    """Whether the mean's equation gives one variance to clusters whose fitted ones differ."""
    designs = study.marginal.scale, study.marginal.icc
    return study.is_balanced and any(map(varies_between_clusters, designs))


def _compute_variance_weights(study: Study, part: str) -> np.ndarray | None:
    """What turns a cluster's information into its share of a variance, if it has a known weight."""
    weights = study.design_weights and getattr(study.design_weights.factors, part)
    is_participant = study.config.weighting.estimand == "participant"
    if part != "mean" or (weights is None and not is_participant):
        return weights
    weights = 1.0 if weights is None else weights
    return choose_variance_weights(study.sizes, weights, is_participant, study.table.global_sum)


def find_saturated_parts(record: FitRecord, stage: int = -1) -> dict[str, Saturation]:
    """The saturated directions of each part of the model at `stage`, in inner coordinates."""
    study, model = record.study, record.stages[stage]
    table, parts = study.table, dict[str, Saturation | None]()
    is_missingness = model.role == "missingness"

    def get_mean_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inner design in those of `rows` that the model is fitted to, and their clusters."""
        rows = rows if is_missingness else rows[study.is_observed[rows]]
        x, cuts = model.designs.mean.columns(rows).T, range(len(model.cuts) or 1)
        by_cut = np.stack([x @ get_design_transform(record, stage, cut) for cut in cuts], 1)
        return by_cut.reshape(-1, by_cut.shape[2]), table.find_clusters(rows).repeat(len(cuts))

    if _may_be_saturated(record, stage):
        sample = np.sort(sample_rows(len(table), min(_SATURATION_SAMPLE_ROWS, len(table))))
        if not has_two_bases(*get_mean_rows(sample), table.global_sum):
            x, clusters = get_mean_rows(np.arange(len(table)))
            parts["mean"] = find_saturation(x, clusters, table.ids, table.all_gather)
    row_counts = study.sizes if is_missingness else study.observed_counts
    for part, min_count in (("scale", 1), ("icc", 2)) if model.order == 2 else ():
        design = getattr(model.designs, part)
        if design is not None and not isinstance(design, PairDesign) and len(design.names) > 1:
            clusters = np.flatnonzero(row_counts >= min_count)
            x = design.by_cluster()[clusters] @ getattr(model.bases, part).basis_transform
            parts[part] = find_saturation(x, clusters, table.ids, table.all_gather)
    return {part: saturation for part, saturation in parts.items() if saturation is not None}


def _may_be_saturated(record: FitRecord, stage: int) -> bool:
    """Along a saturated direction every cluster's score is 0, unless the equation is augmented."""
    study, model = record.study, record.stages[stage]
    if model.role == "target" and (study.outcome or study.dropout):
        return True
    derivatives = record.solutions[stage].derivatives
    assert derivatives is not None
    scores = derivatives.scores[:, : model.sizes.mean]
    spectrum = np.linalg.eigvalsh(study.table.global_sum(scores.T @ scores))
    return bool(spectrum[0] <= 1e-3 * spectrum[-1])


def describe_saturation(saturation: Saturation, names: Sequence[str]) -> str:
    """The warning for `saturation`. `names` are the coefficients that have no standard error."""
    first, *others = saturation.directions
    name_list = ", ".join(map(repr, names[:3])) + ", ..." * (len(names) > 3)
    likewise = f", and {format_count(len(others), 'other cluster')} likewise" * bool(others)
    return (
        f"Cluster {format_value(first)} alone determines {name_list or 'some contrast'}{likewise}. "
        "The model fits that cluster exactly there, so whatever rests on it has no standard error "
        "(NaN). Merge the rare level with another."
    )


def refuse_saturated_test(is_affected: np.ndarray) -> None:
    if is_affected.any():
        raise DataError(
            f"wald_test: {is_affected.sum():,} of {len(is_affected):,} hypotheses (first: number "
            f"{is_affected.argmax() + 1}) rest on a coefficient that one cluster alone determines, "
            "so they have no standard error. Merge the rare level with another."
        )


def _compute_assigned_information(record: FitRecord) -> np.ndarray:
    """X'C⁻¹X over each cluster's observed rows.

    An augmented equation's bread averages over the arms, and so hides that one of them is small.
    """
    study, model = record.study, record.stages[-1]
    design, basis_transform, counts = (
        study.marginal.mean,
        model.bases.mean.basis_transform,
        study.observed_counts,
    )
    basis_transform, rho = remove_cuts(basis_transform, len(model.cuts)), np.zeros(len(counts))
    if study.structure is not None:
        return compute_linear_information(study, model, record.get_params(-1).icc)
    if study.marginal.working == "exchangeable" or study.config.weighting.estimand == "precision":
        alpha = model.bases.icc.basis_transform @ record.get_params(-1).icc
        z = (
            np.ones((1, len(alpha)))
            if study.marginal.icc is None
            else study.marginal.icc.by_cluster()
        )
        rho = rho + np.tanh(z @ alpha).clip(0, 0.999)
    deflation = 1 / (1 + (counts - 1) * rho)
    if design.constant.all():
        x = design.by_cluster() @ basis_transform
        return (counts * deflation)[:, None, None] * x[:, :, None] * x[:, None]
    information = np.empty((len(counts), len(basis_transform), len(basis_transform)))
    for k, rows in enumerate(
        np.split(np.flatnonzero(study.is_observed), np.cumsum(counts[:-1], 0, int))
    ):
        x = design.columns(rows).T @ basis_transform
        information[k] = (x.T @ x - rho[k] * deflation[k] * np.outer(x.sum(0), x.sum(0))) / (
            1 - rho[k]
        )
    return information


def _compute_variance_ratios(record: FitRecord) -> np.ndarray:
    """The fitted variance of each cluster's mean over the pooled one, up to a common factor."""
    study, marginal, parts = record.study, record.stages[-1], record.get_params(-1)
    ratios = np.ones(len(study.table.ids))
    if study.marginal.scale is not None and not marginal.estimates_theta:
        log_phi = (
            study.marginal.scale.by_cluster() @ marginal.bases.scale.basis_transform @ parts.scale
        )
        ratios = np.exp(log_phi - marginal.pooled_rows[0] @ parts.scale)
    if study.config.weighting.estimand == "precision" and not isinstance(
        study.marginal.icc, PairDesign
    ):
        pooled = study.marginal.compute_correlations(marginal.pooled_rows[1] @ parts.icc)
        partners, rho = study.enrolled_sizes - 1, record.compute_correlations(-1)[:, 0]
        ratios = ratios * (1 + partners * rho.clip(0)) / (1 + partners * pooled.clip(0))
    return ratios


def _compute_effective_sizes(record: FitRecord) -> np.ndarray:
    study, weights, rows = record.study, record.weights, np.flatnonzero(record.study.is_observed)

    def compute_mean_and_sd(stage: int) -> np.ndarray:
        design = record.stages[stage].designs.mean
        chunks = iterate_predictors(record, design, study.offset, rows, stage)
        return np.hstack(
            [compute_row_moments(record, eta, None, stage)[::2] for _, _, eta in chunks]
        )

    (mean, sd), outcome = compute_mean_and_sd(-1), record.find_stage("outcome")
    predicted = mean if outcome is None else compute_mean_and_sd(outcome)[0]
    e, r = residuals = np.zeros((2, len(weights)))
    residuals[:, rows] = (study.y[rows] - [mean, predicted]) / sd
    table = study.table
    return compute_effective_sizes(weights, e, r, table.sum_by_cluster, table.global_sum)


def _compute_kish_fractions(study: Study, weights: np.ndarray) -> np.ndarray:
    """Each cluster's Kish effective size under `weights`, as a fraction of its size."""
    totals = [study.table.sum_by_cluster(study.count_members(w)) for w in (weights, weights**2)]
    return totals[0] ** 2 / totals[1] / study.sizes


def _compute_outcome_moments(record: FitRecord, role: str) -> np.ndarray:
    """Each cluster's count of outcomes, their sum and their sum of squares.

    They are 0 for an outcome with no lower bound, whose skewness does not follow from its mean.
    """
    study = record.study
    if role == "missingness":
        return np.column_stack([study.sizes, study.observed_counts, study.observed_counts]) * 1.0
    if study.model_family.distribution.support[0] != 0:
        return np.zeros((len(study.sizes), 3))
    return record.outcome_moments


def _is_binary(study: Study, role: str) -> bool:
    return role == "missingness" or study.model_family.distribution.binary
