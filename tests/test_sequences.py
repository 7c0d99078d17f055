"""Each cluster's sequence is read from all of its rows, and never guessed in silence."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from trials import (
    capture_warning_text,
    fit_model,
    get_difference,
    make_stepped_wedge,
    simulate_clinics,
)

import gee2jax as gj

WEDGE = "y ~ C(period) + on"
MULTILEVEL_MODEL = gj.Model("~ C(period) + treated + x", icc="~ same(period)")


def prepare_sequences(data, formula=WEDGE, **options):
    study = fit_model(formula, data, treatment="on", **options)._record.study
    return study.sequences, study.table


def drop_cell(data, clinic, period):
    return data[(data.clinic != clinic) | (data.period != period)]


def test_a_period_without_outcomes_still_tells_the_sequence():
    data = make_stepped_wedge(simulate_clinics()).sample(frac=1, random_state=0)
    data.loc[(data.clinic == 0) & (data.period == 1) | (data.clinic == 5), "y"] = np.nan
    sequences, table = prepare_sequences(data)
    assert sequences.levels == ["0-1-1-1", "0-0-1-1", "0-0-0-1"]
    assert sequences.get_cluster_codes(table).tolist() == [k // 4 % 3 for k in range(24) if k != 5]
    assert sequences.sum_by_group(table).tolist() == [8, 7, 8]
    assert sequences.require_exchangeable("test") == []
    moved = sequences.assign_clusters(table, 1)
    assert (moved.columns["on"] == (data.period.to_numpy()[table.origin] > 1)).all()


def test_what_follows_from_the_treatment_follows_the_sequence():
    data = make_stepped_wedge(simulate_clinics())
    data.loc[::3, "y"] = np.nan
    fit = fit_model("y ~ C(period) + on + I(on - cluster_mean(on)):age", data, treatment="on")
    study = fit._record.study
    rows, original = np.arange(len(study.table)), data.iloc[study.table.origin]
    computed = study.create_scenario(np.zeros(24, int), study.sequences).mean.columns(rows)[-1]
    assert computed == pytest.approx(((original.period > 0) - 0.75) * original.age)


def test_gaps_are_filled_only_where_one_sequence_fits():
    data = make_stepped_wedge(simulate_clinics())
    sequences, table = prepare_sequences(drop_cell(data, 0, 2))
    assert sequences.get_cluster_codes(table)[0] == 0 and len(sequences.levels) == 3
    assert "0 has no row in period 2" in sequences.require_exchangeable("test")[0]
    with pytest.raises(gj.DataError, match=r"1 cluster cannot be told.*0 has no row in period 1"):
        prepare_sequences(drop_cell(data, 0, 1))[0].require_exchangeable("test")
    transition = data[data.period != data.clinic // 4 % 3 + 1]
    with pytest.raises(gj.DataError, match="sequences skip some periods"):
        prepare_sequences(transition)[0].require_exchangeable("test")


def test_the_period_is_asked_for_if_two_columns_could_be_it():
    data = make_stepped_wedge(simulate_clinics())
    data = data.assign(week=np.tile(np.arange(8), 24), twin=data.period**2)
    assert prepare_sequences(data, "y ~ period + twin + on")[0].periods == [0, 1, 2, 3]
    with pytest.raises(gj.DataError, match=r"could be '\w+' or '\w+'\. Name it in period="):
        prepare_sequences(data, "y ~ period + week + on")
    assert len(prepare_sequences(data, "y ~ period + week + on", period="week")[0].periods) == 8
    assert len(prepare_sequences(data, "y ~ period + week + on", time="week")[0].periods) == 8


def test_a_wedge_needs_a_period_term():
    data = make_stepped_wedge(simulate_clinics()).eval("day = 30 * period + age / 3")
    data = data.assign(month=pd.to_datetime("2024-01-01") + pd.to_timedelta(data.period * 31, "D"))
    design_options = {"treatment": "on", "period": "month"}
    for terms in "on + age", "on:period", "C(exposure_time())":
        with pytest.raises(gj.DataError, match=r"Add C\(month\) to the formula"):
            fit_model(f"y ~ {terms}", data, **design_options)
    with pytest.raises(gj.DataError, match="no term for the period"):
        fit_model("y ~ arm:I(period > 0)", data, treatment="arm", period="period")
    crossover = data.assign(on=(data.clinic + data.period) % 2)
    assert not capture_warning_text(lambda: fit_model("y ~ on", crossover, **design_options))
    assert not capture_warning_text(lambda: fit_model("y ~ on + day", data, **design_options))
    assert not capture_warning_text(lambda: fit_model(WEDGE, data, **design_options))
    assert get_difference(fit_model(WEDGE, data, **design_options)) == get_difference(
        fit_model(WEDGE, data), treatment="on"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": "sex", "treatment": "on"}, "'on' varies within a period in"),
        ({"period": "rural", "treatment": "on"}, "never changes within a cluster"),
        ({"period": "perod", "treatment": "on"}, "'period'"),
    ],
)
def test_a_wrong_period(options, message):
    with pytest.raises(gj.DataError, match=message):
        fit_model(WEDGE, make_stepped_wedge(simulate_clinics()), **options)


def simulate_wedge():
    return gj.simulate.multilevel_trial(
        ["011", "001"], clusters=6, sizes=(4, 9), family="gaussian", missing=0.2, seed=2
    ).sample(frac=1, random_state=0)


def refit_allocation(data, late, formula, **options):
    """The fit had these clusters been the ones to switch late."""
    moved = data.assign(treated=1 * (data.period > data.cluster.isin(late)))
    return fit_model(formula, moved, cluster="cluster", treatment="treated", **options)


def compute_t_statistics(data, formula, late_cluster_sets, **options):
    fits = (refit_allocation(data, late, formula, **options) for late in late_cluster_sets)
    return np.array([fit.tidy().set_index("term").statistic["treated"] for fit in fits])


def test_the_randomization_test_shuffles_sequences():
    data, formula, options = simulate_wedge(), "y ~ C(period) + treated", {"entry_point": "gee2"}
    late, combinations_of_three = data.cluster[data.sequence == 1], combinations(range(6), 3)
    test = refit_allocation(data, late, formula, **options).randomization_test()
    assert test.enumerated and "6 clusters to 2 sequences" in test._drawn.scheme
    assert np.sort(test.statistics) == pytest.approx(
        np.sort(compute_t_statistics(data, formula, combinations_of_three, **options))
    )


@pytest.mark.slow
def test_its_interval_shifts_only_the_treated_rows():
    data, formula = simulate_wedge(), "y ~ C(period) + treated"
    late_cluster_sets = [
        np.unique(data.cluster[data.sequence == 1]),
        *[(0, 1, k) for k in (2, 3, 4, 5)],
    ]
    sequence_labels = [
        np.where(np.isin(range(6), late), "0-0-1", "0-1-1") for late in late_cluster_sets
    ]
    test = refit_allocation(data, late_cluster_sets[0], formula).randomization_test(
        allocations=sequence_labels, level=0.6
    )
    for step, rejected in ((1e-3, True), (-1e-3, False)):
        shifted = data.assign(y=data.y - (test.conf_high + step) * data.treated)
        sizes = np.abs(compute_t_statistics(shifted, formula, late_cluster_sets))
        assert ((sizes >= sizes[0] - 1e-6).mean() <= 0.4) == rejected


def test_allocations_of_sequences_and_columns_that_would_not_follow_them():
    data = make_stepped_wedge(simulate_clinics()).eval("start = clinic // 4 % 3")
    fit = fit_model(WEDGE, data, treatment="on")
    observed = np.array(["0-1-1-1", "0-0-1-1", "0-0-0-1"])[np.arange(24) // 4 % 3]
    reassigned = data.assign(on=1 * (data.period > (data.clinic - 1) % 24 // 4 % 3))
    t = fit_model(WEDGE, reassigned).tidy().statistic.iloc[-1]
    assert fit.randomization_test(allocations=[observed, np.roll(observed, 1)]).statistics[
        1
    ] == pytest.approx(t)
    with pytest.raises(gj.DataError, match="written as in '0-1-1-1'"):
        fit.randomization_test(allocations=[[0, 1], [2, 3]])
    with pytest.raises(gj.DataError, match="'start' is the same in all clusters of a sequence"):
        fit_model(WEDGE + " + start", data, treatment="on").randomization_test()
    two = fit_model(WEDGE + " + cluster_mean(on)", data, treatment="on").randomization_test(draws=2)
    assert two.term == "on, cluster_mean(on)" and np.isnan(two.estimate)


def test_the_plot_of_the_design_shows_its_gaps():
    data = drop_cell(make_stepped_wedge(simulate_clinics()), 0, 2)
    data = data.assign(y=data.y.mask((data.clinic == 4) & (data.period == 0)))
    (axes,) = fit_model(WEDGE, data, treatment="on").plot("design").axes
    ids, cells = (
        [int(t.get_text()) for t in axes.get_yticklabels()],
        axes.collections[0].get_array(),
    )
    assert ids[:9] == [0, 1, 2, 3, 12, 13, 14, 15, 4]
    assert cells.filled(-1)[[0, 8]].tolist() == [[0, 1, -1, 1], [0, 0, 1, 1]]
    assert axes.lines[0].get_xydata().tolist() == [[0, 8]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("schedule", "options"),
    [
        (["011", "001"], {"icc": "~ same(period) + same(person)"}),
        (
            ["011", "001"],
            {"missingness": "~ treated + x", "outcome": MULTILEVEL_MODEL, "icc": "~ 1"},
        ),
        (["000", "111"], {"icc": "~ treated * same(period)"}),
    ],
    ids=["cohort", "doubly robust", "nested by arm"],
)
def test_classes_of_pairs_follow_an_allocation(schedule, options):
    truth = {"icc": 0.2, "cac": 0.5, "within_person": 0.4, "family": "gaussian", "missing": 0.2}
    data = gj.simulate.multilevel_trial(schedule, clusters=10, sizes=(4, 20), **truth)
    observed, marks = (
        data.groupby("cluster").sequence.first().to_numpy(),
        np.array([*map(list, schedule)], int),
    )
    formula = "y ~ C(period) + treated" if marks[0].any() and not marks[0].all() else "y ~ treated"
    call = {"cluster": "cluster", "treatment": "treated", "icc": "~ same(period)"} | options
    call["working"] = "exchangeable"  # a test keeps the fit's average of the icc design
    fits = [
        fit_model(
            formula,
            data.assign(treated=marks[allocation[data.cluster], data.period]),
            "gee2",
            **call,
        )
        for allocation in (observed, np.roll(observed, 1))
    ]
    labels = np.array(["-".join(row) for row in schedule] if "period" in formula else [0, 1])
    test = fits[0].randomization_test(allocations=[labels[observed], labels[np.roll(observed, 1)]])
    expected = [fit.tidy().set_index(["part", "term"]).loc["mean", "treated"] for fit in fits]
    assert test.statistics == pytest.approx(
        [row.estimate / row.std_error for row in expected], 1e-5
    )


def test_the_plot_of_the_icc_against_the_gap():
    data = gj.simulate.multilevel_trial(icc=0.2, family="gaussian", decay=True)
    call = {"cluster": "cluster", "icc": "~ gap(period)", "icc_link": "log"}
    fit = fit_model("y ~ C(period) + treated", data, "gee2", **call)
    drawn = fit.plot("decay").axes[0].lines[-1].get_xydata()
    assert drawn == pytest.approx(fit.icc()[["gap(period)", "icc"]].to_numpy())
    with pytest.raises(gj.DataError, match="does not depend on a gap"):
        fit_model(WEDGE, make_stepped_wedge(simulate_clinics())).plot("decay")


@pytest.mark.parametrize("least", [-9, 0])
def test_an_effect_that_grows_with_the_time_on_treatment_is_not_averaged(least):
    data = make_stepped_wedge(simulate_clinics())
    data["since"] = (data.period - data.clinic // 4 % 3 - 1).clip(least)
    with pytest.raises(gj.DataError, match=r"'since'.*time on treatment.*exposure_time"):
        fit_model(WEDGE + " + on:since", data, treatment="on").effects()


def test_a_weight_that_changes_by_period_is_not_the_period():
    data = make_stepped_wedge(simulate_clinics())
    sequences, _ = prepare_sequences(
        data.assign(w=np.take([2, 4, 1, 3], data.period)), sampling_weights="w"
    )
    assert sequences.levels == ["0-1-1-1", "0-0-1-1", "0-0-0-1"]
