"""The public ICC estimators, `remm_f` and `qn_icc`, and their results.

`qn_icc` maps each metric's ranks to the quantiles of one distribution, and then applies REMM.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gee2jax.data.clusters import encode_clusters
from gee2jax.data.source import DataSource
from gee2jax.data.values import encode_values, read_numbers, refuse_rows
from gee2jax.errors import DataError, check_choice, warn
from gee2jax.inference import intervals
from gee2jax.reliability.measurements import (
    COMPONENTS,
    Measurements,
    check_bootstrap_options,
    get_shape,
    read_measurements,
)
from gee2jax.reliability.moments import QUANTITIES, Fleishman, compute_smith_std_error
from gee2jax.reporting.display import Reported, Summary, build_summary
from gee2jax.reporting.figures import create_panels, draw_intervals, escape_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QuantileFunction = Callable[[np.ndarray], ArrayLike]
_METHOD_LABELS = {"fleishman": "REMM-F", "normal": "REMM-N", "smith": "Smith's interval"}


@dataclass(frozen=True, eq=False, repr=False)
class Reliability(Reported):
    """The ICC of repeated measurements, as `remm_f` returns it. It prints as its summary.

    Attributes:
        method: How the intervals were made: `"fleishman"`, `"normal"` or `"smith"`.
        notes: The text of every warning, such as that a negative variance was set to 0.
    """

    _measurements: Measurements
    _distributions: tuple[Fleishman, Fleishman]
    _draws: np.ndarray
    method: str
    notes: tuple[str, ...]

    @property
    def params(self) -> pd.Series:
        """The estimates, indexed by the `quantity` of `tidy()`."""
        return self._measurements.estimates.rename("estimate")

    @property
    def fitted(self) -> pd.Series:
        """Each row's fitted mean, on the data's own index, or NaN for a row that was left out."""
        return self._measurements.fitted.copy()

    @property
    def fleishman(self) -> pd.DataFrame:
        """The distributions that the bootstrap drew from, scaled to a variance of 1.

        The rows `subject` and `error` give the coefficients `a`, `b`, `c` and `d` of
        a + bZ + cZ² + dZ³, where Z is standard normal.
        """
        rows = [(-distribution.c, *distribution) for distribution in self._distributions]
        return pd.DataFrame(rows, list(COMPONENTS), list("abcd"))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The ICC, and the variance, skewness and kurtosis of the subject effect and the error.

        Args:
            level: The confidence level.

        Returns:
            A table with the columns `quantity`, `estimate`, `std_error`, `conf_low` and
            `conf_high`. A kurtosis is the excess over that of the normal distribution. Under
            `method="normal"`, the skewness and kurtosis have NaN for their standard errors and
            intervals. Under `method="smith"`, so has everything but the ICC.

        Examples:
            >>> repeats = gj.simulate.repeated_measures(clusters=200)
            >>> fit = gj.reliability.remm_f("y ~ x", repeats, cluster="cluster", draws=99)
            >>> fit.tidy().quantity.tolist()[:3]
            ['icc', 'subject_variance', 'error_variance']
        """
        estimate, uncertainty = self.params.to_numpy(), np.full((len(QUANTITIES), 3), np.nan)
        if self.method == "smith":
            std_error = compute_smith_std_error(estimate[0], self._measurements.sizes)
            bounds = estimate[0] + intervals.compute_critical_value(
                level, np.inf
            ) * std_error * np.array([-1, 1])
            uncertainty[0] = std_error, *bounds.clip(0, 1)
        else:
            indices = np.flatnonzero(~np.isnan(estimate[: 3 if self.method == "normal" else None]))
            uncertainty[indices] = intervals.summarize_draws(self._draws[:, indices], level)
        table = pd.DataFrame(uncertainty, columns=["std_error", "conf_low", "conf_high"])
        return pd.concat([self.params.reset_index(), table], axis=1)

    def summary(self, level: float = 0.95) -> Summary:
        """A report of the model, its assumptions and its estimates.

        Args:
            level: The confidence level.

        Returns:
            Text, which shows as HTML in a notebook.

        Examples:
            >>> repeats = gj.simulate.repeated_measures(clusters=200)
            >>> fit = gj.reliability.remm_f("y ~ x", repeats, cluster="cluster", draws=99)
            >>> "200 subjects" in fit.summary()
            True
        """
        bootstrap_label = (
            f"percentiles of {len(self._draws):,} draws from {self.method.title()} distributions"
        )
        metadata = self._measurements.metadata | {
            "Intervals": "Smith's formula" if self.method == "smith" else bootstrap_label,
            "Right if": "subjects are independent; any missing values are missing completely at "
            "random" + "; both components are normal" * (self.method != "fleishman"),
        }
        tables = {"Estimates": self._build_labelled_table(level)}
        return build_summary(
            f"Reliability, {_METHOD_LABELS[self.method]}", metadata, tables, self.notes, level
        )

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw the ICC, the variances, the skewnesses and the kurtoses, with their intervals.

        Args:
            level: The confidence level.

        Returns:
            A matplotlib `Figure`.

        Examples:
            >>> repeats = gj.simulate.repeated_measures(clusters=200)
            >>> fit = gj.reliability.remm_f("y ~ x", repeats, cluster="cluster", draws=99)
            >>> len(fit.plot().axes)
            4
        """
        table, (figure, axes) = self._build_labelled_table(level), create_panels(4, 1.8, columns=2)
        draw_intervals(axes[0], table.iloc[:1], "ICC")
        for k, title in enumerate(("Variance, in squared units", "Skewness", "Excess kurtosis")):
            draw_intervals(
                axes[k + 1], table.iloc[2 * k + 1 :][:2].set_axis(COMPONENTS), title, 0.0
            )
        heading = f"Reliability of {self._measurements.outcome}, with {100 * level:g}% intervals"
        figure.suptitle(escape_label(heading), x=0.01, ha="left")
        return figure

    def _build_labelled_table(self, level: float) -> pd.DataFrame:
        labels = ["ICC", *(name.replace("_", " ") for name in QUANTITIES[1:])]
        return self.tidy(level).drop(columns="quantity").set_axis(labels)


@dataclass(frozen=True, eq=False, repr=False)
class Agreement(Reported):
    """The quantile-normalized ICCs that `qn_icc` returns. It prints as its summary.

    Attributes:
        fits: A mapping from each metric's name to the `Reliability` of its normalized values.
        notes: The text of every warning.
    """

    _distribution: str
    fits: Mapping[str, Reliability]
    notes: tuple[str, ...]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Each metric's ICC, from the highest to the lowest.

        Args:
            level: The confidence level.

        Returns:
            A table with the columns `metric`, `estimate`, `std_error`, `conf_low` and `conf_high`.

        Examples:
            >>> repeats = gj.simulate.repeated_measures(clusters=200)
            >>> noise = np.random.default_rng(0).normal(size=len(repeats))
            >>> repeats["noisy"] = repeats.y + noise
            >>> ranking = gj.reliability.qn_icc(
            ...     ["noisy", "y"], repeats, cluster="cluster",
            ...     distribution="normal", method="smith",
            ... )
            >>> ranking.tidy().metric.tolist()
            ['y', 'noisy']
        """
        table = pd.concat([fit.tidy(level).iloc[:1, 1:] for fit in self.fits.values()])
        table.insert(0, "metric", list(self.fits))
        return table.sort_values("estimate", ascending=False, kind="stable", ignore_index=True)

    def summary(self, level: float = 0.95) -> Summary:
        """A report of the common scale, the method, and each metric's ICC.

        Args:
            level: The confidence level.

        Returns:
            Text, which shows as HTML in a notebook.

        Examples:
            >>> repeats = gj.simulate.repeated_measures(clusters=200)
            >>> noise = np.random.default_rng(0).normal(size=len(repeats))
            >>> repeats["noisy"] = repeats.y + noise
            >>> ranking = gj.reliability.qn_icc(
            ...     ["noisy", "y"], repeats, cluster="cluster",
            ...     distribution="normal", method="smith",
            ... )
            >>> "normal distribution" in ranking.summary()
            True
        """
        method = _METHOD_LABELS[next(iter(self.fits.values())).method]
        metadata = {
            "Scale": f"quantiles of the {self._distribution} distribution",
            "Intervals": method,
        }
        tables = {"ICCs": self.tidy(level).set_index("metric")}
        return build_summary("Quantile-normalized ICC", metadata, tables, self.notes, level)

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw the metrics' ICCs with their intervals, from the highest to the lowest.

        Args:
            level: The confidence level.

        Returns:
            A matplotlib `Figure`.

        Examples:
            >>> repeats = gj.simulate.repeated_measures(clusters=200)
            >>> noise = np.random.default_rng(0).normal(size=len(repeats))
            >>> repeats["noisy"] = repeats.y + noise
            >>> ranking = gj.reliability.qn_icc(
            ...     ["noisy", "y"], repeats, cluster="cluster",
            ...     distribution="normal", method="smith",
            ... )
            >>> len(ranking.plot().axes)
            1
        """
        figure, (axes,) = create_panels(1, 1.2 + 0.3 * len(self.fits), width=5.5)
        title = f"Quantile-normalized ICC, with {100 * level:g}% intervals"
        draw_intervals(axes, self.tidy(level).set_index("metric"), title)
        return figure


def remm_f(
    formula: str,
    data: Any,
    *,
    cluster: str | Sequence[str],
    method: str = "fleishman",
    mean: str = "linear",
    bandwidth: float | None = None,
    draws: int = 999,
    seed: int = 0,
    drop_incomplete: bool = False,
) -> Reliability:
    """Estimate the ICC of repeated measurements, with an interval that does not assume normality.

    The model is y = mean + subject effect + error. The variance, skewness and kurtosis of the last
    two are estimated from the residuals, by the restricted method of moments (REMM). A parametric
    bootstrap then draws both from Fleishman distributions with those moments, and repeats the whole
    fit. A Fleishman distribution is that of a cubic polynomial in a standard normal variable.

    Args:
        formula: The model of the mean, such as `"score ~ 1"` or `"score ~ age + C(rater)"`.
        data: A table with one row for each measurement. Rows with a missing outcome are left out.
        cluster: The column, or the columns, that identify a subject.
        method: How the intervals are made. `"fleishman"` draws from Fleishman distributions.
            `"normal"` draws from normal ones (REMM-N), and `"smith"` uses Smith's formula, which
            also assumes normality.
        mean: `"linear"`, or `"kernel"` for a smooth, local linear fit in up to 3 numeric terms.
        bandwidth: The kernel's bandwidth, in standard deviations of each term. By default it is
            chosen by cross-validation.
        draws: The number of bootstrap draws.
        seed: The same seed and the same data give the same result.
        drop_incomplete: Leave out rows that lack a covariate or a subject id, in place of raising
            an error.

    Returns:
        A `Reliability`, whose `tidy()` has the estimates and their intervals.

    Examples:
        >>> repeats = gj.simulate.repeated_measures(clusters=200)
        >>> fit = gj.reliability.remm_f("y ~ x", repeats, cluster="cluster", draws=99)
        >>> round(float(fit.params["icc"]), 1)
        0.5
    """
    check_choice("method", method, _METHOD_LABELS)
    draws, seed = check_bootstrap_options(draws, seed)
    measurements = read_measurements(formula, data, cluster, mean, bandwidth, drop_incomplete)
    fit = _estimate_reliability(measurements, method, draws, seed)
    warn(fit.notes)
    return fit


def qn_icc(
    metrics: str | Sequence[str] | Mapping[str, Sequence[str]],
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
    rater: str | None = None,
    distribution: Any = "uniform",
    method: str = "fleishman",
    draws: int = 999,
    seed: int = 0,
) -> Agreement:
    """Estimate quantile-normalized ICCs, which can be compared between metrics on any scales.

    Each column's ranks are first replaced by the quantiles of one distribution, so no increasing
    transformation of a column changes the result. Tied values share their mean rank. Missing values
    are left out, which assumes that they are missing completely at random.

    Args:
        metrics: With `cluster`, the table has a row for each measurement, and each of these columns
            gets an ICC. Without it, the table has a row for each subject, and the ICC is the
            agreement among these columns. A mapping from names to such lists of columns gives an
            ICC for each name.
        data: The table. Its metrics may be numbers or ordered categories.
        cluster: The column, or the columns, that identify a subject, if a subject has several rows.
        rater: With `cluster`, a column such as the rater or the device. Each rater's values are
            then ranked separately.
        distribution: The common distribution: `"uniform"`, `"normal"`, a SciPy distribution, or a
            quantile function.
        method: How the intervals are made. `"fleishman"` draws from Fleishman distributions.
            `"normal"` draws from normal ones (REMM-N), and `"smith"` uses Smith's formula, which
            also assumes normality.
        draws: The number of bootstrap draws for each metric.
        seed: The same seed and the same data give the same result.

    Returns:
        An `Agreement`, whose `tidy()` ranks the metrics by their ICCs.

    Examples:
        >>> repeats = gj.simulate.repeated_measures(clusters=200)
        >>> noise = np.random.default_rng(0).normal(size=len(repeats))
        >>> repeats["noisy"] = repeats.y + noise
        >>> ranking = gj.reliability.qn_icc(
        ...     ["noisy", "y"], repeats, cluster="cluster",
        ...     distribution="normal", method="smith",
        ... )
        >>> list(ranking.fits)
        ['noisy', 'y']
    """
    check_choice("method", method, _METHOD_LABELS)
    draws, seed = check_bootstrap_options(draws, seed)
    source, (label, quantile_function) = DataSource(data), _resolve_distribution(distribution)
    if cluster is None and rater is not None:
        raise DataError("rater: it is for long data. Name the subjects' column in cluster= too.")
    row_count = len(source.index)
    subject = np.arange(row_count) if cluster is None else _read_codes(source, cluster, "cluster")
    group = np.zeros(row_count, int) if rater is None else _read_codes(source, rater, "rater")
    fits = {}
    for name, columns in _group_metrics(metrics, cluster is not None).items():
        y = np.concatenate(
            [
                _normalize_quantiles(source.column(c, "metrics"), group, quantile_function)
                for c in columns
            ]
        )
        long_data = {"subject": np.tile(subject, len(columns)), "value": y}
        try:
            fits[name] = _estimate_reliability(
                read_measurements("value ~ 1", long_data, "subject"), method, draws, seed
            )
        except DataError as error:
            raise DataError(str(error).replace("'value'", repr(name))) from None
    warning_messages = tuple(
        f"{name}: {message}" for name, fit in fits.items() for message in fit.notes
    )
    warn(warning_messages)
    return Agreement(label, fits, warning_messages)


def _estimate_reliability(
    measurements: Measurements, method: str, draw_count: int, seed: int
) -> Reliability:
    distributions, messages = [Fleishman(), Fleishman()], list(measurements.warning_messages)
    for component, name in enumerate(COMPONENTS if method == "fleishman" else ()):
        distributions[component], is_exact = measurements.fit_distribution(component)
        if not is_exact:
            skewness, kurtosis = get_shape(measurements.standardized_estimates, component)
            _, nearest_skewness, nearest_kurtosis = distributions[component].compute_moments()
            messages.append(
                f"No Fleishman distribution has the {name} component's skewness ({skewness:.3g}) "
                f"and kurtosis ({kurtosis:.3g}). The bootstrap drew from the nearest, with "
                f"{nearest_skewness:.3g} and {nearest_kurtosis:.3g}."
            )
    pair = distributions[0], distributions[1]
    draws = np.zeros(0) if method == "smith" else measurements.simulate(pair, draw_count, seed)
    return Reliability(measurements, pair, draws, method, tuple(messages))


def _group_metrics(
    metrics: str | Sequence[str] | Mapping[str, Sequence[str]], is_long: bool
) -> dict[str, list[str]]:
    if isinstance(metrics, Mapping):
        groups = {name: _to_list(columns) for name, columns in metrics.items()}
    else:
        groups = {str(c): [c] for c in _to_list(metrics)} if is_long else {"all": _to_list(metrics)}
    if not groups or any(len(set(map(str, c))) < max(len(c), 2 - is_long) for c in groups.values()):
        raise DataError(
            "metrics: with a row per subject, give at least two different columns for each ICC. "
            "With a row per measurement, name the subjects' column in cluster=."
        )
    return groups


def _to_list(columns: Any) -> list[str]:
    return list(columns) if isinstance(columns, list | tuple | pd.Index) else [columns]


def _read_codes(source: DataSource, names: Any, role: str) -> np.ndarray:
    for name in names if isinstance(names, list | tuple) else [names]:
        series = source.column(name, role)
        refuse_rows(
            series, encode_values(series)[0] < 0, role, "is missing", "Fill in or drop those rows."
        )
    return encode_clusters(source, names)[0]


def _resolve_distribution(distribution: Any) -> tuple[str, _QuantileFunction]:
    from scipy.special import ndtri

    if callable(function := getattr(distribution, "ppf", distribution)):
        return "given", function
    check_choice("distribution", distribution, ("uniform", "normal"))
    return distribution, ndtri if distribution == "normal" else np.asarray


def _normalize_quantiles(
    series: pd.Series, group: np.ndarray, quantile_function: _QuantileFunction
) -> np.ndarray:
    if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
        values = np.where(series.isna(), np.nan, series.cat.codes)
    else:
        values = read_numbers(series, "metrics")
    is_observed, grouped = ~np.isnan(values), pd.Series(values).groupby(group)
    if not np.fmax.reduce(values) > np.fmin.reduce(values):
        raise DataError(f"metrics: {series.name!r} is constant or empty, so has no ranks. Drop it.")
    ranks = (grouped.rank() / (grouped.transform("count") + 1)).to_numpy()[is_observed]
    quantiles = np.asarray(quantile_function(ranks), float)
    is_valid = quantiles.shape == ranks.shape and np.isfinite(quantiles).all()
    if not is_valid or (np.diff(quantiles[ranks.argsort()]) < 0).any():
        raise DataError(
            "distribution: it must map an array of shares to finite, increasing quantiles, as "
            "scipy.stats.gamma(4).ppf does."
        )
    normalized = np.full(len(values), np.nan)
    normalized[is_observed] = quantiles
    return normalized
