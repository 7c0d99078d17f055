"""What the tables read from a fit or pooled fits: effects and crude statistics, also by group."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from gee2jax.equations.families import DISTRIBUTIONS
from gee2jax.errors import (
    DataError,
    suppress_warnings,
    warn,
)
from gee2jax.formula.design import FormulaDesign
from gee2jax.formula.parsing import EXPOSURE_TIME
from gee2jax.postestimation import participation
from gee2jax.postestimation.effects import get_population, resolve_arms
from gee2jax.postestimation.interactions import compute_subgroup_effects, count_interaction_columns
from gee2jax.postestimation.outcome_scale import choose_exposure_units
from gee2jax.postestimation.participation import summarize_observed_outcomes
from gee2jax.postestimation.record import FitRecord
from gee2jax.postestimation.variance_components import get_pair_gaps
from gee2jax.preparation.population import Population
from gee2jax.reporting.formatting import (
    Labels,
    capitalize_label,
    count_decimals,
    format_fixed,
    format_level,
    join_phrases,
)
from gee2jax.results.fit import Fit
from gee2jax.results.pooling import Pooled
from gee2jax.trial.periods import Periods

EFFECTS = ("difference", "ratio", "odds ratio")
ESTIMATE_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
EXPOSURE_TIME_NAME = "exposure_time"


def find_excluded_rows(fit: Fit) -> tuple[int, str]:
    """The number of rows dropped before the input table is built, and the possible causes."""
    record, table = fit._record, participation.get_input_table(fit, "flow")
    weighting = record.config.weighting
    causes = {
        "of weight 0": (weighting.sampling_weights or weighting.cluster_weights) is not None,
        "with no trials": record.config.trials is not None,
        "with no exposure": record.config.offset is not None,
    }
    row_count = len(record.provenance.index) - int((table.origin >= 0).sum())
    return row_count, " or ".join(compress(causes, causes.values()))


def get_fits(fit: object, argument: str) -> tuple[Fit, ...]:
    if not isinstance(fit, Fit | Pooled):
        raise DataError(
            f"{argument}: give what gee2, gee, dropout_gee or pool returns, not a "
            f"{type(fit).__name__}."
        )
    return fit.fits if isinstance(fit, Pooled) else (fit,)


def get_record(fit: object, argument: str) -> FitRecord:
    """The record of a fit, or of the first imputation of pooled fits."""
    return get_fits(fit, argument)[0]._record


def get_labels(fit: object, argument: str, arms: Mapping[Any, str] | None = None) -> Labels:
    return Labels.from_design(get_record(fit, argument).study.design, arms)


def resolve_treatment(record: FitRecord, treatment: str | None, argument: str) -> str:
    if not isinstance(treatment, str | None):
        raise DataError(f"{argument}: treatment takes one column. Make one for each factor.")
    if (name := treatment or record.treatment_name) is None:
        raise DataError(
            f"{argument}: the arms' column is not clear from the formula of "
            f"{record.outcome_name!r}. Name it, as in treatment='arm'."
        )
    return name


@dataclass(frozen=True, eq=False)
class OutcomeAnalysis:
    """One outcome's effects and crude statistics by arm, overall or within a group of rows."""

    result: Fit | Pooled
    treatment: str
    arms: list[Any]
    """The reference comes first."""
    effects: pd.DataFrame
    """With an exposure, the means and differences are per unit of it."""
    observed: pd.DataFrame
    """A row per arm; for pooled fits, the average over the imputations."""
    labels: Labels
    level: float
    subset: str = ""
    """In a report, which of the trial's rows the fit was given, if not all."""
    was_observed: np.ndarray | None = None
    """In a report of pooled fits, which rows had an outcome before imputation."""

    @property
    def fits(self) -> tuple[Fit, ...]:
        return get_fits(self.result, "fits")

    @property
    def record(self) -> FitRecord:
        return self.fits[0]._record

    @property
    def imputation_count(self) -> int:
        return count_imputations(self.result)

    @property
    def arm_names(self) -> list[str]:
        return self.labels.get_arm_names(self.treatment, self.arms)

    @property
    def names_by_arm(self) -> dict[Any, str]:
        return dict(zip(self.arms, self.arm_names, strict=True))

    @cached_property
    def missing_counts(self) -> np.ndarray:
        """Each arm's missing and planned outcomes after any baseline: (arms, 2)."""
        return participation.count_missing_by_arm(
            self.fits[0], self.treatment, self.arms, self.baseline_periods, self.was_observed
        )

    @property
    def arm_noun(self) -> str:
        """What the treatment's values are: arms, unless a cluster may be given several."""
        sequences = participation.find_sequences(self.fits[0], self.treatment)
        is_parallel = sequences is not None and sequences.kind == "parallel"
        return "condition" if self.record.study.switching and not is_parallel else "arm"

    @property
    def covariates(self) -> list[str]:
        """The labels of the columns, besides the treatment, that the effects are averaged over."""
        record = self.record
        excluded = {self.treatment, *(fill.indicator for fill in record.provenance.imputations)}
        return [self.labels.get_label(n) for n in record.mean_variables if n not in excluded]

    @property
    def baseline_periods(self) -> tuple[Any, ...]:
        """The periods that the overall `effects` and `observed` exclude."""
        return _get_fit_population(self.fits[0], self.treatment).baseline

    @property
    def baseline_text(self) -> str:
        """`baseline_periods` as text, such as `visit = 0`, or "" if there are none."""
        fit_population = _get_fit_population(self.fits[0], self.treatment)
        values = join_phrases([*map(format_level, fit_population.baseline)])
        if all(isinstance(value, str) for value in fit_population.baseline):
            return values
        period = str(fit_population.period)
        label = self.labels.get_label(period)
        is_unlabelled = label == period and period not in self.labels.columns
        return f"{label}{' = ' if is_unlabelled else ' '}{values}"

    def select_population_rows(self, fit: Fit, by: str) -> Any:
        """The rows that a subgroup's effects are averaged over."""
        fit_population = _get_fit_population(fit, self.treatment)
        return True if by == fit_population.period else fit_population.rows

    def select_effects(self, effects: Sequence[str]) -> list[str]:
        """Those that this outcome has. The first is the one that is tested."""
        return [effect for effect in effects if effect in set(self.effects["effect"])]

    def get_subgroup_effect(self, effects: Sequence[str]) -> str:
        """The effect that subgroups are compared on, and that is plotted."""
        return "ratio" if self.kind == "rate" else self.select_effects(effects)[0]

    @property
    def is_binary(self) -> bool:
        return DISTRIBUTIONS[self.record.config.family].binary

    @property
    def kind(self) -> str:
        """What an arm's mean is: a risk, a rate, or just a mean."""
        return "risk" if self.is_binary else "rate" if self.record.exposure else "mean"

    @property
    def exposure_units(self) -> int:
        """The units of exposure in which rates are shown."""
        if self.record.exposure is None:
            return 1
        return choose_exposure_units((self.observed["total"] / self.observed["exposure"]).max())

    def get_contrast(self, effect: str, arm: Any) -> "pd.Series | None":
        keys = [*zip(self.effects["effect"].tolist(), self.effects["arm"].tolist(), strict=True)]
        return self.effects.iloc[keys.index((effect, arm))] if (effect, arm) in keys else None


