"""The weighted mean function, and its refusal and drop-out models.

`HazardModel` and `SortedContacts` are pure functions of each index case's frequency, so one
executable serves the data and every bootstrap resample. `CurveEstimator` builds and runs them.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from gee2jax import limits
from gee2jax.backend.compilation import compile_function
from gee2jax.backend.executor import TRACED
from gee2jax.backend.placement import ExecutionRequest
from gee2jax.backend.runtime import EitherArray, float64, round_up_size
from gee2jax.equations.mean_model import PENALIZED_LOGISTIC
from gee2jax.errors import DataError
from gee2jax.estimation.assembly import build_problem
from gee2jax.estimation.roots import solve_stage
from gee2jax.estimation.stage import Equations, create_glm_spec
from gee2jax.estimation.system import DerivativeLevel, System
from gee2jax.formula.basis import Basis, build_orthonormal_basis
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.formula.parsing import Formula
from gee2jax.inference.resampling import draw_bootstrap_frequencies, map_in_batches
from gee2jax.preparation.study import Study
from gee2jax.recurrent.contacts import Contacts
from gee2jax.solvers.newton import Control, EvaluationPoint, find_root
from gee2jax.solvers.protocol import Status
from gee2jax.solvers.steps import ParameterGroups

_RIDGE = 1e-9
"""Keeps a coefficient finite when some group never fails, and moves no other noticeably."""


class NuisanceParams(NamedTuple):
    """Both models' coefficients, in their orthonormal bases. A model not in use has none."""

    refusal: EitherArray
    dropout: EitherArray


class CoefficientBasis(NamedTuple):
    """A model's terms, and the matrix that maps its orthonormal coefficients to theirs."""

    terms: list[str]
    transform: np.ndarray


class HazardModel(NamedTuple):
    """Proportional hazards, with Efron's handling of ties. Risk sets are cumulative sums.

    Rows are sorted by descending exit time, and tie_count failures are adjacent.
    """

    x: EitherArray
    """Centred covariates: (people, columns)."""
    cluster: EitherArray
    failed: EitherArray
    """1 for a failure; 0 for censoring, and for the padding at the end."""
    tie_first: EitherArray
    tie_last: EitherArray
    """The first and the last index of each row's run of ties."""

    def compute_increments(self, beta: Array, frequencies: Array) -> tuple[Array, Array]:
        """Each person's weight as a failure, and the risk that it is measured against."""
        weight = frequencies[self.cluster]
        failures, risk = weight * self.failed, weight * jnp.exp(self.x @ beta)

        at_risk, failure_rank = _sum_prefixes(risk), _sum_prefixes(1.0 * (failures > 0))
        tie_count = (failure_rank[self.tie_last + 1] - failure_rank[self.tie_first]).clip(1)
        weights = _sum_prefixes(failures)
        mean_weight = (weights[self.tie_last + 1] - weights[self.tie_first]) / tie_count
        tie_fraction = (failure_rank[:-1] - failure_rank[self.tie_first]) / tie_count
        remaining = (1 - tie_fraction) * at_risk[self.tie_last + 1] + tie_fraction * at_risk[
            self.tie_first
        ]
        return (failures > 0) * mean_weight, jnp.where(failures > 0, remaining, 1.0)

    def compute_log_likelihood(self, beta: Array, frequencies: Array) -> Array:
        weight, risk = self.compute_increments(beta, frequencies)
        linear_term = (frequencies[self.cluster] * self.failed) @ (self.x @ beta)
        return linear_term - weight @ jnp.log(risk) - _RIDGE * (1 + weight.sum()) * (beta @ beta)

    def fit(self, frequencies: Array, start: Array) -> Array:
        """The root of the partial likelihood's score, or NaN."""
        if not len(start):
            return start

        def evaluate_score(point: EvaluationPoint) -> tuple[Array, Array, None]:
            gradient = jax.grad(lambda b: self.compute_log_likelihood(b, frequencies))
            score, slope = jax.linearize(gradient, point.params)
            return score, -jax.vmap(slope)(jnp.eye(len(start))), None

        root = find_root(
            evaluate_score, start, ParameterGroups((len(start),), (1.0,)), Control(tol=1e-7)
        )
        return jnp.where(root.status == Status.CONVERGED.value, root.params, jnp.nan)

    def compute_baseline(self, beta: Array, frequencies: Array) -> Array:
        """The cumulative hazard from the failures at each index and after it; then a 0."""
        weight, risk = self.compute_increments(beta, frequencies)
        return jnp.pad(jax.lax.cumsum(weight / risk, reverse=True), (0, 1))


