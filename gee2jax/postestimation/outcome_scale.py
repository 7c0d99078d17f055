"""The scale of the outcome's means: their range and, for a rate, its unit of exposure."""

import math
import re

import numpy as np
import pandas as pd

from gee2jax.errors import format_count
from gee2jax.formula.parsing import Formula
from gee2jax.preparation.study import Study


def get_outcome_range(study: Study) -> tuple[float, float]:
    """The bounds of the outcome's mean. They are 0 and 1 for a binary outcome in any family."""
    distribution = study.model_family.distribution
    if distribution.models_probabilities or (study.outcome_is_binary and study.offset is None):
        return 0.0, 1.0
    return distribution.support


def check_range(
    table: pd.DataFrame, low: float, high: float, noun: str, effect: str | None = None
) -> list[str]:
    """A warning if some estimates, or else their limits, lie outside [`low`, `high`]."""
    rows = slice(None) if effect is None else table["effect"].to_numpy() == effect
    numbers = np.column_stack([table[c].to_numpy() for c in ("estimate", "conf_low", "conf_high")])
    estimates, limits = np.split(numbers[rows], [1], axis=1)
    span = f"outside {low:g} to {high:g}" if np.isfinite(high) else f"below {low:g}"
    cause = (
        "This link does not keep means within the outcome's range. The family's default link does."
    )
    for values, prefix in ((estimates, ""), (limits, "the interval of ")):
        if (is_outside := (values < low) | (values > high)).any():
            count = is_outside.any(1).sum()
            hint = "Truncate the interval at that limit when you report it." if prefix else cause
            return [
                f"Out of range: {prefix}{count:,} of "
                f"{format_count((~np.isnan(estimates)).sum(), noun)} "
                f"{'goes' if prefix or count == 1 else 'go'} {span} (for example "
                f"{values[is_outside][0]:.4g}). {hint}"
            ]
    return []


def format_offset(formula: Formula) -> str:
    """The offset as the caller wrote it."""
    return formula.column or re.sub(r"^I\((.*)\)$", r"\1", formula.text.removeprefix("0 + "))


def get_exposure_name(study: Study) -> str | None:
    """The expression whose log is the offset, or None if the model is not of a rate."""
    family, formula = study.model_family, study.offset_formula
    if formula is None or not family.has_rates:
        return None
    text = format_offset(formula)
    match = re.fullmatch(r"(?:np\.|numpy\.)?log\(([^()]*|`[^`]*`)\)", text)
    return match[1].replace("`", "") if match else f"exp({text.replace('`', '')})"


def choose_exposure_units(rate: float) -> int:
    """The units of exposure per which to show a rate, so that it has few leading zeros."""
    return 10 ** max(2, -math.floor(math.log10(rate))) if 0 < rate < 0.1 else 1


def format_rate_unit(exposure: str, units: int) -> str:
    return f"per {'unit' if units == 1 else f'{units:,} units'} of {exposure}"


def compute_observed_exposures(study: Study) -> np.ndarray:
    """Each row's exposure if its outcome was observed, and otherwise 0."""
    assert study.offset is not None
    return np.where(study.is_observed, np.exp(study.offset), 0.0)
