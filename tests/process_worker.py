"""One of the two processes of `test_two_processes_equal_one`."""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import gee2jax as gj


def simulate_trial():
    """The second half has a site, and a range of x1, that the first lacks."""
    data = gj.simulate.parzen_trial(40, (20, 40), seed=2)
    site = np.where(data.x2 < 5, "north", np.where(data.cluster < 15, "south", "east"))
    return data.assign(site=site, x1=data.x1 + 30 * (data.cluster >= 15))


def fit_trial(data, devices=None):
    models = {"missingness": "~ arm + x1 + site", "outcome": "~ arm * x3 + site"}
    return gj.gee2(
        "y ~ arm", data, cluster="cluster", icc="~ arm", treatment="arm", devices=devices, **models
    )


def collect_tables(fit):
    results = {
        "tidy": fit.tidy(),
        "icc": fit.icc(),
        "effects": fit.effects(),
        "outcome": fit.outcome.tidy(),
    }
    return {
        name: table.select_dtypes("number").to_numpy().tolist() for name, table in results.items()
    }


if __name__ == "__main__":
    process, address = int(sys.argv[1]), "127.0.0.1:29517"
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
    local_data = simulate_trial().query("cluster >= 15" if process else "cluster < 15").copy()
    results = collect_tables(fit_trial(local_data, jax.devices()))
    if process:
        local_data.loc[local_data.index[0], "x1"] = np.nan
    try:
        fit_trial(local_data, jax.devices())
    except gj.DataError as error:
        results["error"] = str(error)
    Path(sys.argv[2], f"{process}.json").write_text(json.dumps(results))
