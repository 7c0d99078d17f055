"""One fitted model's coefficients, and what follows from them alone."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from gee2jax.errors import DataError
from gee2jax.estimation.stage import Stage
from gee2jax.inference.intervals import WaldTest
from gee2jax.postestimation import effects
from gee2jax.postestimation.covariance import Covariance, MeanUncertainty
from gee2jax.postestimation.diagnostics import Diagnostics, diagnose_stage
from gee2jax.postestimation.effects import extend_to_enrolled, pad_influence
from gee2jax.postestimation.estimates import (
    CoefficientNames,
    Contrasts,
    Hypotheses,
    SandwichEstimates,
)
from gee2jax.postestimation.record import FitRecord
from gee2jax.postestimation.variance_components import (
    tabulate_cac,
    tabulate_class_iccs,
    tabulate_group_iccs,
)


@dataclass(frozen=True, eq=False, repr=False)
class ModelFit:
    """A fitted model's coefficients, and what follows from them alone.

    `fit.missingness` and `fit.outcome` are of this class, and every `Fit` has its methods too.
    """

    _record: FitRecord
    _stage_index: int
    _covariance: Covariance
    _warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.formula!r}>"

    @property
    def _stage_model(self) -> Stage:
        return self._record.stages[self._stage_index]

    @property
    def _estimates(self) -> SandwichEstimates:
        stage, precision = self._stage_model, self._covariance.precision
        transform, params, matrix = self._get_inner_estimates()
        return SandwichEstimates(
            CoefficientNames(stage.labels, stage.blocks, stage.designs),
            (transform @ params[..., None])[..., 0],
            transform,
            matrix,
            self._covariance,
            self._get_df,
            None if precision is None else partial(precision.get_information, self._stage_index),
            self._stage_index,
        )

    def _get_inner_estimates(
        self, part: str | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The map to the user's scale, and the inner parameters and their covariance."""
        span = self._record.get_slice(self._stage_index, part)
        return (
            self._record.basis_transform[..., span, span],
            self._record.params[..., span],
            self._covariance.matrix[..., span, span],
        )

    def _get_df(self, part: str) -> float:
        return self._covariance.compute_df(
            self._record.cluster_count, int(getattr(self._stage_model.designs, part).constant.sum())
        )

    def _compute_effects(
        self, level: float, treatment: str | None = None, lift: bool = False
    ) -> tuple[pd.DataFrame, list[str]]:
        fit = self._extend_to_enrolled()
        return effects.compute_effects(fit._record, treatment, fit._uncertainty, level, lift)

    def _extend_to_enrolled(self) -> Self:
        """This fit for its effects, which also average over the rows of missing outcomes."""
        record, is_analysed = extend_to_enrolled(self._record)
        covariance = pad_influence(self._covariance, is_analysed)
        return replace(self, _record=record, _covariance=covariance)

    @property
    def _uncertainty(self) -> MeanUncertainty:
        return MeanUncertainty(
            self._covariance, self._get_inner_estimates("mean")[2], self._get_df("mean")
        )

    @property
    def formula(self) -> str:
        """The mean's formula; after stepwise selection, the one that was chosen."""
        if self._stage_model.role == "target":
            return self._record.config.formula
        designs = self._stage_model.designs
        return (
            f"~ {designs.mean.formula.text}"
            if designs.mean.formula is not None
            else " + ".join(designs.mean.names)
        )

    @property
    def selection(self) -> pd.DataFrame | None:
        """Each step of `Model(select=...)` and the AIC after it, or None."""
        steps = self._stage_model.designs.selection
        return None if steps is None else steps.copy()

    @property
    def params(self) -> pd.Series:
        """The coefficients, indexed by (part, term)."""
        return self._estimates.to_series()

    @property
    def diagnostics(self) -> Diagnostics:
        """Steps, warnings, and the chains' Monte Carlo error and traces."""
        return diagnose_stage(self._record, self._estimates, self._warnings)

    def vcov(self) -> pd.DataFrame:
        """The covariance of the coefficients. It includes the uncertainty of any nuisance models.

        Returns:
            A square table, with (part, term) on both axes as in `params`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school")
            >>> fit.vcov().round(3)
            part                mean
            term           Intercept    trt
            part term
            mean Intercept     0.053 -0.053
                 trt          -0.053  0.095
        """
        return self._estimates.vcov()

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's estimate, with its interval and the test that it is 0.

        Coefficients are on the scale of their link. Those of the scale are for its logarithm or,
        where the negative binomial's θ is estimated, for 1/θ. Under `cov="auto"` the ICC's
        intervals are not symmetric, and their `statistic` is the t that has their p-value.

        Args:
            level: The confidence level.

        Returns:
            A row for each coefficient, with the columns `part` (`"mean"`, `"scale"` or `"icc"`),
            `term`, `estimate`, `std_error`, `statistic`, `df`, `p_value`, `conf_low` and
            `conf_high`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee2("bagrut ~ trt", awards, cluster="school")
            >>> fit.tidy()[["part", "term", "estimate", "std_error"]].round(2)
               part       term  estimate  std_error
            0  mean  Intercept     -1.23       0.23
            1  mean        trt      0.33       0.31
            2   icc  Intercept      0.13       0.03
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
        """Weighted sums of the coefficients, each with its own interval and test.

        They are on the scale of the link, like the coefficients. Each gets the fit's covariance
        and, under `cov="auto"`, its own degrees of freedom. Nothing is adjusted for multiplicity.

        Args:
            contrasts: A mapping from each contrast's name to its weights, as in
                `{"average": {"a": 0.5, "b": 0.5}}`. Coefficients are named as in `tidy()`, or by a
                (part, term) pair, and those left out have weight 0. In place of the weights, give
                text such as `"(a + b) / 2"`, or an array with a number for each of `params`. Text
                alone, or a list of it, names itself.
            level: The confidence level.
            part: The part that bare terms belong to: `"mean"`, `"scale"` or `"icc"`.
            exponentiate: Report exp of the estimate and of the limits: an odds ratio under the
                logit link, and a ratio of means under the log link. The standard error is then the
                ratio's, by the delta method, and the test is that the ratio is 1.

        Returns:
            A row for each contrast, indexed by its name, with the columns `estimate`, `std_error`,
            `statistic`, `df`, `p_value`, `conf_low` and `conf_high`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee("bagrut ~ trt * girl", awards, cluster="school")
            >>> table = fit.contrast({"girls": {"trt": 1, "trt:girl": 1}}, exponentiate=True)
            >>> table[["estimate", "conf_low", "conf_high"]].round(2)
                      estimate  conf_low  conf_high
            contrast
            girls         1.76      0.89       3.48
        """
        return self._estimates.contrast(contrasts, level, part, exponentiate)

    def icc(self, level: float = 0.95) -> pd.DataFrame:
        """The intraclass correlations, with their intervals and design effects.

        There is one for each distinct row of the `icc` formula's design, such as each arm. The
        design effect is 1 + (size − 1) × ICC, at the mean size of that group's clusters, or of all
        clusters if the formula does not define groups.

        With `same()` or `gap()` there is a row for each class of pairs, and a column for each such
        term. The design effect is then that of a cluster's mean, from all its classes together.

        Args:
            level: The confidence level.

        Returns:
            The variables of the `icc` formula, and then the columns `icc`, `std_error`,
            `conf_low`, `conf_high`, `design_effect` and `df`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> options = {"cluster": "school"}
            >>> fit = gj.gee2("bagrut ~ trt", awards, icc="~ trt", **options)
            >>> fit.icc()[["trt", "icc", "conf_low", "conf_high"]].round(2)
               trt   icc  conf_low  conf_high
            0    0  0.12      0.05       0.36
            1    1  0.13      0.07       0.26
        """
        self._require_icc()
        if self._stage_model.designs.has_pair_classes:
            return tabulate_class_iccs(self, level)
        return tabulate_group_iccs(self, level)

    def cac(self, level: float = 0.95) -> pd.DataFrame:
        """The cluster autocorrelation: the ICC between adjacent periods over that within a period.

        For nested levels it is the same ratio of the two outermost levels. The interval is
        Fieller's. Under `icc_link="log"` it is that of the ratio's logarithm, as in `tidy()`. It
        is clipped to [0, 1], but always contains the estimate, which can lie outside that range.
        The estimate is NaN if the ICC within a period is not positive.

        Args:
            level: The confidence level.

        Returns:
            Any cluster-level variables of the `icc` formula; `ratio`, which names the two ICCs;
            and `cac`, `conf_low` and `conf_high`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee2("bagrut ~ trt", awards, cluster="school", icc="~ same(girl)")
            >>> list(fit.cac().columns)
            ['ratio', 'cac', 'conf_low', 'conf_high']
        """
        self._require_icc()
        return tabulate_cac(self, level)

    def _require_icc(self) -> None:
        if self._record.config.order == 1 or self._stage_model.designs.icc is None:
            raise DataError(
                "icc: this model estimates no ICC. Fit it with gee2 and an icc formula, such as "
                "icc='~ 1'."
            )

    def wald_test(
        self, hypotheses: Hypotheses, value: Any = 0.0, *, part: str = "mean"
    ) -> WaldTest:
        """Test linear hypotheses jointly.

        Args:
            hypotheses: A coefficient, or a term such as `"arm:site"` for all its coefficients. Or
                an equation, such as `"arm + arm:sex = 0"` or `"a = b = c"`. Or a (part, text)
                pair, or a list of any of these. Or a matrix with a column for each of `params`.
            value: What the hypotheses that are not equations equal: a number, or one for each.
            part: The part that bare terms belong to: `"mean"`, `"scale"` or `"icc"`.

        Returns:
            The F `statistic`, its `df` and `df_denominator`, and the `p_value`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> fit = gj.gee("bagrut ~ trt * girl", awards, cluster="school")
            >>> round(fit.wald_test("trt + trt:girl = 0").p_value, 2)
            0.1
            >>> fit.wald_test(["trt", "trt:girl"]).df
            2
        """
        return self._estimates.wald_test(hypotheses, value, part)
