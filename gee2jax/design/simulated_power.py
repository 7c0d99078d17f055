"""The result of `simulate_power`."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import pandas as pd

from gee2jax.design.plans import Plan
from gee2jax.inference.intervals import compute_critical_value
from gee2jax.reporting.figures import add_legend, create_panels, get_color


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedPower:
    """What `simulate_power` found. For a list of `clusters`, each attribute is an array.

    Attributes:
        clusters: The number of clusters.
        power: The share of all replicates in which the test rejected. A failed fit did not.
        mc_error: The Monte Carlo standard error of `power`.
        coverage: The share of the successful fits whose two-sided interval held the true effect.
        coverage_mc_error: Its Monte Carlo standard error.
        failed: The number of replicates whose fit failed.
        replicates: The number of simulated trials.
        formula_power: What `design.power` gives for the plan.
    """

    clusters: Any
    power: Any
    mc_error: Any
    coverage: Any
    coverage_mc_error: Any
    failed: Any
    replicates: Any
    formula_power: Any

    @classmethod
    def _from_estimates(
        cls, plan: Plan, clusters: int, alpha: float, results: np.ndarray, formula_power: float
    ) -> Self:
        """`results` has the rows estimate, standard error and df, on the hypothesis's scale."""
        estimate, std_error, df = results[:, ~np.isnan(results[0])]
        half_width, count = compute_critical_value(1 - alpha, df) * std_error, results.shape[1]
        excess, side = estimate - plan.hypothesis.null, plan.hypothesis.side
        power = float(np.sum((side * excess if side else abs(excess)) > half_width) / count)
        is_covered = abs(estimate - plan.effect) <= half_width
        coverage = float(is_covered.mean()) if len(estimate) else np.nan
        return cls(
            clusters,
            power,
            (power * (1 - power) / count) ** 0.5,
            coverage,
            (coverage * (1 - coverage) / max(len(estimate), 1)) ** 0.5,
            count - len(estimate),
            count,
            formula_power,
        )

    @classmethod
    def _stack(cls, points: list[Self]) -> Self:
        return cls(*(np.array([getattr(p, field.name) for p in points]) for field in fields(cls)))

    def tidy(self) -> pd.DataFrame:
        """The attributes as columns, with a row for each number of clusters.

        Returns:
            A data frame.

        Examples:
            >>> plan = {"clusters": 30, "sizes": (20, 40), "means": (0.30, 0.45), "icc": 0.05}
            >>> gj.design.simulate_power(**plan).tidy()[["clusters", "replicates"]]
               clusters  replicates
            0        30        2000
        """
        return pd.DataFrame({f.name: np.atleast_1d(getattr(self, f.name)) for f in fields(self)})

    def __repr__(self) -> str:
        return str(self.tidy().round(3).to_string(index=False))

    def plot(self) -> Any:
        """The power against the clusters, with 95% Monte Carlo intervals and the formula's curve.

        Returns:
            A matplotlib figure.

        Examples:
            >>> plan = {"clusters": 30, "sizes": (20, 40), "means": (0.30, 0.45), "icc": 0.05}
            >>> figure = gj.design.simulate_power(**plan).plot()
        """
        table, (figure, (axes,)) = (
            self.tidy().sort_values("clusters"),
            create_panels(1, 3.4, width=5),
        )
        errors = compute_critical_value(0.95, np.inf) * table.mc_error
        simulated = axes.errorbar(table.clusters, table.power, errors, fmt="o-", color=get_color(0))
        (formula,) = axes.plot(table.clusters, table.formula_power, "x--", color="0.5")
        axes.set(xlabel="Clusters", ylabel="Power", ylim=(0, 1.02))
        axes.locator_params("x", integer=True)
        add_legend(axes, [simulated, formula], ["Simulated", "Formula"], loc="lower right")
        return figure
