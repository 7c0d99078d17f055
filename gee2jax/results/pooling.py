"""Fits of one model to several imputations of one trial, as one set of tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from gee2jax.errors import DataError, format_count, warn
from gee2jax.inference.intervals import WaldTest
from gee2jax.inference.rubin import (
    pool_wald_tests,
)
from gee2jax.postestimation import covariance
from gee2jax.postestimation.estimates import (
    Contrasts,
    Hypotheses,
)
from gee2jax.postestimation.imputation import (
    PooledEstimates,
    pool_autocorrelations,
    pool_effects,
    pool_iccs,
    pool_predictions,
    stack_column,
)
from gee2jax.postestimation.interactions import compute_subgroup_effects
from gee2jax.postestimation.noninferiority import Margin
from gee2jax.postestimation.participation import (
    count_analysed,
    count_missing_outcomes,
    count_zero_weight_rows,
)
from gee2jax.postestimation.refitting import compute_other_estimands, refit_for_estimand
from gee2jax.preparation.config import COVARIANCE_NAMES
from gee2jax.preparation.weighting import ESTIMAND_LABELS
from gee2jax.reporting.display import Reported, Summary, build_summary
from gee2jax.results.fit import FirstOrderFit, Fit
from gee2jax.results.summary import get_icc_labels

_SUBSET_HINT = (
    " If an imputed column chose the rows, fit all rows with that subgroup in the formula, as in "
    "'y ~ arm * I(x > 0)', and then call effects(by='I(x > 0)') on the pooled fits."
)


class _NotPooled(DataError, AttributeError):
    """Something that a fit has and pooled fits lack. `hasattr` answers False for it."""


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Reported):
    """The fits to several imputations of one trial, combined by Rubin's rules.

    Its tables are a `Fit`'s, with `df`, the degrees of freedom, and `fmi`, the fraction of missing
    information. What has no pooling rule, such as `randomization_test`, is refused by name. In the
    methods' examples, two copies of a trial that differ in one outcome stand in for imputations.

    Attributes:
        fits: Each imputation's own fit.
    """

    fits: tuple[Fit, ...]

    def __repr__(self) -> str:
        return f"<Pooled {self.fits[0].formula!r}, {len(self.fits)} imputations>"

    if not TYPE_CHECKING:  # or a checker would accept any attribute

        def __getattr__(self, name: str) -> NoReturn:
            if name.startswith("_") or not hasattr(FirstOrderFit, name):
                raise AttributeError(f"'Pooled' object has no attribute {name!r}")
            raise _NotPooled(
                f"{name}: there is no rule here for pooling it over imputations. Each imputation's "
                f"fit has its own, as in pooled.fits[0].{name}; it treats the imputed values as "
                "observed, so its p-values tend to be too small and its intervals too narrow."
            )

    @property
    def _estimates(self) -> PooledEstimates:
        return PooledEstimates.from_members([fit._estimates for fit in self.fits])

    @property
    def formula(self) -> str:
        """The mean's formula."""
        return self.fits[0].formula

    @property
    def theta(self) -> "float | pd.Series | None":
        """The negative binomial's θ, from the average 1/θ; None for other families."""
        thetas: list[Any] = [fit.theta for fit in self.fits]
        first, *others = thetas
        if first is None or all(np.array_equal(first, other) for other in others):
            return first
        with np.errstate(divide="ignore"):
            average = len(thetas) / sum(np.reciprocal(theta) for theta in thetas)
        return average if isinstance(average, pd.Series) else float(average)

    @property
    def params(self) -> pd.Series:
        """The average coefficients, indexed by (part, term)."""
        return self._estimates.to_series()

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The pooled coefficients. Those of the ICC have skewed intervals, as in `icc()`.

        Args:
            level: The confidence level.

        Returns:
            The table of `Fit.tidy`, with `fmi`, the fraction of missing information.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> imputed = [awards.assign(y=[k, *awards.bagrut[1:]]) for k in (0, 1)]
            >>> pooled = gj.pool(gj.gee("y ~ trt", d, cluster="school") for d in imputed)
            >>> pooled.tidy()[["term", "estimate", "std_error"]].round(2)
                    term  estimate  std_error
            0  Intercept     -1.24       0.23
            1        trt      0.32       0.31
        """
        return self._estimates.tidy(level)

    def contrast(
        self,
        contrasts: Contrasts,
        level: float = 0.95,
        *,
        part: str = "mean",
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Weighted sums of the coefficients, pooled on the scale of the link.

        The arguments are those of `Fit.contrast`.

        Returns:
            The table of `Fit.contrast`, with `fmi`, the fraction of missing information.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> imputed = [awards.assign(y=[k, *awards.bagrut[1:]]) for k in (0, 1)]
            >>> pooled = gj.pool(gj.gee("y ~ trt", d, cluster="school") for d in imputed)
            >>> pooled.contrast({"treated": "Intercept + trt"}).estimate.round(2).to_dict()
            {'treated': -0.92}
        """
        return self._estimates.contrast(contrasts, level, part, exponentiate)

    def vcov(self) -> pd.DataFrame:
        """The coefficients' covariance: the fits' average, plus that between the imputations.

        Returns:
            A square table, with (part, term) on both axes as in `params`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> imputed = [awards.assign(y=[k, *awards.bagrut[1:]]) for k in (0, 1)]
            >>> pooled = gj.pool(gj.gee("y ~ trt", d, cluster="school") for d in imputed)
            >>> pooled.vcov().shape
            (2, 2)
        """
        return self._estimates.vcov()

    def wald_test(
        self, hypotheses: Hypotheses, value: Any = 0.0, *, part: str = "mean"
    ) -> WaldTest:
        """Test linear hypotheses jointly. The arguments are those of `Fit.wald_test`.

        The statistic is Li, Raghunathan and Rubin's D1, with small-sample degrees of freedom. For
        one coefficient it is the test of `tidy()`.

        Returns:
            The F `statistic`, its `df` and `df_denominator`, and the `p_value`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> imputed = [awards.assign(y=[k, *awards.bagrut[1:]]) for k in (0, 1)]
            >>> pooled = gj.pool(gj.gee("y ~ trt", d, cluster="school") for d in imputed)
            >>> round(pooled.wald_test("trt").p_value, 2)
            0.31
        """
        return self._estimates.wald_test(hypotheses, value, part)

    def icc_test(self) -> WaldTest:
        """Test that the arms have the same ICC, at every value of the other icc terms.

        Returns:
            The F `statistic`, its `df` and `df_denominator`, and the `p_value`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> imputed = [awards.assign(y=[k, *awards.bagrut[1:]]) for k in (0, 1)]
            >>> options = {"cluster": "school", "icc": "~ trt"}
            >>> pooled = gj.pool(gj.gee2("y ~ trt", d, **options) for d in imputed)
            >>> pooled.icc_test().df
            1
        """
        return self.wald_test(self.fits[0]._get_icc_contrasts())

    def predict(
        self, data: Any = None, level: float = 0.95, *, scale: str = "response"
    ) -> pd.DataFrame:
        """Each row's mean, pooled on the link's scale. The arguments are those of `Fit.predict`.

        Without `data`, each imputation predicts from its own covariates, so that the intervals
        count the uncertainty of imputed ones. An ordinal fit's probabilities are averaged.

        Returns:
            The table of `Fit.predict`, with `fmi`, the fraction of missing information.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> imputed = [awards.assign(y=[k, *awards.bagrut[1:]]) for k in (0, 1)]
            >>> pooled = gj.pool(gj.gee("y ~ trt", d, cluster="school") for d in imputed)
            >>> pooled.predict(pd.DataFrame({"trt": [0, 1]})).estimate.round(2).tolist()
            [0.22, 0.28]
        """
        return pool_predictions(self.fits, data, level, scale)

    def with_cov(
        self, kind: str, *, draws: int = covariance.DEFAULT_DRAWS, seed: int = 0
    ) -> "Pooled":
        """The same estimates, with another covariance within each imputation.

        The arguments are those of `Fit.with_cov`.

        Returns:
            A new `Pooled`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> imputed = [awards.assign(y=[k, *awards.bagrut[1:]]) for k in (0, 1)]
            >>> pooled = gj.pool(gj.gee("y ~ trt", d, cluster="school") for d in imputed)
            >>> pooled.with_cov("md").fits[0].diagnostics.cov
            'md'
        """
        return Pooled(tuple(fit.with_cov(kind, draws=draws, seed=seed) for fit in self.fits))

    def effects(
        self,
        level: float = 0.95,
        *,
        treatment: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        estimand: str | None = None,
    ) -> pd.DataFrame:
        """The effects. Ratios are pooled as logs, risks as logits, and positive means as logs.

        The arguments are those of `Fit.effects`.

        Returns:
            The table of `Fit.effects`, with `fmi`, the fraction of missing information.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> imputed = [awards.assign(y=[k, *awards.bagrut[1:]]) for k in (0, 1)]
            >>> pooled = gj.pool(gj.gee("y ~ trt", d, cluster="school") for d in imputed)
            >>> pooled.effects()[["effect", "arm", "estimate"]].round(2)
            trt      effect  arm  estimate
            0          mean    0      0.22
            1          mean    1      0.28
            2    difference    1      0.06
            3         ratio    1      1.27
            4    odds ratio    1      1.37
        """
        fits = [refit_for_estimand(fit, estimand) for fit in self.fits]
        tables = [fit.effects(level, treatment=treatment, by=by) for fit in fits]
        pooled = pool_effects(fits, tables, level)
        if by is not None:
            name = tables[0].attrs["treatment"]
            tests = [compute_subgroup_effects(fit, level, name, by).tests for fit in fits]
            shared = set.intersection(*map(set, tests))
            p_values = {
                kind: pool_wald_tests([fit_tests[kind] for fit_tests in tests]).p_value
                for kind in shared
            }
            pooled = pooled.assign(
                **{
                    column: stack_column(tables, column).mean(0)
                    for column in tables[0].loc[:, "n":"p_interaction"].columns[:-1]
                },
                p_interaction=[p_values.get(kind, np.nan) for kind in pooled["effect"]],
            )
        pooled["estimand"] = tables[0]["estimand"]
        pooled.columns.name, pooled.attrs = tables[0].columns.name, dict(tables[0].attrs)
        return pooled

    def noninferiority(
        self,
        margin: float,
        effect: str = "difference",
        better: str = "higher",
        level: float = 0.95,
        *,
        treatment: str | None = None,
        by: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Test, on the pooled effects, that each arm is worse by less than a margin.

        The arguments are those of `Fit.noninferiority`.

        Returns:
            The table of `Fit.noninferiority`, with `fmi`, the fraction of missing information.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> imputed = [awards.assign(y=[k, *awards.bagrut[1:]]) for k in (0, 1)]
            >>> pooled = gj.pool(gj.gee("y ~ trt", d, cluster="school") for d in imputed)
            >>> pooled.noninferiority(0.1)[["boundary", "limit", "noninferior"]].round(2)
            trt  boundary  limit  noninferior
            0        -0.1  -0.06         True
        """
        checked = Margin.from_arguments(
            margin, effect, better, treatment, self.fits[0]._record.study
        )
        return checked.tabulate_test(self.effects(level, treatment=treatment, by=by))

    def icc(self, level: float = 0.95) -> pd.DataFrame:
        """The ICCs, pooled as log((1 + mρ)/(1 − ρ)), where m is the mean cluster size less 1.

        Each limit is the average of the fits' own, at the higher level that allows for the variance
        between imputations. So it keeps their skew, and is theirs if the imputations agree.

        Args:
            level: The confidence level.

        Returns:
            The table of `Fit.icc`, with `fmi`, the fraction of missing information.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> imputed = [awards.assign(y=[k, *awards.bagrut[1:]]) for k in (0, 1)]
            >>> options = {"cluster": "school", "icc": "~ trt"}
            >>> pooled = gj.pool(gj.gee2("y ~ trt", d, **options) for d in imputed)
            >>> pooled.icc()[["trt", "icc"]].round(2)
               trt   icc
            0    0  0.12
            1    1  0.13
        """
        return pool_iccs(self.fits, level)

    def cac(self, level: float = 0.95) -> pd.DataFrame:
        """The cluster autocorrelation of `Fit.cac`, with limits pooled as those of `icc()` are.

        Args:
            level: The confidence level.

        Returns:
            The table of `Fit.cac`, with `df` and `fmi`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> imputed = [awards.assign(y=[k, *awards.bagrut[1:]]) for k in (0, 1)]
            >>> options = {"cluster": "school", "icc": "~ same(girl)"}
            >>> pooled = gj.pool(gj.gee2("y ~ trt", d, **options) for d in imputed)
            >>> list(pooled.cac().columns)
            ['ratio', 'cac', 'conf_low', 'conf_high', 'df', 'fmi']
        """
        return pool_autocorrelations(self.fits, level)

    def summary(self, level: float = 0.95) -> Summary:
        """A report of the model, the assumptions, the pooled tables and any warnings.

        Args:
            level: The confidence level.

        Returns:
            Text, which a notebook shows as HTML.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> imputed = [awards.assign(y=[k, *awards.bagrut[1:]]) for k in (0, 1)]
            >>> pooled = gj.pool(gj.gee("y ~ trt", d, cluster="school") for d in imputed)
            >>> pooled.summary().splitlines()[0]
            'GEE, pooled over 2 imputations'
        """
        record, m = self.fits[0]._record, len(self.fits)
        (clusters, rows, _), unit = (
            count_analysed(self.fits[0]),
            "trial" if record.config.trials else "row",
        )
        kind = self.fits[0].diagnostics.cov
        missing_counts = sorted(map(count_missing_outcomes, self.fits))
        span = " to ".join(dict.fromkeys(f"{n:,}" for n in (missing_counts[0], missing_counts[-1])))
        metadata = {
            "Model": f"{self.fits[0].formula}; {record.config.family}, {record.link} link; "
            + record.working_description
            + f"; {record.estimator[0]}"
            * (record.estimator[0] != "complete case" or any(missing_counts)),
            "Data": f"{format_count(clusters, 'cluster')} and {format_count(rows, unit)} in "
            "each imputation"
            + f" as analysed; outcomes still missing: {span}"
            * any(missing_counts),
            "Right if": "clusters are independent; the imputation model is right, and allows for "
            "the clusters" + f"; {record.estimator[1]}" * any(missing_counts),
            "Covariance": f"{kind}: {COVARIANCE_NAMES[kind]}, within each imputation; "
            "Barnard and Rubin's degrees of freedom",
        }
        if record.learners:
            metadata["Right if"] += "; the intervals take the learners as fixed"
        metadata["Estimand"] = f"the {ESTIMAND_LABELS[record.study.estimand]}"
        if weights := [
            name
            for name in (
                record.config.weighting.sampling_weights,
                record.config.weighting.cluster_weights,
            )
            if name
        ]:
            metadata["Weighted by"] = " and ".join(weights)
            if zeros := count_zero_weight_rows(self.fits[0]):
                metadata["Weighted by"] += f"; {format_count(zeros, 'row')} of weight 0 left out"
        if record.filled_columns:
            metadata["Filled"] = ", ".join(record.filled_columns)
        tables, numbers = {}, ["std_error", "conf_low", "conf_high"]
        try:
            effects = self.effects(level)
        except DataError as error:
            metadata["No effects"] = str(error).removeprefix("effects: ")
        else:
            metadata["Reference"] = f"{record.treatment_name} = {record.arm_levels[0]}"
            others = compute_other_estimands(
                self.fits[0]._record.study, partial(self.effects, level)
            )
            for estimand, table in ({None: effects} | others).items():
                labels = (
                    table["effect"] + f", {record.treatment_name} = " + table["arm"].astype(str)
                )
                if "category" in table:
                    labels += [f", category {c}" * (c is not None) for c in table["category"]]
                heading = "Effects" if estimand is None else f"Effects, {ESTIMAND_LABELS[estimand]}"
                tables[heading] = table[["estimate", *numbers, "p_value", "fmi"]].set_axis(
                    [*labels]
                )
        try:
            icc = self.icc(level)
        except DataError:
            pass  # the model has none, or its groups were imputed; the coefficients stand
        else:
            names = get_icc_labels(self.fits[0]._record, icc.iloc[:, : icc.columns.get_loc("icc")])
            table = icc[["icc", *numbers, "fmi"]].rename(columns={"icc": "estimate"})
            if len(table) <= 12:
                tables["Intraclass correlation"] = table.set_axis(names)
        tidy = self.tidy(level)
        inverse = record.config.family == "negative_binomial" and record.config.theta is None
        scale = "1/theta" if inverse else "log scale"
        parts = tidy.part.replace({"scale": scale, "icc": f"{record.config.icc_link} ICC"})
        tables["Coefficients"] = tidy[["estimate", *numbers, "p_value", "fmi"]].set_axis(
            [*(parts + ": " + tidy.term)]
        )
        messages = dict.fromkeys(message for fit in self.fits for message in fit.diagnostics.notes)
        title = f"{'GEE2' if record.config.order == 2 else 'GEE'}, pooled over {m} imputations"
        return build_summary(title, metadata, tables, [*messages, *_warn_of_repeats(self)], level)


def _warn_of_repeats(pooled: Pooled) -> list[str]:
    params = np.array([fit.params for fit in pooled.fits])
    repeats = len(params) - len(np.unique(params, axis=0))
    if repeats < len(params) / 2:
        return []
    return [
        f"{repeats} of the {len(params)} fits repeat another's estimates exactly, so the intervals "
        "may leave out the imputations' uncertainty. Check that each fit had its own imputation, "
        "drawn with its own seed."
    ]


def _describe_model(fit: Fit) -> dict[str, Any]:
    """What two fits must share to be pooled, by the name that an error gives it."""
    record, (cluster_count, row_count, _) = fit._record, count_analysed(fit)
    study, weighting, formulas = record.study, record.config.weighting, record.formulas._asdict()
    formulas["mean"] = formulas["mean"].replace(" ", "")
    for role in record.selected_roles:  # the choice of terms is part of each imputation's analysis
        del formulas["missingness" if role == "missingness" else "outcome_model"]
    return {
        "outcome": record.outcome_name,
        "selected": record.selected_roles,
        **record.config.get_literal_options(),
        "link": record.link,
        "working": record.working,
        "estimator": record.estimator,
        **formulas,
        "icc_method": study.marginal.icc_method,
        "counts": study.trials is not None,
        "treatment": record.treatment_name,
        "arms": record.arm_levels,
        "chances": record.stated_probabilities,
        "learned": record.learners,
        "visits": len(study.times),
        "max_weight": record.max_weight,
        "cov": fit.diagnostics.cov,
        "sampling_weights": weighting.sampling_weights,
        "cluster_weights": weighting.cluster_weights,
        "estimand": study.estimand,
        "is_precision_weighted": record.is_precision_weighted,
        "filled": record.filled_columns,
        "categories": study.categories,
        "switching": study.switching is not None,
        "cluster": sorted(study.design.cluster_columns, key=str),
        "strata": sorted(study.design.strata),
        "baseline": set(study.design.baseline or ()),
        "number of clusters": cluster_count,
        "number of rows": row_count,
        "terms": [*fit.params.index],
    }


def pool(fits: Iterable[Fit]) -> Pooled:
    """Combine fits of one model to data that were imputed several times, by Rubin's rules.

    The degrees of freedom are Barnard and Rubin's, from the average of the fits' own. Impute with a
    model that knows the clusters and the arms.

    Args:
        fits: A fit for each imputation: at least two, and usually 20 or more.

    Returns:
        A `Pooled`, which has a fit's tables and tests.

    Raises:
        DataError: The fits are not of one model and one trial.

    Examples:
        Two copies of a trial that differ in one outcome stand in for imputations here.

        >>> awards = gj.datasets.achievement_awards()
        >>> imputed = [awards.assign(y=[k, *awards.bagrut[1:]]) for k in (0, 1)]
        >>> pooled = gj.pool(gj.gee("y ~ trt", d, cluster="school") for d in imputed)
        >>> pooled
        <Pooled 'y ~ trt', 2 imputations>
    """
    candidates = fits.values() if isinstance(fits, Mapping) else fits
    fit_tuple = tuple(candidates) if np.iterable(candidates) else (candidates,)
    if other_types := [type(fit).__name__ for fit in fit_tuple if not isinstance(fit, Fit)]:
        raise DataError(
            f"pool: give a list of fits, not of {other_types[0]}. Fit each imputation with gee2, "
            "gee or dropout_gee."
        )
    if len(fit_tuple) < 2:
        raise DataError(
            f"pool: {format_count(len(fit_tuple), 'fit')} cannot give a between-imputation "
            "variance. Give at least 2; 20 or more is usual."
        )
    first, *others = models = [*map(_describe_model, fit_tuple)]
    poisson_indices = [index for index, model in enumerate(models) if model["theta"] == np.inf]
    if poisson_indices and any(
        m["family"] == "negative_binomial" and m["theta"] is None for m in models
    ):
        raise DataError(
            f"pool: {len(poisson_indices)} of the {len(fit_tuple)} negative binomial fits found no "
            f"overdispersion and fell back to Poisson (first: fits[{poisson_indices[0]}]), so the "
            "fits are not all of one model. Fit every imputation with one fixed theta=, or with "
            "family='poisson'."
        )
    for index, other in enumerate(others, 1):
        for name, value in first.items():
            if other.get(name) != value:
                raise DataError(
                    f"pool: the fits differ in their {name.replace('_', ' ')}: fits[0] has "
                    f"{value!r}, and fits[{index}] has {other.get(name)!r}. Fit every imputation "
                    "of one table with the same arguments, or use compare for different models."
                    + _SUBSET_HINT
                    * name.startswith("number of")
                )
    pooled = Pooled(fit_tuple)
    warn(_warn_of_repeats(pooled))
    return pooled
