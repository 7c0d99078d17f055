"""Stepped wedges whose effect grows with time on treatment, and wedges with transition periods."""

import numpy as np
import pandas as pd
from common import main, show

import gee2jax as gj

CURVE = np.array([0, 0.3, 0.7, 0.9, 1.0])
"""The effect after 0 to 4 periods on treatment, as a share of its last value."""
ICC = {"icc": "~ same(period)"}


def wedge(random, clusters, effect, family="gaussian", transition=False):
    """Four sequences, with 5 to 45 people in each cluster and period."""
    periods = 5 + transition
    cell = np.arange(clusters * periods).repeat(random.integers(5, 46, clusters * periods))
    cluster, period = np.divmod(cell, periods)
    since = np.maximum(period - transition - cluster % 4, 0)
    shared = random.uniform(-1, 1, clusters)[cluster] + random.uniform(-1, 1, cell[-1] + 1)[cell]
    x = random.normal(size=len(cell))
    if family == "binomial":
        y = random.random(len(cell)) < 0.3 + 0.02 * period + effect * CURVE[since] + 0.14 * shared
    else:
        y = 0.1 * period + effect * CURVE[since] + 0.4 * shared + random.normal(0.6 * x, 0.75)
    columns = {
        "cluster": cluster,
        "period": period,
        "treated": 1 * (since > 0),
        "x": x,
        "y": y * 1.0,
    }
    data = pd.DataFrame(columns)
    return data[period != 1 + cluster % 4] if transition else data


def described(data):
    return gj.Trial(data, cluster="cluster", treatment="treated", period="period")


def average(trials=1000):
    """The time-averaged difference, and what a model of one immediate effect makes of it."""
    found = {}
    for clusters in (12, 24):
        for family, effect in (("gaussian", 0.4), ("binomial", 0.15)):
            random, rows = np.random.default_rng([28, clusters]), []
            options, truth = (
                {"family": family, "link": "identity", **ICC},
                effect * CURVE[1:].mean(),
            )
            for number in range(trials):
                trial = described(wedge(random, clusters, effect, family))
                try:
                    row = gj.gee2("y ~ C(period) + C(exposure_time())", trial, **options).effects()
                except gj.ConvergenceError:
                    continue
                low, estimate, high = row.loc[2, ["conf_low", "estimate", "conf_high"]]
                rows.append({"bias": estimate - truth, "covered": 100 * (low < truth < high)})
                if number < trials / 10:
                    one = gj.gee2("y ~ C(period) + treated", trial, **options)
                    rows[-1]["bias of one effect"] = one.params["mean", "treated"] - truth
            each = pd.DataFrame(rows)
            found[clusters, family] = {"truth": truth, "its error": each.bias.sem(), **each.mean()}
            found[clusters, family]["failed"] = trials - len(each)
    show(f"The time-averaged effect in {trials} trials", pd.DataFrame(found).T, 3)


def transitions(trials=400):
    """With no effect: the randomization test's level, and a wrong outcome model's bias."""
    random, rows = np.random.default_rng(29), []
    model = {"formula": "y ~ C(period) + treated", "family": "gaussian"}
    for _ in range(trials):
        data = wedge(random, 12, 0.0, transition=True)
        test = gj.gee(data=described(data), **model).randomization_test(draws=39)
        seen = random.random(len(data)) < 1 / (1 + np.exp(-1 - data.x * data.treated))
        trial = described(data.assign(y=data.y.where(seen)))
        models = {"missingness": "~ treated * x", "outcome": "~ treated"}
        effect = gj.gee(data=trial, working="independence", **model, **models).effects().iloc[2]
        covered = effect.conf_low < 0 < effect.conf_high
        rows.append((100 * (test.p_value <= 0.05), effect.estimate, 100 * covered))
    each = pd.DataFrame(rows, columns=["rejected", "DR bias", "DR covered"])
    show(f"12 clusters with transition periods, {trials} trials", each.agg(["mean", "sem"]), 3)


if __name__ == "__main__":
    main(__doc__, average=average, transitions=transitions)
