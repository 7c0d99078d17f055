"""A trial's design as the caller specifies it, before any row is read.

`TrialDesign` holds the roles of the columns of an observed trial. A planned or simulated trial has
a schedule instead, with the means and correlations of its cells.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.data.reticulate import MISSING_INTEGER
from gee2jax.data.source import DataSource, SourceHolder
from gee2jax.errors import DataError, check_flag, format_count

_COLLECTION_TYPES = (list, tuple, range, set, frozenset, np.ndarray, pd.Index, pd.Series)


_SCHEDULE_SYMBOLS = {"0": 0.0, "1": 1.0, ".": np.nan}


@dataclass(frozen=True)
class TrialDesign:
    """The arguments of `Trial`. None, or an empty `strata`, means undeclared."""

    cluster: Any = None
    """A column's name, or a list of several."""
    treatment: str | None = None
    reference: Any = None
    p_treat: Any = None
    strata: tuple[str, ...] = ()
    period: str | None = None
    person: str | None = None
    baseline: tuple[Any, ...] | None = None
    """Empty if the caller declared that no period is a baseline."""
    sequence: str | None = None
    labels: dict[Any, str] = field(default_factory=dict, compare=False)
    arms: dict[Any, str] = field(default_factory=dict, compare=False)

    @property
    def cluster_columns(self) -> list[str]:
        return self.cluster if isinstance(self.cluster, list) else [self.cluster]

    def label(self, column: Any) -> str:
        """The caller's label for a column, or else its name."""
        return self.labels.get(column, str(column))


DESIGN_ARGUMENTS = tuple(item.name for item in fields(TrialDesign) if item.compare)
"""The arguments that describe the trial. Only `Trial` takes `sequence`."""


def _normalize_argument(name: str, value: Any) -> Any:
    """The canonical form of an argument, copied so that the caller cannot mutate it."""
    if name == "baseline" and value is not None:
        values = value if isinstance(value, _COLLECTION_TYPES) else [value]
        return tuple(v.item() if isinstance(v, np.number) else v for v in values)
    if name == "strata":
        names = () if value is None else value if isinstance(value, list | tuple) else (value,)
        if not all(isinstance(column, str) for column in names):
            raise DataError("strata: give the name of a column, or a list of such names.")
        return tuple(dict.fromkeys(names))
    if name == "cluster" and not isinstance(value, list | tuple | Hashable):
        raise DataError(f"cluster: give the name of a column, not a {type(value).__name__}.")
    if name == "cluster" and isinstance(value, list | tuple):
        return value[0] if len(value) == 1 else list(value)
    return dict(value) if isinstance(value, Mapping) else value


def _is_declared(name: str, value: Any) -> bool:
    return bool(value) if name == "strata" else value is not None


def _are_equivalent(name: str, first: Any, second: Any) -> bool:
    if name in ("strata", "baseline"):
        return set(first) == set(second)
    return bool(np.all(first == second))


def resolve_design(data: Any, **arguments: Any) -> TrialDesign:
    """The design of `data`, if it is a `Trial`, extended by `arguments`.

    An argument may repeat a declaration of the `Trial`, but must not contradict it.
    """
    design = DataSource(data).design if isinstance(data, SourceHolder | DataSource) else None
    design, changes = design or TrialDesign(), {}
    for name, argument in arguments.items():
        if not _is_declared(name, value := _normalize_argument(name, argument)):
            continue
        declared = getattr(design, name)
        if name in ("labels", "arms"):
            value = declared | value
        elif _is_declared(name, declared) and not _are_equivalent(name, declared, value):
            if isinstance(declared, tuple):
                declared = declared[0] if len(declared) == 1 else list(declared)
            raise DataError(
                f"{name}={argument!r} contradicts the Trial, which has {name}={declared!r}. Leave "
                "the argument out, or make another Trial from trial.data."
            )
        changes[name] = value
    design = replace(design, **changes)
    if "cluster" in arguments and design.cluster is None:
        raise DataError(
            "cluster: name the column of the cluster ids, as in cluster='clinic', or give a "
            "gee2jax.Trial in place of the table."
        )
    return design


