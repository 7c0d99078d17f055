"""Cluster sizes, and their effective sample sizes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.errors import DataError, check_between, check_choice, format_count
from gee2jax.inference.degrees_of_freedom import ClusterInformation
from gee2jax.inference.sandwich import compute_blend_weight

_MAX_CORRECTED_COUNT = 500
"""With more clusters in each arm, unequal sizes no longer change the intervals' corrections."""
_COMMON_SIZE_KEYS = ("typical", "range")
_SIZE_KEYS = (*_COMMON_SIZE_KEYS, "by_arm", "by_period", "by_sequence")


class PlannedSizes(NamedTuple):
    """Equally likely clusters' members, as (clusters, 1) or (clusters, periods) arrays.

    There is one array for all, or one for each arm or each row of the schedule.
    """

    groups: tuple[np.ndarray, ...]

    @classmethod
    def from_groups(cls, *groups: np.ndarray | pd.Series | pd.DataFrame) -> "PlannedSizes":
        return cls(tuple(np.reshape(entry, (len(entry), -1)).astype(float) for entry in groups))

    def get_group(self, index: int) -> np.ndarray:
        return self.groups[index if len(self.groups) > 1 else 0]


def read_sizes(
    sizes: Any, cv: float, schedule: np.ndarray | None
) -> tuple[PlannedSizes, list[str]]:
    """The argument `sizes`, or a fit's, and a warning if it is ambiguous."""
    if isinstance(sizes, PlannedSizes):
        _refuse_cv(cv)
        return sizes, []
    counts = {"by_arm": 2}
    if schedule is not None:
        counts = {"by_period": schedule.shape[1], "by_sequence": len(schedule)}
    if not isinstance(sizes, Mapping):
        return PlannedSizes.from_groups(_expand_sizes(sizes, cv)), _check_ambiguous_sizes(
            sizes, counts
        )
    if len(sizes) != 1:
        raise DataError(
            f"sizes: a mapping has one key, which says how to read its value: one of {_SIZE_KEYS}. "
            f"This one has {list(sizes)}."
        )
    [(key, values)] = sizes.items()
    check_choice("sizes", key, _SIZE_KEYS)
    if key in _COMMON_SIZE_KEYS:
        return PlannedSizes.from_groups(_expand_sizes(sizes, cv)), []
    if key not in counts:
        raise DataError(
            f"sizes: {key!r} is for a plan {'with' if schedule is None else 'without'} a "
            f"schedule. Use {' or '.join(map(repr, counts))}."
        )
    values = _read_entries(key, values, counts[key])
    if schedule is None:
        return PlannedSizes.from_groups(*(_expand_sizes(entry, cv) for entry in values)), []
    if key == "by_period":
        return PlannedSizes.from_groups(_read_period_sizes(values, cv, (schedule >= 0).any(0))), []
    groups = (
        _read_period_sizes(entry["by_period"], cv, row >= 0)
        if isinstance(entry, Mapping) and list(entry) == ["by_period"]
        else _expand_sizes(entry, cv)
        for entry, row in zip(values, schedule, strict=True)
    )
    return PlannedSizes.from_groups(*groups), []


def _read_entries(key: str, values: Any, count: int) -> list[Any]:
    entries = [*values] if np.iterable(values) and not isinstance(values, Mapping) else [values]
    if len(entries) != count:
        raise DataError(
            f"sizes: {key!r} needs a list with an entry for each of the "
            f"{format_count(count, key.removeprefix('by_'))}, not {values!r}."
        )
    return entries


def _read_period_sizes(values: Any, cv: float, measured: Any) -> np.ndarray:
    """(clusters, periods). A period that is not measured may be given 0 or nothing."""
    values = _read_entries("by_period", values, len(measured))
    if any(np.ndim(entry) or isinstance(entry, Mapping) for entry in values):
        raise DataError(
            f"sizes: 'by_period' takes one number for each period, not {values!r}. Let the "
            "clusters differ with cv=."
        )
    unused = [
        not is_measured and (pd.isna(entry) or entry == 0)
        for entry, is_measured in zip(values, measured, strict=True)
    ]
    return np.column_stack(
        [
            _expand_sizes(1 if skip else entry, cv)
            for entry, skip in zip(values, unused, strict=True)
        ]
    )


def _check_ambiguous_sizes(sizes: Any, counts: dict[str, int]) -> list[str]:
    values = np.atleast_1d(sizes).tolist()
    is_range = isinstance(sizes, tuple) and len(sizes) == 2
    others = [key for key, count in counts.items() if count == len(values)]
    if is_range and values[0] < values[1]:  # the usual way to give a range
        others = [key for key in others if key == "by_period"]
    if not others or len(set(values)) == 1:
        return []
    units = " or ".join(key.removeprefix("by_") for key in others)
    alternatives = " or ".join(f"sizes={{{key!r}: ...}}" for key in others)
    size_text = ", ".join(f"{value:g}" for value in values[:6]) + ", ..." * (len(values) > 6)
    return [
        f"sizes: {size_text} were read as {'the range of' if is_range else 'typical'} sizes of "
        f"clusters, not as one for each {units}. For that, write {alternatives}. To keep this "
        "reading without the warning, write sizes={'typical': ...}."
        + " For a range, write sizes={'range': ...}."
        * (len(values) == 2 and not is_range)
    ]


