"""What `Fit.sensitivity` returns: the effects if outcomes are missing not at random."""

from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.equations.custom import LINK_OF_SUPPORT
from gee2jax.equations.estimators import choose_shift_scale
from gee2jax.errors import DataError, check_between, check_choice, format_count, warn
from gee2jax.postestimation.delta_adjustment import (
    SHIFT_UNITS,
    ShiftAxis,
    compute_missing_means,
    compute_shifted_effects,
    read_shift_axes,
)
from gee2jax.postestimation.model_fit import ModelFit
from gee2jax.postestimation.outcome_scale import check_range, get_outcome_range
from gee2jax.preparation.model_design import format_reuse_warnings
from gee2jax.reporting.display import Reported, Summary, build_summary
from gee2jax.reporting.formatting import Labels
from gee2jax.trial.arms import Arms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SUMMARY_ROWS = 25
_SCAN_POINTS, _REFINEMENT_POINTS = 17, 8
"""The points of the first and the later rounds of the search for a tipping point."""


class _TippingSearch(NamedTuple):
    """The result of the search for tipping points along one axis."""

    crossings: list[tuple[float, float]]
    """Each side's nearest δ at which the conclusion is not that of δ = 0, and its estimate."""
    limits: list[float]
    """The last δ with an interval, on each side where the search ended for lack of one."""


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Reported):
    """The effects if outcomes are missing not at random, as `Fit.sensitivity` returns them.

    δ is the amount by which a missing outcome differs from the outcome model's prediction of it.
    This object holds the effects at each δ that was asked for. It prints as its summary.

    Attributes:
        scale: The scale on which δ is added: `"logit"` for a binary outcome, `"identity"` for a
            gaussian one, and `"log"` for a count or a positive amount.
    """

    scale: str
    _fit: ModelFit
    _axes: list[ShiftAxis]
    _tables: dict[float, pd.DataFrame] = field(default_factory=dict)
    _searches: dict[Any, _TippingSearch] = field(default_factory=dict)
    _boundary: float | None = None
    """A non-inferiority boundary, which replaces no effect as the value that an interval tests."""
    _better: str | None = None
    """With `_boundary`, whether `"higher"` or `"lower"` outcomes are better."""

    @property
    def _tested_limits(self) -> list[str]:
        """The limits that decide the conclusion. Non-inferiority depends on only one."""
        if self._better is None:
            return ["conf_low", "conf_high"]
        return ["conf_high" if self._better == "lower" else "conf_low"]

    def _get_null(self, effect: str) -> float:
        return float(effect != "difference") if self._boundary is None else self._boundary

    @property
    def _arms(self) -> Arms:
        arms = self._fit._record.study.treatment
        assert arms is not None
        return arms

    @property
    def _varying_axes(self) -> list[ShiftAxis]:
        return [axis for axis in self._axes if np.ptp(axis.values) > 0]

    def _name_arm(self, index: int) -> str:
        arms, design = self._arms, self._fit._record.study.design
        if design.arms:
            return Labels.from_design(design).get_arm_names(arms.name, arms.levels)[index]
        return f"{arms.name} = {arms.levels[index]}"

    def _label(self, axis: ShiftAxis) -> str:
        return "every arm" if axis.arms[1:] else self._name_arm(axis.arms[0])

    def _describe_shifts(self) -> str:
        ranges = [
            f"{axis.values.min():g}{f' to {axis.values.max():g}' * bool(np.ptp(axis.values))} in "
            f"{self._label(axis)}"
            for axis in self._axes
        ]
        return (
            f"added to the {SHIFT_UNITS[self.scale]} that the outcome model predicts for each "
            f"missing outcome: {', and '.join(ranges)}"
        )

    @property
    def _held_shifts_text(self) -> str:
        """The shifts that do not vary, in words, leaving out those of 0."""
        fixed = [axis for axis in self._axes if np.ptp(axis.values) == 0 and axis.values[0]]
        return " and ".join(f"{axis.values[0]:g} in {self._label(axis)}" for axis in fixed)

    def _build_line(self, axis: ShiftAxis, values: Any) -> np.ndarray:
        """The points along one axis. Another stays at its one value, or at 0 if it has several."""
        fixed_values = [
            np.zeros(1) if np.ptp(other.values) else other.values[:1] for other in self._axes
        ]
        pairs = zip(self._axes, fixed_values, strict=True)
        return self._build_grid(
            [
                ShiftAxis(other.arms, values if other is axis else start_text)
                for other, start_text in pairs
            ]
        )

    def _build_grid(self, axes: list[ShiftAxis]) -> np.ndarray:
        """Every combination of the axes' values: (points, arms)."""
        points = np.array(list(product(*(axis.values for axis in axes))))
        axis_by_arm = {arm: k for k, axis in enumerate(axes) for arm in axis.arms}
        return points[:, [axis_by_arm[arm] for arm in range(len(axis_by_arm))]]

    def _get_effects_table(self, level: float) -> pd.DataFrame:
        check_between("level", level, 0, 1)
        if level not in self._tables:
            self._tables[level] = compute_shifted_effects(
                self._fit, self._build_grid(self._axes), level
            )
        return self._tables[level]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The arms' means and the effects at each δ.

        Args:
            level: The confidence level.

        Returns:
            A table with `delta`, and then the columns of `Fit.effects`, whose rows are repeated for
            each δ. If δ was given by arm, `delta` holds a tuple of the arms' values, with the
            reference arm's first. Each arm's δ then also has a column of its own at the end, such
            as `delta[1]`.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> trial = gj.Trial(data, cluster="cluster", treatment="arm")
            >>> fit = gj.gee2("y ~ arm", trial, outcome="~ arm * (x3 + z)")
            >>> shifted = fit.sensitivity({1: [-2, 0, 2]})
            >>> shifted.tidy().query("effect == 'difference'")["delta[1]"].tolist()
            [-2.0, 0.0, 2.0]
        """
        table, grid = self._get_effects_table(level).copy(), self._build_grid(self._axes)
        order = [axis.arms[0] for axis in self._axes]
        deltas = grid[:, order].repeat(len(table) // len(grid), axis=0)
        table.insert(0, "delta", [*map(tuple, deltas.tolist())] if order[1:] else deltas[:, 0])
        for arm, other in zip(order, deltas.T, strict=True) if order[1:] else ():
            table[f"delta[{self._arms.levels[arm]}]"] = other
        return table.rename_axis(columns=self._arms.name)

    def _select_effect_rows(self, table: pd.DataFrame, effect: str, arm: Any) -> pd.DataFrame:
        return table[(table.effect == effect) & (table.arm == arm)]

    def _list_compared_arms(self, effect: str) -> list[Any]:
        table = self._get_effects_table(0.95)
        check_choice("effect", effect, table.effect[table.effect != "mean"].unique())
        return list(dict.fromkeys(table.arm[table.effect == effect]))

    def tipping_points(self, level: float = 0.95, *, effect: str = "difference") -> pd.DataFrame:
        """The nearest δ on each side of 0 at which the conclusion changes.

        That is where a limit of the effect's interval reaches no effect. The search covers the
        range of each list of δ in turn. During it, an arm that was given a single value stays at
        that value, and every other arm stays at 0.

        Args:
            level: The confidence level.
            effect: `"difference"`, `"ratio"` or `"odds ratio"`, if the outcome has that effect.

        Returns:
            A table with a row for each tipping point, which is empty if there is none in the range.
            `effect` and `arm` say which comparison changes, `delta` is the tipping point, and
            `estimate` is the effect there. `shifted` is the arm whose missing outcomes were
            shifted; if one δ shifts every arm, each arm has a row. `predicted` is the mean that the
            outcome model predicts for that arm's missing outcomes, and `needed` is their mean at
            the tipping point. If δ was given by arm, the last columns, such as `delta[0]`, give
            every arm's δ at that point. The search ends, with a warning, at a δ that has no
            interval.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> trial = gj.Trial(data, cluster="cluster", treatment="arm")
            >>> fit = gj.gee2("y ~ arm", trial, outcome="~ arm * (x3 + z)")
            >>> shifted = fit.sensitivity({1: [-2, 0, 2]})
            >>> shifted.tipping_points().shifted.unique().tolist()
            [1]
        """
        columns = ["effect", "arm", "delta", "estimate", "shifted", "predicted", "needed"]
        levels, record = self._arms.levels, self._fit._record
        order = [axis.arms[0] for axis in self._axes] if self._axes[1:] else []
        columns += [f"delta[{levels[k]}]" for k in order]
        rows = [
            (
                effect,
                arm,
                delta,
                estimate,
                levels[k],
                *means,
                *self._build_line(axis, [delta])[0, order],
            )
            for arm in self._list_compared_arms(effect)
            for axis in self._varying_axes
            for delta, estimate in self._find_crossings(axis, effect, arm, level)
            for k in axis.arms
            for means in [compute_missing_means(record, k, [0.0, delta])]
        ]
        warn(
            [
                f"The {effect} for {self._arms.name} = {arm} has no interval beyond delta = "
                f"{limit:.3g} in {self._label(axis)}, so no tipping point was sought there."
                for arm in self._list_compared_arms(effect)
                for axis in self._varying_axes
                for limit in self._search_tipping_points(axis, effect, arm, level).limits
            ]
        )
        return pd.DataFrame(rows, columns=columns)

    def _tabulate_along(
        self, axis: ShiftAxis, values: Any, effect: str, arm: Any, level: float
    ) -> pd.DataFrame:
        return self._select_effect_rows(
            compute_shifted_effects(self._fit, self._build_line(axis, values), level), effect, arm
        )

    def _find_crossings(
        self, axis: ShiftAxis, effect: str, arm: Any, level: float
    ) -> list[tuple[float, float]]:
        return self._search_tipping_points(axis, effect, arm, level).crossings

    def _search_tipping_points(
        self, axis: ShiftAxis, effect: str, arm: Any, level: float
    ) -> _TippingSearch:
        """Move outward from δ = 0, until the conclusion changes or no interval exists."""
        if (key := (axis.arms, effect, arm, level, self._boundary, self._better)) in self._searches:
            return self._searches[key]
        null, search = self._get_null(effect), _TippingSearch([], [])
        for side in filter(len, (axis.values[axis.values < 0], axis.values[axis.values > 0])):
            values = np.union1d(side, np.linspace(0, side[abs(side).argmax()], _SCAN_POINTS))
            values = values[abs(values).argsort()]
            for _ in range(3):
                rows = self._tabulate_along(axis, values, effect, arm, level)
                bounds = rows[self._tested_limits].to_numpy() - null
                changed = ((bounds > 0) != (bounds[0] > 0)) | ~np.isfinite(bounds)
                if not changed.any():
                    break
                first_changed = changed.any(1).argmax()
                step = [max(first_changed - 1, 0), first_changed]
                values = np.linspace(values[step[0]], values[first_changed], _REFINEMENT_POINTS)
            else:
                if not np.isfinite(bounds[step]).all():
                    search.limits.append(float(values[0]))
                    continue
                before, after = bounds[step, changed[first_changed].argmax()]
                share = before / (before - after)
                pairs = values[[0, -1]], rows.estimate.to_numpy()[step]
                delta, estimate = (float(a + share * (b - a)) for a, b in pairs)
                search.crossings.append((delta, estimate))
        return self._searches.setdefault(key, search)

    def _interpret_shift(self, axis: ShiftAxis, delta: float) -> str:
        record = self._fit._record
        noun = "risk" if get_outcome_range(record.study)[1] == 1 else "mean"
        means = {k: compute_missing_means(record, k, [delta, 0.0]) for k in axis.arms}
        return "; ".join(
            f"the missing outcomes in {self._name_arm(k)} would need a {noun} of "
            f"{_format_mean_pair(needed, predicted)} predicted"
            for k, (needed, predicted) in means.items()
            if np.isfinite(predicted)
        )

    def _describe_tipping(self, arm: Any, level: float, effect: str = "difference") -> str:
        sentences, axes, null = [], self._varying_axes, self._get_null(effect)
        start = self._tabulate_along(axes[0], np.zeros(1), effect, arm, level).iloc[0]
        start_text = (
            f"With delta held at {self._held_shifts_text}, and delta = 0 elsewhere,"
            if self._held_shifts_text
            else "At delta = 0"
        )
        if np.isnan([start.conf_low, start.conf_high]).any():
            return f"{start_text} the {effect} has no interval, so no tipping point was sought."
        if self._better is None:
            is_included = start.conf_low <= null <= start.conf_high
            verdict = f"{'includes' if is_included else 'excludes'} {null:g}"
        else:
            is_shown = start.conf_high < null if self._better == "lower" else start.conf_low > null
            verdict = f"{'shows' if is_shown else 'does not show'} non-inferiority"
        sentences.append(f"{start_text} the {effect}'s {100 * level:g}% interval {verdict}.")
        for axis in axes:
            where = f"in {self._label(axis)}{' alone' if axes[1:] else ''}"
            where += f" (with {self._held_shifts_text})" * bool(self._held_shifts_text)
            crossings, limits = self._search_tipping_points(axis, effect, arm, level)
            sentences += [
                f"That changes at delta = {delta:.3g} {where}: "
                f"{self._interpret_shift(axis, delta)}."
                for delta, _ in crossings
            ]
            if not crossings:
                low = max([min(axis.values.min(), 0), *(value for value in limits if value <= 0)])
                high = min([max(axis.values.max(), 0), *(value for value in limits if value >= 0)])
                sentences.append(
                    f"No delta from {low:g} to {high:g} {where} was found to change that."
                )
            sentences += [
                f"Beyond delta = {limit:g} {where} the {effect} has no interval."
                for limit in limits
            ]
        if axes[1:]:
            grid_rows = self._select_effect_rows(self._get_effects_table(level), effect, arm)
            rows = grid_rows.dropna(subset=["conf_low", "conf_high"])
            qualifier = " that have an interval" * (len(rows) < len(grid_rows))
            sides = [
                sum(np.sign(other[limit] - null) for limit in self._tested_limits)
                for other in (rows, start)
            ]
            agreement_count = np.count_nonzero(sides[0] == sides[1])
            sentences.append(
                f"With the arms shifted together, that conclusion holds at {agreement_count:,} of "
                f"{len(rows):,} points of the grid{qualifier}."
            )
        return " ".join(sentences)

    def summary(self, level: float = 0.95) -> Summary:
        """A report of the tipping points in words, and of the difference at each δ.

        For a large grid, it lists only some evenly spread points.

        Args:
            level: The confidence level.

        Returns:
            Text, which shows as HTML in a notebook.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> trial = gj.Trial(data, cluster="cluster", treatment="arm")
            >>> fit = gj.gee2("y ~ arm", trial, outcome="~ arm * (x3 + z)")
            >>> shifted = fit.sensitivity({1: [-2, 0, 2]})
            >>> "missing not at random" in shifted.summary()
            True
        """
        table, arms, record = self.tidy(level), self._arms, self._fit._record
        metadata = {
            "Estimator": record.estimator[0],
            "Shift": f"delta is {self._describe_shifts()}",
        }
        compared, tables = self._list_compared_arms("difference"), {}
        for arm in compared:
            if self._varying_axes:
                metadata["Tipping" + f", {arm}" * (len(compared) > 1)] = self._describe_tipping(
                    arm, level
                )
            rows = self._select_effect_rows(table, "difference", arm)
            is_listed = self._select_summary_points()
            heading = f"Difference, {arms.name} = {arm} against {arms.levels[arms.reference]}"
            heading += (
                "" if is_listed.all() else f", at {is_listed.sum()} of {len(is_listed):,} points"
            )
            labels = [", ".join(f"{d:.4g}" for d in np.atleast_1d(value)) for value in rows.delta]
            by_arm = ", ".join(str(arms.levels[axis.arms[0]]) for axis in self._axes)
            index = pd.Index(labels, name=f"delta in {by_arm}" if self._axes[1:] else "delta")
            tables[heading] = rows.set_axis(index).loc[is_listed, "estimate":"p_value"]
        title = f"Sensitivity to outcomes missing not at random: {record.outcome_name}"
        return build_summary(title, metadata, tables, self._list_warnings(), level)

    def _select_summary_points(self) -> np.ndarray:
        """Which points a summary lists: values spread evenly along each axis."""
        max_count = max(2, int(_MAX_SUMMARY_ROWS ** (1 / max(len(self._varying_axes), 1))))
        masks = [
            np.isin(np.arange(count), np.linspace(0, count - 1, max_count).round())
            for count in (len(axis.values) for axis in self._axes)
        ]
        return np.array([all(point) for point in product(*masks)])

    def _list_warnings(self) -> list[str]:
        table, grid, record = (
            self._get_effects_table(0.95),
            self._build_grid(self._axes),
            self._fit._record,
        )
        failed = table.estimate.isna().to_numpy().reshape(len(grid), -1)[:, 0]
        low, high = get_outcome_range(record.study)
        warning_messages = check_range(table, low, high, "arm mean", "mean")
        warning_messages += format_reuse_warnings(
            record.study.learner_reports, "The fits under each shift"
        )
        if failed.any():
            warning_messages.append(
                f"The mean equation has no root at {failed.sum():,} of "
                f"{format_count(len(grid), 'point')} (first: delta = {grid[failed][0].tolist()} by "
                "arm), so those rows of the table are empty. That happens when a shift takes some "
                "mean to the edge of its range."
            )
        for k in range(grid.shape[1] if self.scale != "logit" and high == 1 else 0):
            bounds = [grid[:, k].min(), grid[:, k].max()]
            warning_messages += [
                f"At delta = {delta:g} the missing outcomes in {self._name_arm(k)} have a "
                f"risk of {risk:.3g}, which is impossible. family='binomial' shifts the log odds "
                "instead."
                for delta, risk in dict(
                    zip(bounds, compute_missing_means(record, k, bounds), strict=True)
                ).items()
                if risk < 0 or risk > 1
            ]
        return warning_messages

    def plot(self, level: float = 0.95, *, effect: str = "difference") -> "Figure":
        """Draw an effect against δ.

        One list of δ gives a curve with its interval. Two lists give a contour map.

        Args:
            level: The confidence level.
            effect: `"difference"`, `"ratio"` or `"odds ratio"`, if the outcome has that effect.

        Returns:
            A matplotlib `Figure`.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> trial = gj.Trial(data, cluster="cluster", treatment="arm")
            >>> fit = gj.gee2("y ~ arm", trial, outcome="~ arm * (x3 + z)")
            >>> shifted = fit.sensitivity({1: [-2, 0, 2]})
            >>> type(shifted.plot()).__name__
            'Figure'
        """
        from gee2jax.results.plots import plot_sensitivity

        return plot_sensitivity(self, level, effect)


def run_sensitivity_analysis(fit: ModelFit, delta: Any) -> Sensitivity:
    if error_reason := _find_unsupported_reason(fit):
        raise DataError(f"sensitivity: {error_reason}")
    scale = choose_shift_scale(fit._stage_model.family.distribution)
    assert fit._record.study.treatment is not None
    axes = read_shift_axes(delta, fit._record.study.treatment, scale)
    warn(fit._compute_effects(0.95)[1])  # the errors and warnings of effects() apply here too
    analysis = Sensitivity(scale, fit, axes)
    warn(analysis._list_warnings())
    return analysis


def _find_unsupported_reason(fit: ModelFit) -> str | None:
    record, study = fit._record, fit._record.study
    if study.dropout is not None:
        return "it does not support dropout_gee. Analyse one visit with gee2 and outcome=."
    if study.table.is_distributed:
        return (
            "it is not available for a fit that is spread over several processes. Fit the whole "
            "table in one process."
        )
    if study.categories:
        return (
            "it does not support family='ordinal'. Dichotomize the outcome, and analyse it as "
            "binary."
        )
    if (support := study.model_family.distribution.support) not in LINK_OF_SUPPORT:
        return (
            f"no shift keeps means within the family's support, {support[0]:g} to {support[1]:g}. "
            "Rescale the outcome, so that its support is (0, 1) or (0, inf)."
        )
    if study.outcome is None:
        return (
            "it shifts an outcome model's predictions, and this fit has none. Fit again with "
            "outcome=, such as outcome='~ arm + age'."
        )
    if study.is_observed.all():
        return "no outcome is missing, so no shift changes anything."
    if fit._covariance.kind in ("jackknife", "bootstrap"):
        return f"it does not support cov={fit._covariance.kind!r}. Call with_cov('auto') first."
    if record.solutions[-1].exact_params is not None:
        return "it needs the equations' exact root. Fit with Newton(), or Stochastic(polish=True)."
    return None


def _format_mean_pair(needed: float, predicted: float) -> str:
    """With the fewest digits, from two, that tell them apart."""
    digits = next((k for k in range(2, 6) if f"{needed:.{k}g}" != f"{predicted:.{k}g}"), 6)
    size = max(abs(needed), abs(predicted))
    digits = max(digits + (size >= 1), len(f"{size:.0f}"))
    return f"{needed:,.{digits}g}, against {predicted:,.{digits}g}"
