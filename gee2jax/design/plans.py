"""From a trial's assumptions to the variance of its effect, its power and its detectable mean."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gee2jax.design.assumptions import SIGNS, Adjustment, Hypothesis, PlannedOutcome, PlanOptions
from gee2jax.design.sizes import (
    PlannedSizes,
    compute_effective_size,
    compute_size_factors,
    compute_unweighted_size,
    read_sizes,
)
from gee2jax.equations.mean_model import MeanModel
from gee2jax.errors import DataError, check_between
from gee2jax.inference.degrees_of_freedom import POOLED_RATIO, ClusterInformation
from gee2jax.inference.intervals import compute_critical_value
from gee2jax.trial.design import (
    NUMPY_LINKS,
    PeriodCorrelations,
    ScheduleEffects,
    compute_cell_means,
    read_arm_values,
    read_schedule,
)

_SCHEDULE_OPTIONS = ("cac", "within_person", "decay", "trend", "effect_curve")


_MIN_POWER_LOSS = 0.03


_MAX_EXACT_DF_CLUSTERS = 1000
"""Past this many clusters, the degrees of freedom grow in proportion."""


_MAX_SEARCH_STEPS = 80
_STEP_GROWTH = 1.2
_MAX_SEARCH_POSITION = 25.0
"""On the scale of logs or logits."""


class PlannedTrial(NamedTuple):
    """The distribution of a plan's data. In a parallel trial, an arm is a one-period sequence."""

    schedule: np.ndarray
    sequence_fractions: np.ndarray
    sizes: PlannedSizes
    outcome: PlannedOutcome
    adjustment: Adjustment
    means: np.ndarray
    """(sequences, periods)"""
    correlations: tuple[PeriodCorrelations, ...]
    """For each sequence."""


class Plan(NamedTuple):
    """A planned test, whose power is a function of the number of clusters."""

    trial: PlannedTrial
    hypothesis: Hypothesis
    effect: float
    compute_variance: Callable[[int], float]
    """Of the effect on the hypothesis's scale, from the number of clusters."""
    compute_df: Callable[[int], float]
    """The test's degrees of freedom, likewise."""
    step: int
    """The clusters can be allocated evenly if their number is a multiple of this."""
    min_clusters: int
    """The clusters that the covariates and strata need."""
    warning_messages: list[str]
    compute_interval_factors: Callable[[int], tuple[float, float]]
    """The factors on `df` and on the estimated variance that covariates and unequal sizes bring."""
    compute_welch_df: Callable[[int], float] | None = None
    """For a parallel trial, the degrees of freedom that allow for each arm's own variance."""

    def check_default_df(self, clusters: int, alpha: float, df: float | None) -> list[str]:
        """A warning if the default intervals would have much less power than the planned test."""
        if df is not None or self.compute_welch_df is None:
            return []
        planned_df, welch_df = self.compute_df(clusters), self.compute_welch_df(clusters)
        planned, welch_power = (
            self.compute_power(clusters, alpha, test_df) for test_df in (planned_df, welch_df)
        )
        return [
            f"The power of {planned:.0%} is that of a t test on {planned_df} degrees of freedom, "
            "as with cov='kc'. The arms' variances differ, so default intervals that allow for "
            f"that have about {welch_df:.2g}, or fewer. With {welch_df:.2g} the power is "
            f"{welch_power:.0%}. Give df={welch_df:.2g} to plan for that, or df={planned_df} to "
            "keep this plan."
        ] * (planned - welch_power > _MIN_POWER_LOSS)

    def compute_power(self, clusters: int, alpha: float, df: float | None) -> float:
        """Each side that rejects has the level alpha/2."""
        from scipy.stats import nct, norm

        side, variance_factor = self.hypothesis.side, 1.0
        if df is None:
            df_factor, variance_factor = self.compute_interval_factors(clusters)
            df = max(df_factor * self.compute_df(clusters), 1)
        shift = (self.effect - self.hypothesis.null) / self.compute_variance(clusters) ** 0.5
        bound = compute_critical_value(1 - alpha, df) * variance_factor**0.5
        shifts = [side * shift] if side else [shift, -shift]
        return float((norm.sf(bound, shifts) if df > 1e8 else nct.sf(bound, df, shifts)).sum())


