"""How often the default 95% intervals cover the truth, and how wide they are.

Each trial's results are appended to a file in the cache folder, so a run can be stopped and taken
up again, and parts can run side by side. Delete the folder to start afresh.
"""

import argparse
import json
import re
import warnings
import zlib
from functools import partial
from itertools import product
from pathlib import Path

import designs
import numpy as np
import pandas as pd
from common import RIGHT, show
from designs import ORDINARY, Design
from scipy.special import expit

import gee2jax as gj

METHODS = ("corrected", "pairs", "reml")
_, EFFECT, *ALPHA = gj.simulate.parzen_truth()


def covers(table, truth):
    return ((table.conf_low.to_numpy() <= truth) & (truth <= table.conf_high.to_numpy())).tolist()


def measured(fit, effect, icc):
    """One trial's results. A list has an entry for each arm."""
    tidy, iccs = fit.tidy(), fit.icc()
    found = {
        "effect": covers(tidy, effect)[1],
        "effect width": tidy.conf_high[1] - tidy.conf_low[1],
        "icc": covers(iccs, icc),
        "icc width": (iccs.conf_high - iccs.conf_low).tolist(),
        "bias": (iccs.icc / icc - 1).tolist(),
    }
    if len(iccs) > 1 and np.ndim(icc) == 0:  # the last row's test is that of icc_test()
        found["icc_test"] = bool(tidy.p_value.iloc[-1] < 0.05)
    return found


def ordinary_trial(design, missing, random, **options):
    data = design(random)
    if missing:
        data = designs.with_missing(data, random)
        options |= {"missingness": "~ arm + x", "outcome": "~ arm + x", "treatment": "arm"}
    fit = gj.gee2("y ~ arm", data, cluster="cluster", family=design.family, **options)
    return measured(fit, 0.0, design.icc)


def papers_trial(clusters, random, **options):
    data = gj.simulate.parzen_trial(clusters, (20, 40), int(random.integers(2**62)))
    options |= {"missingness": RIGHT, "outcome": RIGHT, "treatment": "arm"}
    fit = gj.gee2("y ~ arm", data, cluster="cluster", **options)
    return measured(fit, EFFECT, np.tanh(np.cumsum(ALPHA)))


def standardized_trial(design, random, **options):
    data = designs.with_strong_covariate(design, random)
    options |= {"family": design.family, "treatment": "arm"}
    table = gj.gee2("y ~ arm * z", data, cluster="cluster", **options).effects()[:3]
    *means, difference = covers(table, designs.standardized_truth(design.family))
    return {"means": means, "difference": difference}


def joint_trial(design, random, **options):
    data = design(random)
    data["x"] = random.normal(size=len(data))
    options |= {"family": design.family, "treatment": "arm"}
    fit = gj.gee2("y ~ C(arm) + x", data, cluster="cluster", **options)
    tests = {"arms": fit.wald_test("C(arm)"), "arms and x": fit.wald_test(["C(arm)", "x"])}
    return {name: t.p_value < 0.05 for name, t in (tests | {"icc_test": fit.icc_test()}).items()}


