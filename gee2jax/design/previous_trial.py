"""The options that a fitted trial supplies to the plan of the next: means, sizes and ICCs."""

from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from gee2jax.data.table import CLUSTER, OUTCOME, sum_over_members
from gee2jax.data.values import get_missing_mask
from gee2jax.design.assumptions import PlanOptions, require_power_formula, takes_exposure
from gee2jax.design.period_layout import PeriodLayout, assign_group_codes
from gee2jax.design.sizes import PlannedSizes, has_group_differences
from gee2jax.design.unadjusted import UnadjustedModel, decompose_covariance
from gee2jax.errors import DataError
from gee2jax.formula.parsing import EXPOSURE_TIME
from gee2jax.postestimation.effects import compute_effect_shares
from gee2jax.postestimation.outcome_scale import get_exposure_name
from gee2jax.postestimation.record import sum_by_arm
from gee2jax.postestimation.variance_components import get_cluster_groups, get_pair_classes
from gee2jax.results.fit import Fit
from gee2jax.results.pooling import Pooled
from gee2jax.trial.design import NUMPY_LINKS, read_arm_values, read_schedule

OptionsAndWarnings = tuple[PlanOptions, list[str]]
"""Options for `build_plan`, and their warning messages."""


class MeanCells(NamedTuple):
    """Each analysed row's cell in the plan's model of the mean."""

    period: np.ndarray
    term: np.ndarray
    """0 if it is untreated, and else 1 or its term for the time on treatment."""
    cell_index: np.ndarray
    """Of its period, term and arm together. Rows that share it differ only by covariates."""

    @property
    def first(self) -> np.ndarray:
        """One row for each number."""
        return np.unique(self.cell_index, return_index=True)[1]


