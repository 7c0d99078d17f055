"""The result of `gee2_many`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gee2jax.backend.runtime import library_settings
from gee2jax.errors import DataError, check_between, check_choice, format_count, suggest_name, warn
from gee2jax.inference.intervals import ADJUSTMENTS, adjust_p_values
from gee2jax.postestimation.batch_fits import iterate_model_fits
from gee2jax.postestimation.empty_arms import iterate_limit_effects
from gee2jax.postestimation.estimates import Contrasts, Hypotheses
from gee2jax.postestimation.interactions import can_batch_effects, compute_effects_table
from gee2jax.postestimation.margins import ARM_LEVEL_EFFECTS
from gee2jax.postestimation.model_fit import ModelFit
from gee2jax.postestimation.outcome_batch import Batch
from gee2jax.postestimation.record import FitRecord
from gee2jax.preparation.study import Study
from gee2jax.results.fit import Fit
from gee2jax.results.volcano import plot_volcano

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TablePart = tuple[list[str], pd.DataFrame]
"""Some outcomes' names, and a table that has as many rows for each of them in turn."""


def _check_adjustment(adjust: str | None) -> None:
    if adjust is not None:
        check_choice("adjust", adjust, ADJUSTMENTS)


def _adjust_within(table: pd.DataFrame, column: str, families: list[str], adjust: str) -> pd.Series:
    """`column` adjusted within the rows that agree in the columns `families`."""
    by_family = table.groupby(families or np.zeros(len(table)), sort=False, dropna=False)[column]
    return by_family.transform(lambda p_values: adjust_p_values(p_values.to_numpy(), adjust))


def _add_adjusted(table: pd.DataFrame, families: list[str], adjust: str | None) -> pd.DataFrame:
    """With `p_adjusted` after `p_value`, unless `adjust` is None."""
    if adjust is not None:
        adjusted = _adjust_within(table, "p_value", families, adjust)
        table.insert(list(table.columns).index("p_value") + 1, "p_adjusted", adjusted)
    return table


def _add_adjusted_interactions(table: pd.DataFrame, adjust: str) -> None:
    """An outcome has one test of interaction for each kind of effect, which its rows repeat."""
    keys = ["outcome", "effect"]
    tests = table.drop_duplicates(keys)
    adjusted = _adjust_within(tests, "p_interaction", ["effect"], adjust).to_numpy()
    values = adjusted[table.groupby(keys, sort=False).ngroup()]
    table.insert(list(table.columns).index("p_interaction") + 1, "p_interaction_adjusted", values)


