"""The arguments of `Problem.from_arrays` and, if none is traced, their study."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from gee2jax.backend.runtime import EitherArray, float64
from gee2jax.data.source import DataSource
from gee2jax.data.table import ClusterTable
from gee2jax.data.values import fill_masked
from gee2jax.equations.families import DISTRIBUTIONS
from gee2jax.errors import DataError, warn
from gee2jax.formula.basis import build_orthonormal_basis, drop_collinear_columns
from gee2jax.formula.computed import require_values
from gee2jax.formula.design import Design
from gee2jax.preparation.config import FitConfig
from gee2jax.preparation.inputs import (
    parse_marginal_formulas,
    read_inputs,
    resolve_configured_trial,
    resolve_family,
)
from gee2jax.preparation.model_design import (
    ModelDesign,
    build_scale_design,
    choose_working,
    needs_balance,
)
from gee2jax.preparation.pipeline import create_study
from gee2jax.preparation.study import Study
from gee2jax.trial.arms import MAX_ARMS, Arms, read_arms
from gee2jax.trial.design import TrialDesign
from gee2jax.trial.matrix_columns import ArmColumns, flag_cluster_level, infer_arms


class Arrays(NamedTuple):
    y: EitherArray
    cluster: EitherArray
    treatment: EitherArray | None
    offset: EitherArray | None
    sampling_weights: EitherArray | None
    designs: dict[str, list[EitherArray]]
    """By role: the matrix as observed and, if it was given as a function, under each arm."""

    def get_vectors(self) -> dict[str, EitherArray]:
        return {k: v for k, v in self._asdict().items() if v is not None and k != "designs"}


def create_array_config(arguments: Mapping[str, Any]) -> FitConfig:
    """Validate the arguments of `Problem.from_arrays`, by name."""

    def name_if_given(argument: str, name: str) -> str | None:
        return None if arguments[argument] is None else name

    # Matrices replace the formulas. Validation only needs to know which ones were passed.
    formulas = {role: name_if_given(role, "~ 1") for role in ("scale", "missingness", "outcome")}
    columns = {name: name_if_given(name, name) for name in ("offset", "sampling_weights")}
    design = TrialDesign(
        "cluster", name_if_given("treatment", "treatment"), p_treat=arguments["p_treat"]
    )
    options = {**arguments, **formulas, **columns, "formula": "y ~ 1", "icc": None}
    return FitConfig.from_arguments(2, options | {"design": design}, is_traced=True)


def read_arrays(arguments: Mapping[str, Any]) -> Arrays:
    """Check their shapes, and evaluate the designs that are functions."""
    y, cluster, treatment, offset, weights = (
        None if arguments[name] is None else _convert_array(arguments[name])
        for name in Arrays._fields[:-1]
    )
    arrays = Arrays(y, cluster, treatment, offset, weights, {})
    shapes = {name: values.shape for name, values in arrays.get_vectors().items()}
    if len({*shapes.values()}) > 1 or len(shapes.get("y", ())) != 1 or cluster is None:
        raise DataError(f"from_arrays: give vectors of one length, not the shapes {shapes}.")
    is_numeric = not isinstance(cluster, jax.core.Tracer) and cluster.dtype.kind in "if"
    if arguments["clusters"] is None and is_numeric and np.min(cluster, initial=0) == -1:
        raise DataError(
            "cluster: the id -1 could be a cluster, or mark rows of padding. For padding, give the "
            "number of clusters in clusters=. Otherwise number the clusters from 0."
        )

    def evaluate_design(role: str, design: Any) -> list[EitherArray]:
        if not callable(design):
            return [_read_matrix(role, design, len(arrays.y))]
        if treatment is None:
            raise DataError(f"{role}: a design that is a function of the arm needs treatment=.")
        levels = list_arm_levels(arrays, arguments["clusters"], arguments["p_treat"])
        assigned = (np.full(len(treatment), level, treatment.dtype) for level in levels)
        with float64():
            return [_read_matrix(role, design(arms), len(arms)) for arms in (treatment, *assigned)]

    designs = {role: arguments[role] for role in ("x", "icc", "scale")}
    for role in ("missingness", "outcome"):
        if (model := arguments[role]) is not None:
            pair = model if isinstance(model, tuple) else (model, arguments["icc"])
            designs[role], designs[f"{role} icc"] = pair
    return arrays._replace(
        designs={role: evaluate_design(role, d) for role, d in designs.items() if d is not None}
    )


def list_arm_levels(arrays: Arrays, cluster_count: int | None, p_treat: Any) -> list[Any]:
    """The treatment's values or, where the structure must not depend on those, codes from 0."""
    treatment = arrays.treatment
    if treatment is None or cluster_count is not None or isinstance(treatment, jax.core.Tracer):
        return [*range(len(p_treat) if isinstance(p_treat, Mapping) else 2)]
    if len(levels := pd.factorize(np.asarray(treatment), sort=True)[1]) > MAX_ARMS:
        raise DataError(f"treatment: it has over {MAX_ARMS} values. Give each row's arm.")
    return levels.tolist()


