"""The interface that every solver implements, the loop that drives it, and how a solve ends."""

from collections.abc import Callable
from enum import IntEnum
from typing import Protocol, TypeVar

import jax

from gee2jax.backend.runtime import EitherArray, get_namespace

State = TypeVar("State")

RUNNING = -1
"""The status code of a solver that has not terminated. It is no member of `Status`."""


class Solver(Protocol[State]):
    """An iteration on one system of equations. Its state is a pytree of a fixed structure."""

    def init(self, start: EitherArray) -> State:
        """The state before the first step, at the parameters `start`."""

    def step(self, state: State) -> State:
        """The state after one more step."""

    def terminate(self, state: State) -> EitherArray:
        """A boolean scalar: whether the iteration should stop at `state`."""


def run_solver(solver: Solver[State], state: State) -> State:
    """Step from `state`, which comes from `solver.init` or an earlier run, until termination."""

    def is_running(state: State) -> EitherArray:
        is_finished = solver.terminate(state)
        return get_namespace(is_finished).logical_not(is_finished)

    return while_loop(is_running, solver.step, state)


def while_loop(
    condition: Callable[[State], EitherArray], body: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop` if `state` has a JAX array, and otherwise a Python loop."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state)):
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


class Status(IntEnum):
    """How a solve ended. Inside JAX it is an integer: `Status(int(code)).message` explains it."""

    CONVERGED = 0
    MAX_STEPS = 1
    DIVERGED = 2
    CHAINS_DIVERGED = 3
    PAIR_WEIGHTS = 4
    INVALID_OUTCOME = 5
    NO_COVARIANCE = 6
    UNIDENTIFIED = 7
    INVALID_DATA = 8
    INVALID_CLUSTER = 9
    INVALID_DESIGN = 10
    INVALID_TREATMENT = 11
    VARYING_DESIGN = 12
    NO_INTERCEPT = 13
    AMBIGUOUS_DESIGN = 14
    NO_TREATMENT = 15
    NEAR_POLE = 16
    EMPTY_CLUSTER = 17

    @property
    def message(self) -> str:
        """The cause, and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The solver converged.",
    Status.MAX_STEPS: (
        "The solver ran out of steps. Allow more with Newton(max_steps=...), or use fewer terms, "
        "the family's default link, or the default working correlation."
    ),
    Status.DIVERGED: (
        "The estimates ran off to infinity or to the edge of the model's range, so the equations "
        "have no usable root. Look for terms that separate the outcomes, and use fewer terms, "
        "the family's default link (leave link= out) or the default working correlation."
    ),
    Status.CHAINS_DIVERGED: (
        "Every chain diverged. Use a larger subsample or a smaller learning rate, or fewer terms."
    ),
    Status.PAIR_WEIGHTS: (
        "The weights for pairs of outcomes are too extreme to be summed accurately. Pass "
        "pair_terms=64 or more to prepare, or give the missingness model a simpler icc formula."
    ),
    Status.INVALID_OUTCOME: (
        "The outcome has the wrong length, or values that the family does not allow. Give one "
        "value per row, with NaN where it is missing."
    ),
    Status.NO_COVARIANCE: (
        "One cluster alone determines some coefficient, so the covariance does not exist. Each arm "
        "needs outcomes in two clusters or more. If it has them, use fewer cluster-level terms, or "
        "cov='auto'."
    ),
    Status.UNIDENTIFIED: (
        "The equations' derivative is singular, so they do not determine every parameter. Look for "
        "a parameter that no equation uses, collinear columns, or an equation given twice."
    ),
    Status.INVALID_DATA: (
        "A column that the function reads is missing or infinite, a cluster's number is out of "
        "range, or the equations are not finite at the start. Outside jit, m_estimate says which."
    ),
    Status.INVALID_CLUSTER: (
        "cluster: some id is not a whole number from 0 to clusters - 1. Number the clusters from "
        "0, and give a row of padding the id -1."
    ),
    Status.INVALID_DESIGN: (
        "A design, the offset or a sampling weight is missing or infinite, or a weight is "
        "negative. To leave such a row out, give it the cluster id -1."
    ),
    Status.INVALID_TREATMENT: (
        "treatment: it varies within a cluster, has a value that is no arm, or leaves an arm "
        "empty. Code two arms as 0 and 1. For more, code them from 0 and list them in p_treat=."
    ),
    Status.VARYING_DESIGN: (
        "A design of an ICC or of the scale varies within a cluster. Use cluster-level columns."
    ),
    Status.NO_INTERCEPT: (
        "The scale's design, which by default is that of the ICC, cannot make a constant, so the "
        "results would depend on the outcome's units. Give it a column of ones."
    ),
    Status.EMPTY_CLUSTER: (
        "A cluster has no outcomes, so the weights and the variance within strata are not those "
        "that were prepared. Leave its rows out before prepare, or use gee2."
    ),
    Status.AMBIGUOUS_DESIGN: (
        "A column of a design seems to be a product with the treatment, so its values under the "
        "other arm are unknown. Give that design as a function of the arm, such as lambda arm: "
        "jnp.column_stack([jnp.ones_like(arm), arm, age, arm * age])."
    ),
    Status.NO_TREATMENT: (
        "It is not clear which column is the treatment, so there are no effects. Give each row's "
        "arm in treatment=."
    ),
    Status.NEAR_POLE: (
        "Under the inverse link, some rows' predicted means are negative or nearly infinite, so "
        "their average cannot be trusted. Fit again with link='log'."
    ),
}
