"""Outcomes with no events in an arm, and the step-down randomization test."""

from itertools import combinations, product
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from scipy import sparse, stats

import gee2jax as gj
from gee2jax.inference import step_down
from gee2jax.results import many_randomization

pytestmark = pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
DESIGN = {"cluster": "cluster", "treatment": "arm"}
CLUSTER = np.arange(12).repeat(10)
ROWS = pd.DataFrame(
    {
        "cluster": CLUSTER,
        "arm": CLUSTER % 2,
        "arm3": CLUSTER % 3,
        "pair": CLUSTER // 2,
        "sex": np.arange(120) % 2,
        "x": np.random.default_rng(0).normal(size=120),
    }
)


def simulate_counts(rates, seed=1):
    """A column for each entry of `rates`, which may have a value for each row."""
    random = np.random.default_rng(seed)
    means = [rate * random.gamma(4, 1 / 4, 12)[CLUSTER] * np.exp(ROWS.x / 3) for rate in rates]
    return random.poisson(np.transpose(means))


def fit_matrix(matrix, formula="~ arm", rows=ROWS, **options):
    names = [*"abcdefgh"][: matrix.shape[1]]
    return gj.gee2_many(matrix, formula, rows, names=names, **DESIGN | options)


def get_rows(table, outcome, effect):
    return table[(table.outcome == outcome) & (table.effect == effect)]


def sum_clusters(matrix):
    return matrix.reshape(12, 10, -1).sum(1)


@pytest.mark.parametrize("strata", [None, "pair"])
def test_an_empty_arm_of_equal_clusters_gets_the_t_test_on_their_totals(strata):
    counts = simulate_counts([2 * ROWS.arm, 1 - ROWS.arm, 1, 0])
    counts[[10, 30, 50, 70, 90], 3] = 1
    many = fit_matrix(sparse.csr_array(counts), family="poisson", strata=strata)
    assert many.status.converged.tolist() == [False, False, True, False]
    table, totals = many.effects(adjust="holm", lift=True), sum_clusters(counts)
    t_test = stats.ttest_ind if strata is None else stats.ttest_rel
    expected = t_test(totals[1::2], totals[::2]).pvalue
    assert expected[3] < 0.01
    expected[3] = stats.binomtest(5, 5).pvalue  # five events are not that surprising
    differences = table.query("effect == 'difference'").iloc[[0, 1, 3]]
    np.testing.assert_allclose(differences.p_value, expected[[0, 1, 3]], 1e-6)
    crude = (totals[1::2] - totals[::2]).mean(0) / 10
    np.testing.assert_allclose(differences.estimate, crude[[0, 1, 3]], 1e-6)
    assert differences.p_adjusted.notna().all()
    assert differences[["std_error", "conf_low", "conf_high", "df"]].isna().all(axis=None)
    assert table.query("effect == 'ratio'").estimate.iloc[:2].tolist() == [np.inf, 0]
    assert get_rows(table, "b", "lift").estimate.item() == -1
    assert many.tidy().query("outcome == 'a'").estimate.isna().all()


@pytest.mark.parametrize("family", ["negative_binomial", "binomial"])
def test_an_adjusted_score_test_and_mean_equal_those_of_statsmodels(family):
    counts = simulate_counts([ROWS.arm, 1])
    counts = 1 - counts.clip(max=1) if family == "binomial" else counts  # only events in arm 0
    pre = ROWS.x.to_numpy()[:, None] + np.random.default_rng(2).normal(size=counts.shape)
    many = fit_matrix(counts, "~ arm + pre", family=family, covariates={"pre": pre})
    data = ROWS.assign(y=counts[:, 0], pre=pre[:, 0])
    reference = sm.families.Binomial() if family == "binomial" else sm.families.Poisson()
    null = smf.gee("y ~ pre", "cluster", data, family=reference).fit(ctol=1e-12)
    score = smf.gee("y ~ pre + arm", "cluster", data, family=reference).compare_score_test(null)
    f_statistic = 10 * score["statistic"] / (12 - score["statistic"])
    table = many.effects()
    p_value = get_rows(table, "a", "difference").p_value.item()
    assert p_value == pytest.approx(stats.f.sf(f_statistic, 1, 10), 1e-5)
    treated = smf.glm("y ~ pre", data.query("arm == 1"), family=reference).fit()
    means = [family == "binomial", treated.predict(data).mean()]
    np.testing.assert_allclose(get_rows(table, "a", "mean").estimate, means, 1e-6)


def test_an_empty_arm_is_tested_within_subgroups_and_among_three_arms():
    counts = simulate_counts([3 * (ROWS.arm3 > 0), 1])
    many = fit_matrix(counts, "~ C(arm3) * sex", family="poisson", treatment="arm3")
    rows = get_rows(many.effects(by="sex"), "a", "difference")
    for (sex, arm), row in zip(product([0, 1], [1, 2]), rows.itertuples(), strict=True):
        totals = sum_clusters(counts[:, 0] * (ROWS.sex == sex).to_numpy())[:, 0]
        compared = np.r_[totals[arm::3], totals[::3]]
        r_squared = np.corrcoef(compared, np.arange(8) < 4)[0, 1] ** 2 * 8 / 12
        assert row.estimate == pytest.approx(totals[arm::3].mean() / 5)
        assert row.p_value == pytest.approx(stats.beta.sf(r_squared, 1 / 2, 9 / 2), 1e-5)


