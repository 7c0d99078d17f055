"""Planning a cluster randomized trial of two arms: its power, clusters and detectable effect."""

import bisect
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, cast

import jax
import numpy as np

from gee2jax.design.agreement import check_agreement, check_allocation
from gee2jax.design.assumptions import (
    SIGNS,
    PlanOptions,
    choose_tested_effect,
    resolve_planned_family,
)
from gee2jax.design.explained import merge_options
from gee2jax.design.plans import Plan, build_plan, find_detectable_mean
from gee2jax.design.previous_trial import PreviousTrial
from gee2jax.design.simulated_power import SimulatedPower
from gee2jax.design.simulation import PlanSimulator, read_key_data
from gee2jax.errors import DataError, check_between, check_choice, check_count, warn
from gee2jax.results.fit import Fit

__all__ = ["SimulatedPower", "clusters_needed", "detectable", "power", "simulate_power"]

_MAX_CLUSTERS = 10**8


_DEFAULT_P_TREAT = float("0.5")
"""A distinct object, whose identity tells an omitted `p_treat` from `p_treat=0.5`."""


def power(
    fit: Fit | None = None,
    *,
    clusters: int,
    sizes: Any = None,
    cv: float = 0.0,
    means: Any = None,
    icc: Any = None,
    family: str | None = None,
    sd: Any = None,
    missing: Any = None,
    p_treat: float = _DEFAULT_P_TREAT,
    alpha: float = 0.05,
    schedule: Any = None,
    cac: float | None = None,
    within_person: float | None = None,
    decay: bool | None = None,
    trend: Any = None,
    link: str | None = None,
    df: float | None = None,
    exposure: Any = None,
    margin: float | None = None,
    effect: str | None = None,
    better: str | None = None,
    explained: Any = None,
    cluster_covariates: int | None = None,
    strata: int | str | None = None,
    effect_curve: Any = None,
) -> float:
    """The power of the t test of the treatment's effect, or of non-inferiority.

    The analysis is `gee2("y ~ arm", icc="~ arm")` or, with a `schedule`, `y ~ C(period) + treated`
    with the correlations given. Outcomes are taken to go missing independently and completely at
    random; weights cost some power, and augmentation gains some.

    A plan from a fit is first tried at that fit's own design. If it does not give the fit's
    standard error, a warning gives both and says why.

    Args:
        fit: A two-arm `gee2` fit. It supplies whichever of `sizes`, `means`, `icc`, `family`, `sd`
            and `missing` are left out; and, if it has periods, `schedule`, `cac`, `within_person`,
            `decay`, `link` and `effect_curve`. From an adjusted fit, the variance and the ICCs are
            those without the covariates; see `explained`.
        clusters: Clusters in both arms together.
        sizes: Members per cluster: one size, a tuple (least, most), or a list of typical sizes.
            With a schedule, they are the members in each period. Sizes that differ by design are
            written `{"by_arm": [1, 20]}`, `{"by_period": [100, 10]}` or `{"by_sequence": ...}`,
            where each sequence may have its own `{"by_period": ...}`.
        cv: With one size, the sizes' coefficient of variation about it. They are then taken to
            follow a gamma distribution.
        means: The means of the reference arm and of the treated arm.
        icc: One ICC, or one for each arm. With a fit, `"upper"` takes the upper end of each arm's
            95% interval, which guards against an estimate that is too low. With a schedule it is
            one number, the ICC within a period.
        family: `"binomial"` (the default), `"gaussian"`, `"poisson"`, `"negative_binomial"` or
            `"gamma"`.
        sd: The outcome's standard deviation, or each arm's. The binomial family takes none, and
            the Poisson's default is the root of the mean.
        missing: The share of outcomes that will be missing, or each arm's. The default is 0.
        p_treat: The share of clusters in the treated arm.
        alpha: The two-sided significance level. With a `margin`, the one-sided level is half of
            it, so the default of 0.05 decides by the 95% interval.
        schedule: A row for each sequence, with an entry for each period: `["011", "001"]`, or the
            same as numbers. 1 is treated, and `.` or NaN is not measured. Each row has an equal
            share of the clusters, so repeat one to give it more.
        cac: The cluster autocorrelation: the ICC between periods, over that within one.
        within_person: For a cohort, the correlation of one person's outcomes in different periods.
        decay: Raise `cac` and `within_person` to the power of the gap between the periods.
        trend: The change from the first period to the last on the link's scale, or each period's
            own shift from `means`. The default is none. Means that come from a fit with periods
            stay averages over the periods, as they are in `effects()`.
        link: `"logit"`, `"log"` or `"identity"`. By default the effect is a log odds ratio for the
            binomial family, a difference for the gaussian, and else a log ratio.
        df: The test's degrees of freedom. The default is the clusters less 2, and less what
            strata, cluster-level covariates and unequal sizes take, or Welch's if the sizes are by
            arm. With an `effect_curve` it is Bell and McCaffrey's, as in the default intervals.
            `math.inf` gives the normal test that most calculators assume.
        exposure: For counts, a member's mean follow-up time, or each arm's. `means` are then rates
            per unit of it. Without it they are mean counts, as in `effects()`.
        margin: Plan the one-sided test of `Fit.noninferiority`. For a difference it is the size of
            the largest acceptable loss, and for a ratio the worst acceptable ratio, such as 0.8.
            `means` are still the true means, which are often equal.
        effect: `"difference"`, `"ratio"` or `"odds ratio"`: the row of `Fit.effects` that is
            tested. With a margin the default is the difference. Without one, the default is the
            treatment's coefficient, on the scale of `link`.
        better: With a margin, whether `"higher"` (the default) or `"lower"` outcomes are better.
        explained: Plan for an analysis that adjusts for baseline covariates. `{"people": 0.3}`
            says that they explain 30% of the variance within clusters, and `{"clusters": 0.5}`
            half of that between clusters. Give both keys, or `"both"` for equal shares. `sd` and
            `icc` stay those without adjustment. `"fit"` takes the shares, `cluster_covariates` and
            `strata` from the fit.
        cluster_covariates: How many cluster-level terms the analysis adjusts for. Each costs a
            degree of freedom, and some precision through chance imbalance. Unless `df` is given,
            the plan also allows for how they widen the default intervals. The default is 1 if
            `explained` has a share for clusters and there are no strata, and else 0.
        strata: The number of strata that are randomized within and adjusted for, or `"pairs"` for
            matched pairs. Put what they explain in `explained={"clusters": ...}`.
        effect_curve: With a schedule, plan for an analysis with a term for each time on
            treatment, which tests their unweighted average. Give the share of the effect in `means`
            that is reached in a cluster's first, second, ... treated period, on the link's scale,
            as in `[0.5, 1]`. The last share holds from then on. `True` means equal effects at all
            times. `False`, the default, plans for one term.

    Returns:
        The chance that the test rejects, from 0 to 1.

    Examples:
        >>> plan = {"clusters": 30, "sizes": 30, "icc": 0.05}
        >>> round(gj.design.power(means=(0.30, 0.45), **plan), 2)
        0.81
        >>> round(gj.design.power(means=(0.80, 0.80), margin=0.1, **plan), 2)
        0.64
    """
    arguments_by_name = dict(locals())
    clusters = check_count("clusters", clusters, 4)
    planned = _PlanArguments(arguments_by_name).build_plan()
    _require_min_clusters(planned, clusters)
    warn(planned.check_default_df(clusters, alpha, df))
    return planned.compute_power(clusters, alpha, df)


