"""What a plan assumes: its options, the outcome, the hypothesis and the covariate adjustment."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, Self, TypedDict

import numpy as np

from gee2jax.equations.mean_model import MeanModel
from gee2jax.equations.registry import CustomName
from gee2jax.errors import DataError, check_choice, check_count, is_integer_valued
from gee2jax.inference.sandwich import MAX_BLEND_WEIGHT
from gee2jax.postestimation.noninferiority import check_margin_scale, compute_null_boundary
from gee2jax.trial.design import (
    NUMPY_LINKS,
    NumpyLink,
    PeriodCorrelations,
    compute_cell_means,
    read_arm_values,
)

EFFECT_LINKS = {"difference": "identity", "ratio": "log", "odds ratio": "logit"}
SIGNS = {"higher": 1, "lower": -1}


_EXPLAINED_LEVELS = ("people", "clusters", "both")


class PlanOptions(TypedDict, total=False):
    """The arguments of `power` that have a value, completed from any fit.

    Those of type `Any` are the caller's values, which are validated where they are read.
    """

    sizes: Any
    cv: float
    means: Any
    icc: Any
    family: str
    sd: Any
    missing: Any
    p_treat: float
    schedule: Any
    cac: float
    within_person: float
    decay: bool
    trend: Any
    link: str
    exposure: Any
    margin: float
    effect: str
    better: str
    explained: Any
    cluster_covariates: int
    strata: Any
    effect_curve: Any

    # Only a fit supplies the remaining keys.
    scale: float | np.ndarray
    kappa: float | np.ndarray
    """The negative binomial's 1/θ."""
    is_binary: bool
    """Whether the outcome is binary although the family is not."""
    sequence_fractions: np.ndarray
    period_times: np.ndarray
    period_weights: np.ndarray
    """The weights by which `means` are averaged over the periods."""
    overlap: float
    """The fraction of people that two periods have in common."""
    independence_option: str
    """The fit's option that gives all rows equal weight, as the caller wrote it."""


class PlannedOutcome(NamedTuple):
    """Each array has the reference arm's value, and then the treated arm's."""

    family: MeanModel
    means: np.ndarray
    """For counts, per unit of `exposure`."""
    exposure: np.ndarray
    scale: np.ndarray
    kappa: np.ndarray
    observed_fraction: np.ndarray
    """The share of outcomes that are observed."""

    @classmethod
    def from_options(cls, options: PlanOptions) -> Self:
        family = resolve_planned_family(options)
        means = read_arm_values("means", options["means"], *family.distribution.support)
        if np.ndim(options["means"]) == 0:
            raise DataError("means: give two, the reference arm's and then the treated arm's.")
        if family.link == "log" and means.min() <= 0:
            raise DataError("means: under a log link both means must be above 0.")
        observed_fraction = 1 - read_arm_values(
            "missing", options.get("missing", 0), 0, 1, closed=True
        )
        if "exposure" in options and not takes_exposure(family):
            raise DataError(
                "exposure= is for rates: family='poisson' or 'negative_binomial', with the log "
                "link. Leave it out, or set family=."
            )
        exposure = read_arm_values("exposure", options.get("exposure", 1), 0, math.inf)
        kappa = np.broadcast_to(0.0 if "sd" in options else options.get("kappa", 0.0), 2)
        outcome = cls(
            family,
            means,
            exposure,
            _read_scale(family, means * exposure, options),
            kappa,
            observed_fraction,
        )
        if {"schedule", "trend", "period_weights"} <= options.keys():
            link = NUMPY_LINKS[family.link]
            shifts = _compute_detrending_shifts(
                outcome, options["period_weights"], options["trend"]
            )
            return outcome._replace(means=link.back(link.forward(means) + shifts))
        return outcome

    def compute_sd(self, means: np.ndarray, arm: np.ndarray) -> np.ndarray:
        """One outcome's standard deviation, in the units of `means`."""
        mu = means * self.exposure[arm]
        variance = self.scale[arm] * self.family.distribution.variance(mu, 1 - mu)
        return np.asarray((variance * (1 + self.kappa[arm] * mu)) ** 0.5 / self.exposure[arm])


