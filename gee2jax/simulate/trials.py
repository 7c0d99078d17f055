"""Simulated trials from the designs of published simulation studies, and their true values."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gee2jax import limits
from gee2jax.data.source import DataSource
from gee2jax.errors import check_between, check_choice, check_count
from gee2jax.simulate.sampling import correlated_binary, draw_cluster_sizes, expit, make_generator

# Chen (2018), table 1.2, by arm: the intercept and the coefficients of x1, x2, x3 and z.
_PARZEN_LOGIT = np.cumsum(
    [[0.11, -0.007, -0.020, -0.040, 0.009], [0.67, 0.012, 0.030, 0.060, -0.018]], axis=0
)
_PARZEN_ATANH_ICC = np.cumsum([[-0.32, 0.004], [0.96, -0.008]], axis=0)
_X_RANGES = ((20, 60), (0, 10), (4, 25))
_Z_RANGE = (81, 140)
_INTERCEPT_SD = (1 / 3, 1 / 3 + 1 / 2)
_PARZEN_OUTCOMES = ("parzen", "random_intercept")


_STANDARDIZED_SAMPLERS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
    "gamma": lambda rng, n: (rng.gamma(4, size=n) - 4) / 2,
    "beta": lambda rng, n: (rng.beta(5, 2, n) - 5 / 7) / math.sqrt(10 / 392),
    "t": lambda rng, n: rng.standard_t(7, n) / math.sqrt(7 / 5),
    "uniform": lambda rng, n: rng.uniform(-1, 1, n) * math.sqrt(3),
}


# The contact-tracing trial of Chen (2018), chapter 3, with event times counted from contact.
_CONTACT_COUNT_PARAMS = (5, 0.3)  # of a zero-truncated negative binomial
_CONTACT_RATE = 2.0
_CONTACT_COVARIATE_SD = 3**-0.5
_EVENT_RATE, _EVENT_SHAPE = 0.6, 1.2
_STABLE_INDEX = 0.9


def parzen_trial(
    clusters: int = 100, sizes: Any = (80, 140), seed: int = 0, outcome: str = "parzen"
) -> pd.DataFrame:
    """A trial with a binary outcome and informative, correlated missingness, as in Chen (2018).

    Outcomes and missingness both follow `~ arm * (x1 + x2 + x3 + z)` with the ICC `~ arm * z`.

    Args:
        clusters: How many clusters. Each is assigned to an arm by a fair coin.
        sizes: One size, a tuple (least, most), or a list of every cluster's size.
        seed: The same seed gives the same trial.
        outcome: `"parzen"`, or `"random_intercept"` for a normal effect on the logit instead.

    Returns:
        Columns `cluster`, `arm`, `x1`, `x2`, `x3`, `z`, `y` (NaN where missing) and `y_full`.

    Examples:
        >>> list(gj.simulate.parzen_trial(clusters=10, sizes=20).columns)
        ['cluster', 'arm', 'x1', 'x2', 'x3', 'z', 'y', 'y_full']
    """
    check_choice("outcome", outcome, _PARZEN_OUTCOMES)
    rng, clusters = make_generator(seed), check_count("clusters", clusters)
    cluster_sizes = draw_cluster_sizes(rng, clusters, sizes)
    cluster = np.repeat(np.arange(clusters), cluster_sizes)
    arms, zs = rng.integers(0, 2, clusters), rng.integers(_Z_RANGE[0], _Z_RANGE[1] + 1, clusters)
    x = {f"x{k + 1}": rng.uniform(*bounds, len(cluster)) for k, bounds in enumerate(_X_RANGES)}
    design = {"cluster": cluster, "arm": arms[cluster], **x, "z": zs[cluster]}
    y, y_full = _draw_parzen_outcomes(design, outcome, rng)
    return pd.DataFrame(design | {"y": y, "y_full": y_full}, copy=False)


def parzen_outcomes(
    trial: pd.DataFrame, draws: int, seed: int = 0, outcome: str = "parzen"
) -> np.ndarray:
    """Fresh outcomes for the members of a `parzen_trial`, as `Problem.with_outcome` takes them.

    Args:
        trial: A table from `parzen_trial`. Its clusters, arms and covariates are kept.
        draws: How many sets of outcomes.
        seed: The same seed gives the same outcomes.
        outcome: As in `parzen_trial`.

    Returns:
        An array (draws, rows), with NaN where an outcome is missing.

    Examples:
        >>> trial = gj.simulate.parzen_trial(clusters=10, sizes=20)
        >>> gj.simulate.parzen_outcomes(trial, draws=3).shape
        (3, 200)
    """
    check_choice("outcome", outcome, _PARZEN_OUTCOMES)
    draws = check_count("draws", draws)
    limits.check_memory(f"{draws:,} draws", 2 * draws * len(trial), "Use fewer draws.")
    source, rng = DataSource(trial, "trial"), make_generator(seed)
    names = "cluster", "arm", "x1", "x2", "x3", "z"
    design = {name: source.column(name, "trial").to_numpy() for name in names}
    return np.array([_draw_parzen_outcomes(design, outcome, rng)[0] for _ in range(draws)])


def parzen_truth(outcome: str = "parzen") -> pd.Series:
    """The true coefficients of `y ~ arm` with `icc="~ arm"` in `parzen_trial`, by quadrature.

    Args:
        outcome: As in `parzen_trial`.

    Returns:
        A Series indexed by (part, term), as `Fit.params` is. The mean's coefficients are on the
        logit scale, and the ICC's on the atanh scale.

    Examples:
        >>> list(gj.simulate.parzen_truth().index)
        [('mean', 'Intercept'), ('mean', 'arm'), ('icc', 'Intercept'), ('icc', 'arm')]
    """
    check_choice("outcome", outcome, _PARZEN_OUTCOMES)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    x = np.stack(
        np.meshgrid(*(low + (high - low) * (nodes + 1) / 2 for low, high in _X_RANGES)), -1
    ).reshape(-1, 3)
    x_weights = np.einsum("i,j,k->ijk", weights, weights, weights).ravel() / 8
    normal_nodes, normal_weights = np.polynomial.hermite_e.hermegauss(24)
    z, means, iccs = np.arange(_Z_RANGE[0], _Z_RANGE[1] + 1), [], []
    for (intercept, *slopes, z_slope), alpha, sd in zip(
        _PARZEN_LOGIT, _PARZEN_ATANH_ICC, _INTERCEPT_SD, strict=True
    ):
        eta = intercept + z_slope * z[:, None] + x @ slopes
        if outcome == "parzen":
            covariance = (
                np.tanh(alpha[0] + alpha[1] * z)
                * (np.sqrt(expit(eta) * expit(-eta)) @ x_weights) ** 2
            )
            mean = (expit(eta) @ x_weights).mean()
            joint_probability = ((expit(eta) @ x_weights) ** 2 + covariance).mean()
        else:
            conditional_mean = expit(eta[:, None] + sd * normal_nodes[:, None]) @ x_weights
            mean, joint_probability = (
                np.average(conditional_mean**power, 1, normal_weights).mean() for power in (1, 2)
            )
        means.append(np.log(mean / (1 - mean)))
        iccs.append(np.arctanh((joint_probability - mean**2) / (mean * (1 - mean))))
    index = pd.MultiIndex.from_tuples(
        [(p, t) for p in ("mean", "icc") for t in ("Intercept", "arm")], names=["part", "term"]
    )
    return pd.Series([*np.diff(means, prepend=0), *np.diff(iccs, prepend=0)], index, name="truth")


def _draw_parzen_outcomes(
    design: Mapping[str, np.ndarray], outcome: str, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    cluster, arm, z = (np.asarray(design[name]) for name in ("cluster", "arm", "z"))
    eta = _PARZEN_LOGIT[arm, 0] + _PARZEN_LOGIT[arm, 4] * z
    eta += sum(_PARZEN_LOGIT[arm, k] * np.asarray(design[f"x{k}"]) for k in (1, 2, 3))
    probability = expit(eta)
    icc = np.tanh(_PARZEN_ATANH_ICC[arm, 0] + _PARZEN_ATANH_ICC[arm, 1] * z)
    if outcome == "parzen":
        y = correlated_binary(probability, icc, cluster, rng)
    else:
        effect = rng.normal(size=cluster.max() + 1)[cluster] * np.take(_INTERCEPT_SD, arm)
        y = (rng.random(len(cluster)) < expit(eta + effect)).astype(float)
    return np.where(correlated_binary(probability, icc, cluster, rng) == 1, y, np.nan), y


def interference_trial(
    clusters: int = 100, sizes: Any = (90, 110), seed: int = 0, cluster_sd: float = 0.05
) -> pd.DataFrame:
    """A trial in which a covariate acts on its whole cluster, as in Prague et al. (2016).

    The outcome and its chance of being missing both follow `~ arm * x1 + cluster_mean(x1)`. About
    26% is missing, and `y ~ arm` has the true coefficients 3 and 2.

    Args:
        clusters: How many clusters. Each is assigned to an arm by a fair coin.
        sizes: One size, a tuple (least, most), or a list of every cluster's size.
        seed: The same seed gives the same trial.
        cluster_sd: The standard deviation of a cluster's own effect. A member's is 1.

    Returns:
        Columns `cluster`, `arm`, `x1`, `x2`, `x3`, `y` (NaN where missing) and `y_full`.

    Examples:
        >>> gj.simulate.interference_trial(clusters=10, sizes=20).shape
        (200, 7)
    """
    check_between("cluster_sd", cluster_sd, 0, math.inf)
    rng, clusters = make_generator(seed), check_count("clusters", clusters)
    cluster_sizes = draw_cluster_sizes(rng, clusters, sizes)
    cluster = np.repeat(np.arange(clusters), cluster_sizes)
    arm = rng.integers(0, 2, clusters)[cluster]
    x = {f"x{k}": rng.normal(k, math.sqrt(5), len(cluster)) for k in (1, 2, 3)}
    signal = arm + (1 + arm) * x["x1"] + (np.bincount(cluster, x["x1"]) / cluster_sizes)[cluster]
    y = rng.normal(1 + signal + rng.normal(0, cluster_sd, clusters)[cluster])
    is_missing = rng.random(len(y)) < expit(signal / 2 - 3)
    columns = {
        "cluster": cluster,
        "arm": arm,
        **x,
        "y": np.where(is_missing, np.nan, y),
        "y_full": y,
    }
    return pd.DataFrame(columns)


def dropout_trial(clusters: int = 500, visits: int = 4, seed: int = 0) -> pd.DataFrame:
    """A longitudinal trial that subjects leave the sooner, the higher their last outcome was.

    The true mean is `5 - 0.3 * time - 0.4 * arm * time`, with errors of variance 1 and AR(1)
    correlation 0.7. The logit of staying is `4.5 - 0.6 * lag(y)`.

    Args:
        clusters: How many subjects.
        visits: How many visits each is meant to make, at times 0, 1, ...
        seed: The same seed gives the same trial.

    Returns:
        Columns `cluster`, `arm`, `time`, `y` (NaN after dropout) and `y_full`.

    Examples:
        >>> visits = gj.simulate.dropout_trial(clusters=50, visits=3)
        >>> visits["time"].tolist()[:6]
        [0, 1, 2, 0, 1, 2]
    """
    visits = check_count("visits", visits, 2)
    rng, clusters = make_generator(seed), check_count("clusters", clusters)
    visit_counts = draw_cluster_sizes(rng, clusters, visits)
    cluster = np.repeat(np.arange(clusters), visit_counts)
    arm, error = rng.integers(0, 2, clusters), rng.normal(size=(clusters, visits))
    for visit in range(1, visits):
        error[:, visit] = 0.7 * error[:, visit - 1] + math.sqrt(1 - 0.7**2) * error[:, visit]
    y = 5 - (0.3 + 0.4 * arm[:, None]) * np.arange(visits) + error
    is_retained = np.ones(y.shape, bool)
    is_retained[:, 1:] = rng.random((clusters, visits - 1)) < expit(4.5 - 0.6 * y[:, :-1])
    y_observed = np.where(np.logical_and.accumulate(is_retained, axis=1), y, np.nan)
    design = {"cluster": cluster, "arm": arm[cluster], "time": np.tile(range(visits), clusters)}
    return pd.DataFrame(design | {"y": y_observed.ravel(), "y_full": y.ravel()})


def repeated_measures(
    clusters: int = 500,
    sizes: Any = (3, 4),
    seed: int = 0,
    icc: float = 0.5,
    subject: str = "normal",
    error: str = "normal",
) -> pd.DataFrame:
    """Repeats of `y = 1 + 2 x + subject effect + error`, as in chapter 2 of Chen (2018).

    Args:
        clusters: How many subjects.
        sizes: One number of repeats, a tuple (least, most), or a list of every subject's.
        seed: The same seed gives the same data.
        icc: The subject effect's variance. The error's is the rest of 1.
        subject: The subject effect's shape: `"normal"`, `"exponential"`, `"gamma"` (shape 4),
            `"beta"` (5, 2), `"t"` (7 degrees of freedom) or `"uniform"`.
        error: The error's shape, from the same list.

    Returns:
        Columns `cluster`, `x` and `y`.

    Examples:
        >>> gj.simulate.repeated_measures(clusters=50, sizes=3, subject="exponential").shape
        (150, 3)
    """
    check_between("icc", icc, 0, 1)
    check_choice("subject", subject, _STANDARDIZED_SAMPLERS)
    check_choice("error", error, _STANDARDIZED_SAMPLERS)
    rng, clusters = make_generator(seed), check_count("clusters", clusters)
    cluster_sizes = draw_cluster_sizes(rng, clusters, sizes)
    cluster = np.repeat(np.arange(clusters), cluster_sizes)
    x, effect = rng.normal(size=len(cluster)), _STANDARDIZED_SAMPLERS[subject](rng, clusters)
    noise = icc**0.5 * effect[cluster] + (1 - icc) ** 0.5 * _STANDARDIZED_SAMPLERS[error](
        rng, len(x)
    )
    return pd.DataFrame({"cluster": cluster, "x": x, "y": 1 + 2 * x + noise})


def contact_trial(clusters: int = 100, seed: int = 0) -> pd.DataFrame:
    """Index cases with about 12 contacts each, some of whom refuse or drop out.

    Taking part is logistic, and dropping out has proportional hazards, both in `arm + x1 + x2`.

    Args:
        clusters: How many index cases. Each is assigned to an arm by a fair coin.
        seed: The same seed gives the same trial.

    Returns:
        A row per contact: `cluster`, `arm`, `end`, `x1`, `x2`, `contact_time`, `took_part`,
        `time`, `event` and `dropped_out`.

    Examples:
        >>> contacts = gj.simulate.contact_trial(clusters=10)
        >>> contacts["cluster"].nunique()
        10
    """
    rng, clusters = make_generator(seed), check_count("clusters", clusters)
    contact_counts = np.zeros_like(draw_cluster_sizes(rng, clusters, 12))
    while (is_empty := contact_counts == 0).any():
        contact_counts[is_empty] = rng.negative_binomial(*_CONTACT_COUNT_PARAMS, is_empty.sum())
    cluster, row_count = np.repeat(np.arange(clusters), contact_counts), contact_counts.sum()
    arm, end = rng.integers(0, 2, clusters)[cluster], rng.uniform(18, 25, clusters)[cluster]
    x1, x2 = rng.normal(0, _CONTACT_COVARIATE_SD, (2, row_count))
    contact = rng.exponential(1 / _CONTACT_RATE, row_count) % end  # which truncates it
    rate = _EVENT_RATE * _draw_positive_stable(rng, clusters)[cluster] * np.exp(x1 - x2 - arm)
    event = contact + (rng.exponential(size=row_count) / rate) ** (1 / _EVENT_SHAPE)
    dropout_time = (
        contact + (rng.exponential(size=row_count) / (0.1 * np.exp((arm - x1 + x2) / 2))) ** 1.25
    )
    took_part = rng.random(row_count) < expit(0.5 + arm + 0.7 * x1 - 0.5 * x2)
    time = np.where(took_part, np.minimum(np.minimum(event, dropout_time), end), contact)
    design = {"cluster": cluster, "arm": arm, "end": end, "x1": x1, "x2": x2}
    follow_up = {"contact_time": contact, "took_part": took_part, "time": time}
    status = {
        "event": took_part & (time == event),
        "dropped_out": took_part & (time == dropout_time),
    }
    return pd.DataFrame(design | follow_up | status)


def contact_truth(times: Any) -> pd.Series:
    """The true curves of `contact_trial`, by quadrature, indexed by (time, curve).

    Args:
        times: One time since randomization, or several.

    Returns:
        The mean number of events among an index case's contacts by each time. The curves are the
        arms `0` and `1`, and their `"difference"`.

    Examples:
        >>> list(gj.simulate.contact_truth([2.0]).index)
        [(2.0, 0), (2.0, 1), (2.0, 'difference')]
    """
    (r, p), truth = _CONTACT_COUNT_PARAMS, dict[Any, float]()
    mean_contact_count = r * (1 - p) / p / (1 - p**r)
    normal_nodes, normal_weights = np.polynomial.hermite_e.hermegauss(40)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    for time in np.atleast_1d(times).astype(float).tolist():
        contact = time * (nodes + 1) / 2
        density = time / 2 * weights * _CONTACT_RATE * np.exp(-_CONTACT_RATE * contact)
        for arm in (0, 1):
            rate = _EVENT_RATE * np.exp(2**0.5 * _CONTACT_COVARIATE_SD * normal_nodes - arm)
            hazard = np.outer(rate, (time - contact) ** _EVENT_SHAPE) ** _STABLE_INDEX
            truth[time, arm] = mean_contact_count * np.average(
                -np.expm1(-hazard) @ density, weights=normal_weights
            )
        truth[time, "difference"] = truth[time, 1] - truth[time, 0]
    return pd.Series(truth, name="truth").rename_axis(["time", "curve"])


def _draw_positive_stable(rng: np.random.Generator, count: int) -> np.ndarray:
    """Kanter's representation of the law whose Laplace transform is exp(−s^α)."""
    angle, a = rng.uniform(0, np.pi, count), _STABLE_INDEX
    ratio = np.sin((1 - a) * angle) / rng.exponential(size=count)
    return np.sin(a * angle) / np.sin(angle) ** (1 / a) * ratio ** ((1 - a) / a)