def validate_design(design: TrialDesign, period: str | None) -> None:
    """Refuse a declaration that lacks one it depends on. `period` may be a fit's `time`."""
    if design.baseline and period is None:
        raise DataError("baseline= lists periods. Name their column in period=.")
    if design.person is not None and period is None:
        raise DataError(
            "person= says who is measured again in each period. Name the periods' column in "
            "period=."
        )
    if design.sequence is not None and period is None:
        raise DataError("sequence= holds first treated periods. Name their column in period=.")
    if design.strata and design.treatment is None:
        raise DataError("strata= needs to know the arms. Name their column in treatment=.")
    roles = {"treatment": design.treatment, "period": period, "person": design.person}
    for role, name in roles.items():
        others = [other for other, column in roles.items() if column == name and other != role]
        if name is not None and (others or name in design.strata):
            raise DataError(
                f"{role}: {name!r} is given as {(others or ['strata'])[0]}= too. Each needs a "
                "column of its own."
            )


class NumpyLink(NamedTuple):
    """A link on NumPy's arrays."""

    forward: Callable[[Any], Any]
    back: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    """The derivative of the mean with respect to the predictor, as a function of the mean."""


NUMPY_LINKS = {
    "logit": NumpyLink(
        lambda mu: np.log(mu / (1 - mu)), lambda eta: 1 / (1 + np.exp(-eta)), lambda mu: mu - mu**2
    ),
    "log": NumpyLink(np.log, np.exp, np.asarray),
    "identity": NumpyLink(np.asarray, np.asarray, np.ones_like),
}


def read_schedule(schedule: Any) -> np.ndarray:
    """(sequences, periods): 1 if treated, 0 if not, and NaN if nobody is measured."""
    try:
        rows = schedule.to_numpy() if hasattr(schedule, "to_numpy") else schedule
        if isinstance(rows, np.ndarray) and rows.dtype == object:
            rows = np.where(pd.isna(rows), np.nan, rows)
        matrix = np.array(
            [[*map(_SCHEDULE_SYMBOLS.__getitem__, r)] if isinstance(r, str) else r for r in rows],
            float,
        )
    except (KeyError, TypeError, ValueError):
        matrix = np.zeros(0)
    matrix[matrix == MISSING_INTEGER] = np.nan
    is_matrix = matrix.ndim == 2 and matrix.size and not isinstance(schedule, str)
    if not is_matrix or not (np.isin(matrix, (0, 1)) | np.isnan(matrix)).all():
        raise DataError(
            "schedule: give a row for each sequence, all of one length, as in ['011', '001'] or "
            "[[0, 1, 1], [0, 0, 1]]. 1 is treated, 0 is not, and '.' or NaN is not measured."
        )
    if (is_unmeasured := np.isnan(matrix).all(1)).any():
        raise DataError(
            f"schedule: row {is_unmeasured.argmax()} (counting from 0) is never measured. Leave it "
            "out."
        )
    return matrix


def read_arm_values(
    option: str, value: Any, low: float, high: float, closed: bool = False
) -> np.ndarray:
    """A number for each of two arms. With `closed`, the lower end is allowed."""
    values = np.asarray(value)
    if values.dtype.kind in "iuf" and values.shape in ((), (2,)):
        values = np.broadcast_to(values, 2).astype(float)
        if ((values >= low if closed else values > low) & (values < high)).all():
            return values
    raise DataError(
        f"{option}: give a number between {low:g} and {high:g} for each arm, not {value!r}."
    )


