"""`mean_function`, and the results that it returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee2jax import limits
from gee2jax.errors import ConvergenceError, DataError, check_choice, check_count, warn
from gee2jax.estimation.prediction import HOPELESS_LOGIT, WeightSummary
from gee2jax.formula.parsing import parse_one_sided
from gee2jax.inference.intervals import summarize_draws
from gee2jax.postestimation.estimates import compute_t_columns
from gee2jax.postestimation.fit_warnings import (
    check_cluster_count,
    check_extreme_weights,
    check_positivity,
)
from gee2jax.recurrent.contacts import read_contacts
from gee2jax.recurrent.curves import CurveEstimator, NuisanceParams
from gee2jax.reporting.display import Reported, Summary, build_summary
from gee2jax.reporting.figures import create_panels, escape_label, get_color, plot_weight_histograms

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class NuisanceFit:
    """The logistic model of taking part, as `MeanFunction.refusal` gives it.

    Attributes:
        params: The coefficients, indexed by term. They are on the scale of the log odds.
    """

    params: pd.Series
    _refits: np.ndarray

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The model's coefficients, with bootstrap standard errors and normal intervals.

        Args:
            level: The confidence level.

        Returns:
            A table with the columns `term`, `estimate`, `std_error`, `statistic`, `df`, `p_value`,
            `conf_low` and `conf_high`. `df` is infinite, which means the normal distribution.

        Examples:
            >>> fit = gj.recurrent.mean_function(
            ...     gj.simulate.contact_trial(clusters=40), cluster="cluster", treatment="arm",
            ...     time="time", event="event", contact_time="contact_time", end="end",
            ...     took_part="took_part", refusal="~ arm + x1", draws=19,
            ... )
            >>> fit.refusal.tidy().term.tolist()
            ['Intercept', 'arm', 'x1']
        """
        error, labels = summarize_draws(self._refits, level)[:, 0], {"term": self.params.index}
        return pd.DataFrame(
            labels | compute_t_columns(self.params.to_numpy(), error, np.inf, level)
        )


@dataclass(frozen=True, eq=False, repr=False)
class HazardFit(NuisanceFit):
    """The proportional-hazards model of drop-out, as `MeanFunction.dropout` gives it.

    Attributes:
        params: The coefficients, indexed by term. They are log hazard ratios.
        baseline_hazard: The cumulative hazard with every covariate at 0. It is indexed by the times
            since contact at which someone dropped out.
    """

    baseline_hazard: pd.Series


