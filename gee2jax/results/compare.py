"""Several fits in one table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from gee2jax.errors import DataError
from gee2jax.results.fit import Fit
from gee2jax.results.summary import build_headline_tables

if TYPE_CHECKING:
    from gee2jax.results.pooling import Pooled


def compare(fits: "Mapping[str, Fit | Pooled]", level: float = 0.95) -> pd.DataFrame:
    """Put several fits side by side, with their coefficients, effects and ICCs.

    Args:
        fits: A mapping from a name to each fit, or to each result of `pool`.
        level: The confidence level.

    Returns:
        A table whose rows are indexed by `part` and `term`. Under each fit's name are the columns
        `estimate`, `std_error`, `conf_low` and `conf_high`. A term that a fit lacks is NaN there.

    Examples:
        >>> awards = gj.datasets.achievement_awards()
        >>> trial = gj.Trial(awards, cluster="school", treatment="trt")
        >>> crude = gj.gee2("bagrut ~ trt", trial)
        >>> adjusted = gj.gee2("bagrut ~ trt + girl", trial)
        >>> table = gj.compare({"crude": crude, "adjusted": adjusted})
        >>> table["crude"].columns.tolist()
        ['estimate', 'std_error', 'conf_low', 'conf_high']
    """
    from gee2jax.results.pooling import Pooled

    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(fit, Fit | Pooled) for fit in fits.values())
    ):
        raise DataError(
            "compare: give a mapping from names to fits, such as {'IPW': ipw, 'DR': dr}."
        )
    adapted_fits: dict[str, Any] = {
        name: _PooledFitAdapter(fit) if isinstance(fit, Pooled) else fit
        for name, fit in fits.items()
    }
    treatments = [arms for fit in adapted_fits.values() if (arms := fit._record.study.treatment)]
    contrasts = {
        (arms.name, arms.levels[arms.reference], frozenset(arms.levels)) for arms in treatments
    }
    tables = {
        name: tabulate_estimates(fit, level, in_full=len(contrasts) > 1)
        for name, fit in adapted_fits.items()
    }
    return pd.concat(tables, axis=1, sort=False)


class _PooledFitAdapter:
    """Pooled fits, with the columns and the labels of one fit's tables."""

    def __init__(self, pooled: "Pooled") -> None:
        self._pooled, self._record, self.tidy = pooled, pooled.fits[0]._record, pooled.tidy

    def effects(self, level: float) -> pd.DataFrame:
        return self._pooled.effects(level).drop(columns="fmi")

    def icc(self, level: float) -> pd.DataFrame:
        return self._pooled.icc(level).drop(columns="fmi")


def tabulate_estimates(
    fit: Fit, level: float, headlines: bool = True, in_full: bool = False
) -> pd.DataFrame:
    """The coefficients and, with `headlines`, the effects and ICCs, indexed by (part, term).

    With `in_full`, each contrast's label says which arms it compares.
    """
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    tables = [fit.tidy(level).set_index(["part", "term"])[columns]]
    for part, table in build_headline_tables(fit, level, in_full).items() if headlines else ():
        tables.append(table[columns].set_index([[part] * len(table), table.index]))
    return pd.concat(tables).rename_axis(["part", "term"])