def _get_fit_population(fit: Fit, treatment: str) -> Population:
    return get_population(fit._record, resolve_arms(fit._record, treatment))


def get_estimator_name(record: FitRecord) -> str:
    """The estimator's name without its pair weights, such as `(G2 weights)`."""
    return record.estimator[0].partition(" (G")[0]


def count_imputations(result: Fit | Pooled) -> int:
    return len(result.fits) if isinstance(result, Pooled) else 0


def analyze_outcome(
    result: Fit | Pooled,
    level: float,
    treatment: str | None,
    argument: str,
    labels: Labels | None = None,
) -> OutcomeAnalysis:
    """`argument` is the public function's name, for error messages."""
    fits, labels = get_fits(result, argument), labels or get_labels(result, argument)
    name = resolve_treatment(fits[0]._record, treatment, argument)
    effects = result.effects(level, treatment=name)
    arms = effects["arm"][~effects["effect"].isin(EFFECTS)].drop_duplicates().tolist()
    observed = summarize_arms(fits, name, arms, lambda fit: _get_fit_population(fit, name).rows)
    return OutcomeAnalysis(result, name, arms, effects, observed, labels, level)


def summarize_arms(
    fits: Sequence[Fit], treatment: str, arms: list[Any], select_rows: Callable[[Fit], Any]
) -> pd.DataFrame:
    """Each arm's outcomes in some rows, averaged over any imputations."""
    tables = (
        summarize_observed_outcomes(fit._record.study, treatment, arms, select_rows(fit))
        for fit in fits
    )
    return pd.concat(tables).groupby(level=0).mean()


