"""Reduces each cluster of a Poisson rate model to two weighted rows that give the same equations.

If only the offset varies within a cluster, then μ_j = λs_j², where s_j² is the exposure. The
equations then depend on the rows only through the sums of 1, s and s², of y and y/s, and of y² and
y²/s². Two rows with frequencies, means and variances can match all seven. A batch then passes over
an outcome's rows once, and not at each of Newton's steps.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from gee2jax.backend.blocks import Block, Local, PerCluster, Rows
from gee2jax.backend.executor import take_all
from gee2jax.equations.correlations import Exchangeable
from gee2jax.equations.estimators import CompleteCaseTerm
from gee2jax.equations.terms import Term
from gee2jax.estimation.assembly import StackedProblem
from gee2jax.estimation.stage import Equations

_FREQUENCY_STEP = 2.0**-40
"""Frequencies are positive multiples of this, so that a small cluster's two sum exactly."""


def can_condense_exposures(problem: StackedProblem) -> bool:
    """Whether `condense_exposures` is exact for the problem's model, and the executor traces it."""
    model, weights = problem.equations[-1], problem.study.design_weights
    term, source, family = model.terms[0], model.terms[0].source, problem.study.model_family
    return bool(
        problem.layout.is_compact
        and (family.name, family.link) == ("poisson", "log")
        and isinstance(source, CompleteCaseTerm)
        and isinstance(source.model.structure, Exchangeable)
        and term.cluster_of_person is None
        and source.rows.frequencies is None
        and (weights is None or weights.within is None)
        and problem.study.marginal.mean.constant.all()
        # The basis has the constant and one more column, on which no parameter has a coefficient.
        and np.shape(source.model.regression.basis)[2:3] == (2,)  # type: ignore[arg-type]
        and not np.any(term.local_map.matrix[:, 1])
    )


def condense_exposures(model: Equations) -> Equations:
    """`model` on two rows for each cluster. It must be traced."""
    (term,) = model.terms
    assert isinstance(term.source, Term)
    offsets = term.local_map.select(take_all).compute_coefficients(jnp.zeros(len(model.start)))
    source = jax.vmap(_condense_block)(term.source, term.partition.split(offsets))
    return replace(model, terms=(replace(term, source=source),))


def _condense_block(term: Term, offsets: Local) -> Term:
    """`offsets` are each cluster's local coefficients where every parameter is 0."""
    block, regression, is_observed = term.block, term.model.regression, term.rows.is_observed
    assert regression.basis is not None
    slope, y = offsets[:, 1], term.rows.compute_moments(0).mean

    def sum_observed(values: Rows | float) -> PerCluster:
        return block.sum(jnp.where(is_observed, values, 0.0))

    s = jnp.exp(regression.basis[:, 1] * block.to_rows(slope) / 2)
    size = sum_observed(1.0)
    has_rows, size = size > 0, size.clip(1)
    mean = jnp.where(has_rows, sum_observed(s) / size, 1.0)
    variance = (sum_observed(s * s) / size - mean**2).clip(0)
    # The lower s is half of the mean, so the two stay apart even if the exposure is constant.
    low, low_count = mean / 2, size * variance / (variance + mean**2 / 4)
    low_count = (jnp.floor(low_count / _FREQUENCY_STEP) + 1) * _FREQUENCY_STEP
    frequencies = jnp.stack([low_count, size - low_count], 1)
    high = (size * mean - low_count * low) / (size - low_count)

    def match_moment(power: int) -> Rows:
        """The two rows' means of y^power, which keep the sums of y^power and (y/s)^power."""
        total, scaled = sum_observed(y**power), sum_observed((y / s) ** power)
        low_total = (scaled - total / high**power) / (1 / low**power - 1 / high**power)
        return jnp.stack([low_total, total - low_total], 1) / frequencies

    means = match_moment(1)
    rows = replace(
        term.rows,
        y=means,
        weight=has_rows[:, None] * jnp.ones(2),
        frequencies=frequencies,
        within_variance=match_moment(2) - means**2,
    )
    constant = (sum_observed(regression.basis[:, 0]) / size)[:, None] * jnp.ones(2)
    varying = 2 * jnp.log(jnp.stack([low, high], 1)) / slope[:, None]
    regression = replace(regression, basis=jnp.stack([constant, varying], 1))
    model = replace(term.model, regression=regression)
    return replace(term, block=Block(None, block.clusters), rows=rows, model=model)
