"""The effect among compliers in a cluster trial, from equations written for `m_estimate`.

Clusters are offered a programme at random, and some of their members take it up. Those who do
would have fared better anyway, so comparing them with the rest is biased. The offer is an
instrument for taking part.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import main, show
from scipy.special import ndtri

import gee2jax as gj

EFFECT = 0.3
DESIGNS = {
    "sizes of 30": {"variation": 0.0},
    "sizes vary (CV 0.6)": {},
    "10 of 30 offered": {"offered": 10},
    "uptake of 30%": {"uptake": 0.3},
    "ICC of 0.2": {"icc": 0.2},
    "binary outcome": {"binary": True},
}


def trial(seed, clusters=30, offered=15, variation=0.6, uptake=0.7, icc=0.05, binary=False):
    """Clusters differ in uptake, outcomes and effect. Only those who are offered it can join."""
    random = np.random.default_rng(seed)
    sizes = (
        random.gamma(variation**-2, 30 * variation**2, clusters) if variation else [30] * clusters
    )
    cluster = np.repeat(np.arange(clusters), np.maximum(np.round(sizes), 3).astype(int))

    def clustered(icc):
        shared = random.normal(size=clusters)[cluster]
        return icc**0.5 * shared + (1 - icc) ** 0.5 * random.normal(size=len(cluster))

    complier, arm = clustered(0.1) < ndtri(uptake), 1 * (cluster < offered)
    took, effect = arm * complier, EFFECT + random.uniform(-0.1, 0.1, clusters)[cluster]
    if binary:
        y = 1 * (clustered(icc) < ndtri(0.15 + 0.2 * complier + effect * took))
    else:
        y = 0.5 * complier + effect * took + clustered(icc)
    return pd.DataFrame({"cluster": cluster, "arm": arm, "took": took, "y": y})


def instrumented(params, row):
    residual = row.y - params["intercept"] - params["effect"] * row.took
    return residual * jnp.array([1, row.arm])


def coverage(trials=1000):
    table = {}
    for number, (name, design) in enumerate(DESIGNS.items()):
        rows = {"auto": [], "robust": []}
        for seed in range(trials):
            data, start = trial([number, seed], **design), {"intercept": 0.0, "effect": 0.0}
            fit = gj.m_estimate(instrumented, start, data, cluster="cluster", treatment="arm")
            for cov, found in rows.items():
                found.append(fit.with_cov(cov).tidy().iloc[1])
        auto, robust = map(pd.DataFrame, rows.values())
        table[name] = {
            "bias": auto.estimate.mean() - EFFECT,
            "empirical_se": auto.estimate.std(),
            "estimated_se": auto.std_error.mean(),
            "df": auto.df.mean(),
            "coverage": ((auto.conf_low < EFFECT) & (auto.conf_high > EFFECT)).mean(),
            "robust": ((robust.conf_low < EFFECT) & (robust.conf_high > EFFECT)).mean(),
        }
        print(f"{name}: covers {table[name]['coverage']:.1%}", flush=True)
    show(f"30 clusters, {trials} trials of each design", pd.DataFrame(table).T)


if __name__ == "__main__":
    main(__doc__, coverage=coverage)
