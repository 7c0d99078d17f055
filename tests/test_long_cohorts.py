"""Cohorts with many periods, whose people share inversions, against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee2jax as gj
from gee2jax.backend import matrices
from gee2jax.equations.correlations import MIN_PERSON_VARIANCE_FRACTION, CorrelationMatrix, Levels

PERIOD_COUNT, CLUSTER_COUNT = 19, 3
CLUSTER_OF_PERSON = np.repeat(np.arange(CLUSTER_COUNT), [9, 4, 6])
PERSON_COUNT = len(CLUSTER_OF_PERSON)
PERIODS = np.arange(PERIOD_COUNT)
LAGS = abs(PERIODS[:, None] - PERIODS)
CLASS_INDICES = np.stack([LAGS, PERIOD_COUNT + LAGS - 1])
CLASS_INDICES[1][LAGS == 0] = -1  # a person has one row in each period
CLASS_COUNT = 2 * PERIOD_COUNT - 1
DECAY = np.array([[0.9], [0.8], [0.7]])
RHO = np.hstack([0.1 * DECAY**PERIODS, 0.6 * DECAY ** PERIODS[1:]])


@pytest.fixture(autouse=True)
def use_float64():
    with gj.float64():
        yield


def make_levels():
    return Levels(
        jnp.arange(PERSON_COUNT * PERIOD_COUNT),
        (jnp.asarray(CLUSTER_OF_PERSON),),
        jnp.asarray(CLASS_INDICES),
        jnp.array(MIN_PERSON_VARIANCE_FRACTION),
        CLUSTER_COUNT,
        CLASS_COUNT,
    )


def draw_attendance(pattern_count):
    """People of different clusters draw from the same patterns, and one pattern has no visit."""
    random = np.random.default_rng(pattern_count)
    patterns = 1.0 * (random.random((pattern_count, PERIOD_COUNT)) < 0.8)
    patterns[1:2] = 0
    return patterns[random.permutation(PERSON_COUNT) % pattern_count]


def build_pair_indicators(attendance):
    """(clusters, classes, rows, rows): 1 for each pair of distinct rows in a cluster and class."""
    person, period = np.nonzero(attendance)
    classes = CLASS_INDICES[1 * (person[:, None] == person), period[:, None], period]
    in_cluster = CLUSTER_OF_PERSON[person] == np.arange(CLUSTER_COUNT)[:, None]
    in_class = classes == np.arange(CLASS_COUNT)[:, None, None]
    return in_cluster[:, None, :, None] & in_cluster[:, None, None, :] & in_class


def solve_by_levels(rho, attendance, residuals):
    correlation = CorrelationMatrix.build(make_levels(), attendance, rho)
    effects = correlation.predict_effects((attendance * residuals)[..., None])[..., 0]
    solution = attendance * (residuals - effects) / correlation.delta[CLUSTER_OF_PERSON, None]
    return solution, correlation.sum_off_diagonal(), correlation.is_raised


def solve_densely(rho, attendance, residuals):
    indicators = build_pair_indicators(attendance)
    inverse = np.linalg.inv(np.eye(indicators.shape[-1]) + np.tensordot(rho, indicators))
    solution = np.zeros_like(residuals)
    solution[attendance > 0] = inverse @ residuals[attendance > 0]
    return solution, np.tensordot(indicators, inverse)


RESIDUALS = np.random.default_rng(0).normal(size=(PERSON_COUNT, PERIOD_COUNT))
ATTENDANCES = np.stack([draw_attendance(count) for count in (1, 3, PERSON_COUNT)])


@pytest.mark.slow
@pytest.mark.parametrize("transformation", [jax.vmap, lambda f: lambda xs: jax.lax.map(f, xs)])
def test_shared_inversions_equal_the_dense_inverse(transformation):
    solve = transformation(lambda attendance: solve_by_levels(RHO, attendance, RESIDUALS))
    solutions, class_sums, raised = jax.jit(solve)(ATTENDANCES)
    assert not raised.any()
    for index, attendance in enumerate(ATTENDANCES):
        expected_solution, expected_sums = solve_densely(RHO, attendance, RESIDUALS)
        assert_allclose(solutions[index], expected_solution, atol=1e-10)
        assert_allclose(class_sums[index], expected_sums, atol=1e-9)


def test_first_and_second_derivatives_equal_differences_of_the_dense_inverse():
    def compute_statistic(solve, scale):
        solution, class_sums = solve(scale * RHO, ATTENDANCES[1], RESIDUALS)[:2]
        return (solution * RESIDUALS).sum() + (class_sums * RHO).sum()

    slope = jax.grad(lambda scale: compute_statistic(solve_by_levels, scale))
    first, second = jax.jit(jax.value_and_grad(slope))(1.0)
    step = 2e-4
    low, middle, high = (compute_statistic(solve_densely, 1 + k * step) for k in (-1, 0, 1))
    assert_allclose(first, (high - low) / (2 * step), rtol=1e-6)
    assert_allclose(second, (high - 2 * middle + low) / step**2, rtol=1e-5)


def test_only_the_member_of_a_batch_with_invalid_correlations_is_raised():
    invalid = RHO.copy()
    invalid[1, PERIOD_COUNT:] = 0.9 * (PERIODS[1:] == 1)
    attendance = ATTENDANCES[1]
    compute = jax.vmap(
        lambda rho: CorrelationMatrix.build(make_levels(), attendance, rho).levels[1]
    )
    level = jax.jit(compute)(np.stack([RHO, invalid]))
    for index, rho in enumerate((RHO, invalid)):
        for person in np.flatnonzero(attendance.any(1)):
            visited = np.ix_(*[attendance[person] > 0] * 2)
            by_class = np.append(rho[CLUSTER_OF_PERSON[person]], 0)
            increment = (by_class[CLASS_INDICES[1]] - by_class[CLASS_INDICES[0]])[visited]
            lowest = 1 + np.linalg.eigvalsh(increment)[0]
            lift = max(MIN_PERSON_VARIANCE_FRACTION - lowest, 0)
            assert (lift > 0) == (index == 1 and CLUSTER_OF_PERSON[person] == 1)
            expected = increment + lift * np.eye(len(increment))
            assert_allclose(level.increment[index, person][visited], expected, atol=1e-8)


def test_products_equal_sums_over_every_pair():
    attendance = ATTENDANCES[2]
    left, right = attendance * RESIDUALS, attendance * RESIDUALS[::-1]
    products = jax.jit(Levels.sum_cell_products)(
        make_levels(), left[..., None, None], right[..., None, None]
    )
    pairs = np.outer(left[attendance > 0], right[attendance > 0])
    assert_allclose(
        products[:, 0], np.tensordot(build_pair_indicators(attendance), pairs), atol=1e-10
    )


def test_equal_keys_are_evaluated_once():
    """19 matrices go in batches of 2, so 3 distinct keys take 2 batches."""
    batch_sizes = []

    def double(batch):
        jax.debug.callback(lambda values: batch_sizes.append(len(values)), batch)
        return 2 * batch

    keys = 1.0 * (np.arange(PERSON_COUNT)[:, None] % 3)
    operand = keys[:, :, None] * LAGS
    result = jax.jit(lambda a, k: matrices.map_distinct(double, (a,), k))(operand, keys)
    assert_allclose(result, 2 * operand, rtol=0)
    jax.effects_barrier()
    assert batch_sizes == [2, 2]
