"""Tables and arrays of other libraries: their names, masks and labels."""

from collections import namedtuple

import dask.array
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import ablink
from ablink._data.arrays import as_floats
from ablink._data.covariates import as_covariates, as_new_covariates
from ablink._data.data_frames import warn_if_misaligned
from ablink._data.inputs import as_coords, as_probability, as_targets
from ablink._data.options import as_choice, as_count, as_generator, shown
from ablink.sklearn import ABlinkRegressor
from tests.data.test_classes import SOIL

pytestmark = pytest.mark.filterwarnings("error::ablink.ABlinkWarning")


@pytest.mark.parametrize("kind", ["xarray", "labelled xarray", "h5py", "Dask"])
def test_a_named_matrix_reports_every_coefficient(small, kind, tmp_path):
    X = np.column_stack([small.X, small.coords[:, 0]])
    with h5py.File(tmp_path / "data.h5", "w") as file:
        wrap = {
            "xarray": lambda values, name: xr.DataArray(values, dims=("rows", "columns"), name=name),
            "labelled xarray": lambda values, name: xr.DataArray(values, {"k": ["a", "b"]}, ("site", "k"), name),
            "h5py": lambda values, name: file.create_dataset(name, data=values),
            "Dask": lambda values, name: dask.array.from_array(values),
        }[kind]
        coords = wrap(small.coords, "coords")
        gp = ablink.GP(coords, small.y, wrap(X, "covariates"))
        posterior = gp.sample(fixed=small.parameters, draws=500, seed=0, progress=False)
        assert_array_equal(posterior.predict(coords, wrap(X, "new")).mean, posterior.predict(small.coords, X).mean)
        assert as_coords(coords, False).names == (("a", "b") if kind == "labelled xarray" else None)
    names = ("intercept", "a", "b") if kind == "labelled xarray" else ("intercept", "x0", "x1")
    assert posterior.beta_names == names
    assert all(name in str(posterior.summary()) for name in names)
    assert posterior.to_arviz().posterior["beta"].shape[-1] == 3


def test_only_a_name_from_a_person_is_kept(tmp_path):
    values = np.arange(4.0)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        for X in (file.create_dataset("a", data=values), dask.array.ones(4), xr.DataArray(dask.array.ones(4))):
            assert as_covariates(X, 4).names is None
    assert as_covariates(xr.DataArray(values, name="elev"), 4).names == ("elev",)
    assert as_covariates(xr.DataArray(np.eye(2), {"band": [4, 8]}, ("site", "band")), 2).names == ("4", "8")


