"""What `m_estimate` returns."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gee2jax.errors import format_count, warn
from gee2jax.inference.intervals import WaldTest
from gee2jax.postestimation.covariance import DEFAULT_DRAWS, Covariance
from gee2jax.postestimation.diagnostics import Diagnostics, create_diagnostics
from gee2jax.postestimation.estimates import (
    Contrasts,
    Hypotheses,
    SandwichEstimates,
)
from gee2jax.postestimation.m_record import PART, MRecord
from gee2jax.preparation.config import COVARIANCE_NAMES
from gee2jax.reporting.display import Reported, Summary, build_summary


@dataclass(frozen=True, eq=False, repr=False)
class MEstimate(Reported):
    """The solution of your own estimating equations, from `m_estimate`. It is immutable.

    Terms are named from `start`: `"effect"` for a number, `"beta[0]"` for an array's entry, and
    `"outcome.beta[0]"` within a nested dict. A pickle keeps every table, and leaves out the
    function and the rows, so ask for the jackknife or the bootstrap before pickling.
    """

    _record: MRecord
    _covariance: Covariance
    _warnings: tuple[str, ...]

    def __repr__(self) -> str:
        terms, clusters = len(self._record.root.params), len(self._record.clusters.ids)
        size = f"{format_count(terms, 'parameter')}, {format_count(clusters, 'cluster')}"
        return f"<MEstimate of {size}>"

    @property
    def _estimates(self) -> SandwichEstimates:
        return self._record.create_estimates(self._covariance)

    @property
    def params(self) -> pd.Series:
        """The estimates, indexed by term, in the order in which `start` was written."""
        return self._estimates.to_series()

    @property
    def pytree(self) -> Any:
        """The estimates in the structure of `start`, as NumPy's numbers and arrays."""
        return self._record.parameters.unflatten(self._record.root.params.copy())

    @property
    def diagnostics(self) -> Diagnostics:
        """Newton's steps, the warnings, the refits and, if chains ran, their error and traces."""
        record, chains = self._record, self._record.solution.chains
        deviations = [] if chains is None else [np.asarray(chains.deviations)]
        return create_diagnostics(
            self._estimates,
            self._warnings,
            record.location,
            record.solution.steps,
            chains,
            deviations,
            np.eye(len(record.root.params)),
        )

    def vcov(self) -> pd.DataFrame:
        """The estimates' covariance, which allows for the clusters and for every equation.

        Returns:
            A square table with the terms on both axes.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.m_estimate(lambda p, row: row.bagrut - p, 0.0, awards, cluster="school")
            >>> fit.vcov().shape
            (1, 1)
        """
        return self._estimates.vcov()

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's estimate, with its interval and the test that it is 0.

        Args:
            level: The confidence level.

        Returns:
            A row for each parameter, with the columns `term`, `estimate`, `std_error`,
            `statistic`, `df`, `p_value`, `conf_low` and `conf_high`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> mean = lambda p, row: row.bagrut - p["risk"]
            >>> fit = gj.m_estimate(mean, {"risk": 0}, awards, cluster="school")
            >>> fit.tidy()[["term", "estimate", "conf_low", "conf_high"]].round(2)
               term  estimate  conf_low  conf_high
            0  risk      0.24      0.19       0.29
        """
        return self._estimates.tidy(level)

    def contrast(
        self,
        contrasts: Contrasts,
        level: float = 0.95,
        *,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Weighted sums of the parameters, each with its own interval and test.

        For a function that is not linear, such as a ratio, add a parameter and an equation for it.

        Args:
            contrasts: A mapping from names to weights, as in `{"gain": {"b": 1, "a": -1}}`, or any
                other form that `Fit.contrast` takes.
            level: The confidence level.
            exponentiate: Report exp of the estimate and of the limits, as in `Fit.contrast`.

        Returns:
            A row for each contrast, indexed by its name, with the numeric columns of `tidy()`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> means = lambda p, row: (row.father_ed - p["father"], row.mother_ed - p["mother"])
            >>> fit = gj.m_estimate(means, {"father": 0, "mother": 0}, awards, cluster="school")
            >>> fit.contrast({"gap": "father - mother"})[["estimate", "std_error"]].round(2)
                      estimate  std_error
            contrast
            gap           0.05       0.17
        """
        return self._estimates.contrast(contrasts, level, PART, exponentiate)

    def wald_test(self, hypotheses: Hypotheses, value: Any = 0.0) -> WaldTest:
        """Test linear hypotheses jointly.

        Args:
            hypotheses: A term; an array's name, for all its entries; an equation, such as
                `"a = b"`; or a list of these. Or a matrix with a column for each of `params`.
            value: What the hypotheses that are not equations equal: a number, or one for each.

        Returns:
            The F `statistic`, its `df` and `df_denominator`, and the `p_value`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> mean = lambda p, row: row.girl - p["girls"]
            >>> fit = gj.m_estimate(mean, {"girls": 0}, awards, cluster="school")
            >>> round(fit.wald_test("girls = 0.5").p_value, 2)
            0.72
        """
        return self._estimates.wald_test(hypotheses, value, PART)

    def influence(self) -> pd.DataFrame:
        """Each cluster's first-order pull on each estimate, in `robust` standard errors.

        Returns:
            A row for each cluster, indexed by its id, and a column for each term.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.m_estimate(lambda p, row: row.bagrut - p, 0.0, awards, cluster="school")
            >>> fit.influence().shape
            (39, 1)
        """
        influence = self._record.sandwich.influence
        errors = np.linalg.norm(influence, axis=0).clip(1e-300)
        return pd.DataFrame(influence / errors, self._record.clusters.ids, self.params.index)

    def with_cov(self, kind: str, *, draws: int = DEFAULT_DRAWS, seed: int = 0) -> Self:
        """The same estimates with another covariance.

        Args:
            kind: Any `cov` of `m_estimate`. The jackknife and the bootstrap solve the equations
                again, with the function as it was when it was first solved.
            draws: The bootstrap's refits.
            seed: The bootstrap's seed.

        Returns:
            A new `MEstimate`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.m_estimate(lambda p, row: row.bagrut - p, 0.0, awards, cluster="school")
            >>> fit.with_cov("jackknife").diagnostics.refits
            39
        """
        changed = self._record.compute_covariance(kind, draws, seed)
        warn(changed.warning_messages)
        return replace(self, _covariance=changed)

    def summary(self, level: float = 0.95) -> Summary:
        """The report: the data that were read, the covariance, the estimates and any warnings.

        Args:
            level: The confidence level.

        Returns:
            Text, which a notebook shows as HTML.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.m_estimate(lambda p, row: row.bagrut - p, 0.0, awards, cluster="school")
            >>> "39 clusters" in fit.summary()
            True
        """
        sizes, kind = self._record.clusters.sizes, self._covariance.kind
        metadata = {
            "Data": f"{format_count(len(sizes), 'cluster')} of {sizes.min():,} to "
            f"{sizes.max():,}, and {format_count(sizes.sum(), 'row')}",
            "Columns": ", ".join(self._record.columns),
            "Right if": "clusters are independent, and the equations' sum has mean 0 at the truth",
            "Covariance": f"{kind}: {COVARIANCE_NAMES[kind]}"
            + ", within strata" * bool(self._record.strata),
        }
        table = self.tidy(level).set_index("term").rename_axis(None)
        table = table[["estimate", "std_error", "conf_low", "conf_high", "df", "p_value"]]
        return build_summary(
            "M-estimation", metadata, {"Parameters": table}, self.diagnostics.notes, level
        )
