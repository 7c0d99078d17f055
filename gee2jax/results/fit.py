"""What `gee2`, `gee` and `dropout_gee` return."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from gee2jax.errors import DataError, warn
from gee2jax.inference import intervals
from gee2jax.inference.intervals import WaldTest
from gee2jax.postestimation import covariance, means, predictions
from gee2jax.postestimation.model_fit import ModelFit
from gee2jax.postestimation.participation import tabulate_learners
from gee2jax.postestimation.variance_components import compute_icc_contrasts, compute_theta
from gee2jax.preparation.config import check_cov
from gee2jax.reporting.display import Summary
from gee2jax.results.plots import plot_fit
from gee2jax.results.summary import summarize_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gee2jax.results.randomization import RandomizationTest
    from gee2jax.results.sensitivity import Sensitivity


@dataclass(frozen=True, eq=False, repr=False)
class Fit(ModelFit):
    """A fitted analysis, as `gee2` returns it. It cannot be changed.

    Start with `summary()`, or with the tables `effects()`, `icc()` and `tidy()`. A fit can be
    pickled, to pass it between processes that run the same version of gee2jax. To keep results,
    save its tables.
    """

    @property
    def missingness(self) -> ModelFit | None:
        """The model of being observed (for `dropout_gee`, of staying), or None."""
        return self._create_nuisance_fit(self._record.find_stage("missingness"))

    @property
    def outcome(self) -> "ModelFit | SequentialFits | None":
        """The outcome model (for `dropout_gee`, its regressions), or None."""
        stages = range(1, len(self._record.solutions) - 1)
        if self._record.study.dropout is not None and stages:
            return SequentialFits(
                {self._record.stages[k].role: self._create_nuisance_fit(k) for k in stages}
            )
        return self._create_nuisance_fit(self._record.find_stage("outcome"))

    def _create_nuisance_fit(self, stage: int | None) -> Any:
        if stage is None:
            return None
        nuisance_covariance = covariance.get_nuisance_covariance(
            self._record, stage, self._covariance
        )
        return ModelFit(self._record, stage, nuisance_covariance, self._warnings)

    @property
    def weights(self) -> pd.Series:
        """Each row's weight, on the data's own index. It is 0 if the row is missing or dropped.

        These are the weights for being observed. Sampling and cluster weights multiply them.
        """
        record = self._record
        values = record.provenance.scatter_to_index(record.study.table, record.weights, 0.0)
        return pd.Series(values, record.provenance.index, name="weight")

    @property
    def theta(self) -> "float | pd.Series | None":
        """The negative binomial's θ, by group if `scale` has groups; None for other families.

        It is infinite where there is no overdispersion. `tidy()` has an interval for 1/θ.
        """
        return compute_theta(self._record)

    @property
    def learners(self) -> pd.DataFrame:
        """How well each `Model(learner=...)` predicted the clusters that it had not seen.

        Returns:
            A row for each learned model, with the columns `model`, `learner`, `folds`, `measure`,
            `loss` and `linear_loss`. The last is that of a generalized linear model in the same
            columns, on the same folds. Lower is better.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> gj.gee("bagrut ~ trt", awards, cluster="school").learners.empty
            True
        """
        return tabulate_learners(self)

    def effects(
        self,
        level: float = 0.95,
        *,
        treatment: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        estimand: str | None = None,
        lift: bool = False,
    ) -> pd.DataFrame:
        """Each arm's mean, then its difference, ratio and odds ratio against the reference arm.

        An arm's mean is the average of the model's predictions, had every row been in that arm. It
        covers everyone enrolled and every planned visit but a baseline, with the estimand's
        weights. With an exposure it is a rate per unit of exposure. Its standard error includes
        the sampling of the covariates. Ratios have intervals on the log
        scale. An odds ratio needs means between 0 and 1, and a ratio a family or a link that keeps
        them positive.

        An ordinal fit gives each arm's `"probability"` of each `category`, and then the odds ratio
        of a higher category: the geometric mean, over the cuts, of the arms' odds ratios.

        Args:
            level: The confidence level.
            treatment: The arms' column, if the fit was not told it. It may vary within clusters.
                For a factorial trial, list the factors: the table then has each one's effects and
                each pair's interaction, told apart by a column `treatment`.
            by: A column of the formula, or several to cross, for the effects in each subgroup or
                period. In a stepped wedge with `exposure_time()` in its formula, `"exposure_time"`
                gives the effect at each time on treatment.
            estimand: Another one than the fit's: `"participant"`, `"cluster"` or `"precision"`.
                The model is then fitted again, as with that argument of `gee2`.
            lift: Add the effect `"lift"`, the ratio of the means minus 1, in any family. It is NaN
                unless both means are positive.

        Returns:
            A row for each mean and each contrast, with the columns `effect`, `arm`, `estimate`,
            `std_error`, `conf_low`, `conf_high`, `p_value`, `df` and `estimand`. With `by`, its
            columns come first. After `df` then come the observed outcomes' number `n` and crude
            mean or rate `observed`, for a rate their `total_exposure`, and `p_interaction`, which
            tests that all subgroups have the same effect on that row's scale.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school")
            >>> fit.effects()[["effect", "arm", "estimate", "conf_low", "conf_high"]].round(2)
            trt      effect  arm  estimate  conf_low  conf_high
            0          mean    0      0.22      0.15       0.32
            1          mean    1      0.28      0.21       0.38
            2    difference    1      0.06     -0.06       0.18
            3         ratio    1      1.27      0.79       2.02
            4    odds ratio    1      1.37      0.74       2.56
        """
        from gee2jax.postestimation.interactions import compute_effects_table
        from gee2jax.postestimation.refitting import refit_for_estimand

        table, warning_messages = compute_effects_table(
            refit_for_estimand(self, estimand), level, treatment, by, lift
        )
        warn(warning_messages)
        return table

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
        """Test that each arm is worse than the reference arm by less than a margin.

        The effects, standard errors and degrees of freedom are those of `effects()`, and ratios
        are tested on the log scale. Several arms or subgroups are not adjusted for multiplicity.
        If the arms have labels, the fit must have been given `reference`.

        Args:
            margin: For a difference, the largest acceptable loss, as a positive number in the
                outcome's units: 0.05 for five percentage points of risk. For a ratio or an odds
                ratio, the worst acceptable ratio itself: below 1 if higher is better, such as 0.8,
                and above 1 if lower is better, such as 1.25.
            effect: `"difference"`, `"ratio"` or `"odds ratio"`, of an arm against the reference.
            better: Whether `"higher"` or `"lower"` outcomes are better.
            level: The level of the two-sided interval. The default gives the usual one-sided test
                at 2.5%, and 0.9 gives one at 5%.
            treatment: The arms' column, if the fit was not told it.
            by: Columns within whose values to test, as in `effects()`.

        Returns:
            A row for each arm but the reference. It has the columns of `effects()` from `effect`
            to `conf_high`, and `df`. Then come `boundary`, the effect at which the arm is worse by
            just the margin; `limit`, the confidence limit on the side of harm; `statistic`, which
            is positive on the better side of the boundary; the one-sided `p_value`; and
            `noninferior`, which is true if the limit is on the better side of the boundary.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school")
            >>> fit.noninferiority(0.1)[["boundary", "limit", "p_value", "noninferior"]].round(3)
            trt  boundary  limit  p_value  noninferior
            0        -0.1 -0.057    0.004         True
        """
        from gee2jax.postestimation.noninferiority import Margin

        checked = Margin.from_arguments(margin, effect, better, treatment, self._record.study)
        return checked.tabulate_test(self.effects(level, treatment=treatment, by=by))

    def icc_test(self) -> WaldTest:
        """Test that the arms have the same ICC, at every value of the other icc terms.

        Returns:
            The F `statistic`, its `df` and `df_denominator`, and the `p_value`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> options = {"cluster": "school"}
            >>> fit = gj.gee2("bagrut ~ trt", awards, icc="~ trt", **options)
            >>> round(fit.icc_test().p_value, 2)
            0.89
        """
        return self.wald_test(self._get_icc_contrasts())

    def _get_icc_contrasts(self) -> np.ndarray:
        """Contrasts of `params` that are all zero when the arms share their ICCs."""
        self._require_icc()
        basis_contrasts = self._record.get_cached(
            "contrasts", lambda: compute_icc_contrasts(self._record)
        )
        matrix = np.zeros((len(basis_contrasts), len(self._stage_model.labels)))
        is_icc = [part == "icc" for part, _ in self._stage_model.labels]
        matrix[:, is_icc] = np.linalg.solve(
            self._get_inner_estimates("icc")[0].T, basis_contrasts.T
        ).T
        return matrix

    def size_test(self, terms: str | Sequence[str] | None = None) -> WaldTest:
        """Test for informative cluster size: that both estimands have the same coefficients.

        It fits the model for the average participant and for the average cluster, and takes the
        difference's variance from their stacked equations. With few clusters it has little power,
        so choose the estimand from the trial's question, not from this test.

        Args:
            terms: Terms of the mean, as in `wald_test`. The default is those with the treatment
                or, if that is not known, all but the intercept.

        Returns:
            The F `statistic`, its `df` and `df_denominator`, and the `p_value`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school")
            >>> fit.size_test().df
            1
        """
        from gee2jax.postestimation.refitting import run_size_test

        return run_size_test(self, terms)

    def randomization_test(
        self,
        strata: Any = None,
        allocations: Any = None,
        draws: int = 1999,
        seed: int = 0,
        *,
        level: float = 0.95,
    ) -> "RandomizationTest":
        """Assign the clusters again as the trial did, refit, and compare studentized effects.

        It is exact, however few the clusters, if the treatment changes neither the outcomes nor
        whose outcome is observed. Every coefficient that involves the treatment is tested at once.
        If the treatment changes by period, the clusters' sequences are what is assigned.

        Args:
            strata: The strata or pairs within which clusters were randomized: a column's name, or
                several; one value for each row of the data; or a dict or Series by cluster id.
            allocations: Instead, all that could have been drawn, with equal chances: a table with
                a row for each and a column of arms for each cluster id; an array like it, in the
                order of the sorted ids; or a list with each one's treated clusters.
            draws: How many allocations to draw. If there are no more, all are enumerated.
            seed: The seed of the draws.
            level: The confidence level of the interval.

        Returns:
            A `RandomizationTest`, with the p-value and the interval that inverts the test.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school")
            >>> test = fit.randomization_test(strata="pair", draws=19)
            >>> bool(0 < test.p_value <= 1)
            True
        """
        from gee2jax.results.randomization import run_randomization_test

        return run_randomization_test(self, strata, allocations, draws, seed, level)

    def sensitivity(self, delta: Any) -> "Sensitivity":
        """The effects if the missing outcomes differ from what the outcome model predicts.

        Args:
            delta: Shifts in the missing outcomes' log odds (binomial), mean (gaussian) or log mean
                (other families). A list is shared by the arms. A mapping from arms to lists gives
                every combination, with 0 for an arm left out; so does a list of lists, in the
                order of the means in `effects()`.

        Returns:
            A `Sensitivity`, with the effects at each shift.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> awards["y"] = awards.bagrut.mask(awards.index % 10 == 0)
            >>> fit = gj.gee("y ~ trt", awards, cluster="school", treatment="trt",
            ...              missingness="~ trt", outcome="~ trt + lagscore")
            >>> type(fit.sensitivity({1: [-1, 0]})).__name__
            'Sensitivity'
        """
        from gee2jax.results.sensitivity import run_sensitivity_analysis

        return run_sensitivity_analysis(self, delta)

    def predict(
        self, data: Any = None, level: float = 0.95, *, scale: str = "response"
    ) -> pd.DataFrame:
        """Each row's mean, with a confidence interval for it. Rows that lack a covariate give NaN.

        An ordinal fit has every column once for each category, so `.estimate` is the table of
        probabilities. On the link scale it has them for each cut, for logit P(y ≤ k).

        Args:
            data: New rows. The default is the fitted data, missing outcomes included.
            level: The confidence level.
            scale: `"response"` or `"link"`.

        Returns:
            A row for each row of the data, on their index, with the columns `estimate`,
            `std_error`, `conf_low`, `conf_high` and `df`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school")
            >>> fit.predict(pd.DataFrame({"trt": [0, 1]})).round(2)
               estimate  std_error  conf_low  conf_high     df
            0      0.22       0.04      0.15       0.32  17.64
            1      0.28       0.04      0.21       0.38  18.65
        """
        return predictions.compute_predictions(self._record, data, self._uncertainty, level, scale)

    def influence(self) -> pd.DataFrame:
        """How much each cluster moves each coefficient, to first order.

        The unit is the coefficient's `robust` standard error. A positive value means that the
        estimate would fall if the cluster were left out.

        Returns:
            A row for each cluster, indexed by its id, and a column for each of `params`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school")
            >>> fit.influence().shape
            (39, 2)
        """
        record, span = self._record, self._record.get_slice(-1)
        influence = (
            record.create_sandwich().influence[:, span] @ record.basis_transform[span, span].T
        )
        errors = np.sqrt(record.study.table.global_sum((influence**2).sum(0)))
        return pd.DataFrame(influence / errors, record.study.table.ids, self._stage_model.index)

    def with_cov(self, kind: str, *, draws: int = covariance.DEFAULT_DRAWS, seed: int = 0) -> Self:
        """The same estimates with another covariance.

        Args:
            kind: Any `cov` of `gee2`. The jackknife and the bootstrap refit every model, with the
                terms that it has now. The bootstrap draws clusters within arms.
            draws: The bootstrap's refits.
            seed: The bootstrap's seed.

        Returns:
            A new fit. This one stays as it is.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school")
            >>> fit.with_cov("md").tidy().std_error.round(2).tolist()
            [0.23, 0.31]
        """
        check_cov(kind, self._record.study.table)
        changed = covariance.compute_covariance(
            self._record, self._record.create_sandwich(), kind, draws, seed
        )
        warn(changed.warning_messages)
        return replace(self, _covariance=changed)

    def summary(self, level: float = 0.95) -> Summary:
        """A report of the model, the data, the assumptions, the main tables and any warnings.

        Args:
            level: The confidence level.

        Returns:
            Text, which a notebook shows as HTML.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school")
            >>> "bagrut ~ trt" in fit.summary()
            True
        """
        return summarize_fit(self, level)

    def plot(self, kind: str = "estimates", level: float = 0.95) -> "Figure":
        """Draw the results, or a check on them.

        Args:
            kind: `"estimates"` for the effects and the ICCs, `"weights"` for the weights for being
                observed, `"traces"` for the chains, or `"influence"` for each cluster's.
                `"residuals"` draws each cluster's mean residual against its size, and against its
                fitted mean or by period. With several periods, `"design"` draws the clusters by
                periods, `"decay"` the ICC against the `gap()` of its formula, and
                `"exposure_time"` the effect at each time on treatment.
            level: The confidence level.

        Returns:
            A matplotlib figure, whose `savefig` writes it to a file.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school")
            >>> type(fit.plot("influence")).__name__
            'Figure'
        """
        return plot_fit(self, kind, level)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class SequentialFits(dict[str, ModelFit]):
    """The augmented dropout estimator's regressions, by name."""

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients of all the regressions.

        Args:
            level: The confidence level.

        Returns:
            The columns of `ModelFit.tidy`, after `model`, which names the regression.
        """
        tables = {name: fit.tidy(level) for name, fit in self.items()}
        return pd.concat(tables, names=["model"]).reset_index(0).reset_index(drop=True)


@dataclass(frozen=True, eq=False, repr=False)
class FirstOrderFit(Fit):
    """A `Fit` from `gee` or `dropout_gee`.

    It has no ICC model. It adds `working_correlation` and `scale`, and the criteria `cic` and `qic`
    for choosing between models.
    """

    @property
    def scale(self) -> float:
        """The mean squared Pearson residual. It is 1 for an ordinal fit, or if θ is estimated."""
        if self._stage_model.designs.scale is None or self._stage_model.estimates_theta:
            return 1.0
        return float(
            np.exp(
                self._stage_model.bases.scale.basis_transform @ self._record.get_params(-1).scale
            )[0]
        )

    @property
    def working_correlation(self) -> pd.DataFrame:
        """The matrix over the distinct times or, without `time`, over any two members."""
        study = self._record.study
        alpha = self._stage_model.bases.icc.basis_transform @ self._record.get_params(-1).icc
        names = study.times or ["one member", "another"]
        if len(names) > 5000:
            raise DataError(
                f"working_correlation: {len(names):,} distinct times are too many to show as a "
                "matrix. See summary()."
            )
        visits, matrix = np.arange(len(names)), np.eye(len(names))
        if study.marginal.working == "unstructured":
            matrix[np.triu_indices(len(names), 1)] = alpha
            return pd.DataFrame(matrix + np.triu(matrix, 1).T, names, names)
        lags = abs(visits[:, None] - visits) if study.marginal.working == "ar1" else 1 - matrix
        return pd.DataFrame(np.tanh(alpha.sum()) ** lags, names, names)

    @property
    def cic(self) -> float:
        """The correlation information criterion, for choosing `working`: lower is better."""
        return self._compute_criteria()[1]

    @property
    def qic(self) -> float:
        """Pan's criterion, −2 × the quasi-likelihood + 2 × `cic`: lower is better.

        The scale is taken as 1, except in the gaussian family, where it has the outcome's units.
        There the first term is n·(1 + log(the mean squared residual)).
        """
        quasi_likelihood, trace, rows = self._compute_criteria()
        if self._record.study.model_family.distribution.scale_has_units:
            return float(rows * (1 + np.log(-2 * quasi_likelihood / rows)) + 2 * trace)
        return 2 * (trace - quasi_likelihood)

    def proportional_odds_test(self, terms: str | Sequence[str] | None = None) -> WaldTest:
        """Test that some terms of an ordinal fit have the same odds ratio at every cut.

        It fits a logistic model at each cut, with the fit's weights and nuisance formulas, and
        compares their coefficients on one stacked sandwich.

        Args:
            terms: As in `size_test`.

        Returns:
            The F `statistic`, its `df` and `df_denominator`, and the `p_value`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> awards["grade"] = np.digitize(awards.awarded, [1, 20])
            >>> fit = gj.gee("grade ~ trt", awards, cluster="school", family="ordinal")
            >>> fit.proportional_odds_test().df
            1
        """
        from gee2jax.postestimation.refitting import run_proportional_odds_test

        return run_proportional_odds_test(self, terms)

    def _compute_criteria(self) -> tuple[float, ...]:
        record, study = self._record, self._record.study

        def compute() -> tuple[float, ...]:
            span, total, weights = record.get_slice(-1, "mean"), np.zeros(3), record.weights
            if study.design_weights is not None or study.trials is not None:
                weights = weights * record.shares * study.table.global_sum(study.sizes.sum())
            if study.categories:
                from gee2jax.postestimation.predictions import compute_ordinal_criteria

                return compute_ordinal_criteria(record, weights)
            robust = record.create_sandwich().compute_covariance("robust")[span, span]
            for rows, x, eta in means.iterate_predictors(
                record, study.marginal.mean, study.offset, np.flatnonzero(study.is_observed)
            ):
                _, slope, sd, quasi = means.compute_row_moments(record, eta, study.y[rows])
                leverage = (
                    slope / sd * intervals.compute_standard_errors(x, robust)
                ) ** 2 / self.scale
                total += np.array([quasi, leverage, np.ones(len(rows))]) @ weights[rows]
            return tuple(study.table.global_sum(total).tolist())

        return record.get_cached("criteria", compute)
