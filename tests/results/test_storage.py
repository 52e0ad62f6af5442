import json
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ablink
from ablink._results import blend, storage
from ablink._support import hdf5
from tests.conftest import TRUTH, pattern, simulated

STORED = Path(__file__).parents[1] / "stored"


@given(st.integers(0, 999), st.integers(1, 3), st.integers(0, 2), st.booleans(), st.booleans(), st.text(max_size=5))
def test_round_trip(tmp_path_factory, seed, dimensions, covariates, intercept, bayesian, note):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("saved") / "result.h5"
    coords, X = pattern("duplicated", 60, rng, dimensions), rng.normal(size=(60, covariates))
    options = {"intercept": intercept, "lonlat": dimensions == 2, "order": "given" if seed % 2 else "maxmin", "m": 7}
    gp = ablink.GP(coords, rng.normal(size=60), X, **options).with_values(rng.normal(size=60))
    fixed = {"phi": 0.3, "nu": 1}
    result = gp.sample(draws=20, fixed=fixed, seed=seed, progress=False) if bayesian else gp.fit(fixed=fixed)
    result.metadata["note"] = note
    result.save(path)
    loaded = ablink.load(path)
    assert (type(loaded), loaded.summary(), loaded.check) == (type(result), result.summary(), result.check)
    assert loaded.metadata == {"note": note}
    assert_array_equal(loaded.predict(coords, X).interval(), result.predict(coords, X).interval())
    assert_array_equal(loaded.simulate(coords, X, draws=2, seed=0), result.simulate(coords, X, draws=2, seed=0))
    assert_array_equal(loaded.loo().log_density, result.loo().log_density)


def test_a_new_process_predicts_identically(posterior, tmp_path):
    posterior.save(tmp_path / "p.h5")
    code = "import ablink; p = ablink.load('p.h5').predict([0.3, 0.4], [1]); print([p.mean.item(), p.sd.item()])"
    printed = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True).stdout
    here = posterior.predict([0.3, 0.4], [1])
    assert json.loads(printed) == [here.mean[0], here.sd[0]]


def test_h5py_alone_reads_it(posterior, tmp_path):
    posterior.save(tmp_path / "p.h5")
    kinds = set()
    with h5py.File(tmp_path / "p.h5") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("ablink result", storage.FORMAT_VERSION)
        assert_array_equal(file["draws/beta"], posterior.draws["beta"])
        file.visititems(lambda _, item: kinds.add(item.dtype.kind) if isinstance(item, h5py.Dataset) else None)
    assert kinds == {"f", "i"}