class Hypothesis(NamedTuple):
    scale: NumpyLink
    """The effect is a difference on this scale."""
    contrasts_means: bool
    """Whether it contrasts the arms' means, as `effects()` does. If not, it is a coefficient."""
    null: float = 0.0
    side: int = 0
    """1 if larger effects reject the null hypothesis, -1 if smaller ones do, and 0 if both do."""
    warning_messages: tuple[str, ...] = ()

    @classmethod
    def from_options(cls, options: PlanOptions, family: MeanModel) -> Self:
        if "margin" not in options and "better" in options:
            raise DataError(
                "better= gives the side of a non-inferiority margin. Give margin=, or leave it out."
            )
        if "margin" not in options and "effect" not in options:
            return cls(NUMPY_LINKS[family.link], False)
        effect, better = options.get("effect", "difference"), options.get("better", "higher")
        check_choice("effect", effect, EFFECT_LINKS)
        if effect not in (available := family.distribution.effects):
            raise DataError(
                f"effect: family={family.name!r} has no {effect}. Give "
                f"effect={' or '.join(map(repr, available))}."
            )
        scale, support = NUMPY_LINKS[EFFECT_LINKS[effect]], family.distribution.support
        if "margin" not in options:
            return cls(scale, True)
        boundary = compute_null_boundary(options["margin"], effect, better, support)
        null = boundary if effect == "difference" else float(NUMPY_LINKS["log"].forward(boundary))
        return cls(
            scale,
            True,
            null,
            SIGNS[better],
            (*check_margin_scale(options["margin"], effect, support),),
        )