def _convert_array(values: Any) -> EitherArray:
    return values if isinstance(values, jax.Array) else fill_masked(values)


def _read_matrix(role: str, design: Any, row_count: int) -> EitherArray:
    matrix = _convert_array(design)
    if matrix.ndim != 2 or len(matrix) != row_count or matrix.dtype.kind not in "biuf":
        raise DataError(
            f"{role}: give a numeric matrix with one row for each of the {row_count:,} outcomes, "
            f"not an array of shape {matrix.shape} and type {matrix.dtype}."
        )
    return matrix


def build_array_study(config: FitConfig, arrays: Arrays) -> Study:
    config, arrays = _infer_treatment(config, jax.tree.map(np.asarray, arrays))
    arm, source = config.design.treatment, DataSource(arrays.get_vectors())
    name, formulas = parse_marginal_formulas(config, source)
    reading = read_inputs(config, source, name, formulas)
    config = resolve_family(config, reading)
    reading = reading.require_complete(reading.required_columns, False)
    if arm is not None:
        read_arms(reading.table, arm, None)  # which refuses arms that vary within clusters
    reading, trial = resolve_configured_trial(config, reading, formulas["formula"])
    arms = trial.arms
    table, family = reading.table, config.family
    has_dispersion = not DISTRIBUTIONS[family].binary

    designs = arrays.designs

    def build_design(role: str, matrices: list[np.ndarray] | None) -> Design:
        if matrices is None:
            return Design.create_intercept(table, role)
        return ArrayDesign(table, role, matrices, arm, list_arm_levels(arrays, None, None))

    def build_model(role: str, mean: Design, prefix: str, has_scale: bool) -> ModelDesign:
        correlation = build_design(f"{role} icc", designs.get(f"{prefix}icc"))
        icc = correlation if correlation.names else None
        scale = (
            None if prefix or "scale" not in designs else build_design("scale", designs["scale"])
        )
        scale = build_scale_design(table, scale, icc, family) if has_scale else None
        return ModelDesign(mean, scale, icc, "independence")

    def build_nuisance_model(role: str, has_scale: bool) -> ModelDesign | None:
        if role not in designs:
            return None
        mean = build_design(role, designs[role])
        mean = _add_columns(mean, marginal.mean) if role == "outcome" else mean
        return build_model(role, mean, f"{role} ", has_scale)

    marginal = build_model("x", build_design("x", designs.get("x")), "", has_dispersion)
    marginal = marginal.with_icc_method(config.icc_method)
    is_balanced = needs_balance(config, marginal.mean, trial)
    config = choose_working(config, marginal.mean, marginal.icc, trial)
    marginal = replace(marginal, working=str(config.working), is_balanced=is_balanced)
    p_treat = config.design.p_treat
    study = replace(
        create_study(config, reading, formulas, marginal, trial),
        missingness=build_nuisance_model("missingness", False),
        outcome=build_nuisance_model("outcome", has_dispersion),
        assignment_probabilities=None
        if arms is None or p_treat is None
        else arms.parse_probabilities(p_treat),
    )
    warn(reading.warning_messages)
    return study