def clusters_needed(
    fit: Fit | None = None,
    *,
    power: float = 0.8,
    sizes: Any = None,
    cv: float = 0.0,
    means: Any = None,
    icc: Any = None,
    family: str | None = None,
    sd: Any = None,
    missing: Any = None,
    p_treat: float = _DEFAULT_P_TREAT,
    alpha: float = 0.05,
    schedule: Any = None,
    cac: float | None = None,
    within_person: float | None = None,
    decay: bool | None = None,
    trend: Any = None,
    link: str | None = None,
    df: float | None = None,
    exposure: Any = None,
    margin: float | None = None,
    effect: str | None = None,
    better: str | None = None,
    explained: Any = None,
    cluster_covariates: int | None = None,
    strata: int | str | None = None,
    effect_curve: Any = None,
) -> int:
    """The fewest clusters that give some power. `design.power` explains the shared arguments.

    Args:
        fit: A two-arm `gee2` fit, which supplies the numbers that are left out.
        power: The power that is wanted.
        sizes: Members per cluster, or per cluster and period.
        cv: The sizes' coefficient of variation.
        means: The means of the reference arm and of the treated arm.
        icc: One ICC, or one for each arm.
        family: The outcome's family.
        sd: The outcome's standard deviation, or each arm's.
        missing: The share of outcomes that will be missing, or each arm's.
        p_treat: The share of clusters in the treated arm.
        alpha: The two-sided significance level.
        schedule: Each sequence's treatment in each period.
        cac: The ICC between periods, over that within one.
        within_person: The correlation of one person's outcomes in different periods.
        decay: Whether the correlations fall with each period.
        trend: The change over the periods, on the link's scale.
        link: The model's link.
        df: The test's degrees of freedom.
        exposure: For counts, a member's mean follow-up time.
        margin: The margin of non-inferiority.
        effect: The scale of the tested effect and of the margin.
        better: With a margin, whether higher or lower outcomes are better.
        explained: The shares of variance that covariates or strata explain.
        cluster_covariates: The number of cluster-level covariates.
        strata: The number of strata, or `"pairs"`.
        effect_curve: The share of the effect at each time on treatment.

    Returns:
        The clusters in both arms together. The number is even when `p_treat` is a half, and with
        a schedule it is a multiple of the rows.

    Examples:
        >>> gj.design.clusters_needed(means=(0.30, 0.45), sizes=30, icc=0.05)
        30
    """
    arguments_by_name = dict(locals())
    check_between("power", power, 0, 1)
    planned = _PlanArguments(arguments_by_name).build_plan()
    counts = range(
        -(-planned.min_clusters // planned.step) * planned.step, _MAX_CLUSTERS, planned.step
    )
    if planned.compute_power(counts[-1], alpha, df) < power:
        raise DataError(
            "means: the two means are practically equal, so there is no effect to detect. Give the "
            "difference worth detecting."
            if margin is None
            else "means: the treated arm's mean is worse by the whole margin or more, so no number "
            "of clusters can show non-inferiority. Check the order of means=, and better=."
        )
    cluster_count = counts[
        bisect.bisect_left(counts, power, key=lambda n: planned.compute_power(n, alpha, df))
    ]
    warn(planned.check_default_df(cluster_count, alpha, df))
    return cluster_count


def detectable(
    fit: Fit | None = None,
    *,
    clusters: int,
    power: float = 0.8,
    sizes: Any = None,
    cv: float = 0.0,
    means: Any = None,
    icc: Any = None,
    family: str | None = None,
    sd: Any = None,
    missing: Any = None,
    p_treat: float = _DEFAULT_P_TREAT,
    alpha: float = 0.05,
    schedule: Any = None,
    cac: float | None = None,
    within_person: float | None = None,
    decay: bool | None = None,
    trend: Any = None,
    link: str | None = None,
    df: float | None = None,
    exposure: Any = None,
    margin: float | None = None,
    effect: str | None = None,
    better: str | None = None,
    explained: Any = None,
    cluster_covariates: int | None = None,
    strata: int | str | None = None,
    effect_curve: Any = None,
) -> float:
    """The treated arm's mean that a trial can detect. `design.power` explains the shared arguments.

    Args:
        fit: A two-arm `gee2` fit, which supplies the numbers that are left out.
        clusters: Clusters in both arms together.
        power: The power that is wanted.
        means: The reference arm's mean. If a second is given, as in `power`, it only says on which
            side of the first to search, and with a margin `better` says that.
        better: `"higher"` (the default) finds a mean above the reference arm's, and `"lower"` one
            below it. With a margin, it says which outcomes are better.
        sizes: Members per cluster, or per cluster and period.
        cv: The sizes' coefficient of variation.
        icc: One ICC, or one for each arm.
        family: The outcome's family.
        sd: The outcome's standard deviation, or each arm's.
        missing: The share of outcomes that will be missing, or each arm's.
        p_treat: The share of clusters in the treated arm.
        alpha: The two-sided significance level.
        schedule: Each sequence's treatment in each period.
        cac: The ICC between periods, over that within one.
        within_person: The correlation of one person's outcomes in different periods.
        decay: Whether the correlations fall with each period.
        trend: The change over the periods, on the link's scale.
        link: The model's link.
        df: The test's degrees of freedom.
        exposure: For counts, a member's mean follow-up time.
        margin: The margin of non-inferiority.
        effect: The scale of the tested effect and of the margin.
        explained: The shares of variance that covariates or strata explain.
        cluster_covariates: The number of cluster-level covariates.
        strata: The number of strata, or `"pairs"`.
        effect_curve: The share of the effect at each time on treatment.

    Returns:
        The mean nearest to the reference arm's that has this power. With a margin, it is the worst
        true mean at which non-inferiority is still shown with this power. With an `effect_curve`,
        it is the mean where the curve is 1.

    Examples:
        >>> plan = {"clusters": 30, "sizes": 30, "icc": 0.05, "means": 0.30}
        >>> round(gj.design.detectable(**plan), 3)
        0.447
        >>> round(gj.design.detectable(better="lower", **plan), 3)
        0.17
    """
    arguments_by_name = dict(locals()) | ({"better": None} if margin is None else {})
    clusters, arguments = check_count("clusters", clusters, 4), _PlanArguments(arguments_by_name)
    check_between("power", power, alpha, 1)
    if "means" not in (options := arguments.options):
        raise DataError("design: give means=, the reference arm's mean, or a fit to take it from.")
    stated_means = options["means"][0] if means is None else means
    reference, side = _read_search_start(stated_means, better, margin is not None)

    def build_plan_at(treated: float) -> Plan:
        return build_plan(options | {"means": (reference, treated)})

    def compute_power(planned: Plan) -> float:
        return planned.compute_power(clusters, alpha, df)

    _require_min_clusters(build_plan_at(reference), clusters)
    mean_model = resolve_planned_family(options)
    detectable_mean = find_detectable_mean(
        build_plan_at, compute_power, power, reference, side, mean_model, clusters
    )
    arguments.options = options | {"means": (reference, detectable_mean)}
    warn(arguments.build_plan().check_default_df(clusters, alpha, df))
    return detectable_mean


def simulate_power(
    fit: Fit | None = None,
    *,
    clusters: int | Sequence[int],
    sizes: Any = None,
    cv: float = 0.0,
    means: Any = None,
    icc: Any = None,
    family: str | None = None,
    sd: Any = None,
    missing: Any = None,
    p_treat: float = _DEFAULT_P_TREAT,
    alpha: float = 0.05,
    schedule: Any = None,
    cac: float | None = None,
    within_person: float | None = None,
    decay: bool | None = None,
    trend: Any = None,
    link: str | None = None,
    df: float | None = None,
    exposure: Any = None,
    margin: float | None = None,
    effect: str | None = None,
    better: str | None = None,
    explained: Any = None,
    cluster_covariates: int | None = None,
    strata: int | str | None = None,
    effect_curve: Any = None,
    replicates: int = 2000,
    seed: int | jax.Array = 0,
    analysis: Mapping[str, Any] | None = None,
) -> SimulatedPower:
    """The power found by simulating the plan. `design.power` explains the shared arguments.

    Each trial has its own sizes, covariates and missing outcomes. It is drawn and analysed on JAX's
    default device, with the defaults of `gee2`, and a row of `Fit.effects` is tested. The formula
    is `y ~ arm` or, with a `schedule`, `y ~ C(period) + arm`, plus any covariates. A fit that fails
    counts as not rejecting.

    Args:
        fit: A two-arm `gee2` fit, which supplies the numbers that are left out.
        clusters: Clusters in both arms together, or a list of such numbers for a curve.
        sizes: Members per cluster, or per cluster and period.
        cv: The sizes' coefficient of variation.
        means: The means of the reference arm and of the treated arm.
        icc: One ICC, or one for each arm.
        family: The outcome's family. Counts that vary more than Poisson's are negative binomial.
        sd: The outcome's standard deviation, or each arm's.
        missing: The share of outcomes that are missing completely at random, or each arm's.
        p_treat: The share of clusters in the treated arm.
        alpha: The two-sided significance level.
        schedule: Each sequence's treatment in each period.
        cac: The ICC between periods, over that within one.
        within_person: The correlation of one person's outcomes in different periods.
        decay: Whether the correlations fall with each period.
        trend: The change over the periods, on the link's scale.
        link: The model's link.
        df: The test's degrees of freedom, in place of each fit's own.
        exposure: For counts, every member's follow-up time.
        margin: The margin of non-inferiority.
        effect: The tested row of `Fit.effects`. With a margin the default is the difference, and
            without one it is the row on the link's scale.
        better: With a margin, whether higher or lower outcomes are better.
        explained: The shares of variance that normal covariates or strata explain.
        cluster_covariates: The number of cluster-level covariates.
        strata: The number of strata, or `"pairs"`.
        effect_curve: The share of the effect at each time on treatment.
        replicates: The number of trials to simulate for each number of clusters.
        seed: An integer or a JAX random key.
        analysis: Options of `gee2`, such as `{"icc": "~ arm", "cov": "kc"}`. Their formulas may
            name `arm`, `period` and `person`.

    Returns:
        A `SimulatedPower`, with `power`, `mc_error`, `coverage`, `failed`, `tidy()` and `plot()`.

    Examples:
        >>> plan = {"clusters": 30, "sizes": (20, 40), "means": (0.30, 0.45), "icc": 0.05}
        >>> result = gj.design.simulate_power(**plan)
        >>> abs(result.power - gj.design.power(**plan)) < 3 * result.mc_error
        True
    """
    arguments_by_name = dict(locals())
    replicates, key_data = check_count("replicates", replicates, 1), read_key_data(seed)
    if not isinstance(analysis := {} if analysis is None else analysis, Mapping):
        raise DataError(f"analysis: give a dict of gee2's options, not {analysis!r}.")
    counts = [check_count("clusters", count, 4) for count in np.ravel(clusters).tolist()]
    if not counts:
        raise DataError("clusters: the list is empty. Give one or more numbers of clusters.")
    arguments = _PlanArguments(arguments_by_name)
    planned, effect = arguments.build_plan(), choose_tested_effect(arguments.options)
    tested = build_plan(arguments.options | {"effect": effect})
    _require_min_clusters(planned, min(counts))
    points = []
    for count in counts:
        simulator = PlanSimulator(
            tested.trial, arguments.options, count, effect, analysis, key_data
        )
        results = simulator.estimate_effects(replicates)
        if df is not None:
            results[2] = df
        formula_power = planned.compute_power(count, alpha, df)
        points.append(SimulatedPower._from_estimates(tested, count, alpha, results, formula_power))
    return SimulatedPower._stack(points) if np.ndim(clusters) else points[0]


class _PlanArguments:
    """`overrides` holds the arguments that have a value, and `options` adds a fit's values."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        check_between("alpha", arguments["alpha"], 0, 1)
        fit, icc, df = arguments["fit"], arguments["icc"], arguments["df"]
        if df is not None and (
            isinstance(df, bool) or not isinstance(df, Real) or not float(df) >= 1
        ):
            raise DataError(f"df: give a number of at least 1, or math.inf, not {df!r}.")
        supplied = {name: value for name, value in arguments.items() if value is not None}
        overrides = cast(PlanOptions, {"cv": None, "p_treat": None} | supplied)
        if use_upper_icc := isinstance(icc, str):
            if icc != "upper" or fit is None:
                raise DataError(
                    f"icc: give numbers or, with a fit, 'upper'; not {icc!r} by itself."
                )
            del overrides["icc"]
        self.overrides = self.options = overrides
        self.warning_messages = list[str]()
        self.previous = None
        if fit is None:
            return
        self.previous = PreviousTrial(fit, overrides.get("schedule"))
        fit_options, self.warning_messages = self.previous.get_options(overrides, use_upper_icc)
        if overrides.get("family", fit_options["family"]) != fit_options["family"]:
            raise DataError(
                f"family: the fit's family is {fit_options['family']!r}. Leave family= or the fit "
                "out."
            )
        self.options, messages = merge_options(self.previous, fit_options, overrides)
        self.warning_messages += messages

    def build_plan(self) -> Plan:
        """The plan, after issuing its warnings."""
        planned, messages, previous = build_plan(self.options), self.warning_messages, self.previous
        if previous is None:
            warn(planned.warning_messages)
            return planned
        if self.overrides["p_treat"] is _DEFAULT_P_TREAT and "schedule" not in self.options:
            messages = messages + check_allocation(previous, self.options)
        warn([*messages, *planned.warning_messages, *check_agreement(previous, self.overrides)])
        return planned


def _require_min_clusters(planned: Plan, clusters: int) -> None:
    if clusters < planned.step:
        raise DataError(
            f"clusters: {clusters} cannot fill the schedule's {planned.step} rows. Give more "
            "clusters, or fewer rows."
        )
    if clusters < planned.min_clusters:
        raise DataError(
            f"clusters: {clusters} are too few for these strata and cluster-level covariates, "
            f"which need {planned.min_clusters}. Give more clusters, or lower strata= or "
            "cluster_covariates=."
        )


def _read_search_start(means: Any, better: str | None, has_margin: bool) -> tuple[float, str]:
    """From `detectable`'s arguments: the reference arm's mean, and the side to search on."""
    if better is not None:
        check_choice("better", better, SIGNS)
    values = np.atleast_1d(np.asarray(means, object)).tolist()
    numbers = np.asarray(values[:1] if values[1:] == [None] else values)
    if numbers.dtype.kind not in "iuf" or numbers.shape not in ((1,), (2,)):
        raise DataError(f"means: give the reference arm's mean, not {means!r}.")
    reference, treated = numbers[0], numbers[-1]
    if has_margin or not abs(treated - reference) > 0:
        return float(reference), better or "higher"
    side = "higher" if treated > reference else "lower"
    if better not in (None, side):
        raise DataError(
            f"means: the treated arm's mean is {side} than the reference's, but better={better!r}. "
            "Give the reference arm's mean alone."
        )
    return float(reference), side
