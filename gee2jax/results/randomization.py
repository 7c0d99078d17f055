"""A fit's randomization test, and the interval that inverts it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax import limits
from gee2jax.errors import (
    ConvergenceError,
    DataError,
    check_between,
    check_count,
    format_count,
    format_value,
    warn,
)
from gee2jax.estimation.batches import AllocationRefitter, RandomizationStatistic
from gee2jax.estimation.null_fits import compute_row_space
from gee2jax.formula.design import FormulaDesign
from gee2jax.inference.intervals import compute_critical_value
from gee2jax.inference.resampling import (
    count_allocations,
    draw_allocations,
    enumerate_allocations,
    find_rejection_boundary,
    flag_extreme,
)
from gee2jax.postestimation.model_fit import ModelFit
from gee2jax.postestimation.record import FitRecord
from gee2jax.preparation.study import Study
from gee2jax.reporting.display import Reported, Summary, build_summary
from gee2jax.reporting.formatting import format_number
from gee2jax.trial.arms import Arms
from gee2jax.trial.assignment import read_allocations, read_strata
from gee2jax.trial.proxies import check_proxies, check_sequence_proxies
from gee2jax.trial.sequences import Sequences


class TestedEffect(NamedTuple):
    """The `contrasts` of the mean's coefficients that involve the treatment, named by `term`."""

    term: str
    contrasts: np.ndarray
    dose: np.ndarray | None
    """If there is one effect for all, how many times each row had it."""


