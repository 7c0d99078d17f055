"""Robbins–Monro chains on subsampled equations, run in parallel and averaged."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from gee2jax.backend.runtime import EitherArray, PicklesFunctions, get_namespace, library_settings
from gee2jax.errors import DataError, check_between, check_count, check_flag, is_integer_valued
from gee2jax.solvers.steps import ParameterGroups, clip_step, compute_newton_step

_OUTLIER_FACTOR = 20.0
_MAX_POLISH_STEP = 0.1
"""Newton can finish from a point whose step, averaged over the chains, is this short."""
_MIN_STEPS = 2


@dataclass(frozen=True)
class Stochastic(PicklesFunctions):
    """Solve by parallel chains, each of which draws a fresh subsample of the clusters' members.

    Args:
        chains: How many chains to run. Those that diverge are left out of the average.
        steps: Steps in each chain, after the warm-up. With `polish` it is a cap: the chains stop
            once Newton can finish from their average.
        subsample: Members drawn from each cluster: a count of at least 2, or a fraction below 1.
            Where many outcomes are missing, a count is raised so that about as many are observed.
            With `polish`, a step also draws only some of the clusters, if there are many.
        learning_rate: An optax schedule, or any function of the step's number from 0. The
            default is 1/(t + 1), which averages the steps.
        polish: Finish with exact Newton steps, which remove the Monte Carlo error.
        seed: The same seed and the same data give the same result.
        warmup: Full steps that bring a chain near the root before the schedule starts. With
            `polish` it is a cap too.
        optimizer: An optax transformation, which takes minus the Newton direction as its gradient
            after the warm-up. One such as `optax.trace(0.5)` or `optax.clip(0.2)` comes before the
            learning rate. A whole optimizer, such as `optax.sgd(0.1)`, brings its own rate.

    Examples:
        >>> solver = gj.Stochastic(chains=8, subsample=0.25)  # for the solver= of any fit
        >>> solver.polish
        True
    """

    chains: int = 32
    steps: int = 160
    subsample: float = 64
    learning_rate: Callable[[Any], Any] | None = None
    polish: bool = True
    seed: int = 0
    warmup: int = 8
    optimizer: Any = None

    def __post_init__(self) -> None:
        ranges = {"chains": (1,), "steps": (1,), "seed": (0, 2**63 - 1), "warmup": (0,)}
        for name, bounds in ranges.items():
            object.__setattr__(self, name, check_count(name, getattr(self, name), *bounds))
        check_flag("polish", self.polish)
        if isinstance(self.subsample, Integral) or (
            is_integer_valued(self.subsample) and self.subsample > 1
        ):
            role = "subsample (a count, so that pairs can be drawn)"
            object.__setattr__(self, "subsample", check_count(role, self.subsample, 2))
        elif self.subsample == 1.0:  # the whole of every cluster
            object.__setattr__(self, "subsample", 2**31)
        else:
            check_between("subsample (a fraction, or a whole number)", self.subsample, 0, 1)
        if _is_transformation(self.learning_rate) and self.optimizer is None:
            object.__setattr__(self, "optimizer", self.learning_rate)
            object.__setattr__(self, "learning_rate", None)
        if self.learning_rate is not None and not callable(self.learning_rate):
            raise DataError(
                "learning_rate: give a schedule, such as "
                f"optax.constant_schedule({self.learning_rate!r})."
            )
        if self.optimizer is not None and not _is_transformation(self.optimizer):
            raise DataError(
                f"optimizer: give an optax transformation, such as optax.trace(0.5), not "
                f"{self.optimizer!r}."
            )

    def _compute_rates(self) -> np.ndarray:
        """What multiplies each step's direction, as the optimizer left it."""
        with library_settings(), jax.ensure_compile_time_eval():
            if self.optimizer is not None and _is_descent(self.optimizer):
                if self.learning_rate is not None:
                    raise DataError(
                        "learning_rate: this optimizer has a rate of its own. Give the schedule to "
                        "the optimizer, or use a transformation such as optax.trace(0.5)."
                    )
                return -np.ones(self.steps)
            if self.learning_rate is None:
                return 1 / np.arange(1.0, self.steps + 1)
            try:
                return np.array(jax.vmap(self.learning_rate)(np.arange(self.steps)), float)
            except Exception:  # a function that JAX cannot trace; any other error recurs below
                return np.array([float(self.learning_rate(t)) for t in range(self.steps)])


def _is_transformation(value: object) -> bool:
    return callable(getattr(value, "init", None)) and callable(getattr(value, "update", None))


def _is_descent(optimizer: Any) -> bool:
    """Whether its updates oppose the gradient. A schedule may start at 0, so take a few."""
    params, total = jnp.zeros(1), 0.0
    state = optimizer.init(params)
    for _ in range(3):
        update, state = optimizer.update(params + 1, state, params)
        total += float(update[0])
    return total <= 0


NoisySystem = Callable[[Array, Array], tuple[Array, Array]]
"""From parameters and a key: unbiased equations, and minus their expected derivative."""


class ChainStart(NamedTuple):
    params: Float[Array, " parameters"]
    keys: Array
    """The key data of each chain."""
    options: Stochastic


class Chain(NamedTuple):
    key: Array
    params: Float[Array, " parameters"]
    base: Float[Array, " parameters"]
    """The last point at which the system could be evaluated."""
    bread: Float[Array, "parameters parameters"]
    """The average derivative of the last `draw_count` draws."""
    draw_count: Float[Array, ""]
    failure_count: Float[Array, ""]
    """The number of steps after the warm-up that could not be taken."""
    has_moved: Bool[Array, ""]
    optimizer_state: PyTree


