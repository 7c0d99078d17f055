"""A fit's second-order parameters by group of clusters: ICCs, their ratios, and θ."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from gee2jax.errors import DataError, warn
from gee2jax.formula.design import FormulaDesign
from gee2jax.formula.pairs import PairDesign, get_rows_by_class
from gee2jax.formula.parsing import PairTerm
from gee2jax.inference import intervals
from gee2jax.inference.multilevel_icc import MultilevelIccTests
from gee2jax.postestimation.covariance import Covariance
from gee2jax.postestimation.estimates import NumericColumns, stack_fits
from gee2jax.postestimation.record import FitRecord
from gee2jax.preparation.model_checks import explain_incomparable_iccs
from gee2jax.preparation.treatment import describe_candidates


class _FittedStage(Protocol):
    """The members of `ModelFit` that the tables of ICCs read."""

    @property
    def _record(self) -> FitRecord: ...

    @property
    def _stage_index(self) -> int: ...

    @property
    def _covariance(self) -> Covariance: ...

    def _get_inner_estimates(self, part: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...

    def _get_df(self, part: str) -> float: ...


class ClusterGroups(NamedTuple):
    """A row for each group of clusters that share a row of a design, with its counts."""

    variables: pd.DataFrame
    design: np.ndarray
    clusters: np.ndarray
    rows: np.ndarray
    """In a batch, a column for each fit."""


class PairClassTable(NamedTuple):
    """A row for each class of pairs that occurs in each group of clusters."""

    variables: pd.DataFrame
    design: np.ndarray
    """The ICC's design, in inner coordinates."""
    group: np.ndarray
    partners: np.ndarray
    """A member's number of partners in that class, averaged over the group's clusters."""
    terms: tuple[PairTerm, ...]

    @property
    def cluster_variables(self) -> pd.DataFrame:
        return self.variables.drop(columns=[term.name for term in self.terms])

    def compute_design_effects(self, rho: np.ndarray) -> np.ndarray:
        """For each row, the design effect of its group's cluster means under the ICCs `rho`."""
        return 1 + _sum_by_group(self.group, (self.partners * rho).T)[self.group].T


def get_cluster_groups(record: FitRecord, stage: int, part: str = "icc") -> ClusterGroups:
    """The distinct rows of the icc's design, or the scale's, sorted by their variables."""
    return record.get_cached(
        ("groups", stage, part), lambda: _compute_cluster_groups(record, stage, part)
    )


def _compute_cluster_groups(record: FitRecord, stage: int, part: str) -> ClusterGroups:
    model, table = record.stages[stage], record.study.table
    design = getattr(model.designs, part)
    sizes = record.observed_counts if model.role == "outcome" else record.sizes
    z, names = (
        design.by_cluster(),
        design.formula.variables if isinstance(design, FormulaDesign) else [],
    )
    variables = pd.DataFrame(
        {name: table.columns[name][table.first_rows] for name in names}, index=range(len(z))
    )
    _, first, group = np.unique(z, axis=0, return_index=True, return_inverse=True)
    is_named = all(map(table.is_constant, names)) and variables.equals(
        variables.iloc[first[group]].reset_index(drop=True)
    )
    if not table.global_all(
        is_named
    ):  # the variables are finer than the design, as in I(size > 100)
        variables = pd.DataFrame(z, columns=design.names).drop(columns="Intercept", errors="ignore")

    parts = table.all_gather(
        ClusterGroups(
            variables.iloc[first], z[first], np.bincount(group), _sum_by_group(group, sizes.T)
        )
    )
    variables = pd.concat([part.variables for part in parts], ignore_index=True)
    z, clusters, rows = (np.concatenate([part[k] for part in parts]) for k in (1, 2, 3))
    z, first, group = np.unique(z, axis=0, return_index=True, return_inverse=True)
    variables = variables.iloc[first].reset_index(drop=True)
    order = variables.sort_values(list(variables.columns)).index.to_numpy()
    totals = np.bincount(group, clusters)[order], _sum_by_group(group, rows)[order]
    return ClusterGroups(variables.iloc[order].reset_index(drop=True), z[order], *totals)


