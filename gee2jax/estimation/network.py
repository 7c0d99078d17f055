"""`Network`: a small neural network as the learner of a nuisance model.

One network per fold is trained under `vmap`, in rounds that each end with a validation.
"""

import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from gee2jax import limits
from gee2jax.backend import cache, compilation
from gee2jax.backend.jaxprs import OpaqueProgramError, compute_digest
from gee2jax.backend.runtime import EitherArray, PicklesFunctions, round_up_size
from gee2jax.errors import DataError, check_count, summarize_error
from gee2jax.estimation.learners import (
    LOSSES,
    LearningTask,
    Predictor,
    assign_folds,
    compute_cumulant,
)

_BATCH_SIZE = 128
_CHUNK_ROWS = 2048
_MAX_VALIDATION_ROWS = 1024
_VALIDATION_PARTS = 6
"""The training clusters are split into this many parts, of which one is the validation set."""
_MIN_STEPS, _MAX_STEPS = 800, 16_000
_MAX_Z_SCORE = 4.0
"""Standard deviations. Beyond them there are few rows, so only the linear model extrapolates."""
_TAIL_FRACTION = 0.005
"""A missingness model's inputs are also clipped at this quantile, to avoid extreme weights."""
_LEARNING_RATE, _WEIGHT_DECAY = 0.02, 0.1
_WEIGHT_COPIES = 12
"""The training state holds 5 copies of the weights, and a step adds its successor and gradients."""


_VALIDATION_COUNT = 32
"""The number of validation rounds, if training does not stop early."""
_MAX_STALLED_VALIDATIONS = 10
"""Training ends once no fold has improved for this many rounds."""
_AVERAGE_DECAY = 0.95
"""The weights that are validated and kept are a moving average, which reduces batch noise."""
_MIN_GAIN_FRACTION = 0.9
"""Later weights are kept if they have this fraction of the best gain over the linear model.

Stopping too soon shrinks both nuisance models alike, which biases a doubly robust estimate more
than their independent noise does.
"""
_MAX_LOG_MEAN = 20.0