def _refuse_cv(cv: float) -> None:
    if cv:
        raise DataError("cv: the sizes given already vary. Give one mean size, or leave cv= out.")


def _expand_sizes(sizes: Any, cv: float) -> np.ndarray:
    """Equally likely cluster sizes."""
    if isinstance(sizes, Mapping) and len(sizes) == 1 and next(iter(sizes)) in _COMMON_SIZE_KEYS:
        [(key, sizes)] = sizes.items()
        if key == "range" and np.shape(sizes) != (2,):
            raise DataError(f"sizes: 'range' takes the least and the most, not {sizes!r}.")
        sizes = tuple(sizes) if key == "range" else sizes
    size_array = np.asarray(sizes)
    is_numeric = size_array.dtype.kind in "iuf" and size_array.ndim <= 1 and size_array.size > 0
    if not is_numeric or not (np.isfinite(size_array) & (size_array >= 1)).all():
        raise DataError(
            f"sizes: give one size, (least, most) or a list, all 1 or more, not {sizes!r}."
        )
    if cv:
        from scipy.special import gammaincinv

        check_between("cv", cv, 0, 3)
        if size_array.ndim:
            _refuse_cv(cv)
        quantiles = gammaincinv(cv**-2, (np.arange(500) + 0.5) / 500)
        return (size_array * quantiles / quantiles.mean()).clip(1)
    if isinstance(sizes, tuple) and len(sizes) == 2:
        return np.linspace(size_array[0], size_array[1], min(int(np.ptp(size_array)) + 1, 500))
    return np.atleast_1d(size_array)


def compute_effective_size(sizes: np.ndarray, rho: float, observed_fraction: float) -> float:
    """E[N / (1 + (N − 1)ρ)], for a binomial number N of observed members.

    That is the integral over u > 0 of exp(−u) G'(exp(−ρu)), with G the generating function of N.
    """
    from scipy.integrate import quad_vec

    n, counts = np.unique(sizes, return_counts=True)
    rate = 1 + rho * observed_fraction * (n - 1).clip(0)

    def integrand(scaled: float) -> np.ndarray:
        u = scaled / rate
        slope = (
            n * observed_fraction * (1 + observed_fraction * np.expm1(-rho * u)) ** (n - 1).clip(0)
        )
        return (np.exp(-u) * slope / rate) @ counts / counts.sum()

    return float(quad_vec(integrand, 0, np.inf)[0])


def compute_unweighted_size(sizes: np.ndarray, rho: float, observed_fraction: float) -> float:
    """The same if all rows have equal weight: E[N]² / E[N(1 + (N − 1)ρ)]."""
    members = sizes.mean() * observed_fraction
    pairs = (sizes * (sizes - 1.0)).mean() * observed_fraction**2
    return float(members**2 / (members + rho * pairs))


def compute_size_factors(
    sizes: list[np.ndarray], rho: np.ndarray, counts: np.ndarray
) -> tuple[float, float]:
    """The factors on the default intervals' degrees of freedom and variance from unequal sizes.

    Each arm has `counts` clusters, at evenly spaced quantiles of its `sizes`.
    """
    if counts.min() > _MAX_CORRECTED_COUNT or not any(map(np.ptp, sizes)):
        return 1.0, 1.0
    quantiles = [(np.arange(count) + 0.5) / count for count in counts]
    by_arm = [
        np.quantile(s, q, method="inverted_cdf") for s, q in zip(sizes, quantiles, strict=True)
    ]
    arm, n = np.repeat([0, 1], counts), np.concatenate(by_arm)
    information, indicators = n / (1 + (n - 1) * rho[arm]), np.eye(2)[arm]
    totals = information @ indicators
    leverage, outer = information / totals[arm], indicators[:, :, None] * indicators[:, None]
    unequal, equal = (
        ClusterInformation((weights[:, None, None] * outer)[None]).compute_df(
            np.array([[-1.0, 1.0]])
        )[0]
        for weights in (information, (totals / counts)[arm])
    )
    weight = compute_blend_weight(leverage[:, None, None] * outer)
    inflation = (1 - leverage + weight * leverage) ** 2 / (1 - leverage)
    return float(unequal / equal), float(np.average(inflation, weights=leverage / totals[arm]))


def has_group_differences(values: np.ndarray, groups: np.ndarray, used_df: int = 0) -> bool:
    """Whether groups' means differ by more than chance explains: the F test, at the 1% level.

    `used_df` is the number of degrees of freedom that the values have lost already.
    """
    from scipy.special import fdtrc

    _, codes, counts = np.unique(groups, return_inverse=True, return_counts=True)
    means = (np.bincount(codes, values) / counts)[codes]
    between, within = len(counts) - 1, len(values) - len(counts) - used_df
    if min(between, within) < 1 or np.ptp(means) < 1e-9:
        return False
    noise = max(((values - means) ** 2).sum() / within, 1e-30)
    return bool(fdtrc(between, within, means.var() * len(values) / between / noise) < 0.01)
