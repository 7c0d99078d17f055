"""`Estimates`: `tidy`, `contrast`, `wald_test` and `vcov`, for every kind of fit."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.inference import intervals
from gee2jax.inference.intervals import WaldTest
from gee2jax.inference.saturation import mask_covariance
from gee2jax.postestimation.covariance import Covariance
from gee2jax.postestimation.hypotheses import read_contrasts, read_hypotheses, tabulate_contrasts
from gee2jax.postestimation.precision import refuse_saturated_test

Contrasts: TypeAlias = Mapping[Any, Any] | str | Sequence[str]
Hypotheses: TypeAlias = str | Sequence[Any] | np.ndarray
NumericColumns: TypeAlias = dict[str, EitherArray]


def compute_t_columns(
    estimate: np.ndarray, std_error: np.ndarray, df: EitherArray, level: float
) -> NumericColumns:
    """The numeric columns of `tidy()` for symmetric t intervals."""
    half_width = intervals.compute_critical_value(level, df) * std_error
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimate / std_error
    return {
        "estimate": estimate,
        "std_error": std_error,
        "statistic": statistic,
        "df": get_namespace(estimate).broadcast_to(df, estimate.shape).copy(),
        "p_value": intervals.compute_p_value(statistic, df),
        "conf_low": estimate - half_width,
        "conf_high": estimate + half_width,
    }


def stack_fits(labels: Mapping[str, Sequence[Hashable]], numbers: NumericColumns) -> pd.DataFrame:
    """A table of `numbers`, which are (rows,) or (fits, rows). `labels` are one fit's columns."""
    shape = np.broadcast_shapes(*(values.shape for values in numbers.values()))
    label_columns = {name: [*values] * math.prod(shape[:-1]) for name, values in labels.items()}
    columns = {name: np.broadcast_to(values, shape).ravel() for name, values in numbers.items()}
    return pd.DataFrame(label_columns | columns)


class CoefficientNames(NamedTuple):
    """What tables and hypotheses call the coefficients."""

    labels: list[tuple[str, str]]
    """Each coefficient's (part, term)."""
    blocks: list[str]
    """The part of the equations that determines each coefficient."""
    designs: Any
    """As in `read_hypotheses`."""
    shows_part: bool = True

    @property
    def columns(self) -> dict[str, list[str]]:
        parts, terms = map(list, zip(*self.labels, strict=True))
        return {"part": parts, "term": terms} if self.shows_part else {"term": terms}

    def create_index(self) -> pd.Index:
        if self.shows_part:
            return pd.MultiIndex.from_tuples(self.labels, names=["part", "term"])
        return pd.Index(self.columns["term"], name="term")

    def list_blocks(self, weights: np.ndarray) -> tuple[str, ...]:
        """The blocks in which a row or a matrix of `weights` is not 0."""
        indices = np.flatnonzero(np.atleast_2d(weights).any(0))
        return tuple(dict.fromkeys(self.blocks[index] for index in indices))

    def group_rows(self, weights: np.ndarray) -> dict[tuple[str, ...], list[int]]:
        """The indices of the rows of `weights`, by the blocks that they use."""
        groups = dict[tuple[str, ...], list[int]]()
        for index, row in enumerate(weights):
            groups.setdefault(self.list_blocks(row), []).append(index)
        return groups

    def mask_blocks(self, blocks: Sequence[str]) -> np.ndarray:
        return np.array([block in blocks for block in self.blocks])


@dataclass(frozen=True, eq=False)
class Estimates(ABC):
    """Named coefficients with a rule for inference on their linear combinations.

    A subclass gives that rule. Its `weights` have a row for each combination, and a column for each
    of `params`. If `params` has a row for each fit of a batch, so has every numeric result, and a
    table has each fit's rows in turn.
    """

    names: CoefficientNames
    params: np.ndarray

    @abstractmethod
    def compute_covariance(self) -> np.ndarray:
        """That of `params`, with finite entries for those that have no standard error too."""

    @abstractmethod
    def is_saturated(self, weights: np.ndarray) -> np.ndarray:
        """Which combinations rest on a coefficient that one cluster determines."""

    @abstractmethod
    def summarize(self, weights: np.ndarray, level: float) -> NumericColumns:
        """The numeric columns of `tidy()` for each combination."""

    @abstractmethod
    def test_jointly(self, weights: np.ndarray, null_values: np.ndarray) -> WaldTest:
        """Test that the combinations equal `null_values`."""

    def to_series(self) -> pd.Series:
        return pd.Series(self.params, self.names.create_index(), name="estimate", copy=True)

    def vcov(self) -> pd.DataFrame:
        index = self.names.create_index()
        matrix = mask_covariance(self.compute_covariance(), self.is_saturated(np.eye(len(index))))
        rows = matrix.reshape(-1, len(index))
        return pd.DataFrame(rows, index[np.arange(len(rows)) % len(index)], index)

    def tidy(self, level: float) -> pd.DataFrame:
        numbers = self.summarize(np.eye(len(self.names.labels)), level)
        return stack_fits(self.names.columns, numbers)

    def contrast(
        self, contrasts: Contrasts, level: float, part: str, exponentiate: bool
    ) -> pd.DataFrame:
        labels, weights = read_contrasts(contrasts, part, self.names.labels, self.names.designs)
        return tabulate_contrasts(labels, self.summarize(weights, level), exponentiate)

    def wald_test(self, hypotheses: Hypotheses, value: Any, part: str) -> WaldTest:
        weights, null_values = read_hypotheses(
            hypotheses, value, part, self.names.labels, self.names.designs
        )
        refuse_saturated_test(self.is_saturated(weights))
        return self.test_jointly(weights, null_values)


