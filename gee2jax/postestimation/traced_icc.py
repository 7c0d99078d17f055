"""The `IccTests` of a `TracedProblem`: what `Precision` gathers from a table, from its tiles."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from gee2jax.backend.blocks import PerCluster
from gee2jax.backend.executor import take_all
from gee2jax.equations.estimators import WeightedTerm
from gee2jax.estimation.stage import get_part_slices
from gee2jax.estimation.traced_fit import TracedProblem
from gee2jax.inference.icc import IccInputs, IccTests, compute_effective_sizes


def create_icc_tests(problem: TracedProblem, params: Sequence[Array], influence: Array) -> IccTests:
    """`params` has each stage's inner parameters, and `influence` is on the marginal model's."""
    model, term = problem.models[-1], problem.get_marginal_term()
    assert model.family is not None and problem.cluster_columns is not None
    rows, distribution, members = term.rows, model.family.distribution, term.count_members()
    span, local_map = get_part_slices(model.sizes).icc, model.terms[0].local_map.select(take_all)
    sizes, weights = problem.sum_by_cluster(members), term.model.factors[: len(influence)]
    y, observed = rows.compute_moments(0).mean, members * rows.is_observed
    counts, moments = problem.sum_by_cluster(observed), None
    if distribution.support[0] == 0:
        powers = y, y if distribution.binary else y * y
        moments = jnp.stack([counts, *(problem.sum_by_cluster(observed * p) for p in powers)], 1)
    if isinstance(term, WeightedTerm) and term.missingness is not None:
        counts = _compute_effective_sizes(problem, term, params)
    total, squares = (problem.sum_by_cluster(members * rows.weight**k) for k in (1, 2))
    design = local_map.to_dense()[: len(sizes), -1 - term.model.regression.pooled_count, span]
    inputs = IccInputs(
        sizes,
        counts * total**2 / jnp.where(sizes > 0, squares * sizes, 1.0),
        problem.cluster_columns,
        design,
        influence[:, span],
        weights[:, 0],
        weights[:, 2],
        moments,
    )
    is_exchangeable = model.has_working("exchangeable") | model.has_working("precision")
    alpha = params[-1][span]
    return IccTests(inputs, alpha, model.icc_method, is_exchangeable, distribution.binary)


def _compute_effective_sizes(
    problem: TracedProblem, term: WeightedTerm, params: Sequence[Array]
) -> PerCluster:
    model, regression, is_observed = (
        problem.models[-1],
        term.model.regression,
        term.rows.is_observed,
    )
    maps = zip(model.terms[0].upstream, params, strict=False)
    upstream = tuple(m.select(take_all).compute_coefficients(values) for m, values in maps)
    local = model.terms[0].local_map.select(take_all).compute_coefficients(params[-1])
    coefs = regression.split(local)
    eta = regression.compute_predictor(term.block, coefs.mean)
    kappa = regression.get_overdispersion(term.block, coefs)
    fitted = regression.response.evaluate(eta, is_observed, kappa)
    predicted = term.predict_moments(upstream) or fitted
    y = term.rows.compute_moments(0).mean
    e, r = ((y - moments.mean) * fitted.inverse_sd for moments in (fitted, predicted))
    weights = is_observed + term.compute_root_odds(upstream) ** 2
    return compute_effective_sizes(weights, e, r, problem.sum_by_cluster, lambda sums: sums)
