"""The stages of a `TracedTrial`. They have the terms of `build_problem`, but its shapes are static.

A trace cannot see which of a mean's columns are constant within clusters, so each one is a basis
column. Only the designs of the scale and the ICC are features of a local map.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee2jax.backend.blocks import Columns, LocalMap, Switch
from gee2jax.backend.layout import Partition
from gee2jax.backend.runtime import EitherArray, multiply_matrices
from gee2jax.equations.correlations import Exchangeable
from gee2jax.equations.estimators import (
    AssignmentEquations,
    AugmentationTerm,
    CompleteCaseTerm,
    WeightedTerm,
)
from gee2jax.equations.mean_model import PENALIZED_LOGISTIC, MeanModel
from gee2jax.equations.regression import BalanceWeights, MarginalModel, Regression
from gee2jax.equations.terms import EquationSource, OutcomeRows
from gee2jax.estimation.builder import UpstreamMap, create_response
from gee2jax.estimation.prediction import PopulationRows
from gee2jax.estimation.stage import Equations, MappedTerm, Parts, block_diagonal, get_part_slices
from gee2jax.estimation.traced_fit import KnownWeights, TiledPopulation, TracedProblem
from gee2jax.preparation.arrays import Arrays
from gee2jax.preparation.traced_arrays import (
    COLLINEARITY_TOLERANCE,
    ArrayOptions,
    MeanEquation,
    TracedTrial,
)
from gee2jax.solvers import linear
from gee2jax.solvers.protocol import Status
from gee2jax.trial.size_imbalance import has_sizes_by_arm

T = TypeVar("T")

_ORDINARY_EQUATION = MeanEquation(False, False, False, False, False)
_MAX_CONSTANT_RESIDUAL = 1e-8


class _Design(NamedTuple):
    """One part's orthonormal columns. The last two fields are those of a `Basis`."""

    scenarios: list[Array]
    """As observed, and then under each arm. An intercept has none."""
    names: list[str]
    basis_transform: EitherArray
    constant: EitherArray


_INTERCEPT = _Design([], ["Intercept"], np.eye(1), np.ones(1))
_NO_DESIGN = _Design([], [], np.eye(0), np.ones(0))


@dataclass(frozen=True, eq=False)
class _Model:
    role: str
    family: MeanModel
    designs: Parts[_Design]
    """The mean's scenarios are tiled. The others' have a row for each cluster."""
    unit: EitherArray
    """A large change of the mean's predictor."""
    is_independent: Array
    """Which of the mean's columns the earlier ones do not explain."""

    @property
    def sizes(self) -> Parts[int]:
        return Parts(*(len(design.names) for design in self.designs))

    @property
    def pooled_count(self) -> int:
        is_varying = any(design.scenarios for design in self.designs[1:])
        return 2 * (self.role == "target" and is_varying)


def build_traced_problem(options: ArrayOptions, arrays: Arrays) -> TracedProblem:
    return _TracedBuilder(TracedTrial(arrays, options)).build_problem(len(arrays.y))


def _add_block_axis(tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], tree)


def _create_switch(flag: EitherArray) -> Switch:
    return Switch(None, int(flag)) if isinstance(flag, bool) else Switch(flag.astype(jnp.int32))


