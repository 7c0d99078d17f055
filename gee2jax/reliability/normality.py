"""KDE-boot: whether the subject effect, or the error, has a normal skewness and kurtosis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee2jax.errors import warn
from gee2jax.reliability.measurements import (
    COMPONENTS,
    Measurements,
    check_bootstrap_options,
    get_shape,
    read_measurements,
)
from gee2jax.reliability.moments import Fleishman
from gee2jax.reporting.display import Reported, Summary, build_summary
from gee2jax.reporting.figures import create_panels, escape_label, get_color

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_KERNELS = 2000
_CHUNK_ROWS = 256


@dataclass(frozen=True, eq=False, repr=False)
class NormalityTest(Reported):
    """The tests that `normality_test` returns. It prints as its summary.

    Attributes:
        notes: The text of every warning.
    """

    _measurements: Measurements
    _points: np.ndarray
    """Skewness and kurtosis by component: the data's, and then each draw's under the null."""
    _p_values: tuple[float, ...]
    notes: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """The test of the subject effect, and that of the error.

        Returns:
            A table with a row for each `component`: its estimated `skewness`, its excess
            `kurtosis`, and the `p_value` for the hypothesis that it is normal.

        Examples:
            >>> repeats = gj.simulate.repeated_measures(clusters=200, subject="exponential")
            >>> test = gj.reliability.normality_test("y ~ x", repeats, cluster="cluster", draws=99)
            >>> test.tidy().component.tolist()
            ['subject', 'error']
        """
        skewness, kurtosis = self._points[:, 0].T
        columns = {"skewness": skewness, "kurtosis": kurtosis, "p_value": self._p_values}
        return pd.DataFrame({"component": COMPONENTS} | columns)

    def summary(self) -> Summary:
        """A report of the model and of both tests.

        Returns:
            Text, which shows as HTML in a notebook.

        Examples:
            >>> repeats = gj.simulate.repeated_measures(clusters=200, subject="exponential")
            >>> test = gj.reliability.normality_test("y ~ x", repeats, cluster="cluster", draws=99)
            >>> "99 draws" in test.summary()
            True
        """
        null = f"skewness and excess kurtosis are 0; {self._points.shape[1] - 1:,} draws"
        tables = {"Tests": self.tidy().set_index("component")}
        return build_summary(
            "Normality, KDE-boot", self._measurements.metadata | {"Null": null}, tables, self.notes
        )

    def plot(self) -> "Figure":
        """Draw each component's skewness and kurtosis among those simulated under normality.

        Returns:
            A matplotlib `Figure`.

        Examples:
            >>> repeats = gj.simulate.repeated_measures(clusters=200, subject="exponential")
            >>> test = gj.reliability.normality_test("y ~ x", repeats, cluster="cluster", draws=99)
            >>> len(test.plot().axes)
            2
        """
        figure, axes = create_panels(2, 3.2)
        for panel, name, points, p in zip(
            axes, COMPONENTS, self._points, self._p_values, strict=True
        ):
            skewness, kurtosis = np.nan_to_num(points[:, 0]), points[:, 1]
            panel.plot(
                skewness[1:], kurtosis[1:], ".", color=get_color(0), alpha=0.3, label="normal draws"
            )
            panel.plot(
                skewness[0], kurtosis[0], "X", color=get_color(1), markersize=9, label="the data"
            )
            panel.set_title(f"{name}: p = {p:.3g}", loc="left")
            panel.set(xlabel="skewness", ylabel="excess kurtosis")
        axes[0].legend(frameon=False)
        figure.suptitle(
            escape_label(f"Normality of {self._measurements.outcome}"), x=0.01, ha="left"
        )
        return figure


def normality_test(
    formula: str,
    data: Any,
    *,
    cluster: str | Sequence[str],
    mean: str = "linear",
    bandwidth: float | None = None,
    draws: int = 999,
    seed: int = 0,
    drop_incomplete: bool = False,
) -> NormalityTest:
    """Test whether the subject effect is normal, and separately whether the error is.

    The model is that of `remm_f`. To test one component, data are simulated in which it is normal,
    while the other keeps its fitted distribution. Each draw gives a skewness and a kurtosis, and
    their joint density is estimated by a kernel (hence the name KDE-boot). The p-value is the share
    of the draws, counting the data as one, whose density is no higher than the data's. So it is at
    least 1/(draws + 1).

    Args:
        formula: The model of the mean, such as `"score ~ 1"` or `"score ~ age + C(rater)"`.
        data: A table with one row for each measurement. Rows with a missing outcome are left out.
        cluster: The column, or the columns, that identify a subject.
        mean: `"linear"`, or `"kernel"` for a smooth, local linear fit in up to 3 numeric terms.
        bandwidth: The kernel's bandwidth, in standard deviations of each term. By default it is
            chosen by cross-validation.
        draws: The number of bootstrap draws.
        seed: The same seed and the same data give the same result.
        drop_incomplete: Leave out rows that lack a covariate or a subject id, in place of raising
            an error.

    Returns:
        A `NormalityTest`, whose `tidy()` has a p-value for each component.

    Examples:
        >>> repeats = gj.simulate.repeated_measures(clusters=200, subject="exponential")
        >>> test = gj.reliability.normality_test("y ~ x", repeats, cluster="cluster", draws=99)
        >>> (test.tidy().p_value < 0.05).tolist()
        [True, False]
    """
    draws, seed = check_bootstrap_options(draws, seed)
    measurements = read_measurements(formula, data, cluster, mean, bandwidth, drop_incomplete)
    nulls = (
        (Fleishman(), measurements.fit_distribution(1)[0]),
        (measurements.fit_distribution(0)[0], Fleishman()),
    )
    points = []
    for component, distributions in enumerate(nulls):
        simulated = measurements.simulate(distributions, draws, seed)
        estimates = np.vstack([measurements.standardized_estimates, simulated])
        points.append(get_shape(estimates, component))
    warn(measurements.warning_messages)
    return NormalityTest(
        measurements,
        np.array(points),
        tuple(map(_compute_p_value, points)),
        measurements.warning_messages,
    )


def _compute_p_value(points: np.ndarray) -> float:
    """The fraction of the points whose leave-one-out density is at most the first point's."""
    points = points[:, ~np.isnan(points[0])]
    points = points[~np.isnan(points).any(1)]
    if not points.shape[1] or len(points) < 10:
        return np.nan
    # The normal-reference bandwidth matrix, from a covariance that is robust to outlying draws.
    trimmed = points.clip(*np.quantile(points, [0.01, 0.99], axis=0))
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(trimmed, rowvar=False)))
    kernel_count = min(len(points), _MAX_KERNELS)
    whitened = (
        points @ vectors / np.sqrt(values.clip(1e-12)) * kernel_count ** (1 / (points.shape[1] + 4))
    )
    density = np.zeros(len(points))
    for start in range(0, len(points), _CHUNK_ROWS):
        rows = np.arange(start, min(start + _CHUNK_ROWS, len(points)))
        distance = sum((column[rows, None] - column[:kernel_count]) ** 2 for column in whitened.T)
        distance = np.where(rows[:, None] == np.arange(kernel_count), np.inf, distance)
        min_distance = distance.min(1)
        kernels = np.exp((min_distance[:, None] - distance).clip(-100) / 2)
        density[rows] = np.log(kernels.sum(1)) - min_distance / 2
    return float((density <= density[0]).mean())
