"""What a formula computes equals that column computed beforehand, or is refused."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from helpers import assert_same
from trials import fit_model, mask_values, simulate_clinics

import gee2jax as gj


def build_irregular_data(seed=0):
    """Shuffled, with missing outcomes, and with columns whose names or types mislead."""
    data = mask_values(simulate_clinics(seed)).sample(frac=1, random_state=seed)
    grade = pd.cut(data.age, [0, 35, 50, 99], labels=["low", "mid", "high"])
    return data.assign(
        lab=mask_values(data, "bmi", seed=2).bmi,
        note=mask_values(data, "diet", seed=3).diet,
        late=data.bmi.mask(data.y.isna() & (data.sex == 1)),  # missing only where y is
        code=data.period.astype(str),
        grade=grade,
        flag=lambda d: (d.lab > 26).astype("boolean").mask(d.lab.isna()),
        answer=lambda d: d.flag.map({True: "yes", False: "no"}).astype(object),
        scale=data.bmi,
        seen=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.age * 9, "D"),
        **{"age.max": data.bmi, "bmi.cat": grade, "age.1 b": data.age},
    )


NUMBERS = {
    "exp10(bmi / 30)": lambda d: 10 ** (d.bmi / 30),
    "I(age - age.mean())": lambda d: d.age - d.age.mean(),
    "I(age > age.median())": lambda d: d.age > d.age.median(),
    "center(late)": lambda d: d.late - d.late.mean(),
    "scale(scale)": lambda d: (d.bmi - d.bmi.mean()) / d.bmi.std(),
    "I(late * (age - age.mean()))": lambda d: d.late * (d.age - d.age.mean()),
    "I(late > np.median(late))": lambda d: d.late > d.late.median(),
    "late.clip(upper=np.quantile(late, 0.8))": lambda d: d.late.clip(upper=d.late.quantile(0.8)),
    "np.digitize(late, np.percentile(late, [30, 60]))": lambda d: np.digitize(
        d.late, d.late.quantile([0.3, 0.6])
    ),
    "I(late - sum(late) / len(late))": lambda d: d.late - d.late.mean(),
    "I(late - late.values.mean())": lambda d: d.late - d.late.mean(),
    "late.astype(int)": lambda d: np.trunc(d.late),
    "bmi.rank()": lambda d: d.bmi.rank(),
    "bmi.cumsum()": lambda d: d.bmi.cumsum(),
    "bmi.shift().fillna(0)": lambda d: d.bmi.shift().fillna(0),
    "bmi.sort_values()": lambda d: d.bmi,
    "bmi.groupby(sex).transform('mean')": lambda d: d.groupby("sex").bmi.transform("mean"),
    "bmi.apply(lambda age: age - 1)": lambda d: d.bmi - 1,
    "lab.fillna(lab.mean())": lambda d: d.lab.fillna(d.lab.mean()),
    "lab.fillna(late)": lambda d: d.lab.fillna(d.late),
    "np.where(lab.isna(), 0, lab)": lambda d: d.lab.fillna(0),
    "flag.fillna(True)": lambda d: d.lab.isna() | (d.lab > 26),
    "np.isnan(lab)": lambda d: d.lab.isna(),
    "cluster_mean(lab.notna())": lambda d: d.lab.notna().groupby(d.clinic).transform("mean"),
    "cluster_mean(late)": lambda d: d.groupby("clinic").late.transform("mean").mask(d.late.isna()),
    "I(note.fillna('none') == 'none')": lambda d: d.note.isna(),
    "I(age + (code == '1'))": lambda d: d.age + (d.period == 1),
    "I(age + (period.astype(str) == '1'))": lambda d: d.age + (d.period == 1),
    "I(grade >= 'mid')": lambda d: d.age > 35,
    "grade.cat.codes": lambda d: d.grade.cat.codes,
    "seen.dt.month.abs()": lambda d: d.seen.dt.month,
    "I(diet.str[0] == 'f')": lambda d: d.diet == "fish",
    "log(age.max)": lambda d: np.log(d.bmi),
    "log(`age.1 b`)": lambda d: np.log(d.age),
    "I(age ** 12 / 1e20)": lambda d: d.age.astype(float) ** 12 / 1e20,
    "C(late > 26)": lambda d: 1.0 * (d.late > 26),
    "C(bmi.cat == 'mid')": lambda d: d.grade == "mid",
    "np.where(age > 40, 'old', 'young')": lambda d: d.age <= 40,
}


@pytest.mark.parametrize("term", NUMBERS)
def test_a_term_equals_its_column(term):
    data = build_irregular_data()
    expected = fit_model("y ~ arm + v", data.assign(v=NUMBERS[term](data)), treatment="arm")
    actual = fit_model(f"y ~ arm + {{{term}}}", data, treatment="arm")
    assert_same(actual, expected)
    assert actual.effects().estimate[2] == pytest.approx(expected.effects().estimate[2])


@pytest.mark.parametrize(
    "term", ["bs(late, df=4)", "poly(late, 4)", "cr(age, df=4, constraints='center')"]
)
def test_a_transform_of_several_columns_learns_from_every_row(term):
    data = build_irregular_data()
    complete_rows = data.dropna(subset=["late"] if "late" in term else [])
    columns = model_matrix(f"0 + {term}", complete_rows).set_axis(list("abcd"), axis=1)
    fit = fit_model(f"y ~ {term}", data)
    assert_same(fit, fit_model("y ~ a + b + c + d", data.join(pd.DataFrame(columns))))
    pd.testing.assert_frame_equal(fit.predict(data[:9]), fit.predict()[:9])


def test_levels_keep_their_names_beside_rows_that_are_set_aside():
    assert (
        "C(late > 26)[T.True]"
        in fit_model("y ~ arm + C(late > 26)", build_irregular_data()).params["mean"]
    )


OUTCOMES = {
    "y.fillna(bmi / 3)": lambda d: d.y.fillna(d.bmi / 3),
    "y.mask(age > 60)": lambda d: d.y.mask(d.age > 60),
    "answer.fillna('no')": lambda d: 1.0 * (d.lab > 26),
    "y.isna()": lambda d: 1.0 * d.y.isna(),
    "y > 9": lambda d: (1.0 * (d.y > 9)).mask(d.y.isna()),
    "y - age.mean()": lambda d: d.y - d.age.mean(),
}


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_an_outcome_equals_its_column(outcome):
    data = build_irregular_data()
    expected = fit_model("v ~ arm + age", data.assign(v=OUTCOMES[outcome](data)))
    assert_same(fit_model(f"{outcome} ~ arm + age", data), expected)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(diet.map({'fish': 'a', 'meat': 'b'}))", r"has no value in \d+ of .*mapping leaves out"),
        ("diet.map({'fish': 'a', 'meat': 'b'})", "has no value in"),
        ("C(period.where(period > 0))", "is missing in"),
        ("C(np.log(period - 1))", "is not finite"),
        ("C(diet, levels=['fish', 'meat'])", "cannot evaluate"),
        ("I(lab > 25)", "'lab' is missing in"),
        ("lab.fillna(lab.shift())", r"'lab.fillna\(lab.shift\(\)\)' is missing in"),
        ("I(age / clinic.size)", "no column 'clinic.size'"),
        ("log(age, bmi)", "another base"),
        ("I(C(diet))", "must be the outermost"),
        ("I(age.mean())", "one value for each row"),
        ("age - bmi", r"there is no such term.*I\(x - bmi\)"),
        ("2:age", "name would not show"),
        ("age * age", r"write I\(age\*\*2\)"),
    ],
)
def test_what_cannot_be_computed_faithfully_is_refused(terms, message):
    with pytest.raises(gj.DataError, match=message):
        fit_model(f"y ~ arm + {terms}", build_irregular_data())


def test_a_column_that_is_also_an_attribute():
    with pytest.raises(gj.DataError, match=r"write `age\.values`"):
        fit_model("y ~ arm + log(age.values)", build_irregular_data().assign(**{"age.values": 1.0}))


def test_a_threshold_leaves_its_variable_a_number():
    data = simulate_clinics().assign(event=lambda d: d.sex, size=lambda d: d.clinic % 5)
    fit = gj.gee("event ~ arm + age + C(age > 50)", data, cluster="clinic")
    assert len(fit.params) == 4 and len(fit.effects()) == 5


def test_terms_can_be_removed():
    assert len(fit_model("y ~ arm * age - arm:age", simulate_clinics()).params) == 3


@pytest.mark.parametrize(
    "term", ["log(age) * log(bmi)", "lab.fillna(20).abs()", "cluster_mean(age) - age"]
)
def test_selection_keeps_a_term_in_braces(term):
    options = {
        "data": build_irregular_data().assign(y=lambda d: d.y + d.lab.fillna(20)),
        "treatment": "arm",
    }
    braced, called = (
        fit_model("y ~ arm", outcome=gj.Model(f"~ arm + {text}", select="backward"), **options)
        for text in (f"{{{term}}}", f"I({term})")
    )
    np.testing.assert_allclose(braced.outcome.params, called.outcome.params)


@pytest.mark.parametrize("coding", ["Poly", "Helmert", "Diff", "Sum"])
def test_the_reference_arm_leaves_a_coding_alone(coding):
    data = mask_values(simulate_clinics())
    data["arm"] = pd.Categorical.from_codes(data.clinic % 3, ["low", "mid", "high"])
    formula = f"y ~ C(arm, {coding})"
    default_fit, moved = fit_model(formula, data), fit_model(formula, data, reference="high")
    pd.testing.assert_series_equal(moved.params, default_fit.params)
    np.testing.assert_allclose(
        moved.effects().estimate[:3], default_fit.effects().estimate[[2, 0, 1]]
    )
    pd.testing.assert_frame_equal(moved.predict(data), default_fit.predict())


def test_a_gap_is_filled_before_missed_visits_are_added():
    data = simulate_clinics().groupby(["clinic", "period"], as_index=False).first()
    data["lab"] = data.groupby("clinic").bmi.transform("first").mask(data.clinic % 5 == 0)
    data = data[(data.clinic % 3 > 0) | (data.period < 2)].assign(v=lambda d: d.lab.fillna(20))
    actual, expected = (
        fit_model(f"y ~ arm + {term}", data, "dropout_gee", time="period", dropout=f"~ {term}")
        for term in ("lab.fillna(20)", "v")
    )
    assert_same(actual, expected)


def test_a_summary_that_gaps_spoil_fills_none_of_them():
    with pytest.raises(gj.DataError, match=r"from the column is NaN; x\.median"):
        fit_model("y ~ arm + lab.fillna(np.median(lab))", build_irregular_data())


@pytest.mark.parametrize(("term", "level"), [("C(old)", True), ("C(step)", 1), ("C(~odd)", True)])
def test_gaps_do_not_rename_levels(term, level):
    data = mask_values(simulate_clinics())
    data = data.assign(
        old=(data.age > 40).astype(object),
        step=data.period.astype(object),
        odd=(data.sex == 1).astype("boolean"),
    )
    incomplete = data.assign(**{n: data[n].mask(data.y.isna()) for n in ("old", "step", "odd")})
    fit, complete_fit = (fit_model(f"y ~ arm + {term}", table) for table in (incomplete, data))
    assert f"{term}[T.{level}]" in fit.params["mean"]
    pd.testing.assert_series_equal(fit.params, complete_fit.params)
    for new in (data.head(30), incomplete.head(30)):
        pd.testing.assert_frame_equal(fit.predict(new), complete_fit.predict(new))


def test_a_chain_of_methods_is_told_what_it_needs():
    term = "bmi.groupby(sex).transform('mean')"
    with pytest.raises(gj.DataError, match=r"I\(\) around a chain"):
        fit_model(f"y ~ arm + {term}", simulate_clinics())
    assert len(fit_model(f"y ~ arm + I({term})", simulate_clinics()).params) == 3


@pytest.mark.parametrize("kind", ["boolean", object, float])
def test_new_rows_with_gaps_keep_their_boolean_levels(kind):
    data = simulate_clinics().assign(old=lambda d: d.age > 40)
    fit = fit_model("y ~ arm + C(old)", data)
    new = mask_values(data.astype({"old": kind}), "old").head(40)
    intercept, arm, old = fit.params["mean"]
    expected = (intercept + arm * data.arm + old * data.old).head(40).where(new.old.notna())
    np.testing.assert_allclose(fit.predict(new).estimate, expected)
