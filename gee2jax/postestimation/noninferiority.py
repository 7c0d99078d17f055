"""The one-sided test that an arm is worse than the reference by less than a margin."""

import math
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gee2jax.errors import DataError, check_choice, warn
from gee2jax.inference import intervals
from gee2jax.postestimation.outcome_scale import get_outcome_range
from gee2jax.preparation.study import Study

_EFFECTS = ("difference", "ratio", "odds ratio")
_SCALE_WARNING_THRESHOLD = 0.5
"""A ratio below this, or a risk difference of at least this, is probably on the wrong scale."""


class Margin(NamedTuple):
    """A validated margin. `boundary` is the effect under the null hypothesis."""

    margin: float
    effect: str
    better: str
    boundary: float
    support: tuple[float, float]

    @classmethod
    def from_arguments(
        cls, margin: float, effect: str, better: str, treatment: Any, study: Study
    ) -> Self:
        check_choice("noninferiority: effect", effect, _EFFECTS)
        if effect not in (available_effects := study.model_family.distribution.effects):
            raise DataError(
                f"noninferiority: this fit's family has no {effect}. State the margin for "
                f"effect={' or '.join(map(repr, available_effects))}."
            )
        if isinstance(treatment, list | tuple):
            raise DataError("noninferiority: it takes one treatment. Call it once for each factor.")
        _require_reference(study, treatment)
        support = get_outcome_range(study)
        boundary = compute_null_boundary(margin, effect, better, support)
        return cls(float(margin), effect, better, boundary, support)

    def tabulate_test(self, effects: pd.DataFrame) -> pd.DataFrame:
        """The table of `Fit.noninferiority`, from that of `effects()`."""
        rows = effects[effects["effect"] == self.effect].reset_index(drop=True)
        added_columns = ["boundary", "limit", "statistic", "noninferior"]
        if clashes := [name for name in added_columns if name in rows]:
            raise DataError(
                f"by: the test's table has its own column {clashes[0]!r}. Rename that column in "
                "your data."
            )
        estimate, error, df = (
            rows[name].to_numpy(float) for name in ("estimate", "std_error", "df")
        )
        sign, side = (1, "conf_low") if self.better == "higher" else (-1, "conf_high")
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.effect == "difference":
                statistic = sign * (estimate - self.boundary) / error
            else:
                statistic = sign * np.log(estimate / self.boundary) / (error / estimate)
        tail = intervals.compute_p_value(statistic, df) / 2
        columns = [*rows.columns[: rows.columns.get_loc("conf_high") + 1], "df", "fmi"]
        if "category" in columns and rows["category"].isna().all():
            columns.remove("category")
        table = rows[[name for name in columns if name in rows]].assign(
            boundary=self.boundary,
            limit=rows[side],
            statistic=statistic,
            p_value=np.where(statistic > 0, tail, 1 - tail),
            noninferior=sign * (rows[side] - self.boundary) > 0,
            estimand=rows["estimand"],
        )
        table.attrs = effects.attrs | {"margin": self.margin, "better": self.better}
        warn(self._list_warnings(effects, statistic))
        return table

    def _list_warnings(self, effects: pd.DataFrame, statistic: np.ndarray) -> list[str]:
        warning_messages, (low, high) = (
            check_margin_scale(self.margin, self.effect, self.support),
            self.support,
        )
        if not warning_messages and self.effect != "odds ratio":
            means = effects[effects["effect"] == "mean"]
            means = means["estimate"][means["arm"] == means["arm"].iloc[0]].to_numpy()
            boundary_means = (
                means + self.boundary if self.effect == "difference" else means * self.boundary
            )
            if (is_outside := (boundary_means < low) | (boundary_means > high)).any():
                warning_messages.append(
                    f"noninferiority: the reference arm's mean is {means[is_outside][0]:.3g}, so "
                    "an arm that is worse by the margin would have a mean of "
                    f"{boundary_means[is_outside][0]:.3g}, a value that the outcome cannot take. "
                    "Check the margin's units, and the direction given in better=."
                )
        if np.isnan(statistic).any():
            warning_messages.append(
                f"noninferiority: {np.isnan(statistic).sum()} of the {len(statistic)} effects have "
                "no interval, so they are not tested, and `noninferior` is false for them."
            )
        return warning_messages