class SortedContacts(NamedTuple):
    """Contacts sorted by arm and then by time, with padding last."""

    cluster: EitherArray
    event: EitherArray
    case_order: EitherArray
    """The index cases, sorted by arm and then by descending end of observation."""
    at_risk_bounds: EitherArray
    """The range of `case_order` under observation at each contact's time: (2, contacts)."""
    refusal: Equations | None
    refusal_x: EitherArray
    dropout: HazardModel | None
    dropout_x: EitherArray
    hazard_index: EitherArray
    """For each contact, the first row of `dropout` that has a shorter time since contact."""

    def fit(self, frequencies: Array, start: NuisanceParams) -> NuisanceParams:
        """Both models' coefficients, with NaN where one has no root."""
        gamma, beta = start
        if (model := self.refusal) is not None:
            system = System(model, [], TRACED, frequencies[: len(model.cluster_weights)])
            root = solve_stage(system, Control(), DerivativeLevel.BREAD, gamma)
            gamma = jnp.where(root.converged, root.params, jnp.nan)
        if self.dropout is not None:
            beta = self.dropout.fit(frequencies, beta)
        return NuisanceParams(gamma, beta)

    def compute_weights(self, frequencies: Array, params: NuisanceParams) -> Array:
        """1 / (P(taking part) × P(no drop-out before the contact's own time))."""
        weights = jnp.ones(len(self.cluster))
        if self.refusal is not None:
            weights *= 1 + jnp.exp(-self.refusal_x @ params.refusal)
        if self.dropout is not None:
            baseline = self.dropout.compute_baseline(params.dropout, frequencies)[self.hazard_index]
            weights *= jnp.exp(baseline * jnp.exp(self.dropout_x @ params.dropout))
        return weights

    def compute_curves(self, frequencies: Array, params: NuisanceParams, spans: Array) -> Array:
        """The sum of the increments over each span of contacts. `spans` is (2, ...)."""
        start, stop = _sum_prefixes(frequencies[self.case_order])[self.at_risk_bounds]
        event_counts = self.event * frequencies[self.cluster]
        increments = event_counts * self.compute_weights(frequencies, params) / (stop - start)
        totals = _sum_prefixes(jnp.where(event_counts > 0, increments, 0.0))[spans]
        return totals[1] - totals[0]