def _sum_by_group(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Along the first axis of `values`."""
    totals = np.zeros((group.max() + 1, *values.shape[1:]))
    np.add.at(totals, group, values)
    return totals


def tabulate_group_iccs(fit: _FittedStage, level: float) -> pd.DataFrame:
    """The table of `icc()` for a model with one ICC for each cluster."""
    groups = get_cluster_groups(fit._record, fit._stage_index)
    _, alpha, covariance = fit._get_inner_estimates("icc")
    z = groups.design @ fit._record.stages[fit._stage_index].bases.icc.basis_transform
    rho = np.tanh(alpha @ z.T)
    error = (1 - rho**2) * intervals.compute_standard_errors(z, covariance)
    if groups.design.any(1).sum() == z.shape[1]:  # a row of zeros has an ICC fixed at 0
        size = groups.rows.T / groups.clusters
        df = np.array([fit._covariance.compute_df(max(n, 2), 1) for n in groups.clusters])
    else:
        size = groups.rows.sum(0)[..., None] * np.ones(len(z)) / groups.clusters.sum()
        df = np.full(len(z), fit._get_df("icc"))
    if (precision := fit._covariance.precision) is None:
        low, high = intervals.compute_icc_interval(rho, error, size - 1, df, level)
    else:
        curves = precision.get_icc_tests(fit._stage_index).curves(z)
        (low, high), df = np.tanh(curves.limits(level)), curves.df
    is_missing = fit._covariance.is_saturated("icc", z)
    error, low, high = np.where(is_missing, np.nan, [error, low, high])
    if (impossible := 1 + (size - 1) * rho < 0).any():
        warn(
            [
                f"An ICC of {rho[impossible][0]:.3g} is below the lowest that is possible in "
                f"clusters of size {size[impossible][0]:.3g}, so its design effect is "
                "negative. For planning, take that ICC as 0."
            ]
        )
    numbers = {
        "icc": rho,
        "std_error": error,
        "conf_low": low,
        "conf_high": high,
        "design_effect": 1 + (size - 1) * rho,
        "df": df,
    }
    return _prepend_variables(groups.variables, numbers)


def _prepend_variables(variables: pd.DataFrame, numbers: NumericColumns) -> pd.DataFrame:
    table = stack_fits({}, numbers)
    repeated = variables.iloc[np.arange(len(table)) % len(variables)].reset_index(drop=True)
    return pd.concat([repeated, table], axis=1)


def compute_icc_contrasts(record: FitRecord) -> np.ndarray:
    """Independent contrasts of inner icc coefficients, all zero when the arms share their ICCs."""
    study, design = record.study, record.study.marginal.icc
    if study.arms is None and study.switching is None:
        assert isinstance(study.marginal.mean, FormulaDesign)
        cause = describe_candidates(study.table, study.marginal.mean.formula)
        raise DataError(f"icc_test: {cause} Fit again with treatment=.")
    if (
        study.arms is None
        or not isinstance(design, FormulaDesign)
        or study.arms.name not in design.formula.list_sources()
    ):
        hint = "" if study.arms is None else f" Fit again with icc='~ {study.arms.name}'."
        raise DataError(f"icc_test: this fit does not estimate a separate ICC for each arm.{hint}")
    if error_reason := explain_incomparable_iccs(study):
        raise DataError(f"icc_test: {error_reason}")
    basis_transform = record.stages[-1].bases.icc.basis_transform
    classes = 1 if study.structure is None else study.structure.scheme.classes
    z = [
        np.concatenate(get_rows_by_class(study.create_scenario(arm).get_design(design), classes))
        @ basis_transform
        for arm in range(len(study.arms.levels))
    ]
    differences = np.concatenate(z[1:]) - np.tile(z[0], (len(z) - 1, 1))
    values, vectors = np.linalg.eigh(study.table.global_sum(differences.T @ differences))
    return vectors.T[values > 1e-10 * values.max()]


def get_pair_classes(record: FitRecord, stage: int) -> PairClassTable:
    return record.get_cached(("classes", stage), lambda: _compute_pair_classes(record, stage))


def _compute_pair_classes(record: FitRecord, stage: int) -> PairClassTable:
    study, model = record.study, record.stages[stage]
    design, structure, table = model.designs.icc, study.structure, study.table
    assert isinstance(design, FormulaDesign) and structure is not None
    formula, z = design.formula, record.get_icc_design(stage)
    _, first, group = np.unique(z.reshape(len(z), -1), True, True, axis=0)

    def tabulate_by_cluster(names: Sequence[str]) -> pd.DataFrame:
        columns = {formula.format_name(n): table.columns[n][table.first_rows] for n in names}
        return pd.DataFrame(columns, index=range(len(z)))

    cluster_variables = [name for name in formula.variables if name not in formula.pair_names]
    variables = tabulate_by_cluster(cluster_variables)
    is_named = variables.equals(variables.iloc[first[group]].reset_index(drop=True))
    if not (is_named and all(map(table.is_constant, cluster_variables))):  # as in I(size > 100)
        variables = tabulate_by_cluster(_get_cluster_columns(design))

    members = study.count_members(model.role != "outcome" or study.is_observed)
    partners = 2 * structure.count_pairs(members) / table.sum_by_cluster(members).clip(1)[:, None]
    partners = pd.DataFrame(partners).groupby(group).mean().to_numpy()
    group_indices, class_indices = np.nonzero(partners)
    rows = variables.iloc[first[group_indices]].reset_index(drop=True)
    rows = rows.assign(
        **{term.name: structure.classes[term.name][class_indices] for term in formula.pairs}
    )
    # Another model's terms may split one of this model's classes.
    keys = [*rows.columns, pd.Series(group_indices)]
    merged_classes = rows.groupby(keys, observed=True, sort=True, dropna=False).ngroup().to_numpy()
    first_rows = np.unique(merged_classes, return_index=True)[1]
    return PairClassTable(
        rows.iloc[first_rows].reset_index(drop=True),
        z[first[group_indices[first_rows]], class_indices[first_rows]],
        group_indices[first_rows],
        np.bincount(merged_classes, partners[group_indices, class_indices]),
        formula.pairs,
    )


def _get_cluster_columns(design: FormulaDesign) -> list[str]:
    """The table's columns that give a design's cluster-level values."""
    return getattr(design, "cluster_columns", [f.column for f in design.formula.factors.values()])


def tabulate_class_iccs(fit: _FittedStage, level: float) -> pd.DataFrame:
    """The table of `icc()` for a model with classes of pairs."""
    record, designs = fit._record, fit._record.stages[fit._stage_index].designs
    classes, (_, alpha, covariance) = (
        get_pair_classes(record, fit._stage_index),
        fit._get_inner_estimates("icc"),
    )
    rho, is_log_link = (
        designs.compute_correlations(alpha @ classes.design.T),
        designs.icc_link == "log",
    )
    error = (rho if is_log_link else 1 - rho**2) * intervals.compute_standard_errors(
        classes.design, covariance
    )
    design_effect = classes.compute_design_effects(rho)
    if (precision := fit._covariance.precision) is None:
        df = np.full(rho.shape, fit._get_df("icc"))
        effective_partners = classes.partners / np.maximum(
            design_effect - classes.partners * rho, 1
        )
        low, high = intervals.compute_icc_interval(rho, error, effective_partners, df, level)
    else:
        curves = precision.get_icc_tests(fit._stage_index).curves(classes.design)
        (low, high), df = designs.compute_correlations(curves.limits(level)), curves.df
    columns = {
        "icc": rho,
        "std_error": error,
        "conf_low": np.where(is_log_link & (low < 1e-12), 0.0, low),
        "conf_high": high,
        "design_effect": design_effect,
        "df": df,
    }
    return _prepend_variables(classes.variables, columns)


def label_pair_classes(record: FitRecord, stage: int = -1) -> list[str]:
    """The label of each row's class of pairs, such as "within-period"."""
    classes = get_pair_classes(record, stage)
    if not classes.terms:
        return [""] * len(classes.group)
    gap = next((term for term in classes.terms if term.helper == "gap"), None)
    outer, labels = _find_outermost_term(record, classes), []
    for row in classes.variables.to_dict("records"):
        shared = [t.columns for t in classes.terms if bool(row[t.name]) == (t.helper == "same")]
        phrases = [
            f"within-{name}" for name in dict.fromkeys(n for columns in shared for n in columns)
        ]
        phrases = phrases or [f"between-{outer.columns[-1]}"]
        phrases += [f"gap {row[gap.name]:g}"] if gap and row[gap.name] else []
        labels.append(", ".join(phrases))
    return labels


def _find_outermost_term(record: FitRecord, classes: PairClassTable) -> PairTerm:
    """The term for the time or, without one, for the widest groups."""
    time = record.study.structure and record.study.structure.time

    def get_rank(term: PairTerm) -> tuple[bool, bool, float]:
        shared = classes.variables[term.name].to_numpy() @ classes.partners
        return term.helper != "gap", term.columns != (time,), -shared

    return min(classes.terms, key=get_rank)


def tabulate_cac(fit: _FittedStage, level: float) -> pd.DataFrame:
    """For each group of clusters, the ratio of two ICCs between different members."""
    return clip_ratio_limits(compute_icc_ratios(fit, level))


def clip_ratio_limits(table: pd.DataFrame) -> pd.DataFrame:
    """Restrict the intervals to [0, 1], the range of a fraction of the cluster-level variance.

    An interval always keeps its estimate. A negative estimate lowers the bound to -1, and an
    interval that lies wholly above 1 is left as it is, since the data then reject the range.
    """
    estimate, low, high = (table[name].to_numpy() for name in ("cac", "conf_low", "conf_high"))
    lower_bound = np.where(estimate < 0, np.minimum(estimate, -1.0), 0.0)
    upper_bound = np.where(low > 1, np.inf, np.fmax(estimate, 1.0))
    return table.assign(
        conf_low=np.maximum(low, lower_bound), conf_high=np.minimum(high, upper_bound)
    )


def compute_icc_ratios(fit: _FittedStage, level: float) -> pd.DataFrame:
    """The table of `tabulate_cac`, with limits that are not clipped."""
    record, designs = fit._record, fit._record.stages[fit._stage_index].designs
    classes = get_pair_classes(record, fit._stage_index) if designs.has_pair_classes else None
    if classes is None or not classes.terms:
        raise DataError(
            "cac: this model has one ICC for each cluster. Fit it with icc='~ same(period)'."
        )
    outer, variables = _find_outermost_term(record, classes), classes.variables
    is_within = (variables[outer.name] == (outer.helper == "same")).to_numpy()
    inner_terms = [
        t.name for t in classes.terms if t.helper == "same" and t.columns != outer.columns
    ]
    is_between_people = ~variables[inner_terms].to_numpy().any(1)
    labels, rows = label_pair_classes(record, fit._stage_index), {}
    for group in pd.unique(classes.group):
        is_candidate = is_between_people & (classes.group == group)
        if not (is_candidate & is_within).any() or not (is_candidate & ~is_within).any():
            continue
        pair = [int((is_candidate & ~is_within).argmax()), int((is_candidate & is_within).argmax())]
        ratio = " / ".join(labels[k] for k in pair)
        compute_interval = (
            _compute_log_ratio_interval if designs.icc_link == "log" else _compute_fieller_interval
        )
        rows[pair[0]] = ratio, *compute_interval(fit, classes.design[pair], level)
    if not rows:
        raise DataError(
            "cac: there is no ratio to report. It needs pairs of different people with the same "
            f"value of {outer.columns[-1]!r}, and pairs with different values, and this fit lacks "
            "one of those kinds. See icc() for the ICCs that it has."
        )
    table = pd.DataFrame(rows.values(), columns=["ratio", "cac", "conf_low", "conf_high"])
    return pd.concat(
        [classes.cluster_variables.iloc[list(rows)].reset_index(drop=True), table], axis=1
    )


def _compute_log_ratio_interval(
    fit: _FittedStage, z: np.ndarray, level: float
) -> tuple[float, float, float]:
    """Under the log link the ratio's log is a contrast, with a coefficient's interval."""
    contrast, (_, alpha, covariance) = z[:1] - z[1:], fit._get_inner_estimates("icc")
    if (precision := fit._covariance.precision) is None:
        half_width = intervals.compute_critical_value(
            level, fit._get_df("icc")
        ) * intervals.compute_standard_errors(contrast, covariance)
        limits = contrast @ alpha + np.array([-half_width, half_width])
    else:
        limits = precision.get_icc_tests(fit._stage_index).curves(contrast).limits(level)
    with np.errstate(over="ignore"):
        estimate, low, high = np.exp([contrast @ alpha, *limits])[:, 0]
    return estimate, low, high


def _compute_fieller_interval(
    fit: _FittedStage, z: np.ndarray, level: float
) -> tuple[float, float, float]:
    """ρ₁/ρ₂, and the least and the greatest r for which ρ₁ − r ρ₂ could be 0."""
    from scipy.optimize import brentq

    (_, alpha, covariance), precision = fit._get_inner_estimates("icc"), fit._covariance.precision
    rho = np.tanh(z @ alpha)
    slopes = (1 - rho**2)[:, None] * z
    critical = intervals.compute_critical_value(
        level, fit._get_df("icc") if precision is None else np.inf
    )

    def compute_excess_score(angle: float, side: int) -> float:
        """Positive once r = tan(angle) is rejected as too far to that side."""
        weights = np.array([[np.cos(angle), -np.sin(angle)]])
        if precision is None:
            scores = weights @ rho / intervals.compute_standard_errors(weights @ slopes, covariance)
        else:
            tests = precision.get_icc_tests(fit._stage_index)
            assert isinstance(tests, MultilevelIccTests)
            scores = tests.compute_linear_curves(weights @ slopes).scores(-weights @ rho)
        return float(-side * scores[0] - critical)

    def find_limit(side: int) -> float:
        start, end = np.arctan2(*rho), side * np.pi / 2
        if rho[1] <= 0 or compute_excess_score(end, side) <= 0:
            return side * np.inf
        if compute_excess_score(start, side) >= 0:
            return float(np.tan(start))
        return float(np.tan(brentq(compute_excess_score, start, end, (side,), xtol=1e-7)))

    estimate = rho[0] / rho[1] if rho[1] > 0 else np.nan
    return estimate, find_limit(-1), find_limit(1)


def describe_pair_classes(fit: _FittedStage) -> tuple[list[str], list[str]]:
    """The columns of `icc()` that tell classes of pairs apart, and each row's class by name."""
    record = fit._record
    return [term.name for term in get_pair_classes(record, -1).terms], label_pair_classes(record)


def get_pair_gaps(fit: _FittedStage) -> np.ndarray | None:
    """Each row of `icc()`'s value of `gap()`, if the icc formula has one."""
    if isinstance(fit._record.study.marginal.icc, PairDesign):
        classes = get_pair_classes(fit._record, -1)
        for term in classes.terms:
            if term.helper == "gap":
                return classes.variables[term.name].to_numpy()
    return None


def compute_kappas(record: FitRecord) -> pd.Series:
    """The estimate of 1/θ in each group of clusters that has its own."""
    basis_transform = record.stages[-1].bases.scale.basis_transform
    gamma = basis_transform @ record.get_params(-1).scale
    if len(gamma) == 1 and record.study.marginal.scale.names == ["Intercept"]:  # type: ignore[union-attr]
        return pd.Series(gamma, ["all clusters"])
    groups = get_cluster_groups(record, -1, "scale")
    rows = groups.variables.to_dict("records")
    labels = [
        ", ".join(f"{name} = {_format_group_value(v)}" for name, v in row.items()) for row in rows
    ]
    return pd.Series(groups.design @ gamma, labels)


def _format_group_value(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def compute_theta(record: FitRecord) -> "float | pd.Series | None":
    if not record.stages[-1].estimates_theta:
        return record.config.theta
    with np.errstate(divide="ignore"):
        theta = (1 / compute_kappas(record).clip(lower=0)).rename("theta")
    return float(theta.iloc[0]) if len(theta) == 1 else theta


def describe_theta(record: FitRecord) -> dict[str, str]:
    """The summary's entry for θ, which is empty for other families."""
    theta = compute_theta(record)
    if theta is None or record.config.theta == math.inf:
        return {}
    if isinstance(theta, pd.Series):
        by_group = "; ".join(f"{value:.4g} where {group}" for group, value in theta.items())
        text = by_group if len(theta) <= 4 else f"{theta.min():.4g} to {theta.max():.4g}"
    else:
        text = f"{theta:.4g}"
    return {"Theta": text + (" (estimated)" if record.config.theta is None else " (given)")}
