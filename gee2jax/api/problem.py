"""An analysis as a pytree of arrays, for use inside JAX programs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gee2jax.backend.blocks import Module
from gee2jax.backend.compilation import call_jitted, transfer_once
from gee2jax.backend.layout import HostTiler
from gee2jax.backend.placement import ExecutionRequest
from gee2jax.backend.runtime import library_settings, require_float64
from gee2jax.data.values import fill_masked
from gee2jax.equations.families import Family
from gee2jax.equations.links import Link
from gee2jax.equations.terms import OutcomeRows
from gee2jax.errors import DataError, warn
from gee2jax.estimation.assembly import StackedProblem, build_problem, create_strata_adjustment
from gee2jax.estimation.prepare import prepare_data
from gee2jax.estimation.stage import replace_nodes
from gee2jax.estimation.traced_builder import build_traced_problem
from gee2jax.estimation.traced_fit import KnownWeights, TracedProblem
from gee2jax.postestimation.traced_intervals import build_population, list_effect_names
from gee2jax.preparation.arrays import build_array_study, create_array_config, read_arrays
from gee2jax.preparation.config import FitConfig
from gee2jax.preparation.leverage import needs_corrections
from gee2jax.preparation.model_design import format_reuse_warnings
from gee2jax.preparation.study import Study
from gee2jax.preparation.traced_arrays import resolve_array_options
from gee2jax.preparation.weighting import SAMPLING_WEIGHT
from gee2jax.solvers.protocol import Status


class Problem(Module):
    """A prepared GEE2 analysis. Make one with `prepare` or `Problem.from_arrays`.

    `jax.tree.map` can stack the problems that `from_arrays` makes from arrays of the same shapes
    and the same `clusters`.
    """

    _traced: TracedProblem

    @property
    def names(self) -> tuple[tuple[str, str], ...]:
        """The (part, term) of each entry of `Solution.params` and of `Intervals.coefficients`."""
        return self._traced.names

    @property
    def stack_names(self) -> tuple[tuple[str, str, str], ...]:
        """The (model, part, term) of each entry of `Solution.stack`.

        Those of the nuisance models come first, then the estimated chances of assignment, and
        then the marginal model's.
        """
        return self._traced.stack_names

    @property
    def effect_names(self) -> tuple[tuple[str, Any], ...]:
        """The (effect, arm) of each entry of `Intervals.effects`, as in `Fit.effects`."""
        return list_effect_names(self._traced)

    def __repr__(self) -> str:
        return f"Problem({', '.join(f'{part}: {term}' for part, term in self.names)})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Outside `float64`, JAX would unpickle its own arrays as float32."""
        return _unpickle_problem, (jax.device_get(self._traced),)

    def with_outcome(self, y: Any) -> "Problem":
        """The same design with other outcomes: one per row, in the data's order, NaN if missing.

        Args:
            y: The outcomes, which may be traced. With `trials`, they are numbers of events.

        Returns:
            A new `Problem`.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> problem = gj.prepare("y ~ arm", data, cluster="cluster")
            >>> with gj.float64():
            ...     other = problem.with_outcome(data.y_full)
            >>> other.names == problem.names
            True
        """
        if self._traced.has_learner:
            raise DataError(
                "with_outcome: a learner= was trained on the outcomes that prepare was given, and "
                "its predictions would not follow the new ones. Call prepare for each outcome, or "
                "use models that are formulas."
            )
        require_float64("with_outcome", (self, y))
        row_count = self._traced.row_count
        with library_settings():
            y = jnp.asarray(y if isinstance(y, jax.Array) else _convert_outcome(y), float)
            is_concrete = not isinstance(row_count, jax.core.Tracer)
            if y.ndim != 1 or (is_concrete and len(y) != np.asarray(row_count)):
                raise DataError(
                    f"with_outcome: y has shape {y.shape}. Give one value for each "
                    f"{f'of the {np.asarray(row_count):,} rows' if is_concrete else 'row'}, "
                    "and use jax.vmap for many."
                )
            tiled = jnp.where(
                len(y) == row_count, jnp.append(y, jnp.nan)[self._traced.input_positions], jnp.inf
            )

            def replace_outcome(rows: OutcomeRows) -> OutcomeRows:
                proportions = (
                    tiled if rows.frequencies is None else tiled / rows.frequencies.clip(1)
                )
                return replace(rows, y=jnp.where(rows.exists, proportions, jnp.nan))

            return replace_nodes(self, OutcomeRows, replace_outcome)

    @staticmethod
    def from_arrays(
        y: Any,
        x: Any,
        *,
        cluster: Any,
        icc: Any = None,
        family: str | Family = "binomial",
        link: str | Link | None = None,
        scale: Any = None,
        offset: Any = None,
        working: str | None = None,
        missingness: Any = None,
        outcome: Any = None,
        treatment: Any = None,
        p_treat: float | Mapping[Any, float] | None = None,
        cov: str = "auto",
        bread: str = "expected",
        pair_terms: int = 32,
        icc_method: str | None = None,
        clusters: int | None = None,
        sampling_weights: Any = None,
    ) -> "Problem":
        """Prepare a problem from arrays with one row per member, in any order.

        Any array may be traced by `jit`, `vmap` or `grad`, and gradients reach every real one.
        Traced data cannot raise an error, so `solve` reports their faults in its `status`.

        A design is a matrix with its own intercept, or a function from the vector of treatments to
        such a matrix. Effects and an outcome model need the function if a column is a product with
        the treatment. Other arguments are those of `prepare`.

        Args:
            y: Outcomes, NaN where missing.
            x: The mean's design.
            cluster: Each row's cluster id.
            icc: The ICC's design. The default is an intercept.
            scale: The scale's design. The default is `icc`.
            missingness: The mean design of the missingness model, or a pair (mean, icc).
            outcome: The same for the outcome model.
            treatment: Each row's arm. The default is the column of `x` that is its only
                cluster-level column and its only one with two values, if there is one. With
                `clusters`, arms are numbered from 0, and `p_treat` must list more than two.
            clusters: The number of clusters, which traced ids need. The ids then run from 0 to
                one less, a cluster may be empty, and -1 marks a row of padding. The problem's
                structure then depends only on the arrays' shapes, so it compiles once.
            sampling_weights: Each row's weight. A row whose weight is 0 is left out.

        Returns:
            A `Problem`, whose terms are named x0, x1 and so on.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> x = np.column_stack([np.ones(len(data)), data.arm])
            >>> gj.Problem.from_arrays(data.y, x, cluster=data.cluster).names[:2]
            (('mean', 'x0'), ('mean', 'x1'))
        """
        arguments = dict(locals())
        config, arrays = create_array_config(arguments), read_arrays(arguments)
        if clusters is None and not _has_tracers(arrays):
            return _create_problem(build_array_study(config, arrays))
        require_float64("from_arrays", arrays)
        with library_settings():
            options, arrays = resolve_array_options(config, arrays, clusters)
            traced = call_jitted(options, partial(build_traced_problem, options), arrays)
            if not _has_tracers(traced) and (status := Status(int(traced.data_status))):
                raise DataError(f"from_arrays: {status.message}")
            return Problem(transfer_once(traced))


