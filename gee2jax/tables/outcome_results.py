"""`OutcomeResults`: every analysis of a plan, with its subgroups and its non-inferiority test."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from gee2jax.errors import DataError, check_choice, format_count, warn
from gee2jax.inference.intervals import ADJUSTMENTS
from gee2jax.postestimation.participation import flag_period_rows, summarize_observed_outcomes
from gee2jax.results.fit import Fit
from gee2jax.results.many import ManyFits
from gee2jax.results.pooling import Pooled
from gee2jax.tables.analysis import EFFECTS, Breakdown, OutcomeAnalysis, compute_breakdowns
from gee2jax.tables.plan import PlanEntry, assign_option
from gee2jax.trial.periods import Periods

ADJUSTMENT_NAMES = {"holm": "Holm's method", "fdr": "control of the false discovery rate"}
_MAX_SHOWN_OUTCOMES = 200


class OutcomeFamily(NamedTuple):
    """The outcomes of one `ManyFits`, whose p-values are adjusted together."""

    model: OutcomeAnalysis
    """The only refit, of the outcome with the fewest values. It describes the shared model."""
    effects: pd.DataFrame
    """All of `ManyFits.effects(adjust=)`."""
    members: dict[str, OutcomeAnalysis]
    """By label, the outcomes to show. Only their `effects` and `observed` are their own."""
    status: pd.DataFrame
    """`ManyFits.status`, with `has_effects`, which an outcome with no events in an arm may too."""
    adjust: str


def analyze_family(
    many: ManyFits, adjust: str, analyze: Callable[[Fit], OutcomeAnalysis], argument: str
) -> OutcomeFamily:
    """With more than `_MAX_SHOWN_OUTCOMES`, the members are those with the smallest p-values."""
    check_choice("adjust", adjust, ADJUSTMENTS)
    status = many.status
    if not status["converged"].any():
        raise DataError(f"{argument}: no outcome could be fitted. See the result's .status.")
    model = analyze(many.fit(status["outcome"][status["observed"][status["converged"]].idxmin()]))
    effects = many.effects(model.level, adjust=adjust, treatment=model.treatment)
    estimated = effects["outcome"][effects["estimate"].notna()]
    status = status.assign(has_effects=status["outcome"].isin(estimated))
    if len(failed := status["outcome"][~status["has_effects"]]):
        count, first = format_count(len(failed), "outcome"), failed.iloc[0]
        warn([f"{argument}: it leaves out {count} that could not be fitted (first: {first!r})."])
    groups = effects[effects["outcome"].isin(estimated)].groupby("outcome", sort=False)
    p_values = groups["p_value"].min().fillna(1)
    names = p_values.index[p_values.rank(method="first") <= _MAX_SHOWN_OUTCOMES]
    observed = {}
    for name, study in many._iterate_studies():
        if name in names:
            periods = study.trial.periods or Periods()
            rows = ~flag_period_rows(study.table, periods, model.baseline_periods)
            observed[name] = summarize_observed_outcomes(study, model.treatment, model.arms, rows)
    headings = pd.Series([*map(model.labels.get_heading, names)], names)
    headings[headings.duplicated(keep=False)] += " (" + headings.index.to_series() + ")"
    members = {
        headings[name]: replace(model, effects=groups.get_group(name), observed=observed[name])
        for name in names
    }
    return OutcomeFamily(model, effects, members, status, adjust)


class OutcomeResults(NamedTuple):
    """What the tables, figures and text show of each fit, by its label."""

    analyses: dict[str, OutcomeAnalysis]
    effects: list[str]
    breakdowns: Mapping[str, list[Breakdown]] = {}
    """Each fit's own, though a subgroup model's appear under its host."""
    margins: Mapping[str, pd.DataFrame] = {}
    roles: Mapping[str, str] = {}
    hosts: Mapping[str, str] = {}
    """For each subgroup model, the label of the analysis under which it appears."""

    @classmethod
    def from_plan(
        cls,
        plan: Mapping[str, PlanEntry],
        analyses: dict[str, OutcomeAnalysis],
        effects: str | Sequence[str],
        by: list[str],
        margin: float | Mapping[str, float] | None,
        directions: Mapping[str, str],
        over_time: bool = False,
    ) -> "OutcomeResults":
        """`analyses` has the plan's fits, and for a `ManyFits` its `OutcomeFamily.model`."""
        selected = _select_effects(effects, analyses)
        _require_same_arms(analyses)
        analyses = {k: v for k, v in analyses.items() if isinstance(plan[k].result, Fit | Pooled)}
        sizes = assign_option(margin, plan, "margin")
        if sizes.keys() - analyses.keys() or (by and not analyses):
            raise DataError(
                f"{'margin' if sizes else 'by'}: it applies to single fits only. From what "
                "gee2_many returns, take them as in {name: many.fit(name) for name in chosen}."
            )
        for label, size in [*sizes.items()]:
            sizes = dict.fromkeys(_list_heirs(label, plan, analyses, selected), size) | sizes
        tests = {
            label: _test_margin(label, analyses[label], selected, size, directions)
            for label, size in sizes.items()
        }
        by = [*by, *(name for entry in plan.values() for name in entry.subgroups)]
        breakdowns = compute_breakdowns(analyses, by, over_time)
        hosts = {label: [*plan][e.host] for label, e in plan.items() if e.host is not None}
        for label in hosts:
            breakdowns[label] = [b for b in breakdowns[label] if b.column in plan[label].subgroups]
        roles = {label: plan[label].role for label in analyses}
        return cls(analyses, selected, breakdowns, tests, roles, hosts)

    def select_roles(self, *roles: str) -> dict[str, OutcomeAnalysis]:
        """The analyses that have rows of their own, which subgroup models do not."""
        return {
            label: analysis
            for label, analysis in self.analyses.items()
            if self.roles.get(label, "primary") in roles and label not in self.hosts
        }

    def list_breakdowns(self, label: str) -> list[Breakdown]:
        """Those that appear under an analysis: its own, and those of its subgroup models."""
        labels = [label, *(model for model, host in self.hosts.items() if host == label)]
        return [breakdown for key in labels for breakdown in self.breakdowns.get(key, [])]