class PreviousTrial:
    """A fit, read for a plan. `schedule` is the next trial's, if the caller gave one."""

    def __init__(self, fit: object, schedule: Any) -> None:
        if isinstance(fit, Pooled):
            raise DataError(
                "design: pooled fits count imputed outcomes as observed, so a plan from them would "
                "overstate the power. Give a gee2 fit of the data before imputation, or give "
                "numbers."
            )
        if (
            not isinstance(fit, Fit)
            or fit._record.config.order != 2
            or len(fit._record.arm_levels) != 2
        ):
            raise DataError(
                "design: give a gee2 fit of two arms, named in treatment=, or give numbers."
            )
        self.record = fit._record
        study, arms = self.record.study, self.record.study.treatment
        assert arms is not None
        require_power_formula(study.config.family)
        self.fit, self.study, self.arms, self.effects = fit, study, arms, fit.effects()
        self.treated = 1 * (arms.get_row_codes(study.table) != arms.reference)
        """For each analysed row."""
        formula = None if study.marginal.icc is None else study.marginal.icc.formula
        terms, self.periods = formula.pairs if formula else (), None
        repeated = study.design.person is not None or bool(study.design.baseline)
        if study.switching is not None or terms or schedule is not None or repeated:
            study.table.require_single_process("design: a plan over periods")
            self.periods = PeriodLayout(study, terms, schedule)
        self.has_time_varying_effect = bool(study.exposure_times)
        """Whether its effect varies with the time on treatment."""
        parallel = study.switching is None or study.sequences.kind == "parallel"
        self.strata = study.strata if parallel else None
        """Each cluster's, if the arms were compared within strata."""

    def get_options(
        self, overrides: PlanOptions, use_upper_icc: bool = False, keep_adjustment: bool = False
    ) -> OptionsAndWarnings:
        """Keys in `overrides` may be omitted. `keep_adjustment` gives the residual variances."""
        if self.periods is None:
            return self.get_parallel_options(overrides, use_upper_icc, keep_adjustment)
        if use_upper_icc:
            raise DataError(
                "icc: with several periods, a larger ICC is not always the conservative choice, so "
                "there is no 'upper'. Try each end of the intervals of fit.icc() in icc= and cac=."
            )
        options, messages = self._get_outcome_options(overrides)
        layout_options, layout_messages = self.periods.get_options(overrides)
        options |= layout_options
        if self.has_time_varying_effect:
            options["effect_curve"] = True
        if (link := self.study.model_family.link) in NUMPY_LINKS:
            options["link"] = link
        if self.periods.has_sequences and "means" not in overrides:
            options["period_weights"] = self._get_period_weights(
                read_schedule((options | overrides)["schedule"])
            )
        if (
            "within_person" in overrides
            and "cac" not in overrides
            and not self.periods.roles.person
        ):
            messages.append(
                "within_person= was added to this fit's correlations, as if it had new people in "
                "each period. If it followed a cohort, its ICC between periods already includes "
                "the correlation within a person: fit again with same() of the people's column, or "
                "give cac=."
            )
        variances = self.get_period_variances(overrides, keep_adjustment)
        options |= cast(PlanOptions, {name: variances.pop(name) for name in self._dispersion})
        if (
            self.has_one_icc
            and "cac" in overrides
            and "icc" in variances
            and "icc" not in overrides
        ):
            variances["icc"] /= self.periods.compute_average_decay(
                overrides["cac"], overrides.get("decay", False)
            )
        correlations, clip_messages = _clip_correlations(variances, overrides)
        return options | correlations, messages + layout_messages + clip_messages

    def get_period_variances(self, overrides: PlanOptions, keep_adjustment: bool) -> dict[str, Any]:
        """Of a fit with periods: its dispersion, and the ICCs from `_read_period_iccs`."""
        assert self.periods is not None
        options = {name: values.mean() for name, values in self._dispersion.items()}
        variances = _read_period_iccs(self.fit, self.periods, overrides)
        if self.unadjusted.has_covariates and not keep_adjustment:
            options["scale"], variances = self._unadjust_period_variances(
                options["scale"], variances
            )
        return options | variances

    def get_parallel_options(
        self, overrides: PlanOptions, use_upper_icc: bool, keep_adjustment: bool
    ) -> OptionsAndWarnings:
        study, (options, messages) = self.study, self._get_outcome_options(overrides)
        by_cluster = self._dispersion | {"icc": _get_cluster_iccs(self.fit, use_upper_icc)}
        averages = sum_by_arm(study.table, self.arms, *by_cluster.values())
        averages = (averages / self.arms.sum_by_group(study.table))[:, self._arm_order]
        options |= cast(PlanOptions, dict(zip(by_cluster, averages, strict=True)))
        if self.unadjusted.has_covariates and not keep_adjustment:
            pairs = decompose_covariance(
                self.unadjusted.sum_over_pairs(study.table.cluster, self.treated)
            )
            shared = pairs.compute_total(options["scale"] * options["icc"])
            options["scale"] = self._compute_total_scale(options["scale"], self.treated)
            options["icc"] = np.minimum(shared / options["scale"], 0.999)
        counts, clusters = self.record.provenance.counts, self.clusters
        options |= {
            "missing": (counts[2] / counts[1])[self._arm_order],
            "sizes": self.get_sizes("people"),
        }
        grouped = options["icc"][clusters.groupby("arm").people.max().to_numpy() > 1]
        if "icc" not in overrides and grouped.min(initial=1) <= 0:
            min_icc = grouped.min()
            finding = (
                f"ICC of {min_icc:.3g} was taken as 0"
                if min_icc
                else "icc formula fixes an ICC at 0"
            )
            messages.append(f"The fit's {finding}. A positive icc= is safer.")
        if self._sizes_differ_by_arm and not isinstance(overrides.get("sizes", {}), dict):
            reference, treated = clusters.groupby("arm").people.mean()
            messages.append(
                f"This fit's clusters average {reference:.3g} members in the reference arm and "
                f"{treated:.3g} in the other, but sizes= holds for both. To let them differ, write "
                "sizes={'by_arm': ...}; else {'typical': ...}."
            )
        return options | {"icc": options["icc"].clip(0)}, messages

    def _get_period_weights(self, schedule: np.ndarray) -> np.ndarray:
        """Each period's weight in the means of `effects()`, or the like for another schedule."""
        shares = compute_effect_shares(self.record, self.arms)
        period_weights = np.bincount(
            self.cells.period, shares, self.study.sequences.schedule.shape[1]
        )
        if len(period_weights) == schedule.shape[1]:
            return period_weights
        started = np.logical_or.accumulate((schedule == 1).any(0))
        return 1.0 * (started | bool(period_weights[0]) | ~started.any())

    @property
    def weights_label(self) -> str:
        return "weights" + " for estimand='cluster'" * (
            self.study.config.weighting.estimand == "cluster"
        )

    @property
    def has_one_icc(self) -> bool:
        """Whether the fit has periods, and its ICC is an average within and between them."""
        periods = self.periods
        if periods is None or not periods.has_periods:
            return False
        return all(term == periods.roles.person for term in periods.terms)

    @property
    def _arm_order(self) -> list[int]:
        return [self.arms.reference, 1 - self.arms.reference]

    @cached_property
    def clusters(self) -> pd.DataFrame:
        """A parallel trial's clusters as given: each one's `arm`, `people` and outcomes `seen`."""
        table = self.record.provenance.table
        arm = self.arms.get_row_codes(table)
        reference, treated = (sum_over_members(table, arm == k) for k in self._arm_order)
        observed_counts = sum_over_members(table, (arm >= 0) & ~np.isnan(table.columns[OUTCOME]))
        counts = pd.DataFrame(
            {"arm": 1 * (treated > 0), "people": reference + treated, "seen": observed_counts}
        )
        has_cluster = ~get_missing_mask(table.columns.get(CLUSTER, table.cluster)[table.first_rows])
        return pd.concat(table.all_gather(counts[has_cluster & (counts.people > 0)]))

    @cached_property
    def _sizes_differ_by_arm(self) -> bool:
        return has_group_differences(
            np.log(self.clusters.people.to_numpy()), self.clusters.arm.to_numpy()
        )

    def get_sizes(self, column: str) -> PlannedSizes:
        """The arms share their sizes, unless those differ by more than chance explains."""
        clusters = self.clusters
        if self._sizes_differ_by_arm:
            return PlannedSizes.from_groups(
                *(clusters[column][clusters.arm == arm] for arm in range(2))
            )
        return PlannedSizes.from_groups(clusters[column])

    @cached_property
    def _dispersion(self) -> dict[str, np.ndarray]:
        """Each cluster's `scale` and, for the negative binomial, its `kappa`."""
        study, design = self.study, self.study.marginal.scale
        fitted = np.zeros(len(study.table.ids))
        if design is not None:
            fitted = design.by_cluster() @ self.fit.params["scale"].to_numpy()
        if study.model_family.distribution.overdispersion is None:
            return {"scale": np.exp(fitted)}
        if study.config.theta is None:
            return {"scale": np.ones(len(fitted)), "kappa": fitted.clip(0)}
        return {"scale": np.exp(fitted), "kappa": np.full(len(fitted), 1 / study.config.theta)}

    def _get_outcome_options(self, overrides: PlanOptions) -> OptionsAndWarnings:
        study, messages = self.study, []
        options: PlanOptions = {
            "family": study.config.family,
            "means": self.effects.estimate.to_numpy()[:2],
        }
        if study.design_weights is not None:
            messages += [
                f"The plan is for an analysis without this fit's {self.weights_label}. "
                "Weighting costs some power."
            ]
        elif study.estimand == "participant":
            by_estimand = study.config.weighting.estimand == "participant"
            options["independence_option"] = (
                "estimand='participant'" if by_estimand else "working='independence'"
            )
        if study.offset is None:
            return options | {
                "is_binary": study.outcome_is_binary and not self._is_binomial
            }, messages
        if get_exposure_name(study) is None:
            return options, messages
        exposure, total = np.exp(study.offset), study.table.global_sum
        overall = 1 / total(compute_effect_shares(self.record, self.arms) @ (1 / exposure))
        is_log = overrides.get("link", "log") == "log"
        if not takes_exposure(study.model_family) or not (is_log or "exposure" in overrides):
            if "means" in overrides and abs(overall - 1) > 0.01:
                raise DataError(
                    "means: they could be rates, as in effects(), or means at this fit's average "
                    f"exposure of {overall:.4g}, and this family or link takes no exposure=. Leave "
                    "means= out, or plan from numbers without the fit."
                )
            messages += [
                "This plan takes no exposure, so its means and margins are not rates, as those of "
                f"effects() are. They are at this fit's mean exposure of {overall:.4g}."
            ] * bool(abs(overall - 1) > 0.01)
            return options | {"means": options["means"] * overall}, messages
        is_observed = study.is_observed
        sums = total(
            np.array([np.bincount(self.treated, is_observed * v, 2) for v in (exposure, 1.0)])
        )
        arm_exposure = sums[0] / sums[1]
        if "exposure" not in overrides:
            return options | {"exposure": arm_exposure}, messages
        change = read_arm_values("exposure", overrides["exposure"], 0, np.inf) / arm_exposure
        messages += [
            f"This fit's mean exposure is {arm_exposure[0]:.3g} in the reference arm and "
            f"{arm_exposure[1]:.3g} in the other. The ICC and the overdispersion of counts grow "
            "with follow-up, and the plan keeps the fit's. For another exposure, give icc= and "
            "sd=."
        ] * bool(np.abs(np.log(change)).max() > 0.2 and not {"icc", "sd"} <= overrides.keys())
        return options, messages

    @property
    def _is_binomial(self) -> bool:
        return self.study.model_family.distribution.binary

    def select_analysed_rows(self, values: np.ndarray) -> np.ndarray:
        part_of = self.study.table.subset_of
        return values if part_of is None else values[part_of[1]]

    @cached_property
    def cells(self) -> MeanCells:
        layout, structure, treated = self.periods, self.study.structure, self.treated
        modelled = [*self.record.mean_variables, structure and structure.time]
        # Without sequences the groups may be classes, which have no terms of their own.
        if (
            layout is None
            or not (period := layout.roles.period)
            or not (layout.has_sequences or period in modelled)
        ):
            return MeanCells(0 * treated, treated, treated)
        period_index = self.select_analysed_rows(layout.roles.period_index).astype(int).clip(0)
        term = treated
        if self.has_time_varying_effect:
            times = np.asarray(self.study.table.columns[EXPOSURE_TIME])
            term = np.searchsorted(self.study.exposure_times, times, side="right")
        cell_key = (period_index * (term.max() + 1) + term) * 2 + treated
        return MeanCells(
            period_index,
            term * ~self.select_analysed_rows(layout.baseline),
            pd.factorize(cell_key)[0],
        )

    @cached_property
    def unadjusted(self) -> UnadjustedModel:
        return UnadjustedModel(self.record, self.cells.cell_index)

    @cached_property
    def cluster_periods(self) -> np.ndarray:
        """A number for each analysed row's cluster and period."""
        assert self.periods is not None
        period_index = pd.factorize(self.select_analysed_rows(self.periods.roles.period_index))[0]
        return pd.factorize(self.study.table.cluster * (period_index.max() + 1) + period_index)[0]

    def _compute_total_scale(self, scale: Any, arm: np.ndarray) -> np.ndarray:
        return (
            np.ones(2)
            if self._is_binomial
            else self.unadjusted.decompose_variance(arm).compute_total(scale)
        )

    def _unadjust_period_variances(
        self, scale: float, variances: dict[str, Any]
    ) -> tuple[float, dict[str, Any]]:
        assert self.periods is not None
        roles, cluster = self.periods.roles, self.study.table.cluster
        single_group = 0 * cluster
        sums = {"icc": self.unadjusted.sum_over_pairs(self.cluster_periods, single_group)}
        sums["between"] = self.unadjusted.sum_over_pairs(cluster, single_group) - sums["icc"]
        if roles.person is not None:
            people = self.select_analysed_rows(assign_group_codes(self.study, roles.person))
            sums["within_person"] = self.unadjusted.sum_over_pairs(people, single_group)
            sums["between"] -= sums["within_person"]
        total = float(self._compute_total_scale(scale, single_group)[0])
        return total, variances | {
            name: float(
                decompose_covariance(sums[name]).compute_total(scale * variances[name])[0] / total
            )
            for name in sums.keys() & variances.keys()
        }