class ScheduleEffects(NamedTuple):
    """The treatment's terms in a schedule: one, or one for each time on treatment."""

    term: np.ndarray
    """(sequences, periods): each cell's term from 1 up, or 0 if it is untreated or not measured."""
    curve: np.ndarray
    """Each term's share of the whole effect."""

    @classmethod
    def from_curve(cls, schedule: np.ndarray, curve: Any) -> "ScheduleEffects":
        """`curve` is the argument `effect_curve`."""
        if isinstance(curve, bool | np.bool_) and not curve:
            return cls(1 * (schedule == 1), np.ones(1))
        fractions = np.atleast_1d(1.0 if isinstance(curve, bool | np.bool_) else curve)
        is_numeric = fractions.dtype.kind in "iuf" and fractions.ndim == 1 and fractions.size
        if not is_numeric or not np.isfinite(fractions).all():
            raise DataError(
                "effect_curve: give the share of the effect that is reached at each time on "
                f"treatment, as in [0.5, 1], or True for equal effects; not {curve!r}."
            )
        started = np.logical_or.accumulate(schedule == 1, axis=1)
        if (is_reverted := (started & (schedule == 0)).any(1)).any():
            raise DataError(
                f"effect_curve: row {is_reverted.argmax()} of the schedule (counting from 0) "
                "leaves the treatment after starting it, so its time on treatment is not defined. "
                "For a crossover, give effect_curve=False."
            )
        time = started.cumsum(1) * (schedule == 1)
        if len(fractions) > max(time.max(), 1):
            raise DataError(
                f"effect_curve: it has {len(fractions)} shares, but the schedule's longest time on "
                f"treatment is {format_count(time.max(), 'period')}. Give no more shares than that."
            )
        times = np.unique(time[time > 0])
        term = np.searchsorted(times, time, side="right")
        return cls(term, 1.0 * fractions[times.clip(max=len(fractions)) - 1])

    @property
    def cell_fractions(self) -> np.ndarray:
        """(sequences, periods): each cell's share of the whole effect."""
        return np.append(0.0, self.curve)[self.term]


def compute_cell_means(
    effect_fractions: np.ndarray,
    means: np.ndarray,
    trend: Any,
    link: str,
    support: tuple[float, float],
) -> np.ndarray:
    """Each sequence's mean in each period, from `ScheduleEffects.cell_fractions`."""
    periods, shifts = effect_fractions.shape[1], np.asarray(trend)
    if shifts.dtype.kind not in "iuf" or shifts.shape not in ((), (periods,)):
        raise DataError(
            "trend: give the change from the first period to the last on the link's scale, or "
            f"a shift for each of the {periods} periods, not {trend!r}."
        )
    if link == "log" and means.min() <= 0:
        raise DataError("means: under a log link both means must be above 0.")
    shifts = shifts if shifts.ndim else np.linspace(0, shifts, periods)
    untreated, treated = NUMPY_LINKS[link].forward(means)
    mu = NUMPY_LINKS[link].back(
        (1 - effect_fractions) * untreated + effect_fractions * treated + shifts
    )
    if (is_invalid := ~((mu > support[0]) & (mu < support[1]))).any():
        cause = "trend" if shifts.any() else "effect_curve"
        raise DataError(
            f"{cause}: it takes a mean to {mu[is_invalid][0]:.3g}, which this family cannot have. "
            "Make it smaller."
        )
    return np.asarray(mu)


class PeriodCorrelations(NamedTuple):
    """(periods, periods) correlations between two outcomes of one cluster."""

    others: np.ndarray
    """Between two different people."""
    own: np.ndarray
    """Of one person, with 1 on the diagonal. Elsewhere it is `others` if nobody returns."""

    @classmethod
    def from_options(
        cls, periods: int, icc: Any, cac: Any, within_person: Any, decay: bool, times: Any = None
    ) -> "PeriodCorrelations":
        check_flag("decay", decay)
        times = np.arange(periods) if times is None else times
        gap = np.abs(np.subtract.outer(times, times))
        steps = gap if decay else np.sign(gap)
        others = same_person = (
            _read_fraction("icc", icc) * _read_fraction("cac", cac, allows_one=True) ** steps
        )
        if within_person is not None:
            same_person = _read_fraction("within_person", within_person) ** steps
        return cls(others, np.where(gap == 0, 1.0, same_person)).validate()

    def validate(self) -> "PeriodCorrelations":
        """Every size of cluster has these correlations only if both of their parts are valid."""
        shared, personal = (np.linalg.eigvalsh(m)[0] for m in (self.others, self.own - self.others))
        if shared < -1e-12 or personal < 1e-12:
            raise DataError(
                "The correlations are not positive definite, so no trial can have them. "
                + (
                    "Give a cac= of at most 1."
                    if shared < -1e-12
                    else "Lower icc= or within_person=, or raise cac=."
                )
            )
        return self


def _read_fraction(option: str, value: Any, allows_one: bool = False) -> float:
    array = np.asarray(value)
    if (
        array.dtype.kind not in "iuf"
        or array.ndim
        or not (0 <= value < 1 or (allows_one and value == 1))
    ):
        raise DataError(
            f"{option}: give one number from 0 to {'1' if allows_one else 'below 1'}, not "
            f"{value!r}."
        )
    return float(value)
