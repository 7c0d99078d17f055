"""Doubly robust fits with learned nuisance models, on surfaces that linear models get wrong.

Each trial has 60 clusters of 80, and loses about 30% of its outcomes. Every part fits it twice:
with linear models and with `gj.Network()`. In the last part the linear models are right.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import gee2, main, show
from scipy.special import expit

import gee2jax as gj


def bowl(x, arm):
    """A bowl and a saddle, which the treatment makes steeper and which predict who is missed."""
    shape = 1.6 * (1 - np.exp(-(x[0] ** 2))) + np.tanh(1.5 * x[0] * x[1]) - 0.9
    return 0.4 * arm + (0.5 + 1.0 * arm) * shape, 1 - shape


def ridges(x, arm):
    """A wave, a threshold and a kink, beside two covariates that do nothing."""
    wave, step, kink = np.sin(2 * x[0]), 1.0 * (x[1] > 0.5), np.abs(x[2])
    mean = 0.3 * arm + 0.6 * wave + 0.5 * step + (0.2 + 0.8 * arm) * kink
    return mean, 1.9 - 0.5 * wave - 0.6 * step - (0.6 + 0.4 * arm) * kink


def risks(x, arm):
    """A binary outcome, whose risk is high at both ends of one covariate."""
    shape = np.abs(x[0]) - 0.8 + 0.6 * np.tanh(x[1] * x[2])
    return -0.6 + 0.5 * arm + (0.6 + 1.0 * arm) * shape, 1 - 0.9 * shape + 0.2 * x[1]


def plane(x, arm):
    return 0.4 * arm + 0.8 * x[0] - 0.5 * x[1], 1 + 0.3 * arm - 0.6 * x[0] + 0.3 * x[2]


SURFACES = {
    "bowl": (bowl, 2, "gaussian"),
    "ridges": (ridges, 5, "gaussian"),
    "risks": (risks, 3, "binomial"),
    "plane": (plane, 3, "gaussian"),
}
CLUSTER_SD = 0.35


def trial(name, seed, clusters=60, size=80):
    surface, covariates, family = SURFACES[name]
    random = np.random.default_rng([[*SURFACES].index(name), seed])
    cluster = np.repeat(np.arange(clusters), size)
    arm, x = cluster % 2, random.normal(size=(covariates, len(cluster)))
    eta, observed = surface(x, arm)
    eta = eta + CLUSTER_SD * random.normal(size=clusters)[cluster]
    y = random.binomial(1, expit(eta)) if family == "binomial" else random.normal(eta)
    y = np.where(random.random(len(y)) < expit(observed), y, np.nan)
    columns = {f"x{k + 1}": values for k, values in enumerate(x)}
    return pd.DataFrame({"cluster": cluster, "arm": arm, "y": y} | columns)


def truth(name):
    """The difference of the means and each arm's ICC, by integration."""
    surface, covariates, family = SURFACES[name]
    x = np.random.default_rng(0).normal(size=(covariates, 2_000_000))
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    weights, means, iccs = weights / weights.sum(), [], []
    for arm in 0, 1:
        eta, inverse = surface(x, arm)[0], expit if family == "binomial" else np.asarray
        given = np.array([inverse(eta + CLUSTER_SD * node).mean() for node in nodes])
        means.append(mean := weights @ given)
        between = weights @ (given - mean) ** 2
        total = mean * (1 - mean) if family == "binomial" else between + eta.var() + 1
        iccs.append(between / total)
    return np.array([means[1] - means[0], *iccs])


def estimates(data, family, learner):
    """For the difference and each arm's ICC: the estimate, its standard error and its interval."""
    covariates = data.columns.difference(["cluster", "y", "full"])
    model = gj.Model("~ " + " + ".join(covariates), learner=learner)
    fit = gee2(data, family=family, missingness=model, outcome=model)
    effect, icc = fit.effects().query("effect == 'difference'"), fit.icc()
    rows = pd.concat([effect, icc.rename(columns={"icc": "estimate"})])
    return rows[["estimate", "std_error", "conf_low", "conf_high"]].to_numpy()


def summary(found, true):
    estimate, error, low, high = np.moveaxis(np.array(found), 2, 0)
    columns = {
        "truth": true,
        "mean": estimate.mean(0),
        "SD": estimate.std(0, ddof=1),
        "bias / SD": (estimate.mean(0) - true) / estimate.std(0, ddof=1),
        "SE": error.mean(0),
        "coverage": ((low <= true) & (true <= high)).mean(0),
        "width": (high - low).mean(0),
    }
    return pd.DataFrame(columns, ["difference", "control ICC", "treated ICC"])


def compare(name, trials=500):
    family, true, tables = SURFACES[name][2], truth(name), {}
    for label, learner in ("linear", None), ("network", gj.Network()):
        found = [estimates(trial(name, seed), family, learner) for seed in range(trials)]
        tables[label] = summary(found, true)
    show(f"{name}: {trials} trials", pd.concat(tables))


if __name__ == "__main__":
    main(__doc__, **{name: partial(compare, name) for name in SURFACES})
