"""Evaluates a model's equations and their derivatives, on any executor.

The kernels at the end are functions of one block, each of which serves every model of its shape.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gee2jax.backend.autodiff import compute_cluster_jacobians
from gee2jax.backend.blocks import Local, PerCluster, Rows, Scalar, join_groups
from gee2jax.backend.executor import BlockPass, Executor, Take
from gee2jax.backend.layout import Partition
from gee2jax.backend.runtime import EitherArray, get_namespace, multiply_matrices
from gee2jax.equations.comparisons import SufficientStatistics
from gee2jax.equations.estimators import ObservationWeightedTerm
from gee2jax.equations.icc_corrections import (
    DesignSums,
    PerClusterMatrix,
    compute_design_sums,
    compute_maee_correction,
    compute_reml_correction,
    convert_to_design_sums,
)
from gee2jax.equations.terms import ClusterChecks, EquationSource, SummarizedTerm, Term, Upstream
from gee2jax.estimation.bias_terms import compute_bias_terms, create_zero_terms
from gee2jax.estimation.stage import Equations, MappedTerm, get_part_slices
from gee2jax.solvers import linear

T = TypeVar("T")


class DerivativeLevel(IntEnum):
    """What an evaluation gives. Each level includes those before it."""

    VALUES = 0
    BREAD = 1
    SANDWICH = 2
    BY_CLUSTER = 3


class Evaluation(NamedTuple):
    """Breads are minus the derivatives: in the model's own parameters, then in each dependency."""

    total: Float[EitherArray, " equations"]
    breads: list[Float[EitherArray, "equations parameters"]]
    scores: Float[EitherArray, "clusters equations"] | None
    by_cluster: list[Float[EitherArray, "clusters equations parameters"]] | None
    series_ratio: Float[EitherArray, ""]
    """The largest ratio of the pair weights' series, or 0."""
    raised_count: Float[EitherArray, ""]
    """The number of clusters whose working correlation had to be raised."""