def _clip_correlations(variances: dict[str, Any], overrides: PlanOptions) -> OptionsAndWarnings:
    """With `cac` in place of the ICC between periods, and each from 0 to 1."""
    variances, messages = dict(variances), []
    if "between" in variances:
        between = variances.pop("between")
        variances["cac"] = between / variances["icc"] if variances["icc"] else 1.0
    for name, value in variances.items():
        if not 0 <= value <= 1 and name not in overrides:
            variances[name] = clipped = float(np.clip(value, 0, 1))
            messages.append(
                f"The fit's {name} of {value:.3g} was taken as {clipped:g}. Try others too."
            )
    return cast(PlanOptions, variances), messages


def _get_cluster_iccs(fit: Fit, upper: bool) -> np.ndarray:
    """Each cluster's ICC, or the upper end of its interval."""
    record, marginal = fit._record, fit._record.study.marginal
    if marginal.icc is None:
        return np.zeros(len(record.study.table.ids))
    if not upper:
        return record.compute_correlations(-1)[:, 0]
    if marginal.has_pair_classes:
        class_rows = get_pair_classes(record, -1).design
        cluster_rows = record.get_icc_design(-1)[:, 0]
    else:
        class_rows, cluster_rows = get_cluster_groups(record, -1).design, marginal.icc.by_cluster()
    upper_limits = dict(zip(map(tuple, class_rows), fit.icc()["conf_high"], strict=True))
    # A group of single members has no pairs, and so no row.
    return np.array([upper_limits.get(tuple(row), 0.0) for row in cluster_rows])