class Allocations(NamedTuple):
    arms: np.ndarray
    """A row for each allocation that is compared, with the trial's own first."""
    possible: int
    enumerated: bool
    scheme: str
    strata: np.ndarray
    """Each cluster's stratum, as a code from 0 up."""


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest(Reported):
    """A two-sided test that the treatment changed nothing, from `Fit.randomization_test`.

    The interval takes about five times the test's work, so it is found when first asked for.

    Attributes:
        term: The coefficient that was tested, or those that were tested together.
        estimate: The coefficient, or NaN if there are several.
        statistic: The coefficient over its standard error; for several, Wald's F.
        p_value: The share of the allocations whose statistic is as large as the trial's.
        allocations: How many were compared, the trial's own among them.
        possible: How many the trial could have had.
        enumerated: Whether all of those were compared, so that `seed` played no part.
        failed: How many refits failed. Each counts as being as extreme as the trial.
        statistics: Each allocation's statistic, with the trial's first, and NaN for a failure.
        level: The confidence level of `conf_low` and `conf_high`.
    """

    term: str
    estimate: float
    statistic: float
    p_value: float
    allocations: int
    possible: int
    enumerated: bool
    failed: int
    statistics: np.ndarray
    level: float
    _record: FitRecord
    _effect: TestedEffect
    _error: float
    _drawn: Allocations
    _refitter: AllocationRefitter
    _warning_messages: tuple[str, ...]
    _intervals: dict[float, tuple[float, float]] = field(default_factory=dict, init=False)

    def interval(self, level: float | None = None) -> tuple[float, float]:
        """The values of the coefficient that the test does not reject, each taken as an offset.

        An end is infinite if too few allocations exist, or too many refits fail, to reject any.

        Args:
            level: The confidence level. The default is the test's own.

        Returns:
            The lower and the upper end.

        Raises:
            DataError: The treatment has no single coefficient, as under an interaction.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> test = gj.gee2("y_full ~ arm", data, cluster="cluster").randomization_test(draws=9)
            >>> test.interval(0.95)  # ten allocations cannot give p ≤ 0.05
            (-inf, inf)
        """
        level = self.level if level is None else level
        check_between("level", level, 0, 1)
        if self._no_interval_reason:
            raise DataError(f"randomization_test: {self._no_interval_reason}")
        if level not in self._intervals:
            self._intervals[level] = self._find_limit(-1, level), self._find_limit(1, level)
        return self._intervals[level]

    @property
    def conf_low(self) -> float:
        """The lower end of `interval()`."""
        return self.interval()[0]

    @property
    def conf_high(self) -> float:
        """The upper end of `interval()`."""
        return self.interval()[1]

    @cached_property
    def _no_interval_reason(self) -> str:
        if self._record.study.dropout is not None:
            return (
                "There is no interval, since an effect would also change the earlier outcomes on "
                "which the dropout weights depend. The null hypothesis is that the treatment "
                "changed neither the outcomes nor who dropped out."
            )
        if self._effect.dose is None:
            return (
                f"There is no interval, since the treatment's effect ({self.term}) is not one "
                "number. For an interval, fit two arms with no interaction in the mean's formula."
            )
        stages = self._record.stages
        links = {c.role: c.family.link for c in stages}
        if links.get("outcome", links["target"]) != links["target"]:
            return (
                f"There is no interval, since an effect on the {links['target']} scale cannot be "
                f"written as an offset in the outcome model, whose link is {links['outcome']}. For "
                f"an interval, use link={links['outcome']!r}, or no outcome model."
            )
        return ""

    def _find_limit(self, side: int, level: float) -> float:
        arms, unit = self._drawn.arms, side * self._error

        def refit_allocations(distance: float, indices: np.ndarray) -> np.ndarray:
            effect = self.estimate + distance * unit
            return self._refitter(arms[indices], effect)

        alpha, start, max_distance = (
            1 - level,
            0.75 * float(compute_critical_value(level, math.inf)),
            math.inf,
        )
        if (arms == arms[0]).all(1).mean() > alpha + 1e-12:
            return side * math.inf
        if (to_zero := -self.estimate / unit) > 0:  # the interval must agree with the p-value
            if self.p_value <= alpha + 1e-12:
                max_distance = to_zero * (1 - 1e-9)
            else:
                start = max(start, to_zero)
        distance = find_rejection_boundary(refit_allocations, len(arms), alpha, start, max_distance)
        return self.estimate + distance * unit

    def tidy(self) -> pd.DataFrame:
        """The test as a table.

        Returns:
            One row, with `term`, `estimate`, `statistic`, `p_value`, `conf_low`, `conf_high`,
            `allocations`, `enumerated` and `failed`. The interval is NaN if the treatment has no
            single coefficient.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> test = gj.gee2("y_full ~ arm", data, cluster="cluster").randomization_test(draws=9)
            >>> test.tidy()["allocations"].tolist()
            [10]
        """
        low, high = (math.nan, math.nan) if self._no_interval_reason else self.interval()
        row = {name: getattr(self, name) for name in ("term", "estimate", "statistic", "p_value")}
        counts = {name: getattr(self, name) for name in ("allocations", "enumerated", "failed")}
        return pd.DataFrame([row | {"conf_low": low, "conf_high": high} | counts])

    def summary(self) -> Summary:
        """How the clusters were assigned again, with the p-value and the interval.

        Returns:
            Text, which shows as HTML in a notebook.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> test = gj.gee2("y_full ~ arm", data, cluster="cluster").randomization_test(draws=9)
            >>> test.summary().splitlines()[0]
            'Randomization test'
        """
        table, warning_messages = self.tidy().set_index("term"), list(self._warning_messages)
        columns = ["estimate", "conf_low", "conf_high", "statistic", "p_value"]
        if self._no_interval_reason:
            columns, warning_messages = columns[3:], [*warning_messages, self._no_interval_reason]
        elif not all(map(math.isfinite, self.interval())):
            warning_messages.append(
                f"The interval is unbounded: these {self.allocations:,} allocations cannot give p "
                f"≤ {1 - self.level:g}, however large the effect. Ask for a lower confidence level."
            )
        total = f"{self.possible:,}" if self.possible < 1e12 else "over 10¹²"
        allocations_text = f"all {total}"
        if not self.enumerated:
            error = math.sqrt(self.p_value * (1 - self.p_value) / self.allocations)
            allocations_text = (
                f"the trial's own and {self.allocations - 1:,} drawn from {total}; the Monte Carlo "
                f"error of p is {format_number(error)}"
            )
        kind = "the estimate over its standard error"
        if (count := len(self._effect.contrasts)) > 1:
            kind = f"Wald's F for {count} contrasts"
        metadata = {
            "Model": f"{self._record.config.formula}, {self._record.estimator[0]}",
            "Assigned": self._drawn.scheme,
            "Allocations": allocations_text,
            "Statistic": f"{kind}, under cov={self._refitter.statistic.cov!r}",
        }
        tables = {"Effect of the treatment": table[columns]}
        return build_summary("Randomization test", metadata, tables, warning_messages, self.level)