def format_events(total: float, denominator: float) -> str:
    """n/N, or events over exposure. An average over imputations need not be whole."""
    digits = count_decimals(denominator, 3) if denominator % 1 else 0
    return f"{total:,.{1 if total % 1 else 0}f}/{format_fixed(denominator, digits)}"


def scale_difference(row: Any, exposure_units: int) -> Any:
    """A row of effects, with a difference of rates for `exposure_units` units of exposure."""
    if row["effect"] != "difference":
        return row
    return dict(row) | {name: exposure_units * row[name] for name in ESTIMATE_COLUMNS}


def get_decay_gap(fit: Fit, icc_link: str) -> float | None:
    """If two parameters give an exponential decay, the gap over which `cac()` measures it."""
    gaps = get_pair_gaps(fit)
    if gaps is None or icc_link != "log" or len(fit.params["icc"]) != 2:
        return None
    formula = cast(FormulaDesign, fit._record.study.marginal.icc).formula
    numeric_columns = [f.column for f in formula.factors.values() if not f.code and not f.coding]
    is_linear = numeric_columns == [formula.pairs[0].name] and len(formula.factors) == 1
    return float(np.unique(gaps)[1]) if is_linear and gaps.min() == 0 and len(gaps) > 2 else None


class Breakdown(NamedTuple):
    column: str
    groups: dict[str, OutcomeAnalysis]
    """A group's `effects` are empty where the model gives it none of its own."""
    table: pd.DataFrame | None
    """What `effects(by=)` gave."""
    is_by_visit: bool = False

    def get_interaction_p_value(self, effect: str) -> float:
        if self.table is None:
            return np.nan
        return float(self.table.p_interaction[self.table["effect"] == effect].iloc[0])


def compute_breakdowns(
    analyses: dict[str, OutcomeAnalysis], requested: Sequence[str], over_time: bool
) -> dict[str, list[Breakdown]]:
    """`over_time` adds a parallel trial's visits, and any times on treatment that a model has."""
    breakdowns, used = dict[str, list[Breakdown]](), set()
    for label, analysis in analyses.items():
        period = analysis.record.study.period
        names = dict.fromkeys([*filter(None, [period, EXPOSURE_TIME_NAME] * over_time), *requested])
        candidates = (_compute_effects_by_group(analysis, n, n in requested) for n in names)
        breakdowns[label] = [breakdown for breakdown in candidates if breakdown is not None]
        used |= {breakdown.column for breakdown in breakdowns[label]}
    for name in (name for name in requested if name not in used):
        treatment = next(iter(analyses.values())).treatment
        raise DataError(
            f"by: no fit lets the effect differ by {name!r}. Add one with '{treatment} * {name}' "
            "in its formula."
        )
    return breakdowns


def _compute_effects_by_group(
    analysis: OutcomeAnalysis, name: str, is_requested: bool
) -> Breakdown | None:
    study = analysis.record.study
    if name == EXPOSURE_TIME_NAME and study.exposure_times:
        return _split_by_subgroup(analysis, name)
    if name == study.period and (arms := _get_parallel_allocation(analysis)) is not None:
        return _split_by_visit(analysis, name, arms)
    is_shown = is_requested and has_interaction(analysis.record, analysis.treatment, name)
    return _split_by_subgroup(analysis, name) if is_shown else None


def has_interaction(record: FitRecord, treatment: str | None, name: str) -> bool:
    """Whether the mean lets the effect of `treatment` differ by the column `name`."""
    return count_interaction_columns(record, str(treatment), [_resolve_column(record, name)]) > 0


def _resolve_column(record: FitRecord, name: str) -> str:
    """The table's column for one of the data's, or for one that the formula computes."""
    formula = cast(FormulaDesign, record.study.marginal.mean).formula

    def normalize_code(text: str) -> str:
        return text.replace(" ", "").replace('"', "'")

    columns = {normalize_code(formula.format_name(t)): f.column for t, f in formula.factors.items()}
    return name if name in record.study.table.columns else columns.get(normalize_code(name), name)


