"""The bootstraps of `reliability` and `recurrent`."""

from functools import partial

import numpy as np
from timing import peak_gigabytes, race, show

import gee2jax as gj


def remm_f(data, draws):
    return gj.reliability.remm_f("y ~ x", data, cluster="cluster", draws=draws)


def numpy_loop(data, fit, draws):
    """The same draws, refits and power sums. It is spared reading the data and fitting shapes."""
    random, subject = np.random.default_rng(0), data.cluster.to_numpy()
    sizes, mean = np.bincount(subject), fit.fitted.to_numpy()
    columns = np.linalg.qr(np.column_stack([np.ones(len(data)), data.x]))[0]
    shapes = fit.fleishman.to_numpy() * np.sqrt(fit.params.to_numpy()[1:3, None])
    sums = np.empty((draws, 6))
    for row in sums:
        effect = np.polyval(shapes[0, ::-1], random.normal(size=len(sizes)))
        y = mean + effect[subject] + np.polyval(shapes[1, ::-1], random.normal(size=len(mean)))
        residuals = y - columns @ (columns.T @ y)
        means = np.bincount(subject, residuals) / sizes
        within, between = residuals - means[subject], means - residuals.mean()
        w2, b2 = within * within, sizes * between * between
        row[:] = w2.sum(), b2.sum(), w2 @ within, b2 @ between, w2 @ w2, b2 @ between**2
    error, df = sums[:, 0] / (len(mean) - len(sizes)), len(sizes) - 1
    variance = (sums[:, 1] - df * error) / (len(mean) - sizes @ sizes / len(mean))
    return variance / (variance + error)


def reliability():
    rows = {}
    for clusters, sizes in ((500, (3, 4)), (50, (350, 450))):
        data = gj.simulate.repeated_measures(clusters, sizes, subject="gamma")
        fit = remm_f(data, 2000)
        loop = partial(numpy_loop, data, fit, 2000)
        np.testing.assert_allclose(loop().std(), fit.tidy().std_error[0], rtol=0.1)
        times = race({"gee2jax": lambda data=data: remm_f(data, 2000).tidy(), "NumPy": loop}, 5)
        rows[f"{clusters} of {sizes}"] = {**times, "ratio": times.NumPy / times.gee2jax}
    show("REMM-F with 2,000 draws, in seconds", rows)
    code = "from bootstraps import *\nremm_f(gj.simulate.repeated_measures(), {}).tidy()"
    show(
        "Peak memory by draws", {"GB": {n: peak_gigabytes(code.format(n)) for n in (10**3, 10**5)}}
    )


def mean_function(contacts):
    names = ["cluster", "time", "event", "contact_time", "end", "took_part", "dropped_out"]
    options = dict(zip(names, names, strict=True)) | {"treatment": "arm", "draws": 20}
    models = dict.fromkeys(["refusal", "dropout"], "~ arm + x1 + x2")
    return gj.recurrent.mean_function(contacts, **options, **models).tidy()


def recurrent():
    trials = {count: gj.simulate.contact_trial(count) for count in (500, 5000, 50_000)}
    code = "from bootstraps import *\nmean_function(gj.simulate.contact_trial({}))"
    table = {
        "contacts": {count: len(contacts) for count, contacts in trials.items()},
        "seconds": race({count: partial(mean_function, c) for count, c in trials.items()}, 3),
        "peak GB": {count: peak_gigabytes(code.format(count)) for count in trials},
    }
    show("The weighted mean function with 20 draws, by index cases", table)