@dataclass(frozen=True, eq=False, repr=False)
class ManyFits:
    """One model fitted to each of many outcomes, as `gee2_many` returns it.

    Each table starts with the column `outcome`, and goes on with the columns of a single `Fit`'s.
    An outcome that could not be fitted has NaN for every number. This object keeps a copy of the
    whole data table, so a pickle of it contains the data too.
    """

    _status: pd.DataFrame
    _batches: tuple[Batch, ...]
    _singles: dict[str, Fit]
    """The outcomes that could not go with others."""
    _fit_alone: Callable[[str], Fit]
    _refit: Callable[..., "ManyFits"]
    """The same outcomes under some other options of `gee2`."""
    _empty_arm_batches: tuple[Batch, ...] = ()
    """The outcomes that have no events in some arm, unsolved."""

    def __repr__(self) -> str:
        failed = int((~self._status["converged"]).sum())
        return f"<ManyFits of {format_count(len(self._status), 'outcome')}, {failed:,} failed>"

    @property
    def status(self) -> pd.DataFrame:
        """A table that says whether each `outcome` could be fitted.

        `status` is `"converged"`, `"no events in an arm"`, `"no root"` if the outcome's estimating
        equations have no solution, or `"refused"` if its values cannot be analysed. `converged` is
        true for the first of these. `observed` counts the rows that have a value. `message` gives
        the cause of a failure, or any warnings about that outcome's values and weights.
        """
        return self._status.copy()

    def fit(self, outcome: str) -> Fit:
        """Fit one of the outcomes by itself, with all of the checks that `gee2` makes.

        Args:
            outcome: The outcome's name.

        Returns:
            The `Fit` that `gee2` gives for that outcome. Its warnings are given now, and if it
            could not be fitted, its error is raised.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> many = gj.gee2_many(["y", "y_full"], "~ arm", data, cluster="cluster")
            >>> many.fit("y_full").formula
            'y_full ~ arm'
        """
        if outcome not in set(names := self._status["outcome"]):
            raise DataError(
                f"fit: {outcome!r} is not one of the outcomes. {suggest_name(outcome, names)}"
            )
        return self._fit_alone(outcome)

    def effects(
        self,
        level: float = 0.95,
        *,
        adjust: str | None = None,
        treatment: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        estimand: str | None = None,
        lift: bool = False,
    ) -> pd.DataFrame:
        """Each outcome's mean in each arm, and the comparisons of the arms.

        An outcome with no events in an arm, or only events, has estimates under working
        independence and the p-value of a score test. It has no standard errors or intervals.

        Args:
            level: The confidence level. Intervals are never adjusted for the number of outcomes.
            adjust: How to adjust the p-values. `"holm"` controls the chance of any false finding.
                `"fdr"` controls the expected share of findings that are false, by Benjamini and
                Hochberg's method. The tests of one kind of effect, such as the difference, are
                adjusted together, over all outcomes, arms and subgroups. An outcome that failed
                still counts as a test.
            treatment: As in `Fit.effects`.
            by: As in `Fit.effects`.
            estimand: As in `Fit.effects`. Every outcome is then fitted again.
            lift: As in `Fit.effects`: add the relative lift, which is the ratio minus 1.

        Returns:
            A table with `outcome`, and then the columns of `Fit.effects`: `effect`, `arm`,
            `estimate`, `std_error`, `conf_low`, `conf_high`, `p_value`, `df` and `estimand`.
            With `adjust`, `p_adjusted` follows `p_value`. With `by` too, `p_interaction_adjusted`
            follows `p_interaction`; its family has one test for each outcome.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> many = gj.gee2_many(["y", "y_full"], "~ arm", data, cluster="cluster")
            >>> effects = many.effects(adjust="holm").query("effect == 'difference'")
            >>> effects.outcome.tolist(), bool((effects.p_adjusted >= effects.p_value).all())
            (['y', 'y_full'], True)
        """
        check_between("level", level, 0, 1)
        _check_adjustment(adjust)
        if estimand is not None:
            refitted = self._refit(estimand=estimand, working=None)
            return refitted.effects(level, adjust=adjust, treatment=treatment, by=by, lift=lift)
        warning_messages = dict[str, None]()

        def tabulate(fit: ModelFit) -> pd.DataFrame:
            table, messages = compute_effects_table(fit, level, treatment, by, lift)
            warning_messages.update(dict.fromkeys(messages))
            table.attrs = {}
            return table

        parts = self._tabulate(tabulate, lambda record: can_batch_effects(record, treatment, by))
        with library_settings():
            parts += [
                ([batch.names[index] for index in indices], table)
                for batch in self._empty_arm_batches
                for indices, table in iterate_limit_effects(batch, level, treatment, by, lift)
            ]
        table = _add_adjusted(self._stack_tables(parts, "estimate"), ["effect"], adjust)
        if adjust is not None and by is not None:
            _add_adjusted_interactions(table, adjust)
        warn(warning_messages)
        return table

    def tidy(self, level: float = 0.95, *, adjust: str | None = None) -> pd.DataFrame:
        """Each outcome's coefficients.

        Args:
            level: The confidence level.
            adjust: As in `effects`. Each coefficient's tests are adjusted over the outcomes.

        Returns:
            A table with `outcome`, and then the columns of `Fit.tidy`: `part`, `term`, `estimate`,
            `std_error`, `statistic`, `df`, `p_value`, `conf_low` and `conf_high`. With `adjust`,
            `p_adjusted` follows `p_value`.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> many = gj.gee2_many(["y", "y_full"], "~ arm", data, cluster="cluster")
            >>> many.tidy().query("term == 'arm'").outcome.tolist()
            ['y', 'y_full']
        """
        _check_adjustment(adjust)
        table = self._stack_tables(self._tabulate(lambda fit: fit.tidy(level)), "estimate")
        return _add_adjusted(table, ["part", "term"], adjust)

    def contrast(
        self,
        contrasts: Contrasts,
        level: float = 0.95,
        *,
        adjust: str | None = None,
        part: str = "mean",
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Weighted sums of each outcome's coefficients.

        Args:
            contrasts: As in `Fit.contrast`.
            level: The confidence level.
            adjust: As in `effects`. Each contrast's tests are adjusted over the outcomes.
            part: As in `Fit.contrast`.
            exponentiate: As in `Fit.contrast`.

        Returns:
            A table with `outcome` and `contrast`, and then the columns of `Fit.contrast`. With
            `adjust`, `p_adjusted` follows `p_value`.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> many = gj.gee2_many(["y", "y_full"], "~ arm", data, cluster="cluster")
            >>> many.contrast({"treated": "Intercept + arm"}).contrast.tolist()
            ['treated', 'treated']
        """
        _check_adjustment(adjust)
        parts = self._tabulate(
            lambda fit: fit.contrast(
                contrasts, level, part=part, exponentiate=exponentiate
            ).reset_index()
        )
        return _add_adjusted(self._stack_tables(parts, "estimate"), ["contrast"], adjust)

    def wald_test(
        self,
        hypotheses: Hypotheses,
        value: ArrayLike = 0.0,
        *,
        adjust: str | None = None,
        part: str = "mean",
    ) -> pd.DataFrame:
        """Test linear hypotheses jointly, in each outcome.

        Args:
            hypotheses: As in `Fit.wald_test`.
            value: As in `Fit.wald_test`.
            adjust: As in `effects`. The family has one test for each outcome.
            part: As in `Fit.wald_test`.

        Returns:
            A row for each `outcome`, with the F `statistic`, its `df` and `df_denominator`, and
            the `p_value`. With `adjust`, `p_adjusted` follows.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> many = gj.gee2_many(["y", "y_full"], "~ arm", data, cluster="cluster")
            >>> many.wald_test(["Intercept", "arm"]).df.tolist()
            [2, 2]
        """
        _check_adjustment(adjust)

        def tabulate(fit: ModelFit) -> pd.DataFrame:
            test = fit.wald_test(hypotheses, value, part=part)
            return pd.DataFrame(test._asdict(), range(np.size(test.statistic)))

        return _add_adjusted(self._stack_tables(self._tabulate(tabulate), "statistic"), [], adjust)

    def icc(self, level: float = 0.95) -> pd.DataFrame:
        """Each outcome's ICCs.

        Args:
            level: The confidence level.

        Returns:
            A table with `outcome`, and then the columns of `Fit.icc`: the terms of the icc formula
            that tell the ICCs apart, `icc`, `std_error`, `conf_low`, `conf_high`,
            `design_effect` and `df`.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> many = gj.gee2_many(["y", "y_full"], "~ arm", data, cluster="cluster")
            >>> many.icc().outcome.tolist()
            ['y', 'y_full']
        """
        return self._stack_tables(self._tabulate(lambda fit: fit.icc(level)), "icc")

    def randomization_test(
        self,
        strata: object = None,
        allocations: object = None,
        draws: int = 1999,
        seed: int = 0,
        *,
        refit: bool = False,
    ) -> pd.DataFrame:
        """Test every outcome under the same allocations, and adjust by the step-down method.

        The adjustment controls the chance of any false finding. Unlike Holm's, it gains power from
        the correlation between the outcomes. Each outcome is fitted once without the treatment,
        and the statistic is the score test that the arms' residuals have one mean.

        Args:
            strata: As in `Fit.randomization_test`. The default is the trial's strata.
            allocations: As in `Fit.randomization_test`.
            draws: How many allocations to draw. If there are no more, all are enumerated.
            seed: The seed of the draws.
            refit: Whether to refit every outcome under every allocation, for the statistic of
                `Fit.randomization_test`. That also tests the treatment's interactions, and is far
                slower. It is always done if there is a nuisance model, or if the treatment changes
                by period or enters the offset.

        Returns:
            A row for each `outcome`, with its own `p_value` and `p_adjusted`. Both are NaN for an
            outcome that could not be fitted, though the score statistic allows an arm
            without events.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> many = gj.gee2_many(["y", "y_full"], "~ arm", data, cluster="cluster")
            >>> many.randomization_test(draws=99).columns.tolist()
            ['outcome', 'p_value', 'p_adjusted']
        """
        from gee2jax.results.many_randomization import run_step_down_test

        batches = (*self._batches, *self._empty_arm_batches)
        table = run_step_down_test(
            batches, self._singles, self._fit_alone, strata, allocations, draws, seed, refit
        )
        return self._status[["outcome"]].join(table, "outcome")

    def plot(
        self,
        kind: str = "volcano",
        *,
        effect: str | None = None,
        adjust: str | None = "fdr",
        alpha: float = 0.05,
    ) -> "Figure":
        """Draw each outcome's effect against its p-value, with a panel for each compared arm.

        Args:
            kind: `"volcano"`.
            effect: A contrast in `effects`, or `"lift"`. The default is the ratio, on a log scale,
                or the difference for a family that has no ratio.
            adjust: As in `effects`, for choosing the outcomes to colour and label.
            alpha: The largest adjusted p-value that is coloured.

        Returns:
            A matplotlib `Figure`. A ratio of 0 or infinity is a triangle at its edge.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> many = gj.gee2_many(["y", "y_full"], "~ arm", data, cluster="cluster")
            >>> many.plot().axes[0].get_xlabel()
            'log2 ratio'
        """
        check_choice("plot", kind, ("volcano",))
        check_between("alpha", alpha, 0, 1)
        table = self.effects(adjust=adjust, lift=effect == "lift")
        contrasts = [name for name in table["effect"].unique() if name not in ARM_LEVEL_EFFECTS]
        if effect is None:
            effect = "ratio" if "ratio" in contrasts else contrasts[0]
        check_choice("effect", effect, contrasts)
        return plot_volcano(table[table["effect"] == effect], effect, adjust, alpha)

    def _tabulate(
        self,
        tabulate: Callable[[ModelFit], pd.DataFrame],
        can_batch: Callable[[FitRecord], bool] = lambda record: True,
    ) -> list[TablePart]:
        """`tabulate` of the converged outcomes' fits, batched where `can_batch` allows."""
        with library_settings():
            parts = [
                ([batch.names[index] for index in indices], tabulate(fit))
                for batch in self._batches
                for indices, fit in iterate_model_fits(
                    batch, can_batch(FitRecord(batch.problem, []))
                )
            ]
            return parts + [([name], tabulate(fit)) for name, fit in self._singles.items()]

    def _stack_tables(self, parts: list[TablePart], first_number: str) -> pd.DataFrame:
        """In the outcomes' order. One not in `parts` has NaN from the column `first_number` on."""
        if not parts:
            raise DataError("No outcome could be fitted, so there is no table. See .status.")
        tabulated = {name for names, _ in parts for name in names}
        if failed := [name for name in self._status["outcome"] if name not in tabulated]:
            names, first = parts[0]
            blank = first.iloc[np.tile(np.arange(len(first) // len(names)), len(failed))].copy()
            start = list(blank.columns).index(first_number)
            blank[blank.columns[start:].drop("estimand", errors="ignore")] = np.nan
            parts.append((failed, blank))
        outcome = np.concatenate(
            [np.repeat(np.array(n, object), len(t) // len(n)) for n, t in parts]
        )
        table = pd.concat([table for _, table in parts], ignore_index=True)
        table.insert(0, "outcome", outcome.tolist(), allow_duplicates=True)
        order = np.argsort(pd.Index(self._status["outcome"]).get_indexer(outcome), kind="stable")
        return table.iloc[order].reset_index(drop=True)

    def _iterate_studies(self) -> Iterator[tuple[str, Study]]:
        """The name and data of each outcome that has effects, for a table's crude statistics."""
        yield from ((name, fit._record.study) for name, fit in self._singles.items())
        for batch in (*self._batches, *self._empty_arm_batches):
            yield from ((name, batch.create_study(k)) for k, name in enumerate(batch.names))
