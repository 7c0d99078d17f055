"""Whether a few clusters decide some coefficient, judged from the designs and the clusters' sizes.

It is known before any model is fitted, and its cost hardly grows with the rows.
"""

import math

import numpy as np

from gee2jax.backend.processes import Distributed
from gee2jax.data.chunks import take_rows
from gee2jax.formula.design import Design
from gee2jax.preparation.study import Study

MAX_ALWAYS_CORRECTED_CLUSTERS = 500
"""Up to this many clusters the corrections cost little, so the leverages are not looked at."""
NEGLIGIBLE_LEVERAGE = 0.01
"""The leverage of each of 100 equal clusters. Correcting for it widens an interval by under 2%."""
_SAMPLE_ROWS = 4096


def needs_corrections(study: Study) -> bool:
    """Whether `cov="auto"` needs its small-sample corrections, or the plain sandwich will do."""
    return (
        study.table.cluster_count <= MAX_ALWAYS_CORRECTED_CLUSTERS
        or compute_max_leverage(study) > NEGLIGIBLE_LEVERAGE
    )


def compute_max_leverage(study: Study) -> float:
    """The largest leverage of any cluster on the marginal model's mean or its ICC.

    A cluster's weight in the mean lies between its size, at an ICC of 0, and 1, at an ICC of 1, so
    both are tried. Its weight in the ICC is its number of pairs.
    """
    marginal, table, design_weights = study.marginal, study.table, study.design_weights
    counts = study.observed_counts * 1.0
    factors = 1.0 if design_weights is None else design_weights.factors.mean
    x = _stack_cluster_level_columns(marginal.mean)
    leverages = [
        _compute_max_hat_value(x, factors * weight, table) for weight in (counts, counts > 0)
    ]
    if study.config.order == 2 and marginal.icc is not None:
        factors = 1.0 if design_weights is None else design_weights.factors.icc
        leverages.append(
            _compute_max_hat_value(
                _stack_cluster_level_columns(marginal.icc), factors * counts * (counts - 1), table
            )
        )
    return float(max(*leverages, _compute_within_cluster_leverage(study, marginal.mean)))


def _stack_cluster_level_columns(design: Design) -> np.ndarray:
    """The columns that are constant within clusters, as rows. An intercept stands in for none."""
    first, constant = design.table.first_rows, design.constant
    columns = np.ones((max(constant.sum(), 1), len(first)))
    products = (
        names
        for names, is_constant in zip(design.products.values(), constant, strict=True)
        if is_constant
    )
    for column, names in zip(columns, products, strict=False):
        for name in names:
            column *= take_rows(design.factors[name], first)
    return columns


def _compute_max_hat_value(x: np.ndarray, weight: np.ndarray, table: Distributed) -> float:
    """The largest diagonal entry of the hat matrix of a weighted regression on the rows of `x`."""
    gram = table.global_sum((x * weight) @ x.T)
    scaling = gram.diagonal().clip(1e-300) ** -0.5
    inverse = (
        scaling[:, None]
        * np.linalg.pinv(scaling[:, None] * gram * scaling, hermitian=True)
        * scaling
    )
    return table.global_max((np.einsum("ji,ji->i", inverse @ x, x) * weight).max())


def _sum_squares(study: Study, factors: list[np.ndarray], centre: float) -> np.ndarray:
    """Each cluster's weighted sum of (the product of `factors` - `centre`)² over observed rows."""
    weights = [study.is_observed] if study.has_missing_outcomes else []
    if study.design_weights is not None or study.trials is not None:
        weights.append(study.prior_weights)

    def sum_chunk(rows: slice, starts: np.ndarray) -> np.ndarray:
        values = math.prod((factor[rows] for factor in factors), start=1.0)
        squares = math.prod((weight[rows] for weight in weights), start=(values - centre) ** 2)
        return np.add.reduceat(squares, starts)

    return study.table.map_clusters(sum_chunk)


def _compute_within_cluster_leverage(study: Study, design: Design) -> float:
    """Any cluster's largest share of the variation of a column that varies within clusters.

    Such a column can rest on a few clusters, as that of arm × period does if the arm is small. A
    sample of the rows clears most columns, and only the others are read in full.
    """
    table, max_leverage = study.table, 0.0
    varying = np.flatnonzero(~design.constant)
    if not len(varying):
        return max_leverage
    rows = np.sort(np.random.default_rng(0).integers(len(table), size=_SAMPLE_ROWS))
    starts = np.flatnonzero(np.diff(table.find_clusters(rows), prepend=-1))
    sample = design.columns(rows)[varying]
    centres = table.all_gather(np.median(sample, axis=1))[0]
    squares = np.add.reduceat((sample - centres[:, None]) ** 2, starts, axis=1)
    is_negligible = squares.max(1) < NEGLIGIBLE_LEVERAGE * squares.sum(1)
    products = list(design.products.values())
    for column, centre, can_skip in zip(varying, centres, is_negligible, strict=True):
        if not table.global_all(can_skip):
            squares = _sum_squares(
                study, [design.factors[name] for name in products[column]], centre
            )
            max_leverage = max(
                max_leverage,
                table.global_max(squares.max()) / max(table.global_sum(squares.sum()), 1e-300),
            )
    return max_leverage
