"""Many outcomes against one design: `gee2_many`."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gee2jax.api.gee import gee2
from gee2jax.api.outcome_fitter import OutcomeFitter
from gee2jax.backend.runtime import library_settings
from gee2jax.data.source import DataSource
from gee2jax.errors import DataError, suppress_warnings
from gee2jax.preparation.config import FitConfig
from gee2jax.preparation.outcome_set import OutcomeSet
from gee2jax.results.many import ManyFits

_SIGNATURE = inspect.signature(gee2)


def gee2_many(
    outcomes: Any,
    formula: str,
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
    names: Iterable[str] | None = None,
    covariates: Mapping[str, Any] | None = None,
    **options: Any,
) -> ManyFits:
    """Fit one model to each of many outcomes, such as genes, metrics or a trial's endpoints.

    Each outcome has its own missing values, and gets the numbers that `gee2` would give it. The
    table is read once, and the outcomes are solved together in compiled batches. One that
    cannot be fitted gets NaN and a status, and one warning counts those.

    Args:
        outcomes: The names of the outcomes' columns in `data`, or a matrix with a row for each row
            of `data` and a column for each outcome. The matrix may be a NumPy or JAX array, a
            DataFrame with the index of `data`, or a scipy.sparse matrix, which is never made dense
            as a whole. NaN is a missing value. A single outcome is fitted once for each column of
            `covariates`.
        formula: The mean model without an outcome, such as `"~ arm + age"`.
        data: As in `gee2`.
        cluster: As in `gee2`.
        names: The outcomes' names. The default is the columns' own, or else y0, y1 and so on.
        covariates: The columns that differ by outcome, such as `{"pre": matrix}`. Each value has
            a column for each outcome, in any form that `outcomes` may take. The formulas, `offset`
            and `trials` may use each key as if it were a column of `data`.
        **options: Any other arguments of `gee2`. Outcomes are fitted one by one, which is slower,
            under chains, a resampling `cov`, `select`, a `learner`, which is trained anew for
            each, or covariates that were filled. Several `devices` share the outcomes.

    Returns:
        A `ManyFits`. Its tables have a column `outcome`, and then the columns of a single fit's.

    Raises:
        DataError: The design or the options allow no outcome to be fitted.

    Examples:
        >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
        >>> many = gj.gee2_many(["y", "y_full"], "~ arm", data, cluster="cluster")
        >>> many.status["status"].tolist()
        ['converged', 'converged']
        >>> matrix = gj.simulate.parzen_outcomes(data, 3).T
        >>> gj.gee2_many(matrix, "~ arm", data, cluster="cluster").status["outcome"].tolist()
        ['y0', 'y1', 'y2']
    """
    bound = _SIGNATURE.bind(formula, data, cluster=cluster, **options)
    bound.apply_defaults()
    if not isinstance(formula, str) or not formula.strip().startswith("~"):
        raise DataError(
            f"formula: give the model without an outcome, such as '~ arm', not {formula!r}."
        )
    source = DataSource(data)
    config = FitConfig.from_arguments(2, bound.arguments | {"data": source})
    with library_settings(), suppress_warnings():
        outcome_set = OutcomeSet.read(config, source, outcomes, names, covariates)
    return OutcomeFitter(config, outcome_set).fit_all()