class _ScheduleInformation(NamedTuple):
    """An average cluster's, about the coefficients of the periods and then of the treatment."""

    total: np.ndarray
    between: np.ndarray
    """The part that comes from comparing whole clusters, for which their covariates compete."""
    sequences: list[tuple[np.ndarray, np.ndarray]]
    """For each sequence: a cluster's information at each size, and the sizes' cumulative shares."""

    def select_clusters(self, counts: np.ndarray) -> np.ndarray:
        """For so many clusters in each sequence, whose sizes are evenly spaced quantiles."""
        return np.concatenate(
            [
                by_size[np.searchsorted(shares, (np.arange(count) + 0.5) / count)]
                for (by_size, shares), count in zip(self.sequences, counts, strict=True)
            ]
        )


def build_plan(options: PlanOptions) -> Plan:
    """Validate the options, and derive the variance of the effect from them."""
    if missing_names := [name for name in ("sizes", "means", "icc") if name not in options]:
        raise DataError(f"design: give {missing_names[0]}=, or a fit to take it from.")
    outcome, adjustment = PlannedOutcome.from_options(options), Adjustment.from_options(options)
    check_between("p_treat", options["p_treat"], 0, 1)
    hypothesis = Hypothesis.from_options(options, outcome.family)
    schedule = read_schedule(options["schedule"]) if "schedule" in options else None
    sizes, messages = read_sizes(options["sizes"], options["cv"], schedule)
    if adjustment.is_paired and (
        options["p_treat"] != 0.5 or (schedule is not None and len(schedule) != 2)
    ):
        raise DataError(
            "strata: 'pairs' puts one cluster of each pair in each arm, so it needs p_treat=0.5, "
            "and two rows in any schedule. Otherwise give the number of strata."
        )
    plan = (
        _plan_parallel(hypothesis, outcome, adjustment, sizes, options)
        if schedule is None
        else _plan_schedule(hypothesis, outcome, adjustment, sizes, schedule, options)
    )
    return plan._replace(
        warning_messages=[*hypothesis.warning_messages, *messages, *plan.warning_messages]
    )


def find_detectable_mean(
    build_plan_at: Callable[[float], Plan],
    compute_power: Callable[[Plan], float],
    target_power: float,
    reference: float,
    better: str,
    family: MeanModel,
    clusters: int,
) -> float:
    """The mean nearest to the null hypothesis that has the power `target_power`.

    Power need not keep rising, since a log ratio's variance grows as a mean nears the end of its
    range. So the search takes small steps away from the reference, and stops at the first crossing.
    """
    from scipy.optimize import brentq

    low, high = family.distribution.support
    is_bounded = low == 0 or family.link == "log"
    scale = NUMPY_LINKS["logit" if high == 1 else "log" if is_bounded else "identity"]

    def compute_excess_power(candidate: float) -> float:
        return compute_power(build_plan_at(float(scale.back(candidate)))) - target_power

    null_plan, position = build_plan_at(reference), float(scale.forward(reference))
    max_power = compute_power(null_plan)
    error = null_plan.compute_variance(clusters) ** 0.5 * null_plan.hypothesis.scale.slope(
        reference
    )
    step = min(float(error / scale.slope(reference)), 1 if is_bounded else math.inf) / 2
    # Under a margin, equal means may have more power than is wanted, and a worse mean then will do.
    is_underpowered = max_power < target_power
    step *= SIGNS[better] * (1 if is_underpowered else -1)
    for _ in range(_MAX_SEARCH_STEPS):
        if is_bounded and abs(position + step) > _MAX_SEARCH_POSITION:
            break
        try:
            excess_power = compute_excess_power(position + step)
        except DataError:  # a trend or a curve has taken some mean out of the family's range
            step /= 2
            continue
        if (excess_power < 0) != is_underpowered:
            return float(
                scale.back(
                    brentq(compute_excess_power, position, position + step, xtol=1e-10 * abs(step))
                )
            )
        position = position + step
        step = step * _STEP_GROWTH
        max_power = max(max_power, excess_power + target_power)
    if not is_underpowered:
        raise DataError(
            f"margin: every mean that the treated arm can have gives more than {target_power:.0%} "
            f"power, with the reference arm's mean at {reference:.3g}. Check the margin's units, "
            "and better=."
        )
    raise DataError(
        f"power: with {clusters:,} clusters, no {better} mean than {reference:.3g} reaches "
        f"{target_power:.0%}; the most is about {max_power:.0%}. Give more or larger clusters, or "
        "less power."
    )


