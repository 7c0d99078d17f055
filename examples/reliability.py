"""The simulation scenarios of chapter 2 of Chen (2018): ICC intervals, and tests of normality.

The chapter shows its results as plots. It finds that REMM-F keeps about its nominal coverage
where the two normal methods fall short, and that KDE-boot keeps about its size.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from common import main, show

import gee2jax as gj

DESIGNS = {
    (50, (350, 450)): (0.01, 0.05, 0.10),
    (500, (3, 4)): (0.25, 0.50, 0.75),
    (1000, (3, 4)): (0.75, 0.85, 0.95),
}
SHAPES = [
    ("normal", "normal"),
    ("normal", "exponential"),
    ("exponential", "normal"),
    ("beta", "exponential"),
    ("t", "uniform"),
]


def interval(method, draws, data):
    fit = gj.reliability.remm_f("y ~ x", data, cluster="cluster", method=method, draws=draws)
    return fit.tidy().set_index("quantity")


def coverage(design, icc, subject, error, trials, draws):
    data = partial(gj.simulate.repeated_measures, *design, icc=icc, subject=subject, error=error)
    methods = {name: partial(interval, name, draws) for name in ("fleishman", "normal", "smith")}
    return 100 * gj.simulate.study(data, methods, {"icc": icc}, trials=trials).coverage.droplevel(1)


def skewed(trials=1000):
    shapes = ("gamma", "exponential")
    rows = {s: coverage((500, (3, 4)), 0.5, s, "normal", trials, 999) for s in shapes}
    show(f"Coverage in %: 500 subjects, ICC 0.5, {trials} trials", pd.DataFrame(rows).T, 1)


def scenarios(trials=100):
    for design, iccs in DESIGNS.items():
        rows = {
            (*shapes, icc): coverage(design, icc, *shapes, trials, 95)
            for shapes, icc in product(SHAPES, iccs)
        }
        show(f"Coverage in %: {design}, {trials} trials of 95 draws", pd.DataFrame(rows).T, 1)


def rejections(design, icc, subject, error, seeds):
    rejected = []
    for seed in range(seeds):
        data = gj.simulate.repeated_measures(*design, seed, icc, subject, error)
        test = gj.reliability.normality_test("y ~ x", data, cluster="cluster", draws=159, seed=seed)
        rejected.append(test.tidy().p_value <= 0.05)
    return 100 * np.mean(rejected, axis=0)


def normality(trials=100):
    for design, (_, icc, _) in DESIGNS.items():
        rows = {
            shapes: rejections(design, icc, *shapes, trials * (5 if shapes == SHAPES[0] else 1))
            for shapes in SHAPES
        }
        title = f"Rejections in %: {design}, ICC {icc}, {trials} trials (5 times that if normal)"
        show(title, pd.DataFrame(rows, ["subject", "error"]).T, 1)


if __name__ == "__main__":
    main(__doc__, skewed=skewed, scenarios=scenarios, normality=normality)
