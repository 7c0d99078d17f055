"""A grid of fits whose numbers a release recorded. Run this file to record them again."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np

import gee2jax as gj

RECORD = Path(__file__).with_suffix(".json")
COVARIANCES = ("robust", "kc", "md", "fg")


@cache
def build_table(name):
    random = np.random.default_rng(20)
    if name == "visits":
        data = gj.simulate.dropout_trial(120, 4, seed=3)
        return data.assign(event=(data.y > data.y.median()).where(data.y.notna()) * 1.0)
    if name in ("wedge", "cohort"):
        design_options = (
            {"within_person": 0.4, "sizes": (6, 6)} if name == "cohort" else {"sizes": (4, 12)}
        )
        plan = {"clusters": 24, "family": "gaussian", "icc": 0.2, "missing": 0.2, "seed": 2}
        data = gj.simulate.multilevel_trial(**plan | design_options)
        data["v"] = random.normal(size=len(data))
        return data.assign(event=(data.y > 0.5).where(data.y.notna()) * 1.0)
    data = gj.simulate.parzen_trial(36, (10, 40), seed=4)
    linear_predictor = random.normal(0, 0.3, 36)[data.cluster] + data.x2 / 20 + 0.2 * data.arm
    outcomes = {
        "score": 50 + 4 * (linear_predictor + random.normal(size=len(data))),
        "count": random.poisson(np.exp(linear_predictor) * random.gamma(3, 1 / 3, len(data)) * 2),
        "cost": random.gamma(4, np.exp(linear_predictor)),
        "grade": np.digitize(linear_predictor + random.logistic(size=len(data)), [-0.8, 0.3, 1.5]),
    }
    data = data.assign(**outcomes)
    data[list(outcomes)] = data[list(outcomes)].where(data.y.notna(), axis=0)
    data["people"] = random.integers(1, 9, len(data))
    data["events"] = random.binomial(data.people, 1 / (1 + np.exp(-linear_predictor)))
    data["events"] = data.events.where(data.y.notna())
    return data.assign(
        weight=random.uniform(1, 3, len(data)),
        importance=1 + data.cluster % 3,
        years=random.uniform(1, 2, len(data)),
        diet=random.choice(["fish", "meat", "plant"], len(data)),
    )


def generate_parallel_cases():
    weighted, augmented = {"missingness": "~ arm + x1"}, {"outcome": "~ arm * x2"}
    estimators = {"complete": {}, "IPW": weighted, "AUG": augmented, "DR": weighted | augmented}
    variants = {
        "binomial": ("y", {"icc": "~ arm"}),
        "observed": ("y", {"icc": "~ arm", "bread": "observed"}),
        "independence": ("y", {"working": "independence"}),
        "log link": ("y", {"link": "log"}),
        "maee": ("y", {"icc_method": "maee", "icc": "~ arm"}),
        "binary reml": ("y", {"icc_method": "reml"}),
        "gaussian": ("score", {"family": "gaussian", "icc": "~ arm"}),
        "reml": ("score", {"family": "gaussian", "icc_method": "reml", "bread": "observed"}),
        "cluster reml": (
            "score",
            {"family": "gaussian", "icc_method": "reml", "estimand": "cluster"},
        ),
        "weights": ("y", {"sampling_weights": "weight", "cluster_weights": "importance"}),
        "weighted maee": ("y", {"sampling_weights": "weight", "icc_method": "maee"}),
        "rate": ("count", {"family": "poisson", "offset": "log(years)"}),
    }
    for name, (y, options) in variants.items():
        for estimator, models in estimators.items():
            for mean in ("arm", "arm + x2"):
                yield f"{name}, {estimator}, {mean}", "gee2", f"{y} ~ {mean}", options | models
    other_cases = {
        "theta": ("gee2", "count", {"family": "negative_binomial"}),
        "known theta": ("gee2", "count", {"family": "negative_binomial", "theta": 2.0}),
        "gamma": ("gee2", "cost", {"family": "gamma"}),
        "ordinal": ("gee", "grade", {"family": "ordinal"}),
        "ordinal observed": ("gee", "grade", {"family": "ordinal", "bread": "observed"}),
        "first order": ("gee", "y", {}),
    }
    for name, (function, y, options) in other_cases.items():
        for estimator, mean in (("complete", "arm + x2"), ("complete", "arm"), ("DR", "arm")):
            models = estimators[estimator]
            yield f"{name}, {estimator}, {mean}", function, f"{y} ~ {mean}", options | models
    coded = {"outcome": "~ C(arm) * (C(diet) + x1)", "p_treat": 0.5}
    yield "labels", "gee2", "y ~ C(arm) * C(diet)", weighted | coded
    yield "probit", "gee2", "y ~ arm + x1", {"link": "probit"}
    yield "G1", "gee2", "y ~ arm", {"missingness": gj.Model("~ x1", icc="~ 0")}
    yield "counts", "gee2", "events ~ arm + x2", {"trials": "people", "icc_method": "maee"}
    yield "counts, AUG", "gee2", "events ~ arm", {"trials": "people"} | augmented


def generate_level_cases():
    nested, decay = {"icc": "~ same(period)"}, {"icc": "~ gap(period)", "icc_link": "log"}
    robust = {
        "missingness": "~ treated + v",
        "outcome": gj.Model("~ C(period) + treated + v", icc="~ 1"),
    }
    by_class = robust | {"missingness": gj.Model("~ v", icc="~ same(period)")}
    block = {"icc": "~ same(period) + same(person)"}
    for name, data, extra, options in (
        ("nested", "wedge", "", nested),
        ("nested, observed", "wedge", " + v", nested | {"bread": "observed"}),
        ("nested, maee", "wedge", " + v", nested | {"icc_method": "maee"}),
        ("nested, reml", "wedge", "", nested | {"icc_method": "reml"}),
        ("nested, DR", "wedge", "", nested | robust),
        ("nested, DR by class", "wedge", "", nested | by_class),
        ("wedge, DR", "wedge", "", robust),
        ("decay", "wedge", "", decay),
        ("cohort", "cohort", " + v", block),
        ("cohort, reml", "cohort", " + v", block | {"icc_method": "reml", "bread": "observed"}),
    ):
        options = options | {"family": "gaussian", "treatment": "treated"}
        yield name, "gee2", f"y ~ C(period) + treated{extra}", data, options


def generate_visit_cases():
    dropout = {"dropout": "~ arm + lag(y)"}
    for working in ("exchangeable", "ar1", "unstructured"):
        for name, function, options in (
            ("complete", "gee", {}),
            ("observation weights", "dropout_gee", dropout | {"max_weight": 3}),
            ("subject weights", "dropout_gee", dropout | {"weights": "subject"}),
            ("augmented", "dropout_gee", dropout | {"outcome": "~ arm + lag(y)"}),
        ):
            options = options | {"time": "time", "family": "gaussian", "working": working}
            yield f"{working}, {name}", function, "y ~ time * arm", "visits", options
    weighted = {"time": "time", "working": "ar1", "missingness": "~ arm + time"}
    yield "ar1, IPW", "gee", "event ~ time * arm", "visits", weighted


CASES = {
    name: (function, formula, "parallel", options | {"treatment": "arm"})
    for name, function, formula, options in generate_parallel_cases()
} | {name: tuple(case) for name, *case in (*generate_level_cases(), *generate_visit_cases())}


def compute_results(name):
    """The estimates, and their standard errors under each named covariance."""
    function, formula, data, options = CASES[name]
    if "estimand" not in options and options.get("family") != "ordinal":
        options = {"working": "exchangeable"} | options
    if function == "gee2":
        options = {"icc": "~ 1", "icc_method": "pairs"} | options
    fit = getattr(gj, function)(formula, build_table(data), cluster="cluster", **options)
    results = {"estimate": fit.params} | {
        kind: fit.with_cov(kind).tidy().std_error for kind in COVARIANCES
    }
    return {key: [float(f"{v:.10g}") for v in values] for key, values in results.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", gj.Gee2Warning)
    lines = [f"{json.dumps(name)}: {json.dumps(compute_results(name))}" for name in CASES]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