def _infer_treatment(config: FitConfig, arrays: Arrays) -> tuple[FitConfig, Arrays]:
    if arrays.treatment is not None or config.outcome is not None or "x" not in arrays.designs:
        return config, arrays
    (x,), codes = arrays.designs["x"], pd.factorize(arrays.cluster, use_na_sentinel=False)[0]
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))[codes]
    is_row = np.ones(len(x), bool)
    indicators = infer_arms(x, flag_cluster_level(x, first_rows, is_row), is_row)
    if not indicators.any():
        return config, arrays
    config = replace(config, design=replace(config.design, treatment="treatment"))
    return config, arrays._replace(treatment=1 * indicators[:, 1])


def _add_columns(design: Design, mean: Design) -> Design:
    """The outcome model's `design`, with the columns of the marginal `mean` that it lacks."""
    if not isinstance(design, ArrayDesign) or not isinstance(mean, ArrayDesign):
        return design
    # Only the added columns may be redundant.
    build_orthonormal_basis(design, None, design.role)
    stacked = design.append_columns(mean)
    stacked.products = drop_collinear_columns(stacked, np.arange(len(design.table))).products
    return stacked


class ArrayDesign(Design):
    """`matrices` are in the caller's order of rows, as in `Arrays.designs`."""

    def __init__(
        self,
        table: ClusterTable,
        role: str,
        matrices: list[np.ndarray],
        treatment: str | None,
        levels: list[Any],
    ) -> None:
        self._matrices, self._arms = matrices, Arms(str(treatment), levels, 0)
        factors = _read_factors(table, role, matrices[0])
        super().__init__(table, role, factors, {name: (name,) for name in factors})

    def _list_scenarios(self) -> list[np.ndarray]:
        """The matrix as observed, and then under each arm."""
        if len(self._matrices) > 1:
            return self._matrices
        (matrix,), levels = self._matrices, self._arms.levels
        indicators = np.zeros((len(matrix), len(levels)), bool)
        indicators[self.table.origin] = self._get_arm_values(self.table)[:, None] == levels
        columns = ArmColumns.from_matrix(matrix, indicators)
        if columns.is_ambiguous.any():
            raise DataError(
                f"{self.role}: column x{columns.is_ambiguous.argmax()} seems to be a product with "
                "the treatment, and must be evaluated for each arm. Give a function instead, such "
                "as lambda arm: np.column_stack([np.ones_like(arm), arm, age, arm * age])."
            )
        self._matrices = [matrix, *(columns.assign_arms(matrix, k) for k in range(len(levels)))]
        return self._matrices

    def _get_arm_values(self, table: ClusterTable) -> np.ndarray:
        return np.asarray(table.columns[self._arms.name])

    def append_columns(self, other: "ArrayDesign") -> "ArrayDesign":
        pairs = zip(self._list_scenarios(), other._list_scenarios(), strict=True)
        matrices = [*map(np.hstack, pairs)]
        return ArrayDesign(self.table, self.role, matrices, self._arms.name, self._arms.levels)

    def on(self, table: ClusterTable) -> Design:
        """For the same rows, all in one arm."""
        matrix = self._list_scenarios()[1 + self._arms.levels.index(self._get_arm_values(table)[0])]
        return self._replace_factors(table, _read_factors(table, self.role, matrix))


def _read_factors(table: ClusterTable, role: str, matrix: np.ndarray) -> dict[str, np.ndarray]:
    factors = {f"x{k}": column[table.origin].astype(float) for k, column in enumerate(matrix.T)}
    for name, values in factors.items():
        require_values(table, role, name, values)
    return factors