def _read_period_iccs(fit: Fit, layout: PeriodLayout, overrides: PlanOptions) -> dict[str, Any]:
    """`icc`, that `between` periods, `within_person` and `decay`, if they give all the fit's."""
    terms, person = layout.terms, layout.roles.person
    table = pd.DataFrame({"icc": [0.0]}) if layout.study.marginal.icc is None else fit.icc()
    period_terms = [term for term in terms if term.columns == (layout.roles.period,)]
    person_terms = [term for term in terms if term not in period_terms]
    decay, iccs = any(term.helper == "gap" for term in period_terms), None
    if (
        len(period_terms) <= 1
        and person_terms in ([], [person])
        and all(t.helper == "same" for t in person_terms)
    ):
        steps, is_same_person = np.zeros(len(table)), np.zeros(len(table), bool)
        for term in person_terms:
            is_same_person = table[term.name].to_numpy() == 1
            steps = 1.0 * is_same_person
        for term in period_terms:
            steps = np.abs(table[term.name].to_numpy(float) - (not decay))
        iccs = _match_icc_pattern(table.icc.to_numpy(), steps, is_same_person)
    if iccs is None:
        if {"icc", "cac"} <= overrides.keys():
            return {}
        raise DataError(
            "design: a plan over periods assumes one ICC within a period, which is multiplied by "
            "one factor between periods, or by that factor for each period apart. The same holds "
            "within a person. This fit's icc formula gives another pattern. Read fit.icc(), and "
            "give icc= and cac=, with within_person= for a cohort."
        )
    if period_terms:
        return iccs | {"decay": decay}
    # One ICC for all pairs says nothing of how it falls. A cohort's model says that it does not.
    return iccs | ({"between": iccs["icc"]} if person_terms else {})


def _match_icc_pattern(
    icc: np.ndarray, steps: np.ndarray, is_same_person: np.ndarray
) -> dict[str, float] | None:
    """From each class of pairs: its ICC, its gap, and whether it is of one person."""
    steps = steps / steps[steps > 0].min(initial=np.inf)
    classes = {"icc": ~is_same_person & (steps == 0), "between": ~is_same_person & (steps == 1)}
    classes["within_person"] = is_same_person & (steps == 1)
    iccs = {name: float(icc[rows][0]) for name, rows in classes.items() if rows.any()}
    if "icc" not in iccs:
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        others = iccs["icc"] * np.divide(iccs.get("between", np.nan), iccs["icc"]) ** steps
        implied = np.where(is_same_person, iccs.get("within_person", np.nan) ** steps, others)
    return iccs if np.allclose(implied, icc, rtol=1e-6, atol=1e-12) else None