def run_randomization_test(
    fit: ModelFit, strata: Any, allocations: Any, draws: int, seed: int, level: float
) -> RandomizationTest:
    record, study = fit._record, fit._record.study
    check_between("level", level, 0, 1)
    warning_messages, effect = require_testable(study), find_tested_effect(study)
    arms = study.treatment
    assert arms is not None
    if effect.dose is not None and len(arms.levels) == 2 and effect.dose.min() < 0:
        warning_messages.append(
            f"The estimate and its interval are those of the coefficient {effect.term!r}. Its sign "
            "is the opposite of the sign in effects(), whose reference is "
            f"{format_value(arms.levels[arms.reference])}."
        )
    drawn = generate_allocations(record, strata, allocations, draws, seed)
    count = len(drawn.arms)
    refitter = create_refitter(fit, effect, count)
    statistics = refitter(drawn.arms, 0.0)
    if not np.isfinite(statistics[0]):
        raise ConvergenceError(
            "randomization_test: the test refits the model by Newton's method without restarts, "
            "and that did not converge even for the trial's own allocation. Use "
            "working='independence' or fewer terms."
        )
    if failed := int(np.isnan(statistics).sum()):
        warning_messages.append(
            f"{failed:,} of {count:,} refits failed. Each counts as being as extreme as the trial, "
            "so the p-value and the interval are conservative. Fewer cluster-level terms would "
            "help, or strata= if a term was a stratum."
        )
    estimate = error = math.nan
    if len(effect.contrasts) == 1:
        basis_transform, params, covariance = fit._get_inner_estimates("mean")
        contrast = effect.contrasts[0] @ basis_transform
        estimate, error = float(contrast @ params), math.sqrt(contrast @ covariance @ contrast)
    warn(warning_messages)
    statistics.flags.writeable = False
    return RandomizationTest(
        term=effect.term,
        estimate=estimate,
        statistic=float(statistics[0]),
        p_value=float(flag_extreme(statistics).mean()),
        allocations=count,
        possible=drawn.possible,
        enumerated=drawn.enumerated,
        failed=failed,
        statistics=statistics,
        level=level,
        _record=record,
        _effect=effect,
        _error=error,
        _drawn=drawn,
        _refitter=refitter,
        _warning_messages=tuple(warning_messages),
    )


def create_refitter(fit: ModelFit, effect: TestedEffect, count: int) -> AllocationRefitter:
    """For `count` allocations, with the fit's own kind of covariance."""
    record, study = fit._record, fit._record.study
    cov = "auto" if fit._covariance.has_contrast_df else fit._covariance.kind
    if cov in ("jackknife", "bootstrap"):
        raise DataError(
            f"randomization_test: it cannot use cov={cov!r}, since each allocation would need its "
            f"own {cov}. Run the test on fit.with_cov('auto')."
        )
    statistic = RandomizationStatistic(effect.contrasts, cov, record.config.bread)
    request = record.problem.placement.request.for_batch(count)
    return AllocationRefitter(study, request, statistic, effect.dose)