class _TracedBuilder:
    def __init__(self, trial: TracedTrial) -> None:
        self.trial, self.options, self.block = trial, trial.options, trial.layout.block
        self.partition = Partition.from_count(len(trial.sizes), len(trial.sizes))
        self.intercept = jnp.ones((len(trial.sizes), 1))
        self.is_augmented = trial.has_design("outcome")
        within, self.factors = trial.design_weights
        self.outcomes = OutcomeRows(trial.y, within, Switch(None, 0))
        self.means, self.has_known_scenarios = trial.list_scenarios("x", by_arm=True)
        roles = [*filter(trial.has_design, ("missingness", "outcome")), "target"]
        self.models = {role: self._build_model(role) for role in roles}
        self.equation = trial.choose_mean_equation(self.models["target"].designs.mean.scenarios[0])

    def build_problem(self, row_count: int) -> TracedProblem:
        trial, options, target = self.trial, self.options, self.models["target"]
        stages = [*map(self._build_nuisance_stage, [*self.models.values()][:-1])]
        transforms = [*map(self._get_basis_transform, self.models.values())]
        names = [
            [(role, part, name) for part, d in model.designs._asdict().items() for name in d.names]
            for role, model in self.models.items()
        ]
        if self.is_augmented and options.probabilities is None:
            stages.append(self._build_assignment_stage())
            transforms.insert(-1, jnp.eye(trial.arms.shape[1] - 1))
            names.insert(
                -1, [("target", "shares", f"treatment[{a}]") for a in options.arm_levels[1:]]
            )
        stages.append(self._build_stage(target, self._list_target_terms(), len(stages)))
        return TracedProblem(
            models=tuple(stages),
            basis_transforms=tuple(transforms),
            input_positions=trial.layout.positions[None],
            row_count=jnp.array(row_count),
            pool=None,
            arms=trial.arms,
            strata=None,
            data_status=trial.get_status(),
            is_corrected=trial.needs_corrections(),
            is_participant=jnp.array(self.equation.is_participant),
            cluster_level_counts=jnp.array(
                [trial.count_cluster_level_columns(), *target.sizes[1:]]
            ),
            cluster_columns=trial.get_cluster_columns(),
            population=self._build_population(),
            known_weights=KnownWeights(trial.weights, self.intercept[:, 0])
            if trial.has_weights and len(stages) == 1
            else None,
            cov=options.cov,
            bread=options.bread,
            stack_names=tuple(name for stage_names in names for name in stage_names),
        )

    # Designs

    def _build_model(self, role: str) -> _Model:
        trial, family, prefix = self.trial, self.options.family, f"{role} " * (role != "target")
        is_fitted, counts = trial.is_observed, trial.observed_counts
        if role == "missingness":
            family, is_fitted, counts = PENALIZED_LOGISTIC, trial.layout.member, trial.sizes
        elif role == "outcome":
            family = family.for_outcome_model(trial.offset is not None)
        matrices = self.means if role == "target" else self._list_scenarios(role)
        required_count = matrices[0].shape[1]
        if role == "outcome":  # it must span the marginal mean, or it would shrink its coefficients
            matrices = [*map(jnp.hstack, zip(matrices, self.means, strict=True))]
        if role == "target" and self.is_augmented:
            trial.require(Status.AMBIGUOUS_DESIGN, self.has_known_scenarios)
        mean, is_independent = _orthonormalize([*map(trial.layout.tile_rows, matrices)], is_fitted)
        trial.require(Status.UNIDENTIFIED, is_independent[:required_count])
        icc, scale = self._build_cluster_design(f"{prefix}icc", counts > 1), _NO_DESIGN
        if not family.distribution.binary:
            is_declared = role == "target" and trial.has_design("scale")
            scale_role = "scale" if is_declared else f"{prefix}icc"
            scale = self._build_cluster_design(scale_role, counts > 0)
            scale = scale if scale.names else _INTERCEPT
            if scale.scenarios and (family.distribution.scale_has_units or not is_declared):
                residuals = (scale.scenarios[0] @ scale.constant - 1) * (counts > 0)
                trial.require(Status.NO_INTERCEPT, abs(residuals) < _MAX_CONSTANT_RESIDUAL)
        unit = family.compute_predictor_unit(*self._compute_outcome_moments())
        return _Model(role, family, Parts(mean, scale, icc), unit, is_independent)

    def _list_scenarios(self, role: str) -> list[Array]:
        by_arm = self.is_augmented and "missingness" not in role
        matrices, are_known = self.trial.list_scenarios(role, by_arm)
        self.trial.require(Status.AMBIGUOUS_DESIGN, are_known)
        return matrices

    def _build_cluster_design(self, role: str, is_fitted: Array) -> _Design:
        if not self.trial.has_design(role):
            return _INTERCEPT
        if not self.trial.list_scenarios(role, by_arm=False)[0][0].size:
            return _NO_DESIGN
        columns = [self.trial.get_cluster_values(m)[..., None] for m in self._list_scenarios(role)]
        design, is_independent = _orthonormalize(columns, is_fitted[:, None])
        self.trial.require(Status.UNIDENTIFIED, is_independent)
        return design._replace(scenarios=[columns[..., 0] for columns in design.scenarios])

    def _compute_outcome_moments(self) -> tuple[Array, Array]:
        """The mean and standard deviation. They only scale parameters and equations."""
        y, is_finite = jax.lax.stop_gradient(self.trial.y), jnp.isfinite(self.trial.y)
        sd = y.std(where=is_finite)
        return jnp.nan_to_num(y.mean(where=is_finite)), jnp.where(sd > 0, sd, 1.0)

    def _get_basis_transform(self, model: _Model) -> Array:
        mean, scale, icc = (design.basis_transform for design in model.designs)
        return block_diagonal([mean * model.unit, scale, icc], jnp)

    def _get_basis(self, model: _Model, scenario: int, has_offset: bool = True) -> Columns:
        basis, offset = model.designs.mean.scenarios[scenario], self.trial.offset
        if offset is None or model.role == "missingness" or not has_offset:
            return basis
        return jnp.concatenate([basis, offset[:, None]], 1)

    def _build_local_map(self, model: _Model, scenario: int = 0) -> LocalMap:
        """The local coefficients are as in `Regression.split`."""
        sizes, slices, width = (
            model.sizes,
            get_part_slices(model.sizes),
            self._get_basis(model, 0).shape[1],
        )
        feature_count = 1 + sum(len(d.names) for d in model.designs[1:] if d.scenarios)
        matrix = jnp.zeros((feature_count, width + 2 + model.pooled_count, sum(sizes)))
        matrix = matrix.at[0, : sizes.mean, slices.mean].set(model.unit * jnp.eye(sizes.mean))
        features = self.intercept
        for index, is_pooled in enumerate((self.trial.sizes > 0, self.trial.sizes > 1)):
            design, part = model.designs[1 + index], slices[1 + index]
            rows, pooled_row = slice(0, len(design.names)), design.constant
            if design.scenarios:
                rows = slice(features.shape[1], features.shape[1] + len(design.names))
                features = jnp.hstack([features, design.scenarios[scenario]])
                pooled_row = self.trial.average_clusters(design.scenarios[0], is_pooled)
            matrix = matrix.at[rows, width + index, part].set(np.eye(len(design.names)))
            if model.pooled_count:
                matrix = matrix.at[0, width + 2 + index, part].set(pooled_row)
        offsets = np.zeros((*matrix.shape[:2], 1))
        offsets[0, sizes.mean : width] = 1
        return LocalMap(features, matrix, offsets)

    # Terms

    def _create_regression(self, model: _Model, scenario: int = 0) -> Regression:
        return Regression(
            self._get_basis(model, scenario),
            create_response(model.family, None),
            estimates_theta=model.family.distribution.overdispersion is not None,
            pooled_count=model.pooled_count,
        )

    def _create_marginal(self, model: _Model, scenario: int = 0) -> MarginalModel:
        is_target, is_needed = model.role == "target", tuple(size > 0 for size in model.sizes)
        equation = self.equation if is_target else _ORDINARY_EQUATION
        is_reml = is_target and self.options.icc_method == "reml"
        return MarginalModel(
            self._create_regression(model, scenario),
            Exchangeable(),
            jnp.stack(self.factors[1:], 1) * np.array(is_needed),
            _create_switch(equation.is_exchangeable),
            _create_switch(model.family.is_penalized),
            Switch(None, is_reml * (1 + model.family.distribution.binary)),
            BalanceWeights(
                _create_switch(equation.is_balanced),
                equation.is_precision * (self.trial.sizes - 1).clip(0),
                model.family.compute_score_unit(*self._compute_outcome_moments()),
            ),
            enabled_equations=is_needed,
        )

    def _map_term(
        self, source: EquationSource, local_map: LocalMap, *upstream: UpstreamMap
    ) -> MappedTerm:
        indices, maps = zip(*upstream, strict=True) if upstream else ((), ())
        return MappedTerm(_add_block_axis(source), local_map, maps, indices, self.partition)

    def _build_complete_case_term(self, model: _Model) -> MappedTerm:
        rows = OutcomeRows(
            self.trial.y, self.outcomes.weight, _create_switch(model.role == "missingness")
        )
        source = CompleteCaseTerm(self.block, rows, self._create_marginal(model))
        return self._map_term(source, self._build_local_map(model))

    def _list_target_terms(self) -> list[MappedTerm]:
        *nuisance, target = self.models.values()
        if not nuisance:
            return [self._build_complete_case_term(target)]
        missingness, outcome = self.models.get("missingness"), self.models.get("outcome")
        has_joint_weights = bool(missingness and missingness.sizes.icc and target.sizes.icc)
        source = WeightedTerm(
            self.block,
            self.outcomes,
            self._create_marginal(target),
            self._create_regression(missingness) if missingness else None,
            self._create_regression(outcome) if outcome else None,
            self.options.pair_terms * has_joint_weights,
        )
        upstream = enumerate(map(self._build_local_map, nuisance))
        terms = [self._map_term(source, self._build_local_map(target), *upstream)]
        if outcome is None:
            return terms
        sizes = jax.lax.stop_gradient(self.block.sum(self.trial.weights))
        is_as_assigned = has_sizes_by_arm(self.trial.arms, sizes)
        for arm in range(self.trial.arms.shape[1]):
            marginal, regression = (
                self._create_marginal(target, 1 + arm),
                self._create_regression(outcome, 1 + arm),
            )
            terms.append(
                self._map_term(
                    AugmentationTerm(self.block, self.outcomes, marginal, regression),
                    self._build_local_map(target, 1 + arm),
                    (len(nuisance) - 1, self._build_local_map(outcome, 1 + arm)),
                    self._map_arm_probability(arm, is_as_assigned),
                )
            )
        return terms

    def _map_arm_probability(self, arm: int, is_as_assigned: Array) -> UpstreamMap:
        """With `is_as_assigned`, each cluster has the probability 1 of its own arm."""
        features = jnp.hstack(
            [self.intercept * ~is_as_assigned, self.trial.arms[:, arm, None] * is_as_assigned]
        )
        if (probabilities := self.options.probabilities) is not None:
            offsets = np.array([probabilities[arm], 1.0]).reshape(2, 1, 1)
            return None, LocalMap(features, np.zeros((2, 1, 0)), offsets)
        # The first arm's probability is 1 less the others'.
        row = np.eye(self.trial.arms.shape[1])[arm]
        matrix, offsets = np.outer([1, 0], row[1:] - row[0]), np.array([row[0], 1.0])
        return len(self.models) - 1, LocalMap(features, matrix[:, None], offsets[:, None, None])

    def _build_mean_term(self, values: Array, weights: Array, matrix: EitherArray) -> MappedTerm:
        """The equations under which `matrix` times the parameters is the mean of `values`."""
        local_map = LocalMap(self.intercept, matrix[None], np.zeros((1, len(matrix), 1)))
        return self._map_term(AssignmentEquations(values, weights), local_map)

    # Stages

    def _build_nuisance_stage(self, model: _Model) -> Equations:
        terms = [self._build_complete_case_term(model)]
        if model.role == "outcome":  # a redundant column's coefficient is held at 0
            selector = jnp.eye(model.sizes.mean, sum(model.sizes)) * ~model.is_independent[:, None]
            zeros = jnp.zeros((len(self.intercept), len(selector)))
            terms.append(self._build_mean_term(zeros, self.intercept[:, 0], selector))
        return self._build_stage(model, terms, 0)

    def _build_assignment_stage(self) -> Equations:
        indicators, count = self.trial.arms[:, 1:], self.trial.arms.shape[1] - 1
        return Equations(
            (self._build_mean_term(indicators, self.factors.shares, np.eye(count)),),
            np.ones(count),
            self.trial.average_clusters(indicators),
            self.factors.mean,
            *self._measure_largest_cluster(),
            "assignment",
            (),
            Parts(count, 0, 0),
            count,
        )

    def _build_stage(
        self, model: _Model, terms: list[MappedTerm], upstream_count: int
    ) -> Equations:
        mean, scale, icc = (design.constant for design in model.designs)
        constants, shift = jnp.concatenate([mean / model.unit, scale, icc]), jnp.zeros(())
        if self.trial.offset is not None and model.role != "missingness":
            shift = -(
                self.trial.offset * self.trial.is_observed
            ).sum() / self.trial.observed_counts.sum().clip(1)
        is_target, equation = model.role == "target", self.equation
        flags = {
            "exchangeable": equation.is_exchangeable,
            "precision": equation.is_precision,
            "independence": jnp.logical_not(equation.is_exchangeable | equation.is_precision),
        }
        return Equations(
            tuple(terms),
            constants,
            shift * constants * (np.arange(len(constants)) < len(mean)),
            self.factors.mean,
            *self._measure_largest_cluster(),
            model.role,
            tuple(range(upstream_count)),
            model.sizes,
            len(constants),
            model.family,
            icc_method=self.options.icc_method if is_target else "pairs",
            estimates_theta=model.family.distribution.overdispersion is not None,
            working_flags=jax.tree.map(jnp.asarray, flags) if is_target else None,
        )

    def _measure_largest_cluster(self) -> tuple[Array, Array]:
        sizes = self.trial.sizes
        return sizes.max(), sizes.max() ** 2 / (sizes @ sizes).clip(1)

    def _build_population(self) -> TiledPopulation:
        trial, target, shares = self.trial, self.models["target"], self.trial.weights
        is_rate = trial.offset is not None and target.family.has_rates
        if trial.offset is not None and is_rate:
            shares = shares * jnp.exp(trial.offset)
        local_map, scenarios = self._build_local_map(target), []
        for arm in range(trial.arms.shape[1]):
            basis = self._get_basis(target, 1 + arm, has_offset=not is_rate)
            rows = PopulationRows(self.block, basis, create_response(target.family, None), shares)
            matrix, offsets = (
                array[:1, : basis.shape[1]] for array in (local_map.matrix, local_map.offsets)
            )
            mean_map = LocalMap(self.intercept, matrix[..., : target.sizes.mean], offsets)
            scenarios.append(((_add_block_axis(rows), mean_map),))
        status = jnp.where(self.has_known_scenarios, 0, Status.AMBIGUOUS_DESIGN.value)
        return TiledPopulation(
            tuple(scenarios),
            self.partition,
            trial.layout.positions[None],
            self.equation.has_precision_weights * (trial.sizes - 1).clip(0),
            jnp.where(trial.arms.any(), status, Status.NO_TREATMENT.value).astype(jnp.int32),
            self.options.arm_levels,
        )


def _orthonormalize(scenarios: list[Columns], is_fitted: Array) -> tuple[_Design, Array]:
    """Over the fitted rows as observed, with the mask of the independent columns. Others are 0."""
    weights = is_fitted[:, None] / jnp.sqrt(is_fitted.sum().clip(1))
    count = scenarios[0].shape[1]
    flat = (scenarios[0] * weights).swapaxes(0, 1).reshape(count, -1)
    transform, is_independent = linear.orthonormalize(flat, COLLINEARITY_TOLERANCE)
    mixing = (transform * is_independent).T
    basis = mixing @ flat
    gram = basis @ basis.T + jnp.diag(1.0 * ~is_independent)
    constant = linear.solve(gram, basis @ weights.reshape(-1, 1))[:, 0]
    scenarios = [multiply_matrices(mixing, columns) for columns in scenarios]
    return _Design(scenarios, [f"x{k}" for k in range(count)], transform, constant), is_independent
