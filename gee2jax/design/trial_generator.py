"""Draws a planned trial in JAX. Every draw has the same rows, of which a mask keeps some."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int

from gee2jax import limits
from gee2jax.backend.blocks import Module
from gee2jax.backend.runtime import EitherArray
from gee2jax.design.assumptions import PlanOptions
from gee2jax.design.copula import Quantiles, compute_latent_correlations, compute_root
from gee2jax.design.plans import PlannedTrial
from gee2jax.errors import DataError

_OVERFLOW_PROBABILITY = 1e-7
"""That of a cluster's being larger than its rows allow, in which case it is truncated."""


class DrawnTrial(NamedTuple):
    """One draw."""

    y: Float[EitherArray, " rows"]
    """NaN if it is missing, or if the row is not in the trial."""
    is_row: EitherArray
    person_covariate: Float[EitherArray, " rows"]
    cluster_covariates: Float[EitherArray, "clusters covariates"]


class _RowIndices(NamedTuple):
    cluster: np.ndarray
    period: np.ndarray
    rank: np.ndarray
    """Within the cluster's period. A row is in a trial if the size there is larger."""
    cell: np.ndarray
    """The index of its sequence and period."""
    person: np.ndarray


class _Loadings(NamedTuple):
    """Each cell's coefficients on independent standard normal variables."""

    stratum: np.ndarray
    cluster_covariate: np.ndarray
    person_covariate: np.ndarray
    cluster: np.ndarray
    person: np.ndarray


class _Sizes(NamedTuple):
    """Clusters of one sequence and stratum are exchangeable, so their sizes are drawn in order.

    The first ones then need fewer rows than the largest possible cluster.
    """

    table: Float[EitherArray, "sizes periods"]
    """Each sequence's equally likely sizes in ascending order, one sequence after another."""
    start: Int[EitherArray, " clusters"]
    length: Int[EitherArray, " clusters"]
    """The part of `table` that a cluster draws from."""
    group: Int[EitherArray, " clusters"]

    @staticmethod
    def from_plan(planned: PlannedTrial, sequence: np.ndarray, group: np.ndarray) -> "_Sizes":
        tables = []
        for index, row in enumerate(planned.schedule):
            table = planned.sizes.get_group(index) * (row >= 0)
            tables.append(table[np.argsort(table.sum(1))])
        lengths = np.array([*map(len, tables)])
        starts = lengths.cumsum() - lengths
        return _Sizes(np.vstack(tables), starts[sequence], lengths[sequence], group)

    def compute_capacities(self) -> np.ndarray:
        """The rows of each cluster in each period."""
        from scipy.special import betaincinv

        ranks, counts = _rank_within(self.group), np.bincount(self.group)[self.group]
        quantiles = betaincinv(ranks + 1, counts - ranks, 1 - _OVERFLOW_PROBABILITY)
        bounds = zip(self.start, self.start + np.ceil(quantiles * self.length), strict=True)
        return np.ceil([self.table[start : int(stop)].max(0) for start, stop in bounds]).astype(int)

    def draw(self, key: Array) -> Float[Array, "clusters periods"]:
        """A fractional size is rounded at random, which keeps the mean."""
        quantiles, rounding = jax.random.uniform(key, (2, len(self.group)))
        quantiles = jnp.sort(self.group + quantiles) - self.group
        sizes = self.table[self.start + (quantiles * self.length).astype(int)]
        return jnp.floor(sizes + rounding[:, None])