def require_testable(study: Study) -> list[str]:
    """Refuse a study whose test would not be exact, and give the warnings about any other."""
    models = {"missingness": study.missingness, "outcome": study.outcome}
    selected = [role for role, model in models.items() if model and model.selection is not None]
    if study.table.is_distributed:
        error_reason = (
            "it is not available for a fit that is spread over several processes. Fit the whole "
            "trial in one process."
        )
    elif study.treatment is None:
        error_reason = "the arms are not known. Fit again, with their column in treatment=."
    elif study.learner_reports:
        error_reason = (
            f"the {next(iter(study.learner_reports))} model's learner= was trained under the "
            "trial's own allocation, so the test would not be exact. Test a fit whose models are "
            "formulas."
        )
    elif selected:
        error_reason = (
            f"select= chose the {selected[0]} model's terms under the trial's own allocation, so "
            "the test would not be exact. Fit again with terms that were fixed in advance."
        )
    else:
        if study.switching is not None:
            count = len(study.sequences.levels)
            limits.check_memory(
                f"randomization_test: a copy of the design for each of {count:,} sequences",
                4 * count * len(study.table) * len(study.marginal.mean.names),
                "Use the fit's own tests.",
            )
        return _check_treatment_proxies(study, study.treatment)
    raise DataError(f"randomization_test: {error_reason}")


def _check_treatment_proxies(study: Study, arms: Arms) -> list[str]:
    """Check for precomputed functions of the treatment, which would not follow an allocation."""
    formulas = {
        design.role: design.formula
        for model in filter(None, (study.marginal, study.missingness, study.outcome))
        for design in (model.mean, model.scale, model.icc)
        if isinstance(design, FormulaDesign)
    }
    if (attrition := study.dropout) is not None:
        histories = attrition.retention, attrition.history
        formulas |= {d.role: d.formula for d in histories if isinstance(d, FormulaDesign)}
    formulas |= {"offset": study.offset_formula} if study.offset_formula else {}
    warning_messages = check_proxies(study.table, arms, formulas)
    if study.switching is not None:
        warning_messages += study.sequences.require_exchangeable("randomization_test")
        warning_messages += check_sequence_proxies(study.table, study.sequences, formulas)
    return warning_messages


def find_tested_effect(study: Study) -> TestedEffect:
    assert study.treatment is not None
    effect = _find_design_contrasts(study, study.treatment)
    # An ordinal model's cuts come first, and take the intercept's one column.
    return effect._replace(contrasts=np.pad(effect.contrasts, ((0, 0), (len(study.cuts[1:]), 0))))


def _find_design_contrasts(study: Study, arms: Arms) -> TestedEffect:
    mean, rows = study.marginal.mean, np.arange(len(study.table))
    designs = np.array(
        [study.create_scenario(arm).mean.columns(rows).T for arm in range(len(arms.levels))]
    )
    all_changes = changes = designs - designs[arms.reference]
    uniform = changes[:, :1]
    if study.switching is not None:  # a term may look at a cluster's other periods
        sequences = study.sequences
        sequence_designs = [
            study.create_scenario(k, sequences).mean.columns(rows).T
            for k in range(len(sequences.levels))
        ]
        all_changes = np.concatenate([changes, sequence_designs - designs[arms.reference]])
        codes = sequences.filled_schedule[:, sequences.get_period_codes(study.table)]
        uniform = changes[np.vstack([np.indices(designs.shape[:2])[0], codes]), 0]
    sizes = np.abs(all_changes).max((0, 1))
    if not len(changed_columns := np.flatnonzero(sizes)):
        raise DataError(
            f"randomization_test: the mean's formula lacks {arms.name!r}, so there is no effect to "
            "test. Add it."
        )
    contrasts = compute_row_space(all_changes.reshape(-1, len(sizes)))
    term, actual = (
        ", ".join(mean.names[k] for k in changed_columns),
        arms.get_row_codes(study.table),
    )
    if len(changed_columns) == 1:
        contrasts = np.abs(np.sign(contrasts))
    if len(contrasts) > 1 or np.abs(all_changes - uniform).max() > 1e-9 * sizes.max():
        return TestedEffect(term, contrasts, None)
    if len(changed_columns) == 1:
        return TestedEffect(term, contrasts, changes[actual, 0, changed_columns[0]])
    other = int(np.abs(changes[:, 0]).sum(1).argmax())  # each arm has a coefficient of its own
    contrast, labels = (
        changes[other, 0],
        [format_value(arms.levels[k]) for k in (other, arms.reference)],
    )
    dose = changes[actual, 0] @ contrast / (contrast @ contrast)
    return TestedEffect(f"{arms.name}: {labels[0]} against {labels[1]}", contrast[None], dose)