def _plan_parallel(
    hypothesis: Hypothesis,
    outcome: PlannedOutcome,
    adjustment: Adjustment,
    sizes: PlannedSizes,
    options: PlanOptions,
) -> Plan:
    for name in (name for name in _SCHEDULE_OPTIONS if name in options):
        raise DataError(
            f"{name}= applies only to a trial with several periods. Give its schedule=, or leave "
            "it out."
        )
    icc = read_arm_values("icc", options["icc"], 0, 1, closed=True)
    residual_fraction, rho = adjustment.adjust_one_period(icc)
    scale, share = hypothesis.scale, options["p_treat"]
    unit_variance = (
        residual_fraction
        * (outcome.compute_sd(outcome.means, np.arange(2)) / scale.slope(outcome.means)) ** 2
    )
    cluster_variance, unweighted_variance = (
        unit_variance
        / [
            compute_size(sizes.get_group(arm)[:, 0], rho[arm], outcome.observed_fraction[arm])
            for arm in range(2)
        ]
        for compute_size in (compute_effective_size, compute_unweighted_size)
    )
    inverse_shares = [1 / (1 - share), 1 / share]
    loss = unweighted_variance @ inverse_shares / (cluster_variance @ inverse_shares)
    messages = (
        _check_independence_weighting(options, f"about {loss:.2f} times as many clusters")
        if loss > 1.01
        else []
    )

    def allocate_clusters(clusters: int) -> np.ndarray:
        treated = min(max(round(clusters * share), 2), clusters - 2)
        return np.array([clusters - treated, treated])

    def compute_welch_df(clusters: int) -> float:
        if adjustment.is_paired:  # the pairs' differences have one variance, whatever the arms' are
            return adjustment.compute_df(clusters)
        parts = cluster_variance / allocate_clusters(clusters)
        if np.ptp(allocate_clusters(clusters)) == 0 and np.ptp(np.concatenate(sizes.groups)) == 0:
            parts = np.minimum(parts.max(), POOLED_RATIO * parts)  # as the default intervals do
        unadjusted = float(parts.sum() ** 2 / (parts**2 / (allocate_clusters(clusters) - 1)).sum())
        return max(unadjusted * (adjustment.compute_df(clusters) / (clusters - 2)), 1.0)

    def compute_variance(clusters: int) -> float:
        return float(
            (cluster_variance / allocate_clusters(clusters)).sum()
            / (1 - adjustment.compute_imbalance(clusters))
        )

    def compute_interval_factors(clusters: int) -> tuple[float, float]:
        by_arm = [sizes.get_group(arm)[:, 0] for arm in range(2)]
        df_factor, variance_factor = np.multiply(
            adjustment.compute_interval_factors(clusters),
            compute_size_factors(by_arm, rho, allocate_clusters(clusters)),
        )
        return df_factor, variance_factor

    effect = float(np.diff(scale.forward(outcome.means))[0])
    # Welch's where the arms' sizes differ, as when a few groups face many single controls.
    df = adjustment.compute_df if len(sizes.groups) == 1 else compute_welch_df
    step = 2 if share == 0.5 else 1
    correlations = tuple(PeriodCorrelations(np.full((1, 1), r), np.ones((1, 1))) for r in icc)
    schedule, shares = np.array([[0.0], [1.0]]), np.array([1 - share, share])
    means = outcome.means[:, None]
    return Plan(
        PlannedTrial(schedule, shares, sizes, outcome, adjustment, means, correlations),
        hypothesis,
        effect,
        compute_variance,
        df,
        step,
        adjustment.min_clusters,
        messages,
        compute_interval_factors,
        compute_welch_df,
    )


