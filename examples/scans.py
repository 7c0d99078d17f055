"""Scans of many outcomes: the step-down randomization test, and sparse counts in few clusters."""

import numpy as np
import pandas as pd
from common import main, show

import gee2jax as gj


def scan(matrix, clusters, arms, **options):
    rows = pd.DataFrame({"cluster": clusters, "arm": arms[clusters]})
    names = [f"y{index}" for index in range(matrix.shape[1])]
    return gj.gee2_many(
        matrix, "~ arm", rows, names=names, cluster="cluster", treatment="arm", **options
    )


def step_down(trials=400):
    """50 normal outcomes in 10 clusters against 10, of 5 to 35 people, with an ICC of 0.1."""
    clusters = np.arange(20).repeat(np.linspace(5, 35, 20).astype(int))
    figures = {}
    for correlation, effect in ((0, 0), (0.8, 0), (0, 0.7), (0.8, 0.7)):
        rows = []
        for seed in range(trials):
            random = np.random.default_rng([15, seed])
            arms = random.permutation(20) % 2
            noise = 0.1**0.5 * random.normal(size=(20, 51))[clusters]
            noise += 0.9**0.5 * random.normal(size=noise.shape)
            y = correlation**0.5 * noise[:, :1] + (1 - correlation) ** 0.5 * noise[:, 1:]
            y[:, :10] += effect * arms[clusters, None]
            many = scan(y, clusters, arms, family="gaussian")
            adjusted = {
                "step-down": many.randomization_test(seed=seed).p_adjusted,
                "Holm": many.effects(adjust="holm").query("effect == 'difference'").p_adjusted,
            }
            is_null = (np.arange(50) >= 10) | (effect == 0)
            row = {}
            for method, p_values in adjusted.items():
                is_found = p_values.to_numpy() <= 0.05
                row[f"{method}: any false"] = is_found[is_null].any()
                row[f"{method}: power"] = is_found[:10].mean() if effect else np.nan
            rows.append(row)
        figures[f"correlation {correlation}, effect {effect}"] = 100 * pd.DataFrame(rows).mean()
    show(f"Percentages of {trials} trials", pd.DataFrame(figures).T, 1)


def sparse_counts(outcomes=5000):
    """5 clusters against 5, of 20 to 80 rows, with no effect and lognormal rates."""
    clusters, arms = np.arange(10).repeat([20, 20, 35, 35, 50, 50, 65, 65, 80, 80]), np.arange(10)
    figures = {}
    for rate in (0.005, 0.02, 0.1):
        random = np.random.default_rng([16, int(1000 * rate)])
        means = rate * np.exp(random.normal(-0.25, 0.5**0.5, (10, outcomes)))[clusters]
        counts = random.negative_binomial(1, 1 / (1 + means)).astype(np.int16)
        many = scan(counts, clusters, arms % 2, family="poisson")
        effects = many.effects().query("effect != 'mean'").groupby("effect").p_value
        figures[f"rate {rate}"] = {
            "empty arm": 100 * (many.status.status == "no events in an arm").mean(),
            "failed": 100 * many.status.status.isin(["refused", "no root"]).mean(),
        } | {
            f"{effect} at {100 * alpha:g}%": 100 * (p_values <= alpha).sum() / p_values.count()
            for effect, p_values in effects
            for alpha in (0.05, 0.001)
        }
    show(f"Percentages of {outcomes:,} outcomes", pd.DataFrame(figures).T, 3)


if __name__ == "__main__":
    main(__doc__, step_down=step_down, sparse_counts=sparse_counts)
