"""Simulated trials with several levels or periods, whose marginal means and ICCs are known."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gee2jax import limits
from gee2jax.equations.mean_model import MeanModel
from gee2jax.errors import DataError, check_between, check_choice, check_count
from gee2jax.simulate.sampling import draw_cluster_sizes, expit, make_generator
from gee2jax.trial.design import (
    NUMPY_LINKS,
    PeriodCorrelations,
    ScheduleEffects,
    compute_cell_means,
    read_arm_values,
    read_schedule,
)

_CORRELATION_TOLERANCE = 5e-4
"""The maximum absolute difference between a binary outcome's correlation and the requested one."""


def multilevel_trial(
    schedule: Any = ("01111", "00111", "00011", "00001"),
    *,
    clusters: int = 12,
    sizes: Any = (10, 30),
    means: Any = (0.3, 0.4),
    trend: Any = 0.0,
    icc: float = 0.05,
    cac: float = 0.8,
    within_person: float | None = None,
    decay: bool = False,
    family: str = "binomial",
    link: str | None = None,
    sd: float | None = None,
    explained: float = 0.0,
    missing: Any = 0.0,
    missing_slope: Any = (0.5, 1.0),
    seed: int = 0,
    effect_curve: Any = False,
) -> pd.DataFrame:
    """A stepped-wedge, crossover, cohort or nested trial. The arguments are its marginal truth.

    A binary outcome is a normal one cut at a threshold, whose correlations are solved for so that
    the binary ones are within 0.0005 of those given.

    Args:
        schedule: A row for each sequence, as in `design.power`. `["01", "10"]` is a crossover.
            `["000", "111"]` is a parallel trial, whose periods may stand for classes in schools.
        clusters: How many. They are dealt to the sequences at random, as evenly as can be.
        sizes: A cluster's members in each period: one size, a tuple (least, most), or a list of
            every cluster's. `{"by_period": [40, 10]}` gives each period its own size. In a cohort,
            a smaller period's people are among a larger one's.
        means: The mean without the treatment and with it, before any trend.
        trend: The change from the first period to the last on the link's scale, or each period's
            own shift.
        icc: The correlation of two people in one period.
        cac: The cluster autocorrelation: that of two people in different periods, over `icc`.
        within_person: The correlation of one person's outcomes in different periods, which makes
            the trial a cohort. By default each period has new people.
        decay: Raise `cac` and `within_person` to the power of the gap between the periods.
        family: `"binomial"` or `"gaussian"`.
        link: `"logit"`, `"log"` or `"identity"`: the scale on which the effect is constant.
        sd: A gaussian outcome's standard deviation. The default is 1.
        explained: The share of the variance within a cluster's period that is due to `x`, a
            standard normal covariate. For a binary outcome it is that of the normal one.
        missing: The chance that an outcome is missing where `x` is 0, or one for each arm.
        missing_slope: The slope of that chance's logit in `x`, or one for each arm.
        seed: The same seed gives the same trial.
        effect_curve: The share of the effect that is reached at each time on treatment, as in
            `design.power`. By default the whole effect comes at once.

    Returns:
        Columns `cluster`, `sequence`, `period`, `person` (numbered within the cluster), `treated`,
        `x`, `y` (NaN where missing) and `y_full`.

    Examples:
        >>> wedge = gj.simulate.multilevel_trial(["011", "001"], clusters=6, sizes=10)
        >>> wedge.groupby(["sequence", "period"])["treated"].first().tolist()
        [0, 1, 1, 0, 0, 1]
    """
    from scipy.special import ndtri

    treatments, rng = read_schedule(schedule), make_generator(seed)
    check_choice("family", family, ("binomial", "gaussian"))
    mean_model, (sequence_count, period_count) = MeanModel.resolve(family, link), treatments.shape
    check_choice("link", mean_model.link, NUMPY_LINKS)
    clusters = check_count("clusters", clusters, sequence_count)
    is_binary, support = mean_model.distribution.binary, mean_model.distribution.support
    if is_binary and sd is not None:
        raise DataError(
            "sd: a binary outcome's standard deviation is determined by its mean. Leave sd= out."
        )
    check_between("sd", sd := 1.0 if sd is None else sd, 0, np.inf)
    if explained != 0:
        check_between("explained", explained, 0, 1)
    mu = compute_cell_means(
        ScheduleEffects.from_curve(treatments, effect_curve).cell_fractions,
        read_arm_values("means", means, *support),
        trend,
        mean_model.link,
        support,
    )
    target = PeriodCorrelations.from_options(period_count, icc, cac, within_person, decay)
    missing_probability = read_arm_values("missing", missing, 0, 1, closed=True)
    slope = read_arm_values("missing_slope", missing_slope, -np.inf, np.inf)

    period_sizes = _read_period_sizes(sizes, period_count)
    cluster_sizes = draw_cluster_sizes(
        rng, clusters, sizes if period_sizes is None else period_sizes.max()
    )
    limits.check_memory(
        "The trial", 16 * period_count * cluster_sizes.sum(), "Use fewer or smaller clusters."
    )
    sequence = rng.permutation(np.resize(rng.permutation(sequence_count), clusters))
    cluster = np.repeat(np.arange(clusters), cluster_sizes)
    cluster_noise, x, residual_noise = (
        rng.normal(size=(n, period_count)) for n in (clusters, *[len(cluster)] * 2)
    )
    noise = np.empty_like(x)
    for k, sequence_means in enumerate(mu):
        latent = _solve_latent_correlations(target, sequence_means) if is_binary else target
        rows = sequence[cluster] == k
        person_factor = _compute_matrix_sqrt(latent.own - latent.others)
        mixed = explained**0.5 * x[rows] + (1 - explained) ** 0.5 * residual_noise[rows]
        noise[rows] = (
            cluster_noise[cluster[rows]] @ _compute_matrix_sqrt(latent.others)
            + mixed @ person_factor
        )
        x[rows] = x[rows] @ person_factor / np.linalg.norm(person_factor, axis=0)
    mean, treated = mu[sequence[cluster]], treatments[sequence[cluster]]
    y = 1.0 * (noise > -ndtri(mean)) if is_binary else mean + sd * noise

    person_index = np.arange(len(cluster)) - (np.cumsum(cluster_sizes) - cluster_sizes)[cluster]
    is_present = True if period_sizes is None else person_index[:, None] < period_sizes
    person, period = np.nonzero(~np.isnan(treated) & is_present)
    order = np.lexsort((period, cluster[person]))
    cell = person, period = person[order], period[order]
    group, arm = cluster[person], treated[cell].astype(int)
    with np.errstate(divide="ignore"):
        probability = expit(
            NUMPY_LINKS["logit"].forward(missing_probability)[arm] + slope[arm] * x[cell]
        )
    columns = {"cluster": group, "sequence": sequence[group], "period": period}
    columns["person"] = person_index[person] + (
        period * cluster_sizes[group] if within_person is None else 0
    )
    y_observed = np.where(rng.random(len(arm)) < probability, np.nan, y[cell])
    return pd.DataFrame(
        columns | {"treated": arm, "x": x[cell], "y": y_observed, "y_full": y[cell]}
    )