class CurveEstimator:
    """Fits the models and computes the curves, on the data and on resamples of the index cases."""

    def __init__(
        self, contacts: Contacts, refusal: Formula | None, dropout: Formula | None
    ) -> None:
        table, follow_up, self.contacts = contacts.table, contacts.follow_up, contacts
        self.bases: dict[str, CoefficientBasis] = {}
        """Of each model in use: "refusal" or "dropout"."""
        arm, arm_count = contacts.arm[table.cluster], len(contacts.arms.levels)
        self._order = np.lexsort((follow_up.time, arm))
        self._arm_bounds = np.searchsorted(arm[self._order], np.arange(arm_count + 1))
        # The padding rows belong to one extra index case, whose frequency is always 0.
        self._capacity = round_up_size(len(contacts.arm), 4) + 1
        at_risk_bounds = np.zeros((len(table), 2), int)
        for k in range(arm_count):
            start, ends = (contacts.arm < k).sum(), np.sort(-contacts.end[contacts.arm == k])
            at_risk_bounds[arm == k] = start
            at_risk_bounds[arm == k, 1] += np.searchsorted(ends, -follow_up.time[arm == k], "right")
        self.arrays = SortedContacts(
            self._sort_rows(table.cluster),
            self._sort_rows(follow_up.event),
            _pad_rows(np.lexsort((-contacts.end, contacts.arm))),
            self._sort_rows(at_risk_bounds).T,
            *((None, None) if refusal is None else self._build_refusal_model(refusal)),
            *((None, None, None) if dropout is None else self._build_dropout_model(dropout)),
        )

    def fit(self) -> NuisanceParams:
        sizes = {role: len(basis.terms) for role, basis in self.bases.items()}
        # The hazard model has no intercept.
        start = NuisanceParams(
            np.zeros(sizes.get("refusal", 0)), np.zeros(sizes.get("dropout", 1) - 1)
        )
        with float64():
            params = compile_function(SortedContacts.fit)(
                self.arrays, self._data_frequencies, start
            )
        return jax.device_get(params)

    def refit(self, params: NuisanceParams, draw_count: int, seed: int) -> NuisanceParams:
        if not draw_count or not self.bases:
            return NuisanceParams(*(np.zeros((draw_count, len(vector))) for vector in params))
        with float64():
            arrays, fit_batch = jax.device_put(self.arrays), compile_function(_fit_resamples)
            return self._map_draws(
                lambda indices: fit_batch(arrays, self._draw_frequencies(indices, seed), params),
                draw_count,
            )

    def compute_weights(self, params: NuisanceParams) -> np.ndarray:
        """In the table's order, with 0 for a contact who refused."""
        weights = np.zeros(len(self._order))
        with float64():
            sorted_weights = compile_function(SortedContacts.compute_weights)(
                self.arrays, self._data_frequencies, params
            )
        weights[self._order] = np.asarray(sorted_weights)[: len(weights)]
        return np.where(self.contacts.follow_up.took_part, weights, 0.0)

    def compute_baseline_hazard(self, params: NuisanceParams) -> pd.Series:
        """The cumulative hazard with every covariate at 0, at each drop-out time."""
        model = self.arrays.dropout
        assert model is not None
        with float64():
            centred = compile_function(HazardModel.compute_baseline)(
                model, params.dropout, self._data_frequencies
            )
        failures = np.flatnonzero(model.failed)
        times, first = np.unique(self._durations[failures], return_index=True)
        factor = np.exp(self.bases["dropout"].transform[0, 1:] @ params.dropout)
        hazard = factor * np.asarray(centred)[failures[first]]
        return pd.Series(hazard, pd.Index(times.round(9), name="time"), name="baseline_hazard")

    def compute_curves(
        self, times: np.ndarray, params: NuisanceParams, refits: NuisanceParams, seed: int
    ) -> np.ndarray:
        """The data's curves, then each draw's: (1 + draws, times, arms). NaN past an arm's end."""
        contacts, ranges = self.contacts, list(pairwise(self._arm_bounds))
        time = contacts.follow_up.time[self._order]
        stops = _pad_rows(
            np.array([a + np.searchsorted(time[a:b], times, "right") for a, b in ranges]).T
        )
        spans = np.array([np.broadcast_to(self._arm_bounds[:-1], stops.shape), stops])
        stacked = [np.vstack(pair) for pair in zip(params, refits, strict=True)]

        def compute_batch(indices: np.ndarray) -> Array:
            frequencies = self._draw_frequencies((indices - 1).clip(0), seed)
            frequencies[indices == 0] = self._data_frequencies
            batch_params = NuisanceParams(*(matrix[indices] for matrix in stacked))
            return compile_function(_compute_resample_curves)(
                arrays, frequencies, batch_params, spans
            )

        with float64():
            arrays = jax.device_put(self.arrays)
            curves = self._map_draws(compute_batch, len(stacked[0]))[:, : len(times)]
        arm_ends = [contacts.end[contacts.arm == k].max() for k in range(len(ranges))]
        return np.where(times[:, None] > arm_ends, np.nan, curves)

    def _sort_rows(self, values: np.ndarray) -> np.ndarray:
        return _pad_rows(values[self._order])

    def _orthonormalize(self, role: str, design: Design, subset_label: str = "") -> np.ndarray:
        """The design's orthonormal columns. It records their basis in `bases`."""
        if design.names[:1] != ["Intercept"]:
            raise DataError(f"{design.role}: keep the intercept. Leave out the 0 or the -1.")
        rows = np.arange(len(design.table))
        transform = build_orthonormal_basis(design, rows, design.role, subset_label).basis_transform
        self.bases[role] = CoefficientBasis(design.names, transform)
        return design.columns(rows).T @ transform

    def _build_refusal_model(self, formula: Formula) -> tuple[Equations, np.ndarray]:
        table = self.contacts.table
        design = FormulaDesign(table, "refusal formula", formula)
        x = self._orthonormalize("refusal", design)
        model = create_glm_spec(
            "refusal", design, Basis(self.bases["refusal"].transform, x.mean(0)), PENALIZED_LOGISTIC
        )
        took_part = 1.0 * self.contacts.follow_up.took_part
        study = Study.from_table(table, took_part, model.designs)
        problem = build_problem(study, ExecutionRequest(is_traced=True), specs=[model])
        return problem.equations[0], self._sort_rows(x)

    def _build_dropout_model(self, formula: Formula) -> tuple[HazardModel, np.ndarray, np.ndarray]:
        table, follow_up = self.contacts.table, self.contacts.follow_up
        rows = np.flatnonzero(follow_up.took_part)
        design = FormulaDesign(table.take(rows), "dropout formula", formula)
        x = np.zeros((len(table), len(design.names) - 1))
        x[rows] = self._orthonormalize("dropout", design, " among those who took part")[:, 1:]
        # At one time events come first, then drop-outs, and then the end of observation.
        priority = follow_up.dropped_out + 2 * follow_up.event
        rows = rows[np.lexsort((priority[rows], -follow_up.duration[rows]))]
        self._durations = follow_up.duration[rows]
        starts_run = (np.diff(self._durations) != 0) | (np.diff(priority[rows]) != 0)
        run = np.cumsum(np.append(0, starts_run))
        model = HazardModel(
            _pad_rows(x[rows]),
            _pad_rows(table.cluster[rows], self._capacity - 1),
            _pad_rows(follow_up.dropped_out[rows]),
            _pad_rows(np.searchsorted(run, run)),
            _pad_rows(np.searchsorted(run, run, "right") - 1),
        )
        hazard_index = np.searchsorted(-self._durations, -follow_up.duration, "right")
        return model, self._sort_rows(x), self._sort_rows(hazard_index)

    @property
    def _data_frequencies(self) -> np.ndarray:
        return 1.0 * (np.arange(self._capacity) < len(self.contacts.arm))

    def _draw_frequencies(self, draw_indices: np.ndarray, seed: int) -> np.ndarray:
        """Each index case's frequency in each of these bootstrap draws."""
        arm = self.contacts.arm
        frequencies = draw_bootstrap_frequencies(draw_indices, arm, seed)
        return np.pad(frequencies, ((0, 0), (0, self._capacity - len(arm))))

    def _map_draws(self, function: Callable[[np.ndarray], Any], draw_count: int) -> Any:
        batch_size = limits.choose_batch_size(64 * len(self._order), 50)
        return map_in_batches(function, draw_count, batch_size, "bootstrap")


def _fit_resamples(
    arrays: SortedContacts, frequencies: Array, start: NuisanceParams
) -> NuisanceParams:
    return jax.lax.map(lambda row: arrays.fit(row, start), frequencies)


def _compute_resample_curves(
    arrays: SortedContacts, frequencies: Array, params: NuisanceParams, spans: Array
) -> Array:
    return jax.lax.map(
        lambda row: arrays.compute_curves(row[0], row[1], spans), (frequencies, params)
    )


def _sum_prefixes(values: Array) -> Array:
    return jnp.pad(jnp.cumsum(values), (1, 0))


def _pad_rows(values: np.ndarray, fill: int = 0) -> np.ndarray:
    extra = round_up_size(len(values), 4) - len(values)
    return np.concatenate([values, np.full((extra, *values.shape[1:]), fill, values.dtype)])