def generate_allocations(
    record: FitRecord, strata: Any, allowed: Any, draws: int, seed: int
) -> Allocations:
    study, table = record.study, record.study.table
    draws, seed = check_count("draws", draws, 1, limits.MAX_DRAWS), check_count("seed", seed, 0)
    limits.check_memory(
        f"draws: {draws:,} allocations", draws * record.cluster_count / 2, "Use fewer draws."
    )
    stated = study.assignment_probabilities
    by_cluster = stated is not None and stated.ndim > 1
    if by_cluster and strata is None and allowed is None and study.strata is None:
        raise DataError(
            "randomization_test: the clusters had different probabilities of assignment, so their "
            "arms cannot be permuted freely. Give the strata= or the allocations= of the "
            "randomization."
        )
    stratum_codes = _resolve_strata(record, strata if allowed is None else None)
    codes = np.zeros(len(table.ids), int) if stratum_codes is None else stratum_codes
    codes, sizes = np.unique(codes, return_inverse=True, return_counts=True)[1:]
    arms, clusters = study.randomized, format_count(len(table.ids), "cluster")
    assert arms is not None
    actual = arms.get_cluster_codes(table).astype(np.min_scalar_type(-len(arms.levels)))
    if isinstance(arms, Sequences):
        clusters += f" to {format_count(len(np.unique(actual)), 'sequence')}"
    if allowed is not None:
        if strata is not None:
            raise DataError(
                "randomization_test: give strata= or allocations=, not both. A list of the allowed "
                "allocations respects the strata already."
            )
        allocations = read_allocations(allowed, table, arms)
        _require_within_strata(allocations, actual, record.study)
        possible, scheme = len(allocations), f"{clusters}, from a list of allowed allocations"
        if possible > draws + 1:
            allocations = allocations[np.random.default_rng(seed).integers(possible, size=draws)]
    else:
        scheme = f"{clusters}, without strata"
        if stratum_codes is not None:
            kind = "pairs" if (sizes == 2).all() else "strata"
            scheme = f"{clusters}, within {len(sizes):,} {kind if len(sizes) > 1 else 'stratum'}"
        if (possible := count_allocations(actual, codes)) > draws + 1:
            allocations = draw_allocations(actual, codes, draws, seed)
        else:
            allocations = enumerate_allocations(actual, codes)
    if possible == 1:
        raise DataError(
            f"{'strata' if allowed is None else 'allocations'}: only the trial's own allocation is "
            "possible, so there is nothing to compare it with. Some clusters must have been able "
            "to change arms."
        )
    if enumerated := possible <= draws + 1:
        allocations = np.delete(allocations, (allocations == actual).all(1).argmax(), axis=0)
    return Allocations(np.vstack([actual, allocations]), possible, enumerated, scheme, codes)


def _require_within_strata(allocations: np.ndarray, actual: np.ndarray, study: Study) -> None:
    """Refuse `allocations` that change a stratum's arm counts, on which the weights depend."""
    if study.stratified_assignment is not None and study.stratified_assignment.weights is not None:
        offsets = study.stratified_assignment.strata * study.stratified_assignment.arm_count
        if (np.sort(allocations + offsets) != np.sort(actual + offsets)).any():
            raise DataError(
                "allocations: some of them change how many clusters of a stratum are in each "
                "arm, which contradicts the fit's strata=. Fit again without strata, and with "
                "their terms in the formula."
            )


def _resolve_strata(record: FitRecord, strata: Any) -> np.ndarray | None:
    """Each cluster's stratum, from the design or from the test's argument."""
    study, provenance = record.study, record.provenance
    if strata is None:
        return study.strata
    codes = read_strata(strata, study.table, provenance.snapshot, provenance.index)
    if study.strata is not None and (pd.factorize(codes)[0] != pd.factorize(study.strata)[0]).any():
        raise DataError(
            f"strata= contradicts the fit, whose strata are those of {[*study.design.strata]}. "
            "Leave the argument out."
        )
    return codes if study.strata is None else study.strata