def _read_period_sizes(sizes: object, period_count: int) -> np.ndarray | None:
    if not isinstance(sizes, Mapping):
        return None
    if list(sizes) != ["by_period"] or np.shape(sizes["by_period"]) != (period_count,):
        raise DataError(
            f"sizes: as a mapping, give {{'by_period': [...]}} with {period_count} sizes, not "
            f"{sizes!r}."
        )
    return np.array([check_count("sizes", size) for size in sizes["by_period"]])


def _solve_latent_correlations(
    target: PeriodCorrelations, probabilities: np.ndarray
) -> PeriodCorrelations:
    """The normal correlations that give the binary ones, found by interpolation and checked."""
    period_count, grid = len(probabilities), np.sin(np.linspace(0, np.pi / 2, 200))
    curves = _compute_binary_correlation(grid[:, None, None], probabilities)
    latent = np.empty((2, period_count, period_count))
    for s, t in np.ndindex(period_count, period_count):
        latent[:, s, t] = np.interp([matrix[s, t] for matrix in target], curves[:, s, t], grid)
    between_people = np.linalg.matrix_power(_compute_matrix_sqrt(latent[0]), 2)
    within_person = np.where(np.eye(period_count), 1, latent[1])
    attained = np.array(
        [
            between_people,
            between_people
            + np.linalg.matrix_power(_compute_matrix_sqrt(within_person - between_people), 2),
        ]
    )
    deviations = np.abs(_compute_binary_correlation(attained.clip(-1, 1), probabilities) - target)
    deviations[1][np.diag_indices(period_count)] = np.abs(attained[1].diagonal() - 1)
    if deviations.max() > _CORRELATION_TOLERANCE:
        raise DataError(
            f"icc: binary outcomes with means from {probabilities.min():.3g} to "
            f"{probabilities.max():.3g} cannot be given these correlations. Lower icc=, cac= or "
            "within_person=, or bring the means closer."
        )
    return PeriodCorrelations(between_people, within_person)


def _compute_binary_correlation(latent: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Of thresholded normals: their density at the thresholds, integrated over arcsin(`latent`)."""
    from scipy.special import ndtri

    nodes, weights = np.polynomial.legendre.leggauss(24)
    max_angle, b = np.arcsin(latent), ndtri(probabilities)[:, None]
    angle, a = max_angle[..., None] * (nodes + 1) / 2, b[:, None]
    density = np.exp(-(a**2 + b**2 - 2 * a * b * np.sin(angle)) / (2 * np.cos(angle) ** 2))
    sd = np.sqrt(probabilities * (1 - probabilities))
    return np.asarray(density @ weights * max_angle / (4 * np.pi) / np.outer(sd, sd))


def _compute_matrix_sqrt(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root of the nearest valid covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * values.clip(0) ** 0.5 @ vectors.T)