def compute_null_boundary(
    margin: Any, effect: str, better: str, support: tuple[float, float]
) -> float:
    """The effect at which an arm is worse by exactly `margin`. An ambiguous margin is refused."""
    check_choice("noninferiority: effect", effect, _EFFECTS)
    check_choice("noninferiority: better", better, ("higher", "lower"))
    if isinstance(margin, bool) or not isinstance(margin, Real) or not math.isfinite(margin):
        raise DataError(f"noninferiority: the margin must be one number, not {margin!r}.")
    if effect == "difference":
        return _compute_difference_boundary(float(margin), better, support)
    return _compute_ratio_boundary(float(margin), effect, better)


def _compute_difference_boundary(margin: float, better: str, support: tuple[float, float]) -> float:
    if margin == 0:
        raise DataError(
            "noninferiority: a margin of 0 is a test of superiority, which effects() gives. Give "
            "the largest loss that is acceptable."
        )
    if margin < 0:
        raise DataError(
            f"noninferiority: a margin of {margin:g} could be a loss to accept or a gain to "
            f"demand. Give the size of the loss, {-margin:g}, with better='higher' to rule out "
            f"differences below {margin:g}, or better='lower' to rule out those above {-margin:g}."
        )
    if margin >= (width := support[1] - support[0]):
        raise DataError(
            f"noninferiority: this outcome's means cannot differ by {margin:g}, since they span "
            f"{width:g}. For {margin:g} percentage points give {margin / 100:g}, and for a ratio "
            "give effect='ratio'."
        )
    return -margin if better == "higher" else margin


def _compute_ratio_boundary(margin: float, effect: str, better: str) -> float:
    if margin <= 0 or margin == 1:
        raise DataError(
            f"noninferiority: give the worst acceptable {effect} itself, not {margin:g}: such as "
            "0.8 with better='higher', or 1.25 with better='lower'. It is not a logarithm."
        )
    if (margin < 1) != (better == "higher"):
        side, other = ("below", "lower") if better == "higher" else ("above", "higher")
        raise DataError(
            f"noninferiority: with better={better!r}, the worst acceptable {effect} is {side} 1, "
            f"and {margin:g} is not. If {other} outcomes are better, give better={other!r}. If you "
            f"meant the reference against the arm, give {1 / margin:.4g}."
        )
    return margin


def check_margin_scale(margin: float, effect: str, support: tuple[float, float]) -> list[str]:
    """A warning if `margin` was probably meant on another scale."""
    if effect != "difference" and margin < _SCALE_WARNING_THRESHOLD:
        return [
            f"noninferiority: the margin {margin:g} was taken as the {effect} itself, which "
            f"accepts a loss of {1 - margin:.0%}. To accept a loss of {margin:.0%}, give "
            f"{1 - margin:g}."
        ]
    if effect == "difference" and tuple(support) == (0, 1) and margin >= _SCALE_WARNING_THRESHOLD:
        return [
            f"noninferiority: the margin {margin:g} was taken as {100 * margin:g} percentage "
            f"points. For {margin:g} points give {margin / 100:g}, and for a ratio give "
            "effect='ratio'."
        ]
    return []


def _require_reference(study: Study, treatment: str | None) -> None:
    """The test's conclusion depends on the reference arm, which labels' order does not identify."""
    fitted = study.treatment.name if study.treatment else None
    name = treatment or fitted
    if name is None or (name == fitted and study.design.reference is not None):
        return
    if isinstance(column := study.table.columns.get(name), pd.Categorical):
        raise DataError(
            f"noninferiority: {name!r} has the {len(column.categories)} labelled arms "
            f"{column.categories.tolist()}, and the test depends on which is the control. Fit "
            f"again with treatment={name!r}, and name the control arm in reference=."
        )