class Adjustment(NamedTuple):
    people: float = 0.0
    """The share explained of the variance between the people of one cluster."""
    clusters: float = 0.0
    """The share explained of the variance between clusters."""
    covariates: int = 0
    """Cluster-level terms that randomization balances only on average."""
    strata: int | str = 1
    """How many, or "pairs"."""

    @classmethod
    def from_options(cls, options: PlanOptions) -> Self:
        shares, strata = _read_explained(options.get("explained", {})), options.get("strata", 1)
        if not (isinstance(strata, str) and strata == "pairs"):
            if not is_integer_valued(strata) or strata < 1:
                raise DataError(
                    f"strata: give the number of strata, or 'pairs' for matched pairs, not "
                    f"{strata!r}."
                )
            strata = int(strata)
        default_count = int(shares["clusters"] > 0 and strata == 1)
        count = check_count(
            "cluster_covariates", options.get("cluster_covariates", default_count), 0, 10**4
        )
        return cls(shares["people"], shares["clusters"], count, strata)

    @property
    def is_paired(self) -> bool:
        return self.strata == "pairs"

    def compute_df(self, clusters: int) -> int:
        """Of the t test on the clusters' means."""
        strata = clusters // 2 if isinstance(self.strata, str) else self.strata
        return clusters - 1 - strata - self.covariates

    def compute_imbalance(self, clusters: int) -> float:
        """The share of the information between clusters that chance imbalance takes away.

        With q normal covariates and ν residual degrees of freedom, the analysis of covariance
        multiplies the variance by 1 + q/(ν − 1) on average.
        """
        return self.covariates and self.covariates / (
            self.compute_df(clusters) - 1 + self.covariates
        )

    def compute_interval_factors(self, clusters: int) -> tuple[float, float]:
        """The factors by which they cut the t test's degrees of freedom, and raise its variance.

        Covariates make the clusters' leverages unequal. The first factor approximates Bell and
        McCaffrey's degrees of freedom for normal covariates, and the second is the margin of
        `inference.sandwich.choose_blend` at the leverages' expected spread.
        """
        if not (count := self.covariates):
            return 1.0, 1.0
        df, terms = self.compute_df(clusters), count + 2
        r_squared = count / (df + count + 1)  # the R² of the arm on the covariates
        spread = (2 * count * df / (df + terms)) ** 0.5 / terms
        leverage = min(terms / (df + terms) * (1 + spread**2), 0.9)
        max_inflation = (1 - leverage + MAX_BLEND_WEIGHT * leverage) ** 2 / (1 - leverage)
        df_factor = 1 / (1 + 4 * r_squared * (1 - r_squared) * df / (df + 4))
        return df_factor, min(1 + 4 * spread * leverage / terms, max_inflation)

    @property
    def min_clusters(self) -> int:
        """The fewest clusters with two in each stratum, and a finite average variance."""
        df = 2 if self.covariates else 1
        if isinstance(self.strata, str):
            return 2 * (df + 1 + self.covariates)
        return max(4, 2 * self.strata, df + 1 + self.strata + self.covariates)

    def adjust_one_period(self, icc: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of the variance that is left, and the ICC of the residuals."""
        between = icc * (1 - self.clusters)
        residual_fraction = between + (1 - icc) * (1 - self.people)
        return residual_fraction, between / residual_fraction

    def adjust_periods(
        self, correlations: PeriodCorrelations, is_cohort: bool, decay: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residual covariances that a cluster's people share, and those of one person alone.

        A covariate keeps its value from period to period, so it can explain only what persists.
        """
        shared, personal = correlations.others, correlations.own - correlations.others
        if not is_cohort:
            personal = personal * (1 - self.people)
        else:
            personal = _subtract_explained(personal, self.people, "people", "within_person", decay)
        return _subtract_explained(shared, self.clusters, "clusters", "cac", decay), personal


def resolve_planned_family(options: PlanOptions) -> MeanModel:
    name = options.get("family", "binomial")
    require_power_formula(name)
    default_link = {"binomial": "logit", "gaussian": "identity"}.get(
        MeanModel.resolve(name).name, "log"
    )
    family = MeanModel.resolve(name, options.get("link", default_link))
    check_choice("link", family.link, NUMPY_LINKS)
    return family


def choose_tested_effect(options: PlanOptions) -> str:
    """The row of `effects()` that the plan names, or else that on the scale of its link."""
    if "margin" in options or "effect" in options:
        return options.get("effect", "difference")
    family = resolve_planned_family(options)
    matches = (name for name in family.distribution.effects if EFFECT_LINKS[name] == family.link)
    return next(matches, "difference")


def require_power_formula(family: str) -> None:
    if isinstance(MeanModel.resolve(family).name, CustomName):
        raise DataError(
            "design: a gee2jax.Family of your own has no power formula here. Plan from numbers "
            "with family='gaussian' and each arm's sd=, or use simulate.study."
        )
    if MeanModel.resolve(family).distribution.ordered:
        raise DataError(
            f"design: family={family!r} has no power formula here. Plan for a dichotomized outcome "
            "with family='binomial', which is conservative, or use simulate.study."
        )


def takes_exposure(family: MeanModel) -> bool:
    """Whether the mean is a rate times a follow-up time."""
    distribution = family.distribution
    return (
        family.link == "log"
        and distribution.counts_events
        and not distribution.models_probabilities
    )


def _read_scale(family: MeanModel, means: np.ndarray, options: PlanOptions) -> np.ndarray:
    distribution = family.distribution
    if "sd" in options and distribution.binary:
        raise DataError(
            "sd: a binary outcome's standard deviation is determined by its mean. Leave sd= out, "
            "or set family=."
        )
    if "sd" in options:
        variance = read_arm_values("sd", options["sd"], 0, math.inf) ** 2
        return np.asarray(variance / distribution.variance(means, 1 - means))
    if options.get("is_binary") and ((means > 0) & (means < 1)).all():
        return np.asarray(means * (1 - means) / distribution.variance(means, 1 - means))
    if distribution.overdispersion is not None and "kappa" not in options:
        raise DataError(
            f"design: family={family.name!r} needs each arm's sd=, the square root of mean + "
            "mean²/theta."
        )
    if "scale" not in options and distribution.has_dispersion:
        raise DataError(
            f"design: family={family.name!r} needs sd=, the outcome's standard deviation."
        )
    return np.broadcast_to(options.get("scale", 1.0), 2)


def _compute_detrending_shifts(
    outcome: PlannedOutcome, weights: np.ndarray, trend: Any
) -> np.ndarray:
    """The change on the link's scale from each arm's average to its mean where the trend is 0."""
    from scipy.optimize import brentq

    link, unbounded = NUMPY_LINKS[outcome.family.link], (-math.inf, math.inf)
    shifts = compute_cell_means(
        np.zeros((1, len(weights))), np.zeros(2), trend, "identity", unbounded
    )[0]

    def compute_excess(change: float, mean: float) -> float:
        return float(np.average(link.back(link.forward(mean) + change + shifts), 0, weights) - mean)

    bracket = -shifts.max() - 1, -shifts.min() + 1
    return np.array([brentq(compute_excess, *bracket, args=(mean,)) for mean in outcome.means])


def _subtract_explained(
    covariance: np.ndarray, share: float, level: str, option: str, decay: bool
) -> np.ndarray:
    if not share or not covariance[0, 0]:
        return covariance
    persistent_fraction = covariance.min() / covariance[0, 0]
    if decay and persistent_fraction < 1:
        raise DataError(
            f"explained: with decay=True, no part of the variance between {level} persists through "
            "all periods, so a baseline covariate cannot explain a fixed share of it. Leave "
            f"{level!r} out, which is conservative, or plan without the decay."
        )
    if share > persistent_fraction + 1e-12:
        raise DataError(
            f"explained: only {persistent_fraction:.3g} of the variance between {level} lasts from "
            f"one period to the next, so a baseline covariate cannot explain {share:.3g} of it. "
            f"Give a smaller share for {level!r}, or a larger {option}=."
        )
    return np.asarray(covariance - share * covariance[0, 0])


def _read_explained(explained: object) -> dict[str, float]:
    if not isinstance(explained, Mapping):
        raise DataError(
            f"explained: say which variance the covariates explain, which {explained!r} does not. "
            "Write {'people': 0.3} for that within clusters, {'clusters': 0.3} for that between "
            "them, or {'both': 0.3}. With a fit, 'fit' takes the shares from it."
        )
    for level, share in explained.items():
        check_choice("explained", level, _EXPLAINED_LEVELS)
        if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) < 1:
            raise DataError(f"explained: give {level!r} a share from 0 to below 1, not {share!r}.")
    if "both" in explained and len(explained) > 1:
        raise DataError("explained: give 'both' alone, or else 'people' and 'clusters'.")
    return {
        level: float(explained.get(level, explained.get("both", 0)))
        for level in _EXPLAINED_LEVELS[:2]
    }