@dataclass(frozen=True, eq=False, repr=False)
class MeanFunction(Reported):
    """Each arm's mean number of events per index case over time, as `mean_function` returns it.

    It prints as its summary.

    Attributes:
        failed_refits: How many bootstrap resamples could not be fitted, and were left out.
        notes: The text of every warning.
    """

    _estimator: CurveEstimator
    _formulas: dict[str, str]
    _params: NuisanceParams
    _refits: NuisanceParams
    _seed: int
    failed_refits: int
    notes: tuple[str, ...]

    @property
    def refusal(self) -> NuisanceFit | None:
        """The fitted model of taking part, or None if there is none."""
        if "refusal" not in self._formulas:
            return None
        return NuisanceFit(*self._transform_estimates_and_refits("refusal", 0))

    @property
    def dropout(self) -> HazardFit | None:
        """The fitted model of dropping out, or None if there is none."""
        if "dropout" not in self._formulas:
            return None
        baseline = self._estimator.compute_baseline_hazard(self._params)
        return HazardFit(*self._transform_estimates_and_refits("dropout", 1), baseline)

    def _transform_estimates_and_refits(
        self, role: str, model_index: int
    ) -> tuple[pd.Series, np.ndarray]:
        """A model's estimates and its refits, in terms of its formula's columns."""
        basis = self._estimator.bases[role]
        columns = slice(1 if role == "dropout" else 0, None)  # the hazard model has no intercept
        transform, terms = basis.transform[columns, columns], basis.terms[columns]
        estimates = transform @ self._params[model_index]
        params = pd.Series(estimates, pd.Index(terms, name="term"), name="estimate")
        return params, self._refits[model_index] @ transform.T

    @property
    def weights(self) -> pd.Series:
        """Each contact's weight at their own `time`, on the data's index; 0 if they refused."""
        contacts = self._estimator.contacts
        weights = self._estimator.compute_weights(self._params)[np.argsort(contacts.table.origin)]
        return pd.Series(weights, contacts.index, name="weight")

    @property
    def _horizon(self) -> float:
        """The last time at which every arm is under observation."""
        contacts = self._estimator.contacts
        return float(pd.Series(contacts.end).groupby(contacts.arm).max().min())

    def tidy(self, times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Each arm's curve, and its difference from the reference arm's, at some times.

        Args:
            times: The times at which to give the curves. The default is ten evenly spaced times, up
                to the last at which every arm is under observation.
            level: The confidence level. The intervals are bootstrap percentiles, and each holds for
                one time, not for the whole curve at once.

        Returns:
            A table with the columns `time`, `curve`, `estimate`, `std_error`, `conf_low` and
            `conf_high`. `curve` is an arm, or `"difference"`; with more than two arms it is
            `"difference: <arm>"`. A curve is NaN after its arm's observation has ended.

        Examples:
            >>> fit = gj.recurrent.mean_function(
            ...     gj.simulate.contact_trial(clusters=40), cluster="cluster", treatment="arm",
            ...     time="time", event="event", contact_time="contact_time", end="end",
            ...     took_part="took_part", refusal="~ arm + x1", draws=19,
            ... )
            >>> fit.tidy(times=[2, 5]).time.tolist()
            [2, 2, 2, 5, 5, 5]
        """
        time_grid = np.atleast_1d(np.linspace(0, self._horizon, 11)[1:] if times is None else times)
        if (
            time_grid.dtype.kind not in "iuf"
            or time_grid.ndim > 1
            or not time_grid.size
            or not (time_grid >= 0).all()
        ):
            raise DataError(f"times: give one or more numbers, none negative, not {times!r}.")
        arms, draws = self._estimator.contacts.arms, len(self._refits.refusal)
        limits.check_memory(
            f"times: {len(time_grid):,} times in {draws:,} draws",
            6 * len(time_grid) * len(arms.levels) * draws,
            "Ask for fewer at once.",
        )
        curves = self._estimator.compute_curves(
            time_grid.astype(float), self._params, self._refits, self._seed
        )
        other_arms = [k for k in range(len(arms.levels)) if k != arms.reference]
        differences = curves[..., other_arms] - curves[..., [arms.reference]]
        values = np.concatenate([curves, differences], axis=-1).reshape(1 + draws, -1)
        names = ["difference" + f": {arms.levels[k]}" * (len(other_arms) > 1) for k in other_arms]
        is_converged = ~np.isnan(np.hstack(self._refits)).any(1)
        error, low, high = summarize_draws(values[1:][is_converged], level).T
        labels = {
            "time": np.repeat(time_grid, len(arms.levels) + len(other_arms)),
            "curve": pd.Series([*arms.levels, *names] * len(time_grid), dtype=object),
        }
        columns = {"estimate": values[0], "std_error": error, "conf_low": low, "conf_high": high}
        return pd.DataFrame(labels | columns)

    def _format_label(self, curve: Any) -> str:
        arms = self._estimator.contacts.arms
        return f"{arms.name} = {curve}" if curve in arms.levels else curve

    def summary(self, times: Any = None, level: float = 0.95) -> Summary:
        """A report of the models, their assumptions, the counts in each arm, and the curves.

        Args:
            times: The times at which to give the curves. The default is four evenly spaced times.
            level: The confidence level.

        Returns:
            Text, which shows as HTML in a notebook.

        Examples:
            >>> fit = gj.recurrent.mean_function(
            ...     gj.simulate.contact_trial(clusters=40), cluster="cluster", treatment="arm",
            ...     time="time", event="event", contact_time="contact_time", end="end",
            ...     took_part="took_part", refusal="~ arm + x1", draws=19,
            ... )
            >>> "Events per index case" in fit.summary(times=[5])
            True
        """
        contacts, draws = self._estimator.contacts, len(self._refits.refusal)
        arms, table = contacts.arms, contacts.table
        metadata = {role.title(): text for role, text in self._formulas.items()}
        assumptions = [
            f"{noun} depends only on its model's covariates"
            if role in self._formulas
            else f"there is no {noun}"
            for role, noun in (("refusal", "refusal"), ("dropout", "drop-out"))
        ]
        metadata["Right if"] = "; ".join(["index cases are independent", *assumptions])
        metadata["Reference"] = self._format_label(arms.levels[arms.reference])
        metadata["Intervals"] = (
            f"percentiles of {draws:,} resamples ({self.failed_refits:,} failed)"
        )
        flags = {
            "refused": ~contacts.follow_up.took_part,
            "dropped out": contacts.follow_up.dropped_out,
        }
        flags = {"contacts": np.ones(len(table)), **flags, "events": contacts.follow_up.event}
        counts = {
            name: arms.sum_by_group(table, table.sum_by_cluster(flag)).astype(int)
            for name, flag in flags.items()
        }
        data = pd.DataFrame({"index cases": np.bincount(contacts.arm)} | counts, arms.levels)
        data["largest weight"] = [
            weights.max(initial=1) for weights in self._compute_event_weights().values()
        ]
        tidy = self.tidy(self._horizon * np.arange(1, 5) / 4 if times is None else times, level)
        labels = [
            f"time {t:.4g}: {self._format_label(c)}"
            for t, c in zip(tidy.time, tidy.curve, strict=True)
        ]
        tables = {
            "Data": data.rename(self._format_label),
            "Events per index case": tidy.iloc[:, 2:].set_axis(labels),
        }
        title = f"Mean function, {'weighted' if self._formulas else 'crude'}"
        return build_summary(title, metadata, tables, self.notes, level)

    def _compute_event_weights(self) -> dict[str, np.ndarray]:
        contacts, weights = self._estimator.contacts, self._estimator.compute_weights(self._params)
        arm = np.where(contacts.follow_up.event, contacts.arm[contacts.table.cluster], -1)
        return {
            self._format_label(level): weights[arm == k]
            for k, level in enumerate(contacts.arms.levels)
        }

    def plot(self, kind: str = "estimates", level: float = 0.95) -> "Figure":
        """Draw the curves, or the weights.

        Args:
            kind: `"estimates"` draws each arm's curve and their difference, with pointwise
                confidence bands. `"weights"` draws the distribution of the events' weights in each
                arm.
            level: The confidence level of the bands.

        Returns:
            A matplotlib `Figure`.

        Examples:
            >>> fit = gj.recurrent.mean_function(
            ...     gj.simulate.contact_trial(clusters=40), cluster="cluster", treatment="arm",
            ...     time="time", event="event", contact_time="contact_time", end="end",
            ...     took_part="took_part", refusal="~ arm + x1", draws=19,
            ... )
            >>> len(fit.plot().axes)
            2
        """
        check_choice("plot", kind, ("estimates", "weights"))
        figure = (
            plot_weight_histograms(self._compute_event_weights(), "events")
            if kind == "weights"
            else self._plot_curves(level)
        )
        figure.suptitle(
            escape_label(f"Outcome: {self._estimator.contacts.outcome}"), x=0.01, ha="left"
        )
        return figure

    def _plot_curves(self, level: float) -> "Figure":
        contacts = self._estimator.contacts
        times = np.unique(
            np.append(contacts.follow_up.time[contacts.follow_up.event], [0, self._horizon])
        )
        times = times[np.unique(np.linspace(0, len(times) - 1, 500).round().astype(int))]
        figure, axes = create_panels(2, 3.2, width=4.2, sharex=True)
        axes[1].axhline(0, color="0.6", linewidth=1, linestyle="--")
        for k, (curve, rows) in enumerate(self.tidy(times, level).groupby("curve", sort=False)):
            panel, style = axes[k >= len(contacts.arms.levels)], {"color": get_color(k)}
            panel.step(
                times,
                rows.estimate,
                where="post",
                label=escape_label(self._format_label(curve)),
                **style,
            )
            panel.fill_between(
                times, rows.conf_low, rows.conf_high, step="post", alpha=0.2, lw=0, **style
            )
        for panel, title in zip(
            axes, ("Events per index case", "Difference in events"), strict=True
        ):
            panel.set_title(title, loc="left")
            panel.legend(handles=panel.lines[panel is axes[1] :], frameon=False)
        figure.supxlabel(f"Time; bands are pointwise {100 * level:g}% intervals", fontsize="medium")
        return figure


def mean_function(
    contacts: Any,
    *,
    cluster: str | Sequence[str],
    treatment: str,
    time: str,
    event: str,
    contact_time: str,
    end: str,
    took_part: str | None = None,
    dropped_out: str | None = None,
    refusal: str | None = None,
    dropout: str | None = None,
    indexes: Any = None,
    reference: Any = None,
    draws: int = 999,
    seed: int = 0,
) -> MeanFunction:
    """Estimate the mean number of events per index case over time, in a contact-tracing trial.

    An index case is a randomized person, whose contacts are traced. Each event among the contacts
    is weighted by 1 / (P(taking part) × P(no drop-out so far)). It adds that weight to its arm's
    curve, divided by the number of the arm's index cases that are still under observation. The
    curves are consistent if refusal and drop-out depend only on the covariates of their models.
    With neither model, this is the crude estimator.

    Args:
        contacts: A table with one row for each contact. Its times are numbers, all on the index
            case's time scale.
        cluster: The column, or the columns, that identify the index case.
        treatment: The column of the index case's arm.
        time: The column of when the contact had the event, or else was last followed.
        event: The column of whether they had the event.
        contact_time: The column of when they were reached.
        end: The column of when the observation of the index case ended.
        took_part: The column of whether they agreed to take part. Those who did not need no times.
            By default everyone agreed.
        dropped_out: The column of whether they were lost to follow-up at `time`. By default no one
            was.
        refusal: The formula of a logistic model of taking part, such as `"~ arm + age"`.
        dropout: The formula of a proportional-hazards model of drop-out, in the time since contact.
        indexes: A table of the index cases that have no contacts, with the `cluster`, `treatment`
            and `end` columns. It may list the other index cases too.
        reference: The arm that the others are compared with. The default is the first.
        draws: The number of bootstrap resamples of the index cases, within arms. Each fits both
            models again. With 0 there are no intervals.
        seed: The same seed and the same data give the same result.

    Returns:
        A `MeanFunction`, whose `tidy()` gives each arm's curve and their difference at any times.

    Examples:
        >>> fit = gj.recurrent.mean_function(
        ...     gj.simulate.contact_trial(clusters=40), cluster="cluster", treatment="arm",
        ...     time="time", event="event", contact_time="contact_time", end="end",
        ...     took_part="took_part", refusal="~ arm + x1", draws=19,
        ... )
        >>> fit.tidy(times=[5]).curve.tolist()
        [0, 1, 'difference']
    """
    draws = check_count("draws", draws, 0, limits.MAX_DRAWS)
    seed = check_count("seed", seed, 0)
    names = {"time": time, "event": event, "contact_time": contact_time, "end": end}
    if unnamed_roles := [
        role for role, name in (names | {"cluster": cluster}).items() if name is None
    ]:
        raise DataError(f"{unnamed_roles[0]}: give the name of a column, not None.")
    for role, text, flag, name in (
        ("refusal", refusal, "took_part", took_part),
        ("dropout", dropout, "dropped_out", dropped_out),
    ):
        if text is not None and name is None:
            raise DataError(f"{role}= needs the outcome of its model. Name that column in {flag}=.")
    formula_texts = {"refusal formula": refusal, "dropout formula": dropout}
    formulas = {
        role: parse_one_sided(text, role)
        for role, text in formula_texts.items()
        if text is not None
    }
    columns = {**names, "took_part": took_part, "dropped_out": dropped_out}
    for role, formula in formulas.items():
        if outcome_columns := [
            n for n in formula.list_sources() if n in (time, event, took_part, dropped_out)
        ]:
            raise DataError(
                f"{role}: {outcome_columns[0]!r} is not known at the time of contact. Use baseline "
                "covariates."
            )
    cleaned = read_contacts(contacts, cluster, treatment, reference, columns, formulas, indexes)

    messages = list(cleaned.warning_messages)
    if refusal is not None and cleaned.follow_up.took_part.all():
        del formulas["refusal formula"]
        messages.append("A refusal model was given, but everyone took part, so it adds no weight.")
    if dropout is not None and not cleaned.follow_up.dropped_out.any():
        del formulas["dropout formula"]
        messages.append("A dropout model was given, but no one dropped out, so it adds no weight.")
    if not cleaned.follow_up.took_part.any():
        raise DataError(f"took_part: {took_part!r} is 0 in every row. Check how it is coded.")
    estimator = CurveEstimator(cleaned, *map(formulas.get, formula_texts))
    params = estimator.fit()
    for role, coefficients in params._asdict().items():
        if np.isnan(coefficients).any():
            raise ConvergenceError(f"The {role} model did not converge. Use fewer terms.")
    limits.check_memory(f"draws: {draws:,} refits", 3 * draws * sum(map(len, params)), "Use fewer.")
    refits = estimator.refit(params, draws, seed)
    failure_count = int(np.isnan(np.hstack(refits)).any(1).sum())
    if failure_count > draws / 2:
        raise ConvergenceError(
            f"{failure_count:,} of {draws:,} bootstrap refits failed. Use fewer terms."
        )
    if failure_count:
        messages.append(
            f"{failure_count:,} of {draws:,} bootstrap refits failed, and were left out."
        )
    messages += _list_warnings(estimator, params)
    warn(messages)
    formula_labels = {role.removesuffix(" formula"): f"~ {f.text}" for role, f in formulas.items()}
    return MeanFunction(
        estimator, formula_labels, params, refits, seed, failure_count, tuple(messages)
    )


def _list_warnings(estimator: CurveEstimator, params: NuisanceParams) -> Iterator[str]:
    contacts, arrays = estimator.contacts, estimator.arrays
    yield from check_cluster_count(np.bincount(contacts.arm), "The intervals may be too narrow.")
    hint = "Simplify the models, and see fit.plot('weights')."
    yield from check_extreme_weights(
        WeightSummary.from_weights(estimator.compute_weights(params)[contacts.follow_up.event]),
        hint,
    )
    if arrays.refusal is not None:
        hopeless_count = (arrays.refusal_x @ params.refusal < HOPELESS_LOGIT).sum()
        yield from check_positivity(hopeless_count, "refusal", "contact")
    events = contacts.arms.sum_by_group(
        contacts.table, contacts.table.sum_by_cluster(contacts.follow_up.event)
    )
    for level in np.array(contacts.arms.levels, object)[events == 0]:
        yield (
            f"There are no events where {contacts.arms.name} = {level}: its interval has no width."
        )