def _has_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _convert_outcome(y: Any) -> np.ndarray:
    try:
        return fill_masked(y) if np.ma.is_masked(y) else np.asarray(y, float)
    except (TypeError, ValueError) as error:
        raise DataError(f"with_outcome: {error}. Give numbers, with NaN where missing.") from error


def prepare_problem(config: FitConfig, data: Any) -> Problem:
    with library_settings():
        study = prepare_data(config, data, keep_rows=True)
    problem = _create_problem(study)
    reuse_warnings = format_reuse_warnings(study.learner_reports, "solve and estimating_functions")
    warn([*study.provenance.warning_messages, *reuse_warnings])
    return problem


def _create_problem(study: Study) -> Problem:
    assembly = build_problem(study, ExecutionRequest(is_traced=True), condense=False)
    return Problem(transfer_once(convert_to_traced(assembly)))


def convert_to_traced(assembly: StackedProblem) -> TracedProblem:
    """`assembly` must have its rows in one block, and not condensed."""
    study = assembly.study
    cov, arms = study.config.cov, study.arms
    try:
        with library_settings():
            population, effects_error = build_population(assembly), ""
    except DataError as error:  # the coefficients may still be all that the caller needs
        population, effects_error = None, str(error)
    designs = (mean := study.marginal.mean), study.marginal.scale, study.marginal.icc
    is_complete_case, tiler = len(assembly.stages) == 1, HostTiler(assembly.layout)
    known_weights, weights = None, study.design_weights
    if is_complete_case and weights is not None and weights.within is not None:
        sampling = study.table.columns.get(SAMPLING_WEIGHT, np.ones(len(study.table)))
        known_weights = KnownWeights(
            tiler.tile_rows(np.asarray(sampling))[0], weights.factors.shares
        )
    return TracedProblem(
        models=tuple(m.with_pair_terms(study.config.pair_terms) for m in assembly.equations),
        basis_transforms=tuple(stage.basis_transform for stage in assembly.stages),
        input_positions=tiler.tile_rows(study.table.origin),
        row_count=np.array(len(study.provenance.index)),
        pool=assembly.sampling_frame,
        arms=arms and np.eye(len(arms.levels))[arms.get_cluster_codes(study.table)],
        strata=create_strata_adjustment(study),
        data_status=np.int32(0),
        is_corrected=None,
        is_participant=np.array(study.config.weighting.estimand == "participant"),
        cluster_level_counts=np.array([d.constant.sum() if d else 0 for d in designs]),
        cluster_columns=None
        if study.marginal.has_pair_classes
        else mean.by_cluster() * mean.constant,
        population=population,
        known_weights=known_weights,
        cov="robust" if cov == "auto" and not needs_corrections(study) else cov,
        bread=study.config.bread,
        stack_names=tuple(name for stage in assembly.stages for name in stage.stack_names),
        effects_error=effects_error,
        has_learner=bool(study.learner_reports),
        needs_every_cluster=is_complete_case
        and study.trial.strata is not None
        and bool(study.trial.strata.any()),
    )


def _unpickle_problem(traced: TracedProblem) -> Problem:
    return Problem(transfer_once(traced))