def test_an_empty_arm_keeps_its_weights_for_missing_outcomes():
    random, counts = np.random.default_rng(3), simulate_counts([2 * ROWS.arm, 1]).astype(float)
    is_observed = random.random(120) < 1 / (1 + np.exp(-1 - ROWS.x))
    counts[~is_observed] = np.nan
    table = fit_matrix(counts, family="poisson", missingness="~ x").effects()
    chance = smf.logit("seen ~ x", ROWS.assign(seen=1 * is_observed)).fit(disp=0).predict()
    rows = (is_observed & (ROWS.arm == 1)).to_numpy()
    difference = get_rows(table, "a", "difference")
    expected = np.average(counts[rows, 0], weights=1 / chance[rows])
    assert difference.estimate.item() == pytest.approx(expected, 1e-4)
    assert 0 < difference.p_value.item() < 0.01


def compute_westfall_young(statistics):
    """From (allocations, outcomes) statistics, with the trial's first."""
    sizes, adjusted, previous = abs(statistics) + 0.0, {}, 0
    order = list(np.argsort(-sizes[0]))
    for rank, outcome in enumerate(order):
        maxima = np.nan_to_num(sizes[:, order[rank:]], nan=np.inf).max(1)
        adjusted[outcome] = previous = max(previous, np.mean(maxima >= sizes[0, outcome] - 1e-6))
    return (sizes >= sizes[0] - 1e-6).mean(0), [adjusted[k] for k in range(len(order))]


@pytest.mark.parametrize("strata", [None, "pair"])
def test_step_down_equals_an_enumeration_of_t_tests(strata):
    counts = simulate_counts([1 + ROWS.arm, ROWS.arm, 1, 0.05, 1 + ROWS.arm / 2, 0])
    totals = sum_clusters(counts[:, :5])
    if strata is None:
        treated, t_test = [*combinations(range(12), 6)], stats.ttest_ind
    else:
        treated, t_test = [*product(*np.arange(12).reshape(6, 2).tolist())], stats.ttest_rel
    treated.sort(key=lambda clusters: clusters != (1, 3, 5, 7, 9, 11))
    controls = [sorted(set(range(12)) - set(clusters)) for clusters in treated]
    statistics = t_test(totals[treated], totals[controls], axis=1).statistic
    many = fit_matrix(counts, family="poisson", strata=strata)
    table = many.randomization_test()
    assert table.columns.tolist() == ["outcome", "p_value", "p_adjusted"]
    np.testing.assert_allclose(table.iloc[:5, 1:].T, compute_westfall_young(statistics))
    assert table.iloc[5, 1:].isna().all()
    with (
        mock.patch.object(many_randomization, "_MAX_BLOCK_INDICATORS", 12 * 25),
        mock.patch.object(step_down, "_MAX_BLOCK_STATISTICS", 50),
    ):
        pd.testing.assert_frame_equal(many.randomization_test(), table)
    pd.testing.assert_frame_equal(many.randomization_test(allocations=treated), table)


def test_the_test_is_exact_with_covariates_unequal_clusters_and_lost_clusters():
    """Over every allocation that the trial could have had, each p-value is uniform."""
    random = np.random.default_rng(4)
    rows = ROWS[(CLUSTER < 8) & (random.random(120) < 0.3 + CLUSTER / 10)]
    values = random.normal(size=(len(rows), 3)) + random.normal(size=(8, 3))[rows.cluster]
    values[rows.cluster == 0, 2] = np.nan
    tables = []
    for treated in product([0], [2, 3], [4, 5], [6, 7]):  # the others are their mirror images
        assigned = rows.assign(arm=1 * rows.cluster.isin(treated))
        many = fit_matrix(values, "~ arm + x", assigned, family="gaussian")
        tables.append(many.randomization_test(strata="pair").set_index("outcome"))
    uniform = np.arange(1, 9) / 8
    for name in "abc":
        np.testing.assert_allclose(sorted(table.p_value[name] for table in tables), uniform)
    np.testing.assert_allclose(sorted(table.p_adjusted.min() for table in tables), uniform)


def test_refits_give_each_outcome_the_statistics_of_its_own_test():
    many = fit_matrix(simulate_counts([1 + ROWS.arm / 2, 1, 2]), family="poisson")
    tests = [many.fit(name).randomization_test(draws=99, seed=3) for name in "abc"]
    table = many.randomization_test(draws=99, seed=3, refit=True)
    assert table.p_value.tolist() == [test.p_value for test in tests]
    _, adjusted = compute_westfall_young(np.transpose([test.statistics for test in tests]))
    np.testing.assert_allclose(table.p_adjusted, adjusted)


def test_the_volcano_plot_draws_each_ratio_and_labels_the_findings():
    many = fit_matrix(simulate_counts([2 * ROWS.arm, 1, 1 + 4 * ROWS.arm]), family="poisson")
    ratios, (axes,) = many.effects().query("effect == 'ratio'"), many.plot().axes
    points = np.vstack([collection.get_offsets() for collection in axes.collections])
    finite = np.log2(ratios.estimate.iloc[1:])
    np.testing.assert_allclose(points[:, 0], [*finite, 1.1 * abs(finite).max()])
    np.testing.assert_allclose(10 ** -points[:, 1], ratios.p_value.iloc[[1, 2, 0]])
    assert {text.get_text() for text in axes.texts} == {"a", "c"}
    pyplot.close(axes.figure)
    with pytest.raises(gj.DataError, match="effect"):
        many.plot(effect="odds ratio")