@dataclass(frozen=True, eq=False)
class Network(PicklesFunctions):
    """A neural network that learns what a linear model misses. Give it to `Model` as `learner`.

    Its inputs are the formula's columns, standardized, and its output is added to the predictor of
    a linear model in those columns. A sixth of the training clusters is set aside to stop the
    training. If the network never predicts them better than the linear model, that model is kept.

    Args:
        width: The units in each hidden layer.
        depth: The number of hidden layers.
        steps: The most steps of training, each on 128 rows. The default is 800, or more for data of
            over 3,200 rows.
        module: Your own network, in place of `width` and `depth`: an Equinox module from one row's
            inputs to one number. Or a function from the number of inputs and a JAX key to such a
            module, which gives each fold its own starting weights.
        optimizer: An optax optimizer. The default is AdamW, with a cosine schedule.

    Examples:
        >>> model = gj.Model("~ trt + girl + lagscore", learner=gj.Network(), folds=5)
        >>> awards = gj.datasets.achievement_awards()
        >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school", treatment="trt", outcome=model)
        >>> list(fit.learners.model)
        ['outcome']
    """

    width: int = 32
    depth: int = 2
    steps: int | None = None
    module: Any = None
    optimizer: optax.GradientTransformation | None = None

    def __post_init__(self) -> None:
        maxima = {"width": 4096, "depth": 32} | ({} if self.steps is None else {"steps": 200_000})
        for name, maximum in maxima.items():
            count = check_count(f"Network: {name}", getattr(self, name), 1, maximum)
            object.__setattr__(self, name, count)
        if self.module is not None and not callable(self.module):
            raise DataError(
                "Network: give module= as an Equinox module, or as a function such as "
                f"lambda inputs, key: eqx.nn.MLP(inputs, 1, 16, 2, key=key), not {self.module!r}."
            )
        if self.module is not None and (self.width, self.depth) != (Network.width, Network.depth):
            raise DataError("Network: module= takes the place of width and depth. Leave those out.")
        if self.optimizer is not None and not all(
            callable(getattr(self.optimizer, name, None)) for name in ("init", "update")
        ):
            raise DataError(
                "Network: give optimizer= as an optax optimizer, such as optax.adam(0.01), not "
                f"{self.optimizer!r}."
            )

    def _build_module(self, input_count: int, key: Array) -> Any:
        if isinstance(self.module, eqx.Module):
            return self.module
        if self.module is not None:
            return self.module(input_count, key)
        mlp = eqx.nn.MLP(
            input_count, 1, self.width, self.depth, jax.nn.silu, dtype=jnp.float32, key=key
        )
        # It starts as the linear model.
        return eqx.tree_at(lambda m: m.layers[-1], mlp, replace_fn=_zero_layer_weights)

    def _count_weights(self, input_count: int) -> int:
        """The number of weights in one fold's module, without allocating them."""
        try:
            module = eqx.filter_eval_shape(self._build_module, input_count, jax.random.key(0))
        except Exception as error:  # a user's code can raise anything
            raise _describe_failure(error) from error
        return sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(module))

    def _compile(self, function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        """An executable with user code is keyed by its jaxpr, and is not cached on disk."""
        name: Hashable = (
            function.__qualname__,
            self.width,
            self.depth,
            eqx.__version__,
            optax.__version__,
        )
        if has_user_code := self.module is not None or self.optimizer is not None:
            try:
                name = compute_digest(jax.make_jaxpr(function)(*arguments))
            except OpaqueProgramError:
                name = os.urandom(16)
            except Exception as error:  # a user's code can raise anything
                raise _describe_failure(error) from error
        device = cache.get_default_device()
        return compilation.wait_for_executable(
            compilation.compile_async(
                name, function, arguments, compilation.FOR_NETWORKS, device, not has_user_code
            )
        )


class _Samples(NamedTuple):
    """One fold's data. Rows of weight 0 are padding."""

    x: Float[Array, "rows inputs"]
    y: Float[Array, " rows"]
    base: Float[Array, " rows"]
    """The linear model's predictor, to which the network's output is added."""
    weight: Float[Array, " rows"]


class _TrainingState(NamedTuple):
    params: PyTree
    average: PyTree
    optimizer: optax.OptState
    best_params: PyTree
    best_gain: Array
    """The most by which the validation loss has been below the linear model's."""
    best_round: Array
    """It is 0 while the linear model alone is the best."""


def train_network(network: Network, task: LearningTask) -> Predictor:
    # Zero columns pad the built-in network's inputs, so that more formulas share an executable.
    column_count = task.x.shape[1]
    input_count = (
        column_count if network.module is not None else round_up_size(max(column_count, 4), 1)
    )

    bounds = _compute_input_bounds(
        task.standardize(task.x), _TAIL_FRACTION * (task.role == "missingness")
    )

    def prepare_inputs(x: np.ndarray) -> np.ndarray:
        standardized = task.standardize(x).clip(*bounds).astype(np.float32)
        return np.pad(standardized, ((0, 0), (0, input_count - column_count)))

    outcome_scale, x = task.outcome_scale, prepare_inputs(task.x)
    capacity = round_up_size(max(len(x), 4096), 1)
    steps = network.steps or min(_MIN_STEPS * capacity // 4096, _MAX_STEPS)
    weight_count = network._count_weights(input_count)
    float32_count = _WEIGHT_COPIES * weight_count + 2 * (
        capacity * (input_count + 3) + steps * _BATCH_SIZE
    )
    limits.check_memory(
        f"{task.role}: training {task.fold_count} networks of {weight_count:,} weights for "
        f"{steps:,} steps on {len(x):,} rows",
        task.fold_count * float32_count / 2,
        "Use a smaller width or depth, or fewer steps or folds.",
    )
    round_count = min(_VALIDATION_COUNT, steps)
    rng, by_fold, linear_models = np.random.default_rng([task.seed, 1]), [], []
    for fold in range(task.fold_count):
        training_rows, held_out = _split_validation(task, fold, rng)
        # The linear model excludes the validation rows too, so that the losses are comparable.
        varies = np.ptp(task.y[training_rows]) > 0
        linear_models.append(task.fit_linear_model(training_rows if varies else task.fold != fold))
        rows = _build_samples(task, x, linear_models[fold](task.x), outcome_scale)
        # Each epoch goes through all the rows, in another order.
        shape = round_count, steps // round_count, _BATCH_SIZE
        epochs = [
            rng.permutation(len(training_rows))
            for _ in range(-(-np.prod(shape) // len(training_rows)))
        ]
        batches = np.resize(np.concatenate(epochs), shape).astype(np.int32)
        validation = _take_padded(rows, held_out, _MAX_VALIDATION_ROWS)
        by_fold.append((_take_padded(rows, training_rows, capacity), validation, batches))

    def fit(
        seeds: Array, link: Array, training: _Samples, validation: _Samples, batches: Array
    ) -> Any:
        modules = eqx.filter_vmap(
            lambda seed: network._build_module(input_count, jax.random.key(seed))
        )(seeds)
        schedule = optax.cosine_decay_schedule(
            _LEARNING_RATE, batches.shape[1] * batches.shape[2], 0.1
        )
        optimizer = network.optimizer or optax.adamw(schedule, weight_decay=_WEIGHT_DECAY)
        best, best_round, is_finite = _train_folds(
            modules, optimizer, link, training, validation, batches
        )
        return jax.tree.leaves(best), best_round > 0, is_finite

    def predict(weights: list[Array], x: Array) -> Array:
        module = network._build_module(input_count, jax.random.key(0))
        template, static = eqx.partition(module, eqx.is_inexact_array)
        params = jax.tree.unflatten(jax.tree.structure(template), weights)
        return _apply_module(eqx.combine(params, static), x)

    seeds = rng.integers(2**31, size=task.fold_count, dtype=np.int32)
    data = jax.tree.map(lambda *arrays: np.stack(arrays), *by_fold)
    arguments = seeds, np.array([*LOSSES].index(task.link), np.int32), *data
    weights, has_improved, is_finite = jax.device_get(network._compile(fit, *arguments)(*arguments))
    if not is_finite.all():
        raise DataError(
            f"{task.role}: the network's training diverged in {(~is_finite).sum()} of "
            f"{task.fold_count} folds. Use a smaller learning rate, or transform inputs that have "
            "extreme values."
        )
    chunk = np.zeros((_CHUNK_ROWS, input_count), np.float32)
    executable = network._compile(predict, [array[0] for array in weights], chunk)

    def predict_fold(x: np.ndarray, fold: int) -> np.ndarray:
        if not has_improved[fold]:
            return task.predict_linear(x, fold)
        fold_weights = [array[fold] for array in weights]
        chunks = np.resize(prepare_inputs(x), (-(-len(x) // _CHUNK_ROWS), _CHUNK_ROWS, input_count))
        outputs = np.concatenate([executable(fold_weights, rows) for rows in chunks], dtype=float)
        return linear_models[fold](x) + outputs[: len(x)] * task.predictor_scale

    return predict_fold


def _train_folds(
    networks: PyTree,
    optimizer: optax.GradientTransformation,
    link: Int[Array, ""],
    training: _Samples,
    validation: _Samples,
    batches: Int[Array, "folds rounds steps batch"],
) -> tuple[PyTree, Int[Array, " folds"], Bool[Array, " folds"]]:
    """The best weights, the round that produced them, and whether training stayed finite.

    Every array has the folds first. `link` is an index in `LOSSES`, and `batches` holds indices
    of the training rows.
    """
    start, static = eqx.partition(networks, eqx.is_inexact_array)

    def evaluate_loss(params: PyTree, static: PyTree, rows: _Samples) -> Array:
        return _compute_loss(link, rows, _apply_module(eqx.combine(params, static), rows.x))

    def init_state(params: PyTree) -> _TrainingState:
        return _TrainingState(
            params, params, optimizer.init(params), params, jnp.float32(0), jnp.int32(0)
        )

    def train_round(
        state: _TrainingState,
        static: PyTree,
        rows: _Samples,
        held_out: _Samples,
        indices: Array,
        round_index: Array,
    ) -> _TrainingState:
        def train_step(state: _TrainingState, batch: _Samples) -> tuple[_TrainingState, None]:
            gradient = jax.grad(evaluate_loss)(state.params, static, batch)
            updates, optimizer_state = optimizer.update(gradient, state.optimizer, state.params)
            params = optax.apply_updates(state.params, updates)
            average = optax.incremental_update(params, state.average, 1 - _AVERAGE_DECAY)
            return state._replace(params=params, average=average, optimizer=optimizer_state), None

        state, _ = jax.lax.scan(
            train_step, state, jax.tree.map(lambda a: a[indices[round_index]], rows)
        )
        gain = _compute_loss(link, held_out, 0.0) - evaluate_loss(state.average, static, held_out)
        best_gain = jnp.maximum(gain, state.best_gain)
        return jax.tree.map(
            lambda new, old: jnp.where(gain > _MIN_GAIN_FRACTION * state.best_gain, new, old),
            state._replace(
                best_params=state.average, best_gain=best_gain, best_round=round_index + 1
            ),
            state,
        )

    def should_continue(carry: tuple[_TrainingState, Array]) -> Array:
        state, round_index = carry
        return (round_index < batches.shape[1]) & (
            round_index < state.best_round.max() + _MAX_STALLED_VALIDATIONS
        )

    def train_all_folds(carry: tuple[_TrainingState, Array]) -> tuple[_TrainingState, Array]:
        state, round_index = carry
        return eqx.filter_vmap(train_round)(
            state, static, training, validation, batches, jnp.full(len(batches), round_index)
        ), round_index + 1

    initial_carry = jax.vmap(init_state)(start), jnp.int32(0)
    state, _ = jax.lax.while_loop(should_continue, train_all_folds, initial_carry)
    is_finite = jax.vmap(lambda params: jnp.isfinite(ravel_pytree(params)[0]).all())(state.params)
    return state.best_params, state.best_round, is_finite | (state.best_round > 0)


def _apply_module(
    module: Callable[[Array], Array], x: Float[Array, "rows inputs"]
) -> Float[Array, " rows"]:
    return jax.vmap(module, out_axes=-1)(x).reshape(len(x)).astype(x.dtype)


def _compute_loss(link: Array, rows: _Samples, output: Array | float) -> Array:
    eta = rows.base + output
    bounded = {"log": jnp.minimum(eta, _MAX_LOG_MEAN)}
    losses = [compute_cumulant(n, e := bounded.get(n, eta), jnp) - rows.y * e for n in LOSSES]
    return (rows.weight * jax.lax.select_n(link, *losses)).mean()


def _build_samples(
    task: LearningTask, x: EitherArray, linear: np.ndarray, outcome_scale: float
) -> _Samples:
    """Every row, in units of the outcome that suit the optimizer and float32."""
    y, base = task.y, linear + (0.0 if task.offset is None else task.offset)
    if task.link == "identity":
        y, base = (y - base) / outcome_scale, 0 * base
    elif task.link == "log":
        y, base = y / outcome_scale, base - np.log(outcome_scale)
    columns: list[EitherArray] = [a.astype(np.float32) for a in (y, base, task.weights)]
    return _Samples(x, *columns)


def _split_validation(
    task: LearningTask, fold: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to train on, and the validation rows. Clusters stay whole if they can."""
    rows = np.flatnonzero(task.fold != fold)
    _, first, unit = np.unique(task.cluster[rows], return_index=True, return_inverse=True)
    if len(first) < _VALIDATION_PARTS:
        first = unit = np.arange(len(rows))
    part = assign_folds(task.arm[rows[first]], min(_VALIDATION_PARTS, len(first)), rng)[unit]
    return rows[part > 0], rng.permutation(rows[part == 0])[:_MAX_VALIDATION_ROWS]


def _take_padded(rows: _Samples, indices: np.ndarray, count: int) -> _Samples:
    taken = _Samples(*(a[np.resize(indices, count)] for a in rows))
    return taken._replace(weight=taken.weight * (np.arange(count) < len(indices)))


def _compute_input_bounds(x: np.ndarray, tail: float) -> np.ndarray:
    """The range that the network sees of each standardized input. Indicators keep both values."""
    if not tail:
        return np.array([-_MAX_Z_SCORE, _MAX_Z_SCORE])
    low, high = x.min(0), x.max(0)
    is_indicator = ((x == low) | (x == high)).all(0)
    bounds = np.where(is_indicator, [low, high], np.quantile(x, [tail, 1 - tail], axis=0))
    return bounds.clip(-_MAX_Z_SCORE, _MAX_Z_SCORE)


def _zero_layer_weights(layer: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, layer)


def _describe_failure(error: Exception) -> DataError:
    return DataError(
        f"Network: JAX could not train it ({summarize_error(error)}). The module must take one "
        "row, a vector of the formula's columns without the intercept, and give one number. The "
        "optimizer must need only gradients and parameters."
    )