def skewed_trial(clusters, size, log_odds, sd, random, **options):
    """Logit-normal risks, whose tail is heavier than that of beta risks with the same ICC."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    mean, square = (np.average(expit(log_odds + sd * nodes) ** k, weights=weights) for k in (1, 2))
    events = random.binomial(size, expit(random.normal(log_odds, sd, clusters)))
    data = pd.DataFrame({"cluster": range(clusters), "y": events, "n": size})
    data["arm"] = data.cluster % 2
    fit = gj.gee2("y ~ arm", data, cluster="cluster", trials="n", **options)
    return measured(fit, 0.0, (square - mean**2) / (mean * (1 - mean)))


def autocorrelation_trial(clusters, has_decay, random, **options):
    truth = {"icc": 0.15, "cac": 0.7, "decay": has_decay, "family": "gaussian", "means": (0, 0)}
    seed = int(random.integers(2**62))
    data = gj.simulate.multilevel_trial(clusters=clusters, sizes=(5, 30), seed=seed, **truth)
    options |= {"icc": "~ gap(period)", "icc_link": "log"} if has_decay else {}
    options |= {"cluster": "cluster", "family": "gaussian"}
    table = gj.gee2("y ~ C(period) + treated", data, **options).cac()
    return {"cac": covers(table, 0.7), "cac width": (table.conf_high - table.conf_low).tolist()}


def parts():
    """For each part, its trials by name, and the icc formulas that they are fitted with."""
    larger = {name: design for name, design in ORDINARY.items() if sum(design.arms) >= 20}
    strong = {
        "20, gaussian": Design((10, 10), 30, 0.7, "gaussian", 0, 0.05),
        "30, binary": Design((15, 15), 30, 0.7, "binomial", 0, 0.05),
    }
    several = {
        "3 arms of 5, gaussian": Design((5, 5, 5), 40, 0.7, "gaussian", 0, 0.05),
        "4 arms of 8, binary": Design((8, 8, 8, 8), 40, 0.7, "binomial", 0.3, 0.05),
    }
    six_clusters = {
        "gaussian, equal": Design((3, 3), 30, 1e-3, "gaussian", 0, 0.3),
        "gaussian": Design((3, 3), 30, 0.7, "gaussian", 0, 0.1),
        "binary": Design((3, 3), 50, 0.7, "binomial", 0.3, 0.05),
        "rare": Design((3, 3), 100, 0.7, "binomial", 0.06, 0.02),
        "counts": Design((3, 3), 30, 0.7, "poisson", 2, 0.1),
    }
    skewed = {f"{k}, risk 2%": partial(skewed_trial, k, 150, -4.36, 1) for k in (40, 100)}
    ratios = {
        f"{k}, {name}": partial(autocorrelation_trial, k, name == "decay")
        for k, name in product((12, 40), ("nested", "decay"))
    }
    both = ["~ 1", "~ arm"]
    return {
        "complete": ({k: partial(ordinary_trial, d, False) for k, d in ORDINARY.items()}, both),
        "six": ({k: partial(ordinary_trial, d, False) for k, d in six_clusters.items()}, both),
        "skewed": (skewed, ["~ 1"]),
        "cac": (ratios, ["~ same(period)"]),
        "missing": ({k: partial(ordinary_trial, d, True) for k, d in larger.items()}, both),
        "papers": ({str(k): partial(papers_trial, k) for k in (12, 30, 100)}, ["~ arm"]),
        "standardized": ({k: partial(standardized_trial, d) for k, d in strong.items()}, both),
        "joint": ({k: partial(joint_trial, d) for k, d in several.items()}, ["~ C(arm)"]),
    }


def results(trial, name, path, trials):
    """The trials that gave a result. All fits of one design get the same data."""
    found = [*map(json.loads, path.read_text().splitlines())] if path.exists() else []
    with path.open("a", buffering=1) as file:
        for number in range(len(found), trials):
            try:
                found.append(trial(np.random.default_rng([zlib.crc32(name.encode()), number])))
            except gj.Gee2Error:
                found.append(None)
            print(json.dumps(found[-1]), file=file)
    return [each for each in found[:trials] if each is not None]


def condensed(found, trials):
    """Median widths, and all else as a mean in %."""
    row = {}
    for key in found[0]:
        values = np.array([each[key] for each in found], float).reshape(len(found), -1)
        if "width" in key:
            row[key] = f"{np.median(values):.3f}"
        else:
            row[key] = ", ".join(f"{100 * v:.1f}" for v in values.mean(0))
    return row | {"failures": trials - len(found)}


def main():
    known, parser = parts(), argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(known)} (default: all)")
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--cov", default="auto")
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--cache", type=Path, default=Path("build/intervals"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(known):
        parser.error(f"no such part: {', '.join(unknown)}")
    warnings.simplefilter("ignore", gj.Gee2Warning)
    arguments.cache.mkdir(parents=True, exist_ok=True)
    for part in arguments.parts or known:
        (trials, formulas), rows = known[part], {}
        for name, method, icc in product(trials, arguments.methods, formulas):
            trial = partial(trials[name], icc=icc, icc_method=method, cov=arguments.cov)
            stem = re.sub(r"\W+", "-", f"{part} {name} {method} {icc} {arguments.cov}")
            found = results(trial, name, arguments.cache / f"{stem}.jsonl", arguments.trials)
            rows[name, method, icc] = condensed(found, arguments.trials)
        show(f"{part}, {arguments.trials:,} trials", pd.DataFrame(rows).T.fillna(""))


if __name__ == "__main__":
    main()