def _select_effects(
    effects: str | Sequence[str], analyses: dict[str, OutcomeAnalysis]
) -> list[str]:
    """Those asked for that some outcome has. Every outcome must have one."""
    requested = [effects] if isinstance(effects, str) else list(dict.fromkeys(effects))
    for effect in requested:
        check_choice("effects", effect, EFFECTS)
    for label, analysis in analyses.items():
        if not analysis.select_effects(requested):
            first = analysis.select_effects(EFFECTS)[0]
            raise DataError(f"effects: {label!r} has none of {requested}. Add {first!r}.")
    return [name for name in requested if any(a.select_effects([name]) for a in analyses.values())]


def _require_same_arms(analyses: dict[str, OutcomeAnalysis]) -> None:
    (name, first), *others = analyses.items()
    for label, analysis in others:
        if (analysis.treatment, analysis.arms) != (first.treatment, first.arms):
            raise DataError(
                f"outcomes: {name!r} compares {first.treatment} = {first.arms}, but {label!r} "
                f"compares {analysis.treatment} = {analysis.arms}. Give the fits one treatment and "
                "one reference, or make a table for each."
            )


def _list_heirs(
    label: str,
    plan: Mapping[str, PlanEntry],
    analyses: dict[str, OutcomeAnalysis],
    effects: list[str],
) -> list[str]:
    """The sensitivity analyses that inherit a fit's margin: of its outcome, and on its scale."""
    scales = {k: (plan[k].outcome, a.select_effects(effects)[0]) for k, a in analyses.items()}
    return [k for k in analyses if plan[k].role == "sensitivity" and scales[k] == scales[label]]


def _test_margin(
    label: str,
    analysis: OutcomeAnalysis,
    effects: list[str],
    margin: float,
    directions: Mapping[str, str],
) -> pd.DataFrame:
    effect = analysis.select_effects(effects)[0]
    if label not in directions:
        raise DataError(
            f"margin: say whether higher or lower values of {label!r} are better, as in "
            "better='higher'."
        )
    if analysis.kind == "rate" and effect == "difference":
        raise DataError(
            f"margin: {label!r} is a rate, whose margin must be a ratio. Put 'ratio' first in "
            "effects=."
        )
    return analysis.result.noninferiority(
        margin, effect, directions[label], analysis.level, treatment=analysis.treatment
    )