@dataclass(eq=False)
class System:
    """A model's equations, at the parameters of the `upstream` models."""

    equations: Equations
    upstream: Sequence[Any]
    executor: Executor
    frequencies: Float[EitherArray, " clusters"] | None = None
    """How often each cluster counts, in a resample."""
    blocks: Sequence[int] | None = None
    """The blocks that the host executor reads, if not all."""

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function(this system, *arguments)`, which the device executor compiles whole."""
        return self.executor.run(_call_with_system, function, self._data, arguments)

    def precompile(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.executor.precompile(_call_with_system, function, self._data, arguments)

    @property
    def _data(self) -> tuple[Any, ...]:
        return self.equations, list(self.upstream), self.frequencies, self.blocks

    def evaluate(self, params: Any, observed: Any, level: DerivativeLevel) -> Evaluation:
        """`observed` is 1 for the observed information, and 0 for the expected one."""
        return self.run(System._evaluate_corrected, params, np.float64(1) * observed, level)

    def map_term(self, kernel: Callable[..., Any], index: int) -> Any:
        """`kernel(term, its upstream coefficients)` for every cluster of the term at `index`."""
        return self.executor.map_blocks(self._build_upstream_pass(kernel, index))[1]

    def precompile_passes(self, *levels: DerivativeLevel) -> None:
        """Start compiling the kernels of such evaluations, and those of `summarize`."""
        params = np.zeros(len(self.equations.start))
        correction = None
        if self.equations.icc_method == "corrected":
            if self.upstream or not self.can_summarize:
                self.executor.precompile_pass(self._build_upstream_pass(sum_design, 0))
            correction = create_zero_terms(self.equations)
        for index in range(len(self.equations.terms)):
            passes = [self._build_pass(index, params, np.float64(0), k, correction) for k in levels]
            if self.can_summarize:
                passes.insert(0, self._build_upstream_pass(compute_term_statistics, index))
            for block_pass in passes:
                self.executor.precompile_pass(block_pass)

    @cached_property
    def _reads_rows(self) -> bool:
        term = self.equations.terms[0]
        return term.rows > term.partition.capacity

    @cached_property
    def can_summarize(self) -> bool:
        """Whether a few sums for each cluster could replace the rows."""
        source = self.equations.terms[0].source
        is_collapsed = isinstance(source, Term) and source.model.regression.basis is None
        return is_collapsed and self._reads_rows

    def attach_bias_terms(self) -> "System":
        """The same system, whose evaluations share one computation of `Equations.bias_terms`."""
        model = self.equations
        if model.icc_method != "corrected" or model.bias_terms is not None:
            return self
        design_pass = self._build_upstream_pass(sum_design, 0)
        bias_terms = compute_bias_terms(self.executor, model, design_pass, self.frequencies)
        return replace(self, equations=replace(model, bias_terms=bias_terms))

    def summarize(self) -> "System":
        """The same equations from those sums, which no longer depend on the upstream models."""
        if not self.can_summarize:
            return self
        partition = Partition.for_summaries(
            len(self.equations.cluster_weights), self.executor.is_traced
        )

        def summarize_term(index: int, term: MappedTerm) -> MappedTerm:
            def repartition(array: Any) -> Any:
                if array.ndim == 1:  # the same in every block
                    return array[np.zeros(partition.block_count, int)]
                return partition.split(term.partition.join(array))

            assert isinstance(term.source, Term)
            sums = jax.tree.map(partition.split, self.map_term(compute_term_statistics, index))
            source = SummarizedTerm(jax.tree.map(repartition, term.source.model), *sums)
            return MappedTerm(source, term.local_map, (), (), partition)

        terms = tuple(summarize_term(*pair) for pair in enumerate(self.equations.terms))
        # With a nuisance model, the sums lack the weights that the bias terms need.
        model = replace(
            (self.attach_bias_terms() if self.upstream else self).equations, terms=terms
        )
        return replace(self, equations=model, upstream=())

    def _get_upstream_coefficients(self, term: MappedTerm, take: Take) -> tuple[Any, ...]:
        return tuple(
            local_map.select(take).compute_coefficients(
                np.zeros(0) if k is None else self.upstream[k]
            )
            for local_map, k in zip(term.upstream, term.upstream_indices, strict=True)
        )

    def _get_coefficients(self, term: MappedTerm, take: Take, params: Any) -> tuple[Any, Any]:
        local = term.local_map.select(take).compute_coefficients(params)
        return local, self._get_upstream_coefficients(term, take)

    def _build_upstream_pass(self, kernel: Callable[..., Any], index: int) -> BlockPass:
        term = self.equations.terms[index]
        return BlockPass(
            kernel,
            term.source,
            term.partition,
            lambda take: (self._get_upstream_coefficients(term, take),),
        )

    def _choose_kernel(self, term: MappedTerm, level: DerivativeLevel) -> Callable[..., Any]:
        general = evaluate_all_jacobians if term.upstream else evaluate_local_jacobians
        if level >= DerivativeLevel.SANDWICH:
            return general
        specialized = (
            evaluate_values if level == DerivativeLevel.VALUES else evaluate_local_jacobians
        )
        return self.executor.choose_kernel(specialized, general)

    def _build_pass(
        self, index: int, params: Any, observed: Any, level: DerivativeLevel, correction: Any
    ) -> BlockPass:
        """Its results are dicts, in which a bread's key has its index in `Evaluation.breads`."""
        term, cluster_count = self.equations.terms[index], len(self.equations.cluster_weights)
        bread_indices = [0, *(None if k is None else k + 1 for k in term.upstream_indices)]
        if level < DerivativeLevel.SANDWICH:
            bread_indices = bread_indices[:level]

        def prepare(take: Take) -> tuple[Any, ...]:
            local, upstream = self._get_coefficients(term, take, params)
            if correction is None:
                return local, upstream, np.zeros((len(local), 1 + term.class_count))
            return local, upstream, jax.tree.map(take, correction)

        def reduce(take: Take, results: KernelResults) -> tuple[Any, Any]:
            values, jacobians, checks = results
            maps = [local_map.select(take) for local_map in (term.local_map, *term.upstream)]
            owners = None if term.cluster_of_person is None else take(term.cluster_of_person)
            weighted_map = left = maps[0].truncate(values.shape[1])
            if (frequencies := self.frequencies) is not None:
                weighted_map = weighted_map.scale(
                    take(frequencies) if owners is None else frequencies[owners]
                )
            totals = {"total": weighted_map.sum_scores(values)}
            entries = {"checks": checks} if index == 0 else {}
            if level >= DerivativeLevel.SANDWICH:
                entries["scores"] = left.compute_scores(values)
            for k, jacobian, right in zip(bread_indices, jacobians, maps, strict=False):
                if k is not None:
                    _accumulate(
                        totals, {f"bread {k}": -weighted_map.sum_jacobians(jacobian, right)}
                    )
                if k is not None and level == DerivativeLevel.BY_CLUSTER:
                    by_cluster = -left.compute_jacobians(jacobian, right)
                    _accumulate(entries, {f"by_cluster {k}": by_cluster})
            if owners is None:
                return totals, entries
            return totals | {
                n: _sum_segments(owners, a, cluster_count) for n, a in entries.items()
            }, {}

        is_repeated = self._reads_rows and not self.can_summarize
        kernel = self._choose_kernel(term, level)
        return BlockPass(
            kernel, term.source, term.partition, prepare, reduce, (observed,), is_repeated
        )

    def _evaluate_corrected(self, params: Any, observed: Any, level: DerivativeLevel) -> Evaluation:
        model, corrections = self.attach_bias_terms().equations, None
        if model.has_leverage_passes:
            corrections = self._compute_leverage_corrections(params)
        elif model.bias_terms is not None:
            corrections = [model.bias_terms] * len(model.terms)
        return self._evaluate(params, observed, level, corrections)

    def _evaluate(
        self, params: Any, observed: Any, level: DerivativeLevel, corrections: list[Any] | None
    ) -> Evaluation:
        sums: dict[str, Any] = {}
        for index in range(len(self.equations.terms)):
            block_pass = self._build_pass(
                index, params, observed, level, corrections and corrections[index]
            )
            totals, entries = self.executor.map_blocks(block_pass, self.blocks)
            _accumulate(sums, totals | entries)

        xp, widths = get_namespace(sums["total"]), [len(params), *map(len, self.upstream)]
        widths = widths if level >= DerivativeLevel.SANDWICH else widths[:level]

        def get_breads(name: str, *leading: int) -> list[Any]:
            """They are 0 for an upstream model that no term reads."""
            return [
                sums[key]
                if (key := f"{name} {k}") in sums
                else xp.zeros((*leading, len(params), n))
                for k, n in enumerate(widths)
            ]

        total, breads = self.executor.global_sum((sums["total"], get_breads("bread")))
        by_cluster = None
        if level == DerivativeLevel.BY_CLUSTER:
            by_cluster = get_breads("by_cluster", len(self.equations.cluster_weights))
        ratio, raised_count = sums["checks"][:, 0].max(), sums["checks"][:, 1].clip(0, 1).sum()
        if self.equations.pair_terms:
            ratio = functools.reduce(xp.maximum, self.executor.all_gather(ratio))
        return Evaluation(total, breads, sums.get("scores"), by_cluster, ratio, raised_count)

    def _compute_leverage_corrections(self, params: Any) -> list[Any]:
        """For each term, what fitting the mean took from each cluster's squares and products."""
        model, mean = self.equations, get_part_slices(self.equations.sizes).mean
        expected = self._evaluate(params, np.float64(0), DerivativeLevel.BY_CLUSTER, None)
        assert expected.scores is not None and expected.by_cluster is not None
        bread, cluster_breads = (
            expected.breads[0][mean, mean],
            expected.by_cluster[0][:, mean, mean],
        )
        counts = (
            np.ones(len(model.cluster_weights)) if self.frequencies is None else self.frequencies
        )

        def map_terms(kernel: Any, prepare: Any, reduce: Any) -> list[Any]:
            """`prepare` and `reduce` also get the mean's columns of M_i."""

            def map_term(term: MappedTerm) -> Any:
                def get_dense(take: Take) -> Any:
                    return term.local_map.select(take).to_dense()[..., mean]

                block_pass = BlockPass(
                    kernel,
                    term.source,
                    term.partition,
                    lambda take: (
                        *self._get_coefficients(term, take, params),
                        *prepare(take, get_dense(take)),
                    ),
                    lambda take, results: ((), reduce(get_dense(take), results)),
                )
                return self.executor.map_blocks(block_pass)[1]

            return [*map(map_term, model.terms)]

        if model.icc_method == "maee":
            others = bread - (counts > 0)[:, None, None] * cluster_breads
            influence = linear.solve(others, expected.scores[:, mean, None])
            return map_terms(
                compute_block_maee,
                lambda take, dense: [multiply_matrices(dense, take(influence))[..., 0]],
                lambda _, correction: correction,
            )

        def correct_with(variance: Any) -> list[Any]:
            return map_terms(
                compute_block_reml,
                lambda _, dense: [_transform_matrix(dense, matrix) for matrix in (naive, variance)],
                lambda dense, results: (results[0], _transform_matrix(dense.mT, results[1])),
            )

        naive, excess = (
            linear.invert(bread),
            (model.cluster_weights - 1)[:, None, None] * cluster_breads,
        )
        is_uncorrelated = model.has_working("independence") | model.has_working("precision")
        if is_uncorrelated is not False:
            excess = excess + is_uncorrelated * sum(ignored for _, ignored in correct_with(naive))
        total = self.executor.global_sum((counts[:, None, None] * excess).sum(0))
        return [correction for correction, _ in correct_with(naive + naive @ total @ naive)]


def _call_with_system(
    executor: Executor, function: Callable[..., T], data: tuple[Any, ...], arguments: Sequence[Any]
) -> T:
    equations, upstream, frequencies, blocks = data
    return function(System(equations, upstream, executor, frequencies, blocks), *arguments)


def _accumulate(sums: dict[str, Any], additions: dict[str, Any]) -> None:
    for name, value in additions.items():
        sums[name] = sums[name] + value if name in sums else value


def _transform_matrix(outer: Any, inner: Any) -> Any:
    """outer · inner · outer'"""
    return multiply_matrices(multiply_matrices(outer, inner), outer.mT)


def _sum_segments(groups: Any, values: Any, group_count: int) -> Any:
    """The sum of the rows of `values` in each of the ascending `groups`."""
    if get_namespace(groups, values) is not np:
        return jax.ops.segment_sum(values, groups, group_count)
    first, sums = (
        np.flatnonzero(np.diff(groups, prepend=-1)),
        np.zeros((group_count, *values.shape[1:])),
    )
    sums[groups[first]] = np.add.reduceat(values, first)
    return sums


Jacobian = Float[Array, "clusters equations coefficients"]
KernelResults = tuple[Local, tuple[Jacobian, ...], ClusterChecks]
"""The Jacobians are in the local coefficients, and then in each of those upstream."""


def evaluate_values(
    source: EquationSource, local: Local, upstream: Upstream, correction: Local, observed: Scalar
) -> KernelResults:
    groups, checks = source.evaluate_equations(local, upstream, correction, observed)
    return join_groups(groups), (), checks


def evaluate_local_jacobians(
    source: EquationSource, local: Local, upstream: Upstream, correction: Local, observed: Scalar
) -> KernelResults:
    return compute_cluster_jacobians(
        lambda inputs: source.evaluate_equations(inputs[0], upstream, correction, observed),
        (local,),
    )


def evaluate_all_jacobians(
    source: EquationSource, local: Local, upstream: Upstream, correction: Local, observed: Scalar
) -> KernelResults:
    return compute_cluster_jacobians(
        lambda inputs: source.evaluate_equations(inputs[0], inputs[1:], correction, observed),
        (local, *upstream),
    )


def compute_term_statistics(
    term: Term, upstream: Upstream
) -> tuple[SufficientStatistics, PerCluster]:
    return term.compute_sufficient_statistics(upstream)


def sum_design(term: Term | SummarizedTerm, upstream: Upstream) -> DesignSums:
    if isinstance(term, SummarizedTerm):
        return convert_to_design_sums(term.sums)
    model = term.model
    return compute_design_sums(
        term.block, model.structure, model.regression.basis, term.build_comparison(upstream)
    )


def compute_dropout_weights(term: ObservationWeightedTerm, upstream: Upstream) -> Rows:
    return term.compute_untruncated_weights(upstream)


def compute_block_maee(
    source: Term | SummarizedTerm, local: Local, upstream: Upstream, influence: Local
) -> Local:
    split = source.model.regression.split
    residuals = source.compute_residuals(split(local), upstream, jnp.zeros(()))
    return compute_maee_correction(source.model, residuals, split(influence).mean)


def compute_block_reml(
    source: Term | SummarizedTerm,
    local: Local,
    upstream: Upstream,
    naive: PerClusterMatrix,
    variance: PerClusterMatrix,
) -> tuple[Local, PerClusterMatrix]:
    coefficients = source.model.regression.split(local)
    residuals, count = (
        source.compute_residuals(coefficients, upstream, jnp.zeros(())),
        coefficients.mean.shape[1],
    )
    mean_matrices = naive[:, :count, :count], variance[:, :count, :count]
    correction, excess = compute_reml_correction(
        source.model, residuals, coefficients, *mean_matrices
    )
    return correction, jnp.pad(excess, [(0, 0), *[(0, local.shape[1] - count)] * 2])
