"""Text and categorical covariates, as indicator columns."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import ablink
from ablink._data.classes import class_label, level_codes, levels_of
from ablink._data.covariates import as_covariates, as_new_covariates
from ablink.sklearn import ABlinkRegressor
from tests.commands import stations

pytestmark = pytest.mark.filterwarnings("error::ablink.ABlinkWarning")

SOILS = ["sand", "clay", "peat", "clay"]
SOIL_INDICATORS = [[0, 1], [0, 0], [1, 0], [0, 0]]
SOIL = as_covariates({"elev": [1, 2, 3, 4], "soil": SOILS}, 4)


@pytest.mark.parametrize(
    ("values", "label"),
    [
        ([2, 2.0, np.float32(2), "2", "2.0", " 2,00"], "2"),
        (["lo\u0308ss", "l\u00f6ss", "l\u00f6ss".encode()], "l\u00f6ss"),
        ([" sandy \u00a0loam\t"], "sandy loam"),
        (["2.000"], "2.000"),
        ([2.5, "2.5"], "2.5"),
    ],
)
def test_one_label_for_each_class(values, label):
    assert {class_label(value) for value in values} == {label}


def test_levels_stored_in_another_unicode_form_still_match():
    assert level_codes(["clay", "lo\u0308ss"])[class_label("l\u00f6ss")] == 1


@pytest.mark.parametrize("pair", [("Clay", "clay"), ("clay", "clay."), ("1", "1."), ("wet sand", "wet-sand")])
def test_levels_that_differ_only_in_spelling_warn(pair):
    with pytest.warns(ablink.ABlinkWarning, match=rf"soil .* only in spelling \({pair[0]}, {pair[1]}\)"):
        assert levels_of("soil", [*pair, "peat", *pair]) == sorted([*pair, "peat"])


def test_real_levels_do_not_warn():
    levels = ["A", "A+", "A-", "A*", "1.5", "15", "1-5", "1 5", "-15", ".5", "5", "<5", ">5"]
    assert levels_of("grade", levels) == sorted(levels)


@pytest.mark.parametrize("count", [1, 101])
def test_too_few_or_too_many_levels(count):
    with pytest.raises(ValueError, match=f"soil .* {count} levels.*needs 2 to 100"):
        levels_of("soil", [f"type {k}" for k in range(count)])


CLASS_COLUMNS = {
    "list": list,
    "array": np.array,
    "bytes": lambda values: np.array([value.encode() for value in values]),
    "pandas object": lambda values: pd.Series(values, dtype=object),
    "pandas string": lambda values: pd.Series(values, dtype="string"),
    "pandas category": lambda values: pd.Categorical(values, ["unused", "sand", "peat", "clay"]),
    "Polars string": pl.Series,
    "Polars categorical": lambda values: pl.Series(values, dtype=pl.Categorical),
    "Polars enum": lambda values: pl.Series(values, dtype=pl.Enum(["unused", "sand", "peat", "clay"])),
    "Arrow string": pa.array,
    "Arrow dictionary": lambda values: pa.chunked_array([pa.array(values).dictionary_encode()]),
}


@pytest.mark.parametrize("kind", CLASS_COLUMNS)
def test_classes_become_indicators(kind):
    column = CLASS_COLUMNS[kind]
    lone = as_covariates(column(SOILS), 4)
    assert (lone.names, lone.levels) == (("x0=peat", "x0=sand"), {"x0": ["clay", "peat", "sand"]})
    assert_array_equal(lone.values, SOIL_INDICATORS)
    assert_array_equal(as_new_covariates(column(["sand", "peat"]), lone, 2), [[0, 1], [1, 0]])
    assert_array_equal(as_new_covariates(column(["sand"]), lone, 1), [[0, 1]])
    assert_array_equal(as_new_covariates({"soil": column(["peat"]), "elev": [5]}, SOIL, 1), [[5, 1, 0]])
    if kind != "bytes":
        with pytest.raises(ValueError, match="x0 has no class in rows 4 "):
            as_covariates(column([*SOILS, None]), 5)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_classes_keep_their_place_in_a_frame(frame):
    X = as_covariates(frame({"elev": [1, 2, 3, 4], "soil": SOILS, "wet": [True, False, True, True]}), 4)
    assert X.names == ("elev", "soil=peat", "soil=sand", "wet")
    assert_array_equal(X.values, np.column_stack([[1, 2, 3, 4], SOIL_INDICATORS, [1, 0, 1, 1]]))


def test_a_categorical_of_numbers_is_not_a_slope(small, survey):
    by_hand = np.column_stack([survey.elev, survey.zone == 2, survey.zone == 7])
    expected = ablink.GP(small.coords, survey.y, by_hand).fit(fixed=small.parameters)
    fit = ablink.GP(small.coords, survey.y, survey[["elev", "zone"]]).fit(fixed=small.parameters)
    assert fit.beta_names == ("intercept", "elev", "zone=2", "zone=7")
    new, means = survey[1:3], expected.predict(small.coords[1:3], by_hand[1:3]).mean
    for X in (
        new,
        new.assign(zone=pd.Categorical([2, 7], [7, 99, 2])),
        new.assign(zone=[2.0, 7.0]),
        new.assign(zone=["2.0", " 7"]),
        new[["elev", "zone"]].to_numpy(),
        by_hand[1:3],
        {"zone=7": [0, 1], "zone=2": [1, 0], "elev": new.elev},
    ):
        assert_array_equal(fit.predict(small.coords[1:3], X).mean, means)


@given(st.lists(st.sampled_from(["a", "b", "c d", "7"]), max_size=20), st.randoms())
def test_any_rows_are_coded_as_they_were_in_the_fit(labels, random):
    labels = pd.Series([*labels, "a", "b"], dtype="category", name="soil")
    like = as_covariates(labels, len(labels))
    rows = random.choices(range(len(labels)), k=random.randint(1, 5))
    assert_array_equal(as_new_covariates(labels[rows].astype(str), like, len(rows)), like.values[rows])


@pytest.mark.parametrize("column", [[True, False], ["1", " 0e0"], pd.Series([1, 0.0], dtype=object), [1, "0"]])
def test_numbers_in_any_guise_stay_numbers(column):
    X = as_covariates(pd.DataFrame({"wet": column}), 2)
    assert (X.values.tolist(), X.names, X.levels) == ([[1], [0]], ("wet",), {})


@pytest.mark.parametrize(
    ("X", "message"),
    [
        ({"elev": ["1.5", "2", "high", "4"]}, "elev must hold real numbers, but has 'high' .* rows 2 "),
        ({"elev": ["1 m", "2 m", "<3", "4,5"]}, "'1 m' .* rows 0, 1, 2, 3 "),
        ({"elev": ["NA", "NA", "NA", "4"]}, "'NA' .* rows 0, 1, 2 "),
        ({"day": pd.date_range("2020", periods=4)}, "day must be .* real numbers"),
        ({"day": pd.date_range("2020", periods=4).date}, "day must hold real numbers"),
        ({"soil": ["clay", np.nan, " ", "peat"]}, "soil has no class in rows 1, 2 "),
        ({"soil": ["clay", pd.NA, "clay", "peat"]}, "soil has no class in rows 1 "),
        ({"soil": np.ma.array(SOILS, mask=[0, 1, 0, 0])}, "soil has no class in rows 1 "),
        ({"region": ["EU", "NA", "AS", "EU"]}, "rows 1 .*categorical if 'NA' is a class"),
        ({"soil": SOILS, "soil=peat": [1, 2, 3, 4]}, "names must differ"),
        ({"a": [1, 2, 3, 4], "b": [1, 2]}, "columns of X have 2, 4 rows"),
        ({"a": np.ones((4, 3))}, r"one value for each row, not shape \(4, 3\)"),
        ({f"soil{k}": SOILS for k in range(51)}, "102 covariates, past the limit"),
        (pl.LazyFrame({"soil": SOILS}), "collect"),
        (np.ones((4, 2, 2)), "X must have shape"),
    ],
)
def test_bad_covariates(X, message):
    with pytest.raises(ValueError, match=message):
        as_covariates(X, 4)


def test_a_declared_class_may_be_called_na():
    like = as_covariates({"region": pd.Categorical(["EU", "NA"])}, 2)
    assert_array_equal(as_new_covariates({"region": ["NA", "EU"]}, like, 2), [[1], [0]])


@pytest.mark.parametrize(
    ("X", "message"),
    [
        ({"elev": [1, 2], "soil": ["clay", "loam"]}, r"soil .* not see \('loam'\) in rows 1 .* saw clay, peat, sand"),
        ({"elev": [1, 2], "soil": [None, "clay"]}, "soil has no class in rows 0 "),
        ({"elev": ["low", "high"], "soil": ["clay", "clay"]}, "elev must hold real numbers"),
        ({"elev": [1, 2], "soil=peat": [0, 1]}, "lacks the covariates soil;"),
        (pd.DataFrame([[1, 2, "clay"]] * 2, columns=["elev", "elev", "soil"]), "2 columns are named elev"),
        (np.ones((2, 4)), r"model has 2 \(elev, soil, or 3 with indicators\)"),
        (None, r"covariates \(elev, soil\)"),
    ],
)
def test_bad_new_covariates(X, message):
    with pytest.raises(ValueError, match=message):
        as_new_covariates(X, SOIL, 2)


def test_a_bare_column_of_two_classes_is_read_by_its_values():
    like = as_covariates(pd.Categorical([1, 2]), 2)
    for X in ([2, 1], [1, 0], ["2", "1"], pd.Series([2, 1], name="zone")):
        assert_array_equal(as_new_covariates(X, like, 2), [[1], [0]])
    with pytest.raises(ValueError, match="could hold the classes of x0 or their indicators"):
        as_new_covariates([1, 1], like, 2)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_the_estimator_codes_classes(small, survey, frame):
    table = survey[["elev", "east", "north"]].assign(soil=[f"s{zone}" for zone in survey.zone], alone="same")
    model = ABlinkRegressor(coords=("east", "north"), fixed=small.parameters).fit(
        frame(table.to_dict("list")), survey.y
    )
    assert model.result_.beta_names == ("intercept", "elev", "soil=s2", "soil=s7")
    fit = ablink.GP(small.coords, survey.y, table[["elev", "soil"]]).fit(fixed=small.parameters)
    expected = fit.predict(small.coords[1:3], table[1:3]).mean
    assert_array_equal(model.predict(frame(table[1:3].to_dict("list"))), expected)
    with pytest.raises(ValueError, match=r"soil .* not see \('loam'\)"):
        model.predict(frame(table.assign(soil="loam").to_dict("list")))


@pytest.mark.parametrize("limit", ["ND", "<LOD", "<0.5", b"BDL", "<0.5 µg/m3", "< 5 mg/100g", "<NWG"])
@pytest.mark.parametrize("numbers", [[0.7], ["0.7", "1.2"], [0.7, 1.2, "lost"]])
def test_a_covariate_with_detection_limits_is_refused_however_many_they_are(limit, numbers):
    cells = [*[limit] * 9, *numbers]
    with pytest.raises(ValueError, match=r"zinc has .* in rows 0, 1, .* detection limit.*categorical"):
        as_covariates({"zinc": cells}, len(cells))


@pytest.mark.parametrize(
    "levels", [["ND", "SD"], ["BG", "TR"], ["1", "C", "T"], ["above limit", "below limit"], ["5-10", "<5", ">10"]]
)
def test_classes_may_be_spelled_as_detection_limits_are(levels, run):
    cells = (levels * 20)[:40]
    assert as_covariates({"k": cells}, 40).levels == {"k": levels}
    stations().assign(k=cells).to_csv("in.csv", index=False)
    assert run.fit("in.csv --coords x,y --value v --covariates k").metadata["columns"]["levels"] == {"k": levels}