TABLES = {
    "Arrow table": lambda frame: pa.table(frame.to_dict("list")),
    "Arrow batch": lambda frame: pa.RecordBatch.from_pydict(frame.to_dict("list")),
    "structured array": lambda frame: frame.to_records(index=False),
    "dict of columns": lambda frame: frame.to_dict("list"),
    "list of dicts": lambda frame: frame.to_dict("records"),
    "list of named tuples": lambda frame: list(frame.itertuples(index=False)),
    "Dataset": lambda frame: frame.to_xarray(),
    "DataArray": xr.DataArray,
}
ROWS = {
    "Series": lambda row: pd.Series(row, name="station 7"),
    "dict": dict,
    "named tuple": lambda row: namedtuple("Row", row)(**row),
    "record": lambda row: pd.DataFrame([row]).to_records()[0],
    "Dataset": lambda row: xr.Dataset(row).set_coords(["east", "elev"]),
    "DataArray": lambda row: pd.Series(row).to_xarray(),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables_are_matched_by_name(kind):
    table, frame = TABLES[kind], pd.DataFrame({"b": [1.0, 2, 3], "spare": 0.0, "a": [4.0, 5, 6]})
    sites, covariates = as_coords(table(frame[["a", "b"]]), False), as_covariates(table(frame[["a", "b"]]), 3)
    assert sites.names == covariates.names == ("a", "b")
    assert_array_equal(as_targets(table(frame), sites, False), frame[["a", "b"]])
    assert_array_equal(as_new_covariates(table(frame), covariates, 3), frame[["a", "b"]])
    with pytest.raises(ValueError, match="lacks the covariates a;"):
        as_new_covariates(table(frame[["b", "spare"]]), covariates, 3)


@pytest.mark.parametrize("kind", ROWS)
def test_one_row_is_matched_by_name(kind):
    row = ROWS[kind]({"soil": "peat", "north": 2.0, "elev": 5.0, "east": 1.0})
    assert_array_equal(as_targets(row, as_coords({"east": [0], "north": [0]}, False), False), [[1, 2]])
    assert_array_equal(as_targets(row, as_coords({"north": [0]}, False), False), [[2]])
    assert_array_equal(as_new_covariates(row, SOIL, 1), [[5, 1, 0]])


def test_a_series_labelled_by_station_is_a_column():
    column = pd.Series([1.0, 2.0], ["north", "south"], name="north")
    assert_array_equal(as_targets(column, as_coords(column, False), False), [[1], [2]])
    assert_array_equal(as_new_covariates(column[1:], as_covariates(column, 2), 1), [[2]])


def test_netcdf_fill_values_are_masked(small, tmp_path):
    path, message = tmp_path / "y.nc", "y has NaN, infinite or masked values in rows 4 "
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("site", 60)
        file.createVariable("whole", "f8", "site", fill_value=-999)[:] = small.y
        file.createVariable("y", "f8", "site", fill_value=-999)[:] = np.where(np.arange(60) == 4, -999, small.y)
        assert_array_equal(as_floats(file["whole"], "y"), small.y)
        for run in (ablink.GP, ABlinkRegressor().fit):
            with pytest.raises(ValueError, match=message):
                run(small.coords, file["y"])
    with xr.open_dataset(path, mask_and_scale=False) as raw, pytest.raises(ValueError, match=message):
        ablink.GP(small.coords, raw["y"])


@pytest.mark.parametrize("form", [np.ma.copy, list, lambda masked: [list(row) for row in masked]])
def test_masks_are_never_dropped(small, form):
    coords = np.ma.array(small.coords, copy=True)
    coords[4, 1] = np.ma.masked
    y, model = form(coords[:, 1:]), ABlinkRegressor(fixed=small.parameters).fit(small.coords, small.y)
    for run in (
        lambda: ablink.GP(form(coords), small.y),
        lambda: ablink.GP(small.coords, list(coords[:, 1])),
        lambda: ablink.GP(small.coords, small.y, form(coords)),
        lambda: model.predict(form(coords)),
        lambda: model.score(small.coords, y),
        lambda: model.fit(form(coords), small.y),
        lambda: model.fit(small.coords, y),
    ):
        with pytest.raises(ValueError, match="masked values in rows 4 "):
            run()


def test_labels_in_another_order_warn(small, survey):
    sites, y = survey[["east", "north"]], survey.y.sort_values()
    kept = warn_if_misaligned(coords=sites, y=survey.y, X=None)
    for run in (
        lambda: warn_if_misaligned(coords=sites, y=y),
        lambda: warn_if_misaligned(coords=kept, y=y),
        lambda: warn_if_misaligned(coords=small.coords, y=y, X=sites),
        lambda: warn_if_misaligned(coords=sites.to_xarray(), y=y.to_xarray()),
        lambda: warn_if_misaligned(X={"a": survey.y, "b": y}),
        lambda: ABlinkRegressor(fixed=small.parameters).fit(sites, y),
    ):
        with pytest.warns(ablink.ABlinkWarning, match="labels of .* in another order.*paired by position"):
            run()


def test_other_labels_do_not_warn(survey):
    stacked = survey.y.set_axis(pd.MultiIndex.from_product([range(30), ["a", "b"]]))
    for y in (survey.y.set_axis(range(1, 61)), survey.y[:9], stacked, list(survey.y), pl.Series(list(survey.y))):
        assert warn_if_misaligned(coords=survey, y=y).index is survey.index


@pytest.mark.parametrize(
    "names",
    [("lat", "lon"), ("Latitude", "Longitude"), ("LAT_DD", "LONG_DD"), ("gpsLat", "gpsLng"), ("XLAT", "XLONG"), "yx"],
)
def test_latitude_first_warns(small, names):
    sites = pd.DataFrame(small.coords, columns=list(names))
    right = as_coords(sites[list(names[::-1])], True)
    for run in (
        lambda: ablink.GP(sites, small.y, lonlat=True),
        lambda: as_targets(sites, as_coords(small.coords, True), True),
        lambda: as_targets(sites.iloc[0], as_coords(small.coords, True), True),
        lambda: ABlinkRegressor(coords=tuple(names), lonlat=True, fixed=small.parameters).fit(sites, small.y),
    ):
        with pytest.warns(ablink.ABlinkWarning, match=f"give them as {names[1]}, {names[0]}"):
            run()
    assert_array_equal(as_targets(sites, right, True), right.values)
    assert as_coords(sites, False).names == tuple(names)


def test_names_that_only_contain_lat_and_lon_do_not_warn():
    assert as_coords({"plate": [0], "along": [0]}, True).names == ("plate", "along")


def test_a_meshgrid_as_cells_is_shown_by_its_shape(small):
    fit = ablink.GP(small.coords, small.y).fit(fixed=small.parameters)
    with pytest.raises(ValueError, match=r"^cells must .* not an array of shape \(20, 30\)$"):
        fit.predict_grid(np.meshgrid(np.arange(30), np.arange(20)))


@pytest.mark.parametrize(
    "value", [np.full((30, 30), 2.5), [[2.5] * 99] * 99, "long\n" * 999, pd.Series(np.full(50, 2.5)), {1: np.eye(30)}]
)
def test_no_message_prints_a_large_value(value):
    for check in (
        lambda: as_count(value, "m"),
        lambda: as_choice(value, "engine", ["exact"]),
        lambda: as_probability(value, "level"),
        lambda: as_generator(value),
        lambda: as_covariates([str(value)] * 2, 2),
        lambda: as_new_covariates({"elev": 1, "soil": str(value)}, SOIL, 1),
    ):
        with pytest.raises(ValueError, match=r"^[^\n]{20,250}$"):
            check()


def test_small_values_are_shown_whole():
    assert list(map(shown, [np.float64(2.5), "fast", np.arange(2), None])) == ["2.5", "'fast'", "[0, 1]", "None"]


def test_models_and_predictions_warn_of_labels_in_another_order(small):
    sites, y = pd.DataFrame(small.coords), pd.Series(small.y)
    gp = ablink.GP(sites, y, small.X)
    fit = gp.fit(fixed=small.parameters)
    for call in (
        lambda: ablink.GP(sites, y[::-1]),
        lambda: gp.with_values(y[::-1]),
        lambda: fit.predict(sites, y[::-1]),
    ):
        with pytest.warns(ablink.ABlinkWarning, match="by position"):
            call()
