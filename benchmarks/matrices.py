"""`gee2_many` on a sparse matrix of counts, against a loop of statsmodels.

It runs on JAX's default device, which is a GPU if it finds one.
"""

import argparse
import os
import resource
import time
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
from scipy import sparse
from timing import seconds, show

import gee2jax as gj

ROW_COUNT, CLUSTER_COUNT, GENES_PER_DRAW = 20_000, 20, 100
MODELS = {"offset": ("~ arm", "log(size)"), "plain": ("~ arm", None)}
MODELS["covariate"] = "~ arm + x", "log(size)"


def simulate_cells():
    random = np.random.default_rng(0)
    weights = random.lognormal(0, 0.4, CLUSTER_COUNT)
    donor = random.choice(CLUSTER_COUNT, ROW_COUNT, p=weights / weights.sum())
    size, x = random.lognormal(0, 0.5, ROW_COUNT), random.normal(size=ROW_COUNT)
    return pd.DataFrame({"donor": donor, "arm": donor % 2, "size": size, "x": x})


def simulate_counts(cells, gene_count):
    """A CSR matrix of negative binomial counts with donor effects. About 8% are nonzero."""
    random, blocks = np.random.default_rng(1), []
    exposures = cells["size"].to_numpy() * random.gamma(2, 0.5, (GENES_PER_DRAW, ROW_COUNT))
    for _ in range(gene_count // GENES_PER_DRAW):
        rates = np.exp(random.uniform(np.log(0.002), np.log(0.5), (GENES_PER_DRAW, 1)))
        rates = rates * random.lognormal(0, 0.3, (GENES_PER_DRAW, CLUSTER_COUNT))
        counts = random.poisson(rates[:, cells.donor] * exposures)
        blocks.append(sparse.csr_array(counts.astype(np.float32)))
    return sparse.vstack(blocks).T.tocsr()


def fit_scan(counts, cells, formula, offset, **options):
    options |= {"cluster": "donor", "family": "poisson", "offset": offset}
    return gj.gee2_many(counts, formula, cells, **options)


def time_scan(counts, cells, formula, offset):
    """The seconds of the fit and of each table."""
    start = time.perf_counter()
    many = fit_scan(counts, cells, formula, offset)
    fit_seconds = time.perf_counter() - start
    return {"fit": fit_seconds, "effects": seconds(many.effects), "tidy": seconds(many.tidy)}


def fit_statsmodels(counts, cells, formula, offset):
    """Each outcome's coefficient of `arm`. The design is built once, and the counts are dense."""
    import statsmodels.api as sm

    design = sm.add_constant(cells[formula[2:].split(" + ")].to_numpy())
    log_size = None if offset is None else np.log(cells["size"].to_numpy())
    model = partial(sm.GEE, exog=design, groups=cells.donor.to_numpy(), offset=log_size)
    models = (
        model(y, family=sm.families.Poisson(), cov_struct=sm.cov_struct.Exchangeable())
        for y in counts
    )
    return [model.fit().params[1] for model in models]


def time_statsmodels(counts, cells, formula, offset):
    """The seconds of a warm loop, whose estimates must equal those of the same equations here."""
    fit_all = partial(fit_statsmodels, counts.T.toarray().astype(float), cells, formula, offset)
    many = fit_scan(counts, cells, formula, offset, working="exchangeable", icc_method="pairs")
    estimates = many.tidy().query("term == 'arm'").estimate
    assert np.nanmedian(abs(estimates - fit_all())) < 1e-3
    return seconds(fit_all)


def run_benchmark(model, gene_count, sample_size):
    formula, offset = MODELS[model]
    cells, rows = simulate_cells(), {}
    counts = simulate_counts(cells, gene_count)
    small_count = gene_count // 10
    for label, count in (("first call", small_count), ("warm", small_count), ("warm", gene_count)):
        matrix = counts if count == gene_count else counts[:, :count]
        rows[f"{count:,}, {label}"] = time_scan(matrix, cells, formula, offset)
    times = pd.DataFrame(rows).T
    times["total"] = times.sum(axis=1)
    show(f"Seconds by the number of outcomes: {formula}, offset {offset}", times)
    growth = times.total.iloc[2] / times.total.iloc[1]
    print(f"Ten times the outcomes take {growth:.1f} times as long.")
    peak_gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"Peak memory, with the data: {peak_gigabytes:.2f} GB")
    if sample_size:
        peer = time_statsmodels(counts[:, :sample_size], cells, formula, offset)
        peer, last = peer * gene_count / sample_size, times.iloc[2]
        print(f"statsmodels, scaled up from {sample_size} outcomes: {peer:.0f} s")
        for name in ("effects", "tidy"):
            print(f"  {peer / (last.fit + last[name]):.1f} times as long as the fit and {name}()")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="offset", choices=MODELS)
    parser.add_argument("--outcomes", type=int, default=20_000, help="a multiple of 100")
    parser.add_argument(
        "--sample", type=int, default=40, help="the outcomes that statsmodels fits; 0 skips it"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    run_benchmark(arguments.model, arguments.outcomes, arguments.sample)