def _split_by_subgroup(analysis: OutcomeAnalysis, name: str) -> Breakdown:
    table = analysis.result.effects(analysis.level, treatment=analysis.treatment, by=name)
    values, groups = table[name].unique().tolist(), {}
    by_time = name == EXPOSURE_TIME_NAME and bool(analysis.record.study.exposure_times)
    column = EXPOSURE_TIME if by_time else _resolve_column(analysis.record, name)
    for value in values:

        def select_rows(fit: Fit, value: Any = value) -> Any:
            values_by_row = fit._record.study.table.columns[column]
            in_group = np.isin(values_by_row, [0, value]) if by_time else values_by_row == value
            return np.asarray(in_group) & analysis.select_population_rows(fit, name)

        observed = summarize_arms(analysis.fits, analysis.treatment, analysis.arms, select_rows)
        label = analysis.labels.format_group(name, value, set(values) == {0, 1})
        groups[label] = replace(analysis, effects=table[table[name] == value], observed=observed)
    return Breakdown(name, groups, table)


def _get_parallel_allocation(analysis: OutcomeAnalysis) -> list[Any] | None:
    """In a parallel trial, each sequence's arm, or nothing if the treatment never changes."""
    fit = analysis.fits[0]
    if fit._record.study.table.is_constant(analysis.treatment):
        return []
    sequences = participation.find_sequences(fit, analysis.treatment)
    return None if sequences is None else participation.find_allocated_arms(sequences)


def _split_by_visit(analysis: OutcomeAnalysis, name: str, allocated: list[Any]) -> Breakdown:
    fit, level, treatment = analysis.fits[0], analysis.level, analysis.treatment
    periods, table = participation.get_periods(fit), None
    is_baseline = np.array(periods.baseline) | [
        v in analysis.baseline_periods for v in periods.values
    ]
    later_values = [*compress(periods.values, ~is_baseline)]
    if len(later_values) > 1 and has_interaction(fit._record, treatment, name):
        with suppress_warnings():  # which would call the untreated baseline too small a subgroup
            table = analysis.result.effects(level, treatment=treatment, by=name)
        prefixes = tuple(f"Where {name} = {format_level(value)}," for value in later_values)
        messages = compute_subgroup_effects(fit, level, treatment, name).warning_messages
        warn(message for message in messages if message.replace("'", "").startswith(prefixes))
    groups = {}
    for index, value in enumerate(periods.values):
        effects = analysis.effects if later_values == [value] else analysis.effects[:0]
        if table is not None and not is_baseline[index]:
            effects = table[table[name] == value]
        observed = _summarize_visit(analysis, periods, index, allocated)
        label = format_period(analysis.labels, name, value, is_baseline[index])
        groups[label] = replace(analysis, effects=effects, observed=observed)
    return Breakdown(name, groups, table, is_by_visit=True)


def _summarize_visit(
    analysis: OutcomeAnalysis, periods: Periods, period_index: int, allocated: list[Any]
) -> pd.DataFrame:
    """By allocated arm, which before the treatment starts is not the treatment's value."""
    fits, treatment = analysis.fits, analysis.treatment

    def select_rows(fit: Fit, sequence: int | None = None) -> np.ndarray:
        table = fit._record.study.table
        rows = periods.get_row_codes(table) == period_index
        if sequence is None or (sequences := participation.find_sequences(fit, treatment)) is None:
            return rows
        return rows & (sequences.get_cluster_codes(table)[table.cluster] == sequence)

    if not allocated or (sequences := participation.find_sequences(fits[0], treatment)) is None:
        return summarize_arms(fits, treatment, analysis.arms, select_rows)
    values = [sequences.arms.levels[k] for k in sequences.schedule[:, period_index]]
    summaries = [
        summarize_arms(fits, treatment, [values[k]], partial(select_rows, sequence=k))
        for k in map(allocated.index, analysis.arms)
    ]
    return pd.concat(summaries, ignore_index=True)


def format_period(labels: Labels, column: str | None, value: Any, is_baseline: bool) -> str:
    name = (
        capitalize_label(value)
        if isinstance(value, str)
        else labels.format_group(column or "time", value)
    )
    return name + " (baseline)" * bool(is_baseline and "baseline" not in name.lower())