def test_bad_files(fit, tmp_path):
    path = tmp_path / "fit.h5"
    fit.save(path)
    whole, value = path.read_bytes(), fit._model.y[5].tobytes()
    for content in (whole[: len(whole) // 2], b"x,y\n1,2\n", whole.replace(value, bytes(8))):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged or not"):
            ablink.load(path)
    for kind, version, message in (
        (storage.KIND, storage.FORMAT_VERSION + 1, "upgrade ablink"),
        ("other", 1, "not an ablink result file; it says 'other'"),
    ):
        with hdf5.writing(path, kind, version):
            pass
        with pytest.raises(ValueError, match=message):
            ablink.load(path)
    with pytest.raises(ValueError, match="no file"):
        ablink.load(tmp_path / "absent.h5")
    with pytest.raises(ValueError, match="not an ablink networks file"):
        ablink.GP(*simulated(50), networks=path)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    (tmp_path / "fit.h5").write_text("old")
    monkeypatch.setattr(hdf5, "write_array", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.save(tmp_path / "fit.h5")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    for path in (tmp_path, tmp_path / "absent" / "fit.h5"):
        with pytest.raises(ValueError, match="cannot write"):
            fit.save(path)


def assert_predicts(result, expected, monkeypatch, *targets, **columns):
    """Nearly what it did when it was stored, and just that when every component is solved from the same neighbours."""
    quick = result.predict(*targets, **columns)
    assert_allclose([quick.mean[0], quick.sd[0]], expected["prediction"], rtol=0, atol=0.05 * quick.sd[0])
    monkeypatch.setattr(blend, "_RMS_ERROR", -1.0)
    whole = result.predict(*targets, **columns, m=2 * result.m)
    assert_allclose([whole.mean[0], whole.sd[0]], expected["prediction"], rtol=1e-7)


@pytest.mark.parametrize("name", ["fit-v1", "posterior-v1"])
def test_stored_results_still_open(name, monkeypatch):
    expected, result = json.loads((STORED / "expected.json").read_text())[name], ablink.load(STORED / f"{name}.h5")
    assert_predicts(result, expected, monkeypatch, [[0.3, 0.4]], [[1.0]])
    assert result.beta_names == ("intercept", "elev")
    for key, value in expected["phi"].items():
        assert result.to_dict()["parameters"]["phi"][key] == pytest.approx(value)


@pytest.mark.parametrize(("engine", "version"), [("anchored", 1), ("anchored", 2), ("original", 1)])
def test_stored_networks_still_open(engine, version):
    table = np.loadtxt(Path(__file__).parents[1] / "reference" / "sites.csv.gz", delimiter=",", skiprows=1)
    gp = ablink.GP(table[:, :2], table[:, 3], m=6, networks=STORED / f"{engine}-v{version}.h5")
    expected = json.loads((STORED / "expected.json").read_text())[f"{engine}-v{version}"]
    assert gp.loglik(**TRUTH, engine=engine) == pytest.approx(expected, abs=0.02)


def test_a_fits_classes_are_stored(small, tmp_path):
    X = pd.DataFrame({"soil": np.where(small.X[:, 0] > 0, "peat", "clay")})
    fit = ablink.GP(small.coords, small.y, X).fit(fixed=small.parameters)
    fit.save(tmp_path / "fit.h5")
    assert_array_equal(
        ablink.load(tmp_path / "fit.h5").predict(small.coords, X).mean, fit.predict(small.coords, X).mean
    )


def test_one_stored_name_for_a_whole_matrix_is_dropped(tmp_path):
    shutil.copyfile(STORED / "fit-v1.h5", tmp_path / "fit.h5")
    with h5py.File(tmp_path / "fit.h5", "r+") as file:
        del file["data/X"]
        file["data/X"] = file["data/coords"][()] ** 2
        file["data"].attrs["covariate_names"] = '["features"]'
    assert ablink.load(tmp_path / "fit.h5").beta_names == ("intercept", "x0", "x1")


@pytest.mark.parametrize("name", ["fit-v2", "posterior-v2"])
def test_stored_rich_results_still_open(name, monkeypatch):
    expected, result = json.loads((STORED / "expected.json").read_text())[name], ablink.load(STORED / f"{name}.h5")
    new = {"time": "2020-01-20", "errors": 0.3, "replicates": "a"}
    assert_predicts(result, expected, monkeypatch, [[170, 40, 104]], {"w": [1.0], "soil": ["peat"]}, **new)
    assert result.to_dict()["parameters"]["angle_1"] == pytest.approx(expected["angle_1"], nan_ok=True)
    assert result.loo().log_density.sum() == pytest.approx(expected["loo"])
    assert result.covariance == sum(map(ablink.Matern, ["rotated", None, "rotated", None]))


@pytest.mark.parametrize("name", ["amounts-v3", "counts-v3", "presence-v3"])
def test_stored_responses_still_open(name):
    expected, result = json.loads((STORED / "expected.json").read_text())[name], ablink.load(STORED / f"{name}.h5")
    prediction = result.predict([[0.3, 0.4]], [[1.0]], **expected["columns"])
    assert_allclose([prediction.mean[0], prediction.sd[0]], expected["prediction"], rtol=1e-6)
    assert result.loo().log_density.sum() == pytest.approx(expected["loo"], abs=0.01)
    assert result.check.neighbor_shift == expected["shift"] and expected["line"] in result.summary()


def test_a_stored_posterior_keeps_its_check_and_betas_prior():
    expected = json.loads((STORED / "expected.json").read_text())["posterior-v4"]
    result = ablink.load(STORED / "posterior-v4.h5")
    prediction = result.predict([[0.3, 0.4]], [[1.0]])
    assert_allclose([prediction.mean[0], prediction.sd[0]], expected["prediction"], rtol=1e-6)
    assert result.cross_validate(seed=0).mean.sum() == pytest.approx(expected["cross_validated"])
    assert (result.check.tested, result.check.error) == (True, expected["error"])


@pytest.mark.parametrize("name", ["counts-prior-v3", "counts-prior-v5"])
def test_a_familys_stored_posterior_keeps_its_fields_and_betas_prior(name, tmp_path):
    expected, stored = json.loads((STORED / "expected.json").read_text())[name], ablink.load(STORED / f"{name}.h5")
    stored.save(tmp_path / "again.h5")
    for result in (stored, ablink.load(tmp_path / "again.h5")):
        prediction = result.predict([[0.3, 0.4]], [[1.0]])
        assert_allclose([prediction.mean[0], prediction.sd[0]], expected["prediction"], rtol=1e-6)
        assert result.loo().log_density.sum() == pytest.approx(expected["loo"], abs=0.01)
        assert_allclose(result._outcome.groups["beta_prior"]["mean"], [0, 1], atol=1e-12)