def _plan_schedule(
    hypothesis: Hypothesis,
    outcome: PlannedOutcome,
    adjustment: Adjustment,
    sizes: PlannedSizes,
    schedule: np.ndarray,
    options: PlanOptions,
) -> Plan:
    """The variance comes from the inverse of Σ D'V⁻¹D over the means of the clusters' periods.

    The mean has a term for each period, and one for the treatment or for each time on treatment.
    """
    sequence_count, periods = schedule.shape
    if options["p_treat"] != 0.5:
        raise DataError(
            "p_treat: a schedule's rows get equal shares of the clusters. Leave p_treat= out, and "
            "repeat a row to give that sequence more."
        )
    if "cac" not in options and periods > 1:
        raise DataError(
            "design: give cac=, the cluster autocorrelation: the ICC between periods divided by "
            "the ICC within one. The power depends strongly on it, and 1 is optimistic. A fit with "
            "icc='~ same(period)' estimates it."
        )
    cohort, decay = options.get("within_person"), options.get("decay", False)
    correlations = PeriodCorrelations.from_options(
        periods, options["icc"], options.get("cac", 1), cohort, decay, options.get("period_times")
    )
    shared, personal = adjustment.adjust_periods(correlations, cohort is not None, decay)
    personal = personal * np.where(np.eye(periods), 1, options.get("overlap", 1))
    effects = ScheduleEffects.from_curve(schedule, options.get("effect_curve", False))
    family = outcome.family

    def compute_means(reached: np.ndarray) -> np.ndarray:
        trend, support = options.get("trend", 0.0), family.distribution.support
        return compute_cell_means(reached, outcome.means, trend, family.link, support)

    mu, used = compute_means(effects.cell_fractions), _find_estimable_columns(schedule, effects)
    shares = options.get("sequence_fractions", np.full(sequence_count, 1 / sequence_count))
    information = _compute_information(
        outcome, sizes, schedule, effects, shares, mu, shared, personal
    )
    link = NUMPY_LINKS[family.link]
    if hypothesis.contrasts_means:
        counterfactual_means = compute_means(
            np.outer(np.append(0, effects.curve), np.ones(periods))
        )
        weights = options.get("period_weights", _count_period_people(schedule, sizes, shares))
        effect, gradient = _contrast_means(
            hypothesis, counterfactual_means, link.slope(counterfactual_means), weights
        )
    else:
        effect = float(np.diff(link.forward(outcome.means))[0] * effects.curve.mean())
        gradient = np.append(np.zeros(periods), np.full(len(effects.curve), 1 / len(effects.curve)))

    def compute_unit_variance(imbalance: float) -> float:
        remaining = (information.total - imbalance * information.between)[np.ix_(used, used)]
        return float(gradient[used] @ np.linalg.solve(remaining, gradient[used]))

    def compute_variance(clusters: int) -> float:
        return compute_unit_variance(adjustment.compute_imbalance(clusters)) / clusters

    def compute_interval_factors(clusters: int) -> tuple[float, float]:
        """A parallel trial's, as far as the estimate rests on comparing whole clusters."""
        df_factor, variance_factor = adjustment.compute_interval_factors(clusters)
        share = compute_unit_variance(0.5) / compute_unit_variance(0) - 1  # from 0 to 1
        return df_factor**share, variance_factor**share

    def compute_exposure_time_df(clusters: int) -> float:
        """Bell and McCaffrey's, since the few clusters that are treated longest count for much."""
        counts = np.maximum(np.round(shares * min(clusters, _MAX_EXACT_DF_CLUSTERS)), 1).astype(int)
        by_cluster = information.select_clusters(counts)[:, used][:, :, used]
        df_ratio = ClusterInformation(by_cluster[None]).compute_df(gradient[None, used])[0] / (
            counts.sum() - 2
        )
        return max(min(float(df_ratio), 1) * adjustment.compute_df(clusters), 1)

    df = compute_exposure_time_df if len(effects.curve) > 1 else adjustment.compute_df
    messages = _check_independence_weighting(
        options, "more clusters, often far more; simulate it to learn how many"
    )
    by_sequence = (correlations,) * sequence_count
    return Plan(
        PlannedTrial(schedule, shares, sizes, outcome, adjustment, mu, by_sequence),
        hypothesis,
        effect,
        compute_variance,
        df,
        sequence_count,
        adjustment.min_clusters,
        messages,
        compute_interval_factors,
    )


def _build_sequence_columns(effects: ScheduleEffects, row: int, measured: np.ndarray) -> np.ndarray:
    """One sequence's design matrix, in the periods `measured`."""
    periods, terms = np.eye(effects.term.shape[1]), np.eye(len(effects.curve) + 1)[:, 1:]
    return np.hstack([periods[measured], terms[effects.term[row, measured]]])