class ChainsState(NamedTuple):
    chains: Chain
    traces: Float[Array, "chains steps parameters"]
    step_index: Int[Array, ""]
    """The index of the next step. It is negative in the warm-up."""
    is_near_root: Bool[Array, ""]
    """Whether Newton can finish from the chains' average."""

    def finalize_traces(self) -> EitherArray:
        """The traces, whose last step is NaN for a chain that failed."""
        chains, xp = self.chains, get_namespace(self.traces)
        has_failed = ~chains.has_moved | (chains.failure_count > 0.1 * self.step_index)
        is_last = np.arange(self.traces.shape[1]) >= self.step_index - 1
        final_params = xp.where(has_failed[:, None], np.nan, chains.params)
        return xp.where(is_last[:, None], final_params[:, None], self.traces)


@dataclass(frozen=True)
class ChainSolver:
    """The `Solver` of `Stochastic`. It runs to step `stop` or, with `polish`, until near the root.

    After the warm-up a step uses the average derivative of earlier draws. The derivative of the
    same draw is correlated with its equations, which would bias the chain however long it ran.
    """

    system: NoisySystem
    groups: ParameterGroups
    optimizer: Any
    rates: Float[Array, " steps"]
    stop: Int[EitherArray, ""]
    polish: Bool[EitherArray, ""]

    @staticmethod
    def init(start: ChainStart) -> ChainsState:
        params, keys, options = start

        def create_chain(key: Array) -> Chain:
            state = () if options.optimizer is None else options.optimizer.init(params)
            zero, bread = jnp.zeros(()), jnp.zeros((len(params),) * 2)
            return Chain(key, params, params, bread, zero, zero, jnp.array(True), state)

        chains = jax.vmap(create_chain)(keys)
        traces = jnp.zeros((len(keys), options.steps, len(params)))
        return ChainsState(chains, traces, jnp.array(-options.warmup), jnp.array(False))

    def step(self, state: ChainsState) -> ChainsState:
        chains, directions = jax.vmap(self._step_chain, (0, None))(state.chains, state.step_index)
        is_near = self.polish & (abs(jnp.nanmean(directions, 0)).max() < _MAX_POLISH_STEP)
        traces = state.traces.at[:, state.step_index.clip(0)].set(chains.params)
        step_index = jnp.where(is_near & (state.step_index < 0), 0, state.step_index + 1)
        return ChainsState(chains, traces, step_index, is_near & (step_index >= _MIN_STEPS))

    def terminate(self, state: ChainsState) -> Array:
        return (state.step_index >= self.stop) | state.is_near_root

    def _step_chain(self, chain: Chain, step_index: Array) -> tuple[Chain, Array]:
        """The chain after one step, and its clipped Newton direction."""
        params, key = chain.params, jax.random.fold_in(chain.key, step_index.astype(jnp.uint32))
        total, bread = self.system(params, key)
        is_valid, is_warmup = jnp.isfinite(total.sum() + bread.sum()), step_index < 0
        step_bread = jnp.where(is_warmup | (chain.draw_count == 0), bread, chain.bread)
        direction = compute_newton_step(step_bread, total, self.groups)
        gradient, state = -direction, chain.optimizer_state
        if self.optimizer is not None:
            gradient, new_state = self.optimizer.update(gradient, state, params)
            learns = ~is_warmup & jnp.isfinite(direction).all()
            state = jax.tree.map(lambda a, b: jnp.where(learns, a, b), new_state, state)
        change = jnp.where(is_warmup, direction, -self.rates[step_index.clip(0)] * gradient)
        moves = jnp.isfinite(change + direction).all()
        fallback = jnp.where(is_valid, params, (params + chain.base) / 2)
        count = (
            jnp.where(is_warmup, jnp.minimum(chain.draw_count, 1.0), chain.draw_count) + is_valid
        )
        return Chain(
            chain.key,
            jnp.where(moves, params + clip_step(change, params, self.groups), fallback),
            jnp.where(is_valid, params, chain.base),
            jnp.where(is_valid, chain.bread + (bread - chain.bread) / count, chain.bread),
            count,
            chain.failure_count + (~moves & ~is_warmup),
            moves,
            state,
        ), direction.clip(-1, 1)


class PooledChains(NamedTuple):
    traces: Float[Array, "chains steps parameters"]
    converged: Bool[Array, " chains"]
    average: Float[Array, " parameters"]
    deviations: Float[Array, "chains parameters"]
    """D'D is the Monte Carlo covariance of the average."""


def pool_chains(traces: EitherArray) -> PooledChains:
    """Average the chains that ended at finite values, near the others."""
    xp, ends = get_namespace(traces), traces[:, -1]
    converged = xp.isfinite(ends).all(-1)
    if len(ends) >= 5 and (xp is not np or converged.any()):
        distance = xp.abs(ends - xp.nanmedian(ends, axis=0)).max(-1)
        converged &= distance <= _OUTLIER_FACTOR * xp.nanmedian(distance) + 1e-6
    count = converged.sum()
    average = xp.where(converged[:, None], ends, 0.0).sum(0) / count
    deviations = xp.where(converged[:, None], ends - average, 0.0)
    return PooledChains(traces, converged, average, deviations / xp.sqrt(count * (count - 1.0)))