class TrialGenerator(Module):
    rows: _RowIndices
    sizes: _Sizes
    loadings: _Loadings
    quantiles: Quantiles
    observed_fractions: Float[EitherArray, " cells"] | None
    strata: Int[EitherArray, " clusters"]
    stratum_scores: Float[EitherArray, " clusters"]
    """The strata's effects are fixed, at evenly spaced normal quantiles."""
    person_count: int = eqx.field(static=True)
    covariate_count: int = eqx.field(static=True)
    has_person_covariate: bool = eqx.field(static=True)

    @staticmethod
    def from_plan(planned: PlannedTrial, options: PlanOptions, clusters: int) -> "TrialGenerator":
        from scipy.special import ndtri

        if options.get("overlap", 1) < 1:
            raise DataError(
                "simulate_power: this fit's cohort is open, and only a closed one can be "
                "simulated. Plan from numbers, with or without within_person=."
            )
        adjustment, outcome, is_cohort = (
            planned.adjustment,
            planned.outcome,
            "within_person" in options,
        )
        sequence, strata = _allocate_clusters(planned, clusters)
        sizes = _Sizes.from_plan(planned, sequence, sequence * clusters + strata)
        sizes = sizes._replace(group=pd.factorize(sizes.group)[0])
        rows = _list_rows(sizes.compute_capacities(), sequence, is_cohort)
        arms = np.nan_to_num(planned.schedule).astype(int).ravel()
        means = np.where(planned.schedule >= 0, planned.means, outcome.means[0]).ravel()
        distribution, exposure = outcome.family.distribution, outcome.exposure[arms]
        is_binary = distribution.binary or bool(options.get("is_binary") and "sd" not in options)
        quantiles = Quantiles.from_moments(
            distribution, is_binary, means * exposure, outcome.compute_sd(means, arms) * exposure
        )
        coefficients = quantiles.compute_hermite_coefficients(len(means))
        by_sequence = [
            _compute_loadings(planned, index, part, is_cohort)
            for index, part in enumerate(np.split(coefficients, len(planned.schedule)))
        ]
        scores = ndtri((strata + 0.5) / (strata.max() + 1))
        return TrialGenerator(
            rows,
            sizes,
            _Loadings(*map(np.concatenate, zip(*by_sequence, strict=True))),
            quantiles,
            None if outcome.observed_fraction.min() == 1 else outcome.observed_fraction[arms],
            strata,
            (scores - scores.mean()) / (scores.std() or 1.0),
            int(rows.person.max()) + 1,
            adjustment.covariates,
            adjustment.people > 0,
        )

    def draw(self, key: Array) -> DrawnTrial:
        rows, keys = self.rows, iter(jax.random.split(key, 6))
        loadings = jax.tree.map(lambda array: array[rows.cell], self.loadings)

        def draw_normal(*shape: int) -> Array:
            """The barrier stops XLA from recomputing a draw, unvectorized, in each gather."""
            draws = jax.random.normal(next(keys), shape, jnp.float32)
            return jax.lax.optimization_barrier(draws).astype(float)

        covariates = draw_normal(len(self.strata), self.covariate_count)
        shared = draw_normal(len(self.strata), loadings.cluster.shape[1])[rows.cluster]
        personal = draw_normal(self.person_count, loadings.person.shape[1])[rows.person]
        x = draw_normal(self.person_count)[rows.person] if self.has_person_covariate else 0.0
        z = (loadings.cluster * shared).sum(1) + (loadings.person * personal).sum(1)
        z += loadings.cluster_covariate * covariates.sum(1)[rows.cluster]
        z += loadings.stratum * self.stratum_scores[rows.cluster] + loadings.person_covariate * x
        is_observed = is_row = rows.rank < self.sizes.draw(next(keys))[rows.cluster, rows.period]
        if self.observed_fractions is not None:
            is_observed &= jax.random.bernoulli(next(keys), self.observed_fractions[rows.cell])
        y = jnp.where(is_observed, self.quantiles.transform(z, rows.cell), np.nan)
        y = jax.lax.optimization_barrier(y)
        return DrawnTrial(y, is_row, jnp.broadcast_to(x, y.shape), covariates)


def _rank_within(groups: np.ndarray) -> np.ndarray:
    """For `groups` in ascending order."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def _allocate_clusters(planned: PlannedTrial, clusters: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's sequence and stratum, in ascending order."""
    fractions, strata = planned.sequence_fractions, planned.adjustment.strata
    min_count = 2 if len(fractions) == 2 else 1
    later = np.round(clusters * fractions[::-1].cumsum()[:-1]).clip(min_count, clusters - min_count)
    counts = np.diff([0, *later, clusters]).astype(int)[::-1]
    sequence = np.arange(len(counts)).repeat(counts)
    stratum_count = clusters // 2 if isinstance(strata, str) else strata
    if counts.min() < stratum_count:
        raise DataError(
            f"strata: each of {stratum_count} strata needs a cluster of every arm or sequence, and "
            f"one has only {counts.min()} of the {clusters} clusters. Lower strata=, or raise "
            "clusters=."
        )
    return sequence, _rank_within(sequence) * stratum_count // counts[sequence]


def _list_rows(capacities: np.ndarray, sequence: np.ndarray, is_cohort: bool) -> _RowIndices:
    """In a cohort, the people of a smaller period are among those of a larger one."""
    limits.check_memory(
        "A simulated trial", 50.0 * capacities.sum(), "Use fewer or smaller clusters."
    )
    periods, slot = capacities.shape[1], np.arange(capacities.size).repeat(capacities.ravel())
    (cluster, period), rank = np.divmod(slot, periods), _rank_within(slot)
    people = capacities.max(1)
    person = (people.cumsum() - people)[cluster] + rank if is_cohort else np.arange(len(slot))
    return _RowIndices(cluster, period, rank, sequence[cluster] * periods + period, person)


def _compute_loadings(
    planned: PlannedTrial, sequence: int, coefficients: np.ndarray, is_cohort: bool
) -> _Loadings:
    """What covariates explain is the correlation of two outcomes that share only those."""
    adjustment, (others, same_person) = planned.adjustment, planned.correlations[sequence]
    icc = others[0, 0]
    is_stratified = adjustment.strata != 1
    term_count = adjustment.covariates + is_stratified
    if adjustment.clusters and not term_count:
        raise DataError(
            "explained: a share for clusters needs terms that explain it. Give strata=, or a "
            "cluster_covariates= of at least 1."
        )
    explained = icc * adjustment.clusters, icc + (1 - icc) * adjustment.people
    targets = np.array(
        [others, same_person, *(value * np.eye(len(same_person)) for value in explained)]
    )
    shared, total, by_cluster, by_person = compute_latent_correlations(coefficients, targets)
    cluster_term = np.sqrt(by_cluster.diagonal() / max(term_count, 1))
    person_term = np.sqrt((by_person - shared).diagonal().clip(0))
    personal = total - shared - np.outer(person_term, person_term)
    shared = shared - term_count * np.outer(cluster_term, cluster_term)
    return _Loadings(
        cluster_term * is_stratified,
        cluster_term,
        person_term,
        compute_root(shared),
        compute_root(personal) if is_cohort else np.sqrt(personal.diagonal())[:, None],
    )
