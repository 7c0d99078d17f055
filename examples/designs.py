"""Trials with known answers: few clusters of unequal sizes, and small ICCs."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit


class Design(NamedTuple):
    """No treatment effect, and one ICC. Sizes follow a gamma distribution, and are 3 or more."""

    arms: tuple[int, ...]
    size: float
    cv: float
    family: str
    mean: float
    icc: float
    skewness: float = 0.0
    """Of a gaussian outcome's cluster effects. Risks follow a beta law, and rates a gamma."""

    def __call__(self, random):
        cluster, arm = members(self, random)
        count, mean, icc = sum(self.arms), self.mean, self.icc
        if self.family == "binomial":
            y = random.binomial(1, risks(np.full(count, mean), icc, random)[cluster])
        elif self.family == "poisson":
            scale = icc / (1 - icc)
            y = random.poisson(random.gamma(mean / scale, scale, count)[cluster])
        else:
            effects = random.normal(size=count)
            if self.skewness:
                shape = 4 / self.skewness**2
                effects = (random.gamma(shape, size=count) - shape) / np.sqrt(shape)
            y = random.normal(mean + np.sqrt(icc) * effects[cluster], np.sqrt(1 - icc))
        return pd.DataFrame({"cluster": cluster, "arm": arm, "y": y.astype(float)})


ORDINARY = {
    "10, binary": Design((5, 5), 50, 0.7, "binomial", 0.3, 0.05),
    "10, gaussian": Design((5, 5), 50, 0.7, "gaussian", 0, 0.05),
    "12 against 4": Design((12, 4), 40, 0.7, "gaussian", 0, 0.10),
    "20, small ICC": Design((10, 10), 100, 0.9, "binomial", 0.3, 0.01),
    "20, rare": Design((10, 10), 100, 0.7, "binomial", 0.06, 0.02),
    "20, counts": Design((10, 10), 30, 0.7, "poisson", 2, 0.10),
    "24, skewed": Design((12, 12), 30, 0.7, "gaussian", 0, 0.15, skewness=1),
    "60, binary": Design((30, 30), 30, 0.9, "binomial", 0.2, 0.10),
}


def members(design, random):
    """Each row's cluster and arm."""
    arm = np.repeat(np.arange(len(design.arms)), design.arms)
    sizes = design.size * random.gamma(design.cv**-2, design.cv**2, len(arm))
    cluster = np.repeat(np.arange(len(arm)), np.rint(sizes).clip(3).astype(int))
    return cluster, arm[cluster]


def risks(means, icc, random):
    return random.beta(means * (1 - icc) / icc, (1 - means) * (1 - icc) / icc)


def with_missing(data, random):
    """Add a covariate `x` that predicts the outcome, and lose a quarter of them by it and arm."""
    x = random.normal(0.4 * (data.y - data.y.mean()) / data.y.std())
    seen = random.random(len(data)) < expit(1.4 - 0.7 * x - 0.3 * data.arm)
    return data.assign(x=x, y=data.y.where(seen))


def _mean(family, arm, z):
    predictor = z + arm * (1 + z) / 2 - 0.5
    return expit(predictor) if family == "binomial" else predictor


def with_strong_covariate(design, random):
    """A standard normal cluster-level `z` that predicts the outcome and modifies the effect."""
    cluster, arm = members(design, random)
    z, first = random.normal(size=sum(design.arms)), np.unique(cluster, return_index=True)[1]
    means = _mean(design.family, arm[first], z)
    if design.family == "binomial":
        y = random.binomial(1, risks(means, design.icc, random)[cluster])
    else:
        y = random.normal(random.normal(means, design.icc**0.5)[cluster], (1 - design.icc) ** 0.5)
    return pd.DataFrame({"cluster": cluster, "arm": arm, "z": z[cluster], "y": y.astype(float)})


def standardized_truth(family):
    """The two arms' means in `with_strong_covariate`, and their difference."""
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    control, treated = (np.average(_mean(family, arm, z), weights=weights) for arm in (0, 1))
    return np.array([control, treated, treated - control])
