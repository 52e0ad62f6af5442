import csv
import gzip
import sys

import numpy as np
import pytest

from ablink._cli.csv_out import write_csv
from ablink._cli.variables import read_targets
from ablink._cli.writers import check_output, write_grid, write_sites

X, Y = np.array([10.0, 12, 14]), np.array([50.0, 50.5])
LAYERS = {"mean": X + 100 * Y[:, None], "sd": np.array([[np.nan, 1, 2], [3, 4, 5]])}


def rows_of(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def targets_of(folder, text):
    (folder / "sites.txt").write_text(text, "utf-8")
    return read_targets(folder / "sites.txt", ["x", "y"])


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz"])
def test_csv_has_the_input_then_exact_results(tmp_path, name):
    targets = targets_of(tmp_path, "id;x;y;note\n007;-1,5;1.234,5;né, 1,5\n008;NA;2;\n009;1,250;3;b\n")
    write_sites(tmp_path / name, targets, {"mean": np.array([0.1 + 0.2, -1e-300])})
    assert rows_of(tmp_path / name) == [
        ["id", "x", "y", "note", "mean"],
        ["007", "-1.5", "1234.5", "né, 1,5", "0.30000000000000004"],
        ["008", "NA", "2", "", ""],
        ["009", "1.250", "3", "b", "-1e-300"],
    ]


def test_no_targets_give_a_header(tmp_path):
    write_sites(tmp_path / "out.csv", targets_of(tmp_path, "x,y\n"), {"mean": np.empty(0)})
    assert rows_of(tmp_path / "out.csv") == [["x", "y", "mean"]]


@pytest.mark.parametrize(("text", "cell"), [("x;y;k\n1;2;1,234\n", "1,234"), ('x,y,k\n1,2.5,"1,2"\n', "1,2")])
def test_unused_ambiguous_column_is_left_as_written(tmp_path, text, cell):
    write_sites(tmp_path / "out.csv", targets_of(tmp_path, text), {})
    assert rows_of(tmp_path / "out.csv")[1][2] == cell


def test_clashing_names_stay_distinct(tmp_path):
    targets = targets_of(tmp_path, "x,y,mean,input_mean,SD,a,a\n1,2,3,4,5,6,7\n")
    write_sites(tmp_path / "out.csv", targets, {"mean": np.array([8]), "sd": np.array([9])})
    assert rows_of(tmp_path / "out.csv") == [
        ["x", "y", "input_input_mean", "input_mean", "input_SD", "a", "input_a", "mean", "sd"],
        ["1", "2", "3", "4", "5", "6", "7", "8.0", "9.0"],
    ]


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    formulas, harmless = ["=1+1", "+A1", "@A1", "-1+1", "\ta", "\ra", " =1"], ["-1.5", "-2e-3", "+4", "a=b"]
    write_csv(tmp_path / "out.csv", [("=name", formulas + harmless)], {})
    escaped = ["'" + cell.replace("\r", "\n") for cell in ["=name", *formulas]]
    assert rows_of(tmp_path / "out.csv") == [[cell] for cell in escaped + harmless]


def test_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(ValueError, match="longer"):
        write_csv(path, [("a", ["1"])], {"mean": np.zeros(2)})
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_grid_as_csv(tmp_path):
    write_grid(tmp_path / "map.csv", X, Y, LAYERS, lonlat=True)
    header, *rows = rows_of(tmp_path / "map.csv")
    assert (header, rows[0][3]) == (["lon", "lat", "mean", "sd"], "")
    assert [list(map(float, row[:3])) for row in rows] == [[x, y, x + 100 * y] for y in Y for x in X]


@pytest.mark.parametrize(("frame", "epsg"), [({"lonlat": True}, 4326), ({"crs": "EPSG:28992"}, 28992), ({}, None)])
def test_geotiff_puts_values_at_their_centres(tmp_path, frame, epsg):
    rasterio = pytest.importorskip("rasterio")
    write_grid(tmp_path / "map.TIF", X, Y, LAYERS, **frame)
    with rasterio.open(tmp_path / "map.TIF") as image:
        assert (image.descriptions, image.crs and image.crs.to_epsg()) == (("mean", "sd"), epsg)
        assert tuple(image.bounds) == (9, 49.75, 15, 50.75)
        np.testing.assert_array_equal(list(image.sample([(10, 50), (14, 50.5)])), [[5010, np.nan], [5064, 5]])
        assert np.isnan(image.nodata)


def test_geotiff_of_thin_or_uneven_grids(tmp_path):
    rasterio, path = pytest.importorskip("rasterio"), tmp_path / "map.tif"
    write_grid(path, X, Y[:1], {"mean": np.ones((1, 3))})
    with rasterio.open(path) as image:
        assert tuple(image.bounds) == (9, 49, 15, 51)
    with pytest.raises(ValueError, match="more than one cell"):
        write_grid(path, X[:1], Y[:1], {"mean": np.ones((1, 1))})
    with pytest.raises(ValueError, match="evenly spaced"):
        write_grid(path, X**2, Y, LAYERS)


@pytest.mark.parametrize(
    ("frame", "axes", "epsg"), [({"lonlat": True}, ("lat", "lon"), 4326), ({"crs": "EPSG:28992"}, ("y", "x"), 28992)]
)
def test_netcdf_grid(tmp_path, frame, axes, epsg):
    xarray, pyproj = pytest.importorskip("xarray"), pytest.importorskip("pyproj")
    write_grid(tmp_path / "map.nc", X, Y, LAYERS, **frame)
    dataset = xarray.load_dataset(tmp_path / "map.nc", engine="h5netcdf")
    assert dataset["mean"].dims == axes
    assert dataset["mean"].loc[50.5, 12].item() == 5062
    np.testing.assert_array_equal(dataset["sd"], LAYERS["sd"])
    assert pyproj.CRS.from_cf(dataset[dataset["mean"].grid_mapping].attrs).to_epsg() == epsg


def test_netcdf_sites(tmp_path):
    xarray = pytest.importorskip("xarray")
    write_sites(tmp_path / "out.nc", targets_of(tmp_path, "x,y\n1,2\n3,\n5,6\n"), {"mean": np.array([7, 8])})
    mean = xarray.load_dataset(tmp_path / "out.nc", engine="h5netcdf")["mean"]
    assert mean.dims == ("site",)
    np.testing.assert_array_equal([mean.x, mean.y, mean], [[1, 3, 5], [2, np.nan, 6], [7, np.nan, 8]])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.xlsx", {}, "must end in one of .csv"),
        ("absent/out.csv", {}, "cannot write"),
        ("out.tif", {"gridded": False}, "holds a grid"),
        ("out.tif", {"crs": "EPSG:0"}, "not a coordinate system"),
        ("out.nc", {"crs": "nonsense"}, "not a coordinate system"),
        ("out.nc", {"crs": "EPSG:28992", "lonlat": True}, "is projected"),
    ],
)
def test_bad_outputs_are_refused_up_front(tmp_path, name, options, message):
    with pytest.raises(ValueError, match=message):
        check_output(tmp_path / name, **{"gridded": True} | options)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.tif", "rasterio", "geotiff"), ("a.nc", "h5netcdf", "netcdf")]
)
def test_absent_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"\[{extra}\]"):
        check_output(tmp_path / name, gridded=True)