class ContrastInformation(Protocol):
    """What gives each contrast its own degrees of freedom, as `ClusterInformation` does."""

    def compute_df(self, gradients: np.ndarray, /) -> np.ndarray: ...

    def compute_joint_df(self, gradients: np.ndarray, /) -> tuple[EitherArray, EitherArray]: ...


@dataclass(frozen=True, eq=False)
class SandwichEstimates(Estimates):
    """One solved model, of a formula or of a user's equations, under a `Covariance`."""

    basis_transform: np.ndarray
    """From the solver's coordinates to `params`."""
    matrix: np.ndarray
    """The covariance in the solver's coordinates."""
    covariance: Covariance
    get_common_df: Callable[[str], float]
    """The degrees of freedom that a block's contrasts share, unless `get_information` is set."""
    get_information: Callable[..., ContrastInformation] | None = None
    """From the names of some blocks, under `cov="auto"`."""
    stage_index: int = -1

    def compute_covariance(self) -> np.ndarray:
        return self.basis_transform @ self.matrix @ self.basis_transform.mT

    def is_saturated(self, weights: np.ndarray) -> np.ndarray:
        is_affected = np.zeros(len(weights), bool)
        for block in self.covariance.saturation:
            gradients = (weights @ self.basis_transform)[:, self.names.mask_blocks([block])]
            is_affected |= self.covariance.is_saturated(block, gradients)
        return is_affected

    def summarize(self, weights: np.ndarray, level: float) -> NumericColumns:
        gradients, precision = weights @ self.basis_transform, self.covariance.precision
        estimate = self.params @ weights.T
        df, icc_rows, curves = np.empty(estimate.shape), list[int](), None
        for blocks, rows in self.names.group_rows(weights).items():
            block_gradients = gradients[..., rows, :][..., self.names.mask_blocks(blocks)]
            if self.get_information is None:
                df[..., rows] = min(map(self.get_common_df, blocks))
            elif precision is not None and blocks == ("icc",):
                icc_rows, curves = (
                    rows,
                    precision.get_icc_tests(self.stage_index).curves(block_gradients),
                )
                df[..., rows] = curves.df
            else:
                df[..., rows] = self.get_information(*blocks).compute_df(block_gradients)
        std_errors = intervals.compute_standard_errors(gradients, self.matrix)
        columns = compute_t_columns(estimate, std_errors, df, level)
        if curves is not None:
            scores = curves.scores(np.zeros(len(icc_rows)))
            columns["statistic"][..., icc_rows] = intervals.convert_to_t(scores, curves.df)
            columns["p_value"][..., icc_rows] = intervals.compute_p_value(scores, np.inf)
            columns["conf_low"][..., icc_rows], columns["conf_high"][..., icc_rows] = curves.limits(
                level
            )
        if (is_saturated := self.is_saturated(weights)).any():
            for name in columns.keys() - {"estimate"}:
                columns[name] = np.where(is_saturated, np.nan, columns[name])
        return columns

    def test_jointly(self, weights: np.ndarray, null_values: np.ndarray) -> WaldTest:
        gradients, blocks = weights @ self.basis_transform, self.names.list_blocks(weights)
        excess, variance = (
            self.params @ weights.T - null_values,
            gradients @ self.matrix @ gradients.mT,
        )
        common_df = min(map(self.get_common_df, blocks), default=1)
        # This also refuses hypotheses that repeat one another.
        test = intervals.compute_wald_test(excess, variance, common_df)
        if self.get_information is None:
            return test
        gradients = gradients[..., self.names.mask_blocks(blocks)]
        if (precision := self.covariance.precision) is not None and blocks == ("icc",):
            icc_tests = precision.get_icc_tests(self.stage_index)
            chi_square, df = icc_tests.compute_joint_statistic(gradients, null_values)
            return intervals.convert_to_f_test(chi_square, len(null_values), df)
        df, factor = self.get_information(*blocks).compute_joint_df(gradients)
        return intervals.compute_wald_test(excess, np.expand_dims(factor, (-2, -1)) * variance, df)
