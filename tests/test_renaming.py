"""No result changes when columns and labels are renamed, with their order kept."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gee2jax as gj

NAMES = [
    *("arm", "trt", "treatment", "group", "dose", "post", "pre", "followup", "baseline", "period"),
    *("visit", "time", "wave", "sex", "age", "female", "log_days", "k2", "v7", "zz"),
]
LABELS = ["after", "baseline", "before", "control", "placebo", "post", "pre", "qq", "usual care"]
MODELS = [
    ("{y} ~ {arm} + {x}", {}),
    ("{y} ~ {arm} + {trait}", {}),
    ("{y} ~ {arm} + {site}", {"icc": "~ {arm}"}),
    ("{y} ~ {later} * {arm}", {"treatment": "{arm}"}),
    ("{y} ~ {later} + {arm}", {"treatment": "{arm}", "estimand": "cluster"}),
    ("{y} ~ {later} + {later}:{coded}", {"treatment": "{coded}"}),
    ("{y} ~ {phase} * {arm}", {"treatment": "{arm}"}),
    ("{y} ~ {phase} * {arm}", {"treatment": "{arm}", "period": "{phase}"}),
    ("{y} ~ {phase} + {switched}", {"treatment": "{switched}"}),
    ("{y} ~ {phase} + {switched}", {}),
    ("{y} ~ {arm}", {"icc": "~ same({phase}) * same({trait})"}),
    ("{count} ~ {arm}", {"family": "poisson", "offset": "{days}"}),
]


def build_data():
    random = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(24), range(3), range(4)])
    data = rows.to_frame(False, ["cluster", "phase", "trait"]).sample(frac=0.9, random_state=0)
    data = data.assign(trait=data.trait % 2, arm=data.cluster % 2, site=data.cluster // 12)
    data = data.assign(coded=data.arm, later=1 * (data.phase > 0), x=random.normal(size=len(data)))
    data["switched"], data["days"] = data.arm * data.later, random.uniform(0.1, 3, len(data))
    data["y"] = data.switched + random.normal(size=24)[data.cluster] + random.normal(size=len(data))
    return data.assign(count=random.poisson(9 * data.days))


def rename_randomly(data, seed):
    """The table with other names and labels in the same sorted order, and the columns' names."""
    random = np.random.default_rng(seed)
    for column in "arm", "phase":
        labels = np.sort(random.choice(LABELS, data[column].nunique(), replace=False))
        data = data.assign(**{column: labels[data[column]]})
    names = dict(zip(data, random.permutation(NAMES).tolist(), strict=False))
    return data.rename(columns=names), names


def compute_results(data, names, formula, options):
    """Each table's numbers, or None where it is refused; and the number of warnings."""
    options = {"cluster": "{cluster}", "family": "gaussian"} | options
    options = {name: value.format(**names) for name, value in options.items()}
    results = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gj.Gee2Warning)
        fit = gj.gee2(formula.format(**names), data, **options)
        for get_table in fit.tidy, fit.effects, fit.icc, lambda: fit.noninferiority(0.5):
            try:
                results.append(get_table().select_dtypes("float").to_numpy())
            except gj.DataError:
                results.append(None)
    return results, sum(record.category is gj.Gee2Warning for record in caught)


@pytest.mark.sampled(4)
@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_results_do_not_depend_on_names_or_labels(formula, options):
    data = build_data()
    (expected, expected_count), *variants = (
        compute_results(*rename_randomly(data, seed), formula, options) for seed in range(10)
    )
    for results, warning_count in variants:
        assert warning_count == expected_count
        for actual, table in zip(results, expected, strict=True):
            assert (actual is None) == (table is None)
            if table is not None:
                np.testing.assert_allclose(actual, table, 1e-6, 1e-9)
