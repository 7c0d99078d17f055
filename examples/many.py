"""How often `gee2_many` finds anything when no outcome has an effect."""

import numpy as np
import pandas as pd
from common import main, show
from scipy import sparse

import gee2jax as gj
from gee2jax.inference.intervals import adjust_p_values

CLUSTERS, OUTCOMES, SCANS_AT_ONCE = 30, 100, 50
DONORS, CELLS, GENES = 10, 1000, 12_000
MEAN_COUNTS, DONOR_SDS = (0.01, 0.05, 0.3, 3.0), (0.0, 0.3, 1.0)


def outcomes(trial, random, shared):
    """Binary, with risks of 20% to 50% and a tenth missing. `shared` ties them to one another."""

    def normals(rows):
        own, common = random.normal(size=(rows, OUTCOMES)), random.normal(size=(rows, 1))
        return (1 - shared) ** 0.5 * own + shared**0.5 * common

    latent = 0.3 * normals(CLUSTERS)[trial.cluster] + 0.95 * normals(len(trial))
    y = 1.0 * (latent > np.linspace(0, 0.84, OUTCOMES))
    return np.where(random.random(y.shape) < 0.1, np.nan, y)


def null(trials=500):
    """Under the global null, both adjustments bound the chance of any finding."""
    random, table = np.random.default_rng(0), {}
    for name, shared in {"independent": 0.0, "correlated": 0.5}.items():
        p_values = []
        for seed in range(-(-trials // SCANS_AT_ONCE)):  # several scans share a call and a design
            trial = gj.simulate.parzen_trial(CLUSTERS, (20, 40), seed)
            y = np.hstack([outcomes(trial, random, shared) for _ in range(SCANS_AT_ONCE)])
            y = pd.DataFrame(y).add_prefix("y")
            many = gj.gee2_many(list(y), "~ arm", trial.join(y), cluster="cluster")
            differences = many.effects().query("effect == 'difference'")
            p_values += [*differences.p_value.to_numpy().reshape(-1, OUTCOMES)]
        table[name] = {"each test, unadjusted": np.mean(np.array(p_values) < 0.05)} | {
            f"any finding, {method}": np.mean(
                [(adjust_p_values(p, method) < 0.05).any() for p in p_values]
            )
            for method in ("holm", "fdr")
        }
    show(f"Rejections at 5% in {len(p_values)} scans of {OUTCOMES} outcomes", table)


def simulate_scan(random, gene_count):
    """The p-values of genes without an effect, in 5 donors an arm with unequal numbers of cells."""
    weights = random.lognormal(0, 0.6, DONORS)
    donor = np.repeat(
        np.arange(DONORS), 1 + random.multinomial(CELLS - DONORS, weights / weights.sum())
    )
    size = random.lognormal(0, 0.5, CELLS) * random.lognormal(0, 0.2, DONORS)[donor]
    cells = pd.DataFrame({"donor": donor, "arm": donor % 2, "size": size})
    genes = pd.DataFrame({"mean": random.choice(MEAN_COUNTS, gene_count)})
    genes["donor SD"] = random.choice(DONOR_SDS, gene_count)
    log_rates = genes["donor SD"].to_numpy() * random.normal(size=(DONORS, gene_count))
    means = (genes["mean"].to_numpy() * np.exp(log_rates))[donor] * size[:, None]
    matrix = sparse.csc_array(random.negative_binomial(2, 2 / (2 + means)))
    many = gj.gee2_many(
        matrix, "~ arm", cells, cluster="donor", family="poisson", offset="log(size)"
    )
    effects = many.effects().set_index("effect").p_value
    return genes.assign(**{name: effects[name].to_numpy() for name in ("ratio", "difference")})


def counts(trials=10):
    """The level of each gene's test on sparse negative binomial counts."""
    random = np.random.default_rng(0)
    scans = pd.concat(simulate_scan(random, GENES).assign(scan=k) for k in range(trials))
    rejections = pd.DataFrame(
        {
            f"{effect} at {level:.1%}": 100 * (scans[effect] < level)
            for effect in ("ratio", "difference")
            for level in (0.05, 0.001)
        }
        | {"no p-value": 100 * scans.ratio.isna()}
    )
    show(f"Percent of {len(scans):,} tests that reject", {"all": rejections.mean()}, 3)
    for name in ("mean", "donor SD", "scan"):
        show(f"By {name}", rejections.groupby(scans[name].to_numpy()).mean(), 3)


if __name__ == "__main__":
    main(__doc__, null=null, counts=counts)