def _find_estimable_columns(schedule: np.ndarray, effects: ScheduleEffects) -> np.ndarray:
    """The coefficients that occur in the schedule. It raises unless they are identifiable."""
    if not ((schedule == 0).any(0) & (schedule == 1).any(0)).any():
        raise DataError(
            "schedule: no period has both treated and untreated clusters, so the effect cannot be "
            "told from a trend. Let the sequences differ in some period."
        )
    x = np.vstack(
        [
            _build_sequence_columns(effects, k, np.flatnonzero(row >= 0))
            for k, row in enumerate(schedule)
        ]
    )
    used = np.flatnonzero(x.any(0))
    if np.linalg.matrix_rank(x) < len(used):
        raise DataError(
            "effect_curve: in this schedule, some time on treatment cannot be told from a trend, "
            "since in the periods where it occurs it cannot be compared with untreated clusters, "
            "even indirectly. Keep a sequence untreated for longer, or measure more of the periods."
        )
    return used


def _compute_information(
    outcome: PlannedOutcome,
    sizes: PlannedSizes,
    schedule: np.ndarray,
    effects: ScheduleEffects,
    shares: np.ndarray,
    mu: np.ndarray,
    shared: np.ndarray,
    personal: np.ndarray,
) -> _ScheduleInformation:
    """Where a cohort's periods differ in size, the smaller one's people are among the larger's."""
    periods, link = schedule.shape[1], NUMPY_LINKS[outcome.family.link]
    total, level_loss = np.zeros((2, *[periods + len(effects.curve)] * 2))
    sequences = []
    for sequence, (row, means, share) in enumerate(zip(schedule, mu, shares, strict=True)):
        measured = np.flatnonzero(~np.isnan(row))
        arm, cells = row[measured].astype(int), np.ix_(measured, measured)
        personal_block = personal[cells]
        personal_block[np.diag_indices(len(measured))] /= outcome.observed_fraction[arm]
        unit = link.slope(means[measured]) / outcome.compute_sd(means[measured], arm)
        d = _build_sequence_columns(effects, sequence, measured) * unit[:, None]
        members, counts = np.unique(sizes.get_group(sequence), axis=0, return_counts=True)
        n = np.broadcast_to(members, (len(members), periods))[:, measured].clip(1e-9)
        inverses = np.linalg.inv(
            shared[cells] + personal_block / np.maximum(n[:, None], n[:, :, None])
        )
        inverse = share * np.average(inverses, 0, counts)
        sequences.append((d.T @ inverses @ d, counts.cumsum() / counts.sum()))
        total += d.T @ inverse @ d
        level_loss += _compute_information_loss(d.T @ inverse @ unit, unit @ inverse @ unit)
    overall = total[:, :periods].sum(1)
    return _ScheduleInformation(
        total, level_loss - _compute_information_loss(overall, overall[:periods].sum()), sequences
    )


def _compute_information_loss(cross: np.ndarray, diagonal: float) -> np.ndarray:
    """The information that is lost to one more coefficient, from its cross terms and its own."""
    return np.outer(cross, cross) / diagonal


def _count_period_people(
    schedule: np.ndarray, sizes: PlannedSizes, shares: np.ndarray
) -> np.ndarray:
    """Each period's people, as `effects()` counts them: with none in a baseline period."""
    people = [
        share * sizes.get_group(k).mean(0) * (schedule[k] >= 0) for k, share in enumerate(shares)
    ]
    started = np.logical_or.accumulate((schedule == 1).any(0))
    later = schedule[:, started]
    is_parallel = not ((later == 0).any(1) & (later == 1).any(1)).any()
    return np.asarray(np.sum(people, 0) * (started if is_parallel else 1))


def _contrast_means(
    hypothesis: Hypothesis, means: np.ndarray, slopes: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """The contrast of the means with and without treatment, and its gradient in the coefficients.

    `means` and `slopes` have a column for each period. The first row is without treatment, and
    each other is under one of the treatment's terms.
    """
    scale, weights = hypothesis.scale, weights / weights.sum()
    untreated, treated = means[0] @ weights, (means[1:] @ weights).mean()
    untreated_slopes = slopes[0] * weights / scale.slope(untreated)
    treated_slopes = slopes[1:] * weights / scale.slope(treated) / len(means[1:])
    effect = float(scale.forward(treated) - scale.forward(untreated))
    return effect, np.append(treated_slopes.sum(0) - untreated_slopes, treated_slopes.sum(1))


def _check_independence_weighting(options: PlanOptions, requirement: str) -> list[str]:
    """A warning if the plan is from a fit that gives all rows equal weight."""
    if option := options.get("independence_option"):
        assumption = "The plan is for an analysis whose working correlation follows the ICC."
        return [f"{assumption} An analysis with this fit's {option} needs {requirement}."]
    return []
