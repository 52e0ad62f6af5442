"""Runs commands in a scratch folder, and writes the files that they read."""

import re
import shlex

import geopandas
import numpy as np
import pandas as pd
import rasterio

import ablink
from ablink._cli.main import main

QUICK = "--mle --m 5 --engine exact --fix phi=30 --fix nu=0.5 --fix r=0.8 --quiet"
RD = "EPSG:28992"
CORNER = rasterio.Affine(10, 0, 155000.1, 0, -10, 463060.7)


class Commands:
    """`said` is what the last command wrote to standard error."""

    def __init__(self, capture):
        self._capture, self.said = capture, ""

    def status(self, line):
        status = main(shlex.split(line))
        self.said = self._capture.readouterr().err
        return status

    def __call__(self, line):
        assert self.status(line) == 0, self.said

    def fit(self, line):
        self(f"fit {line} {QUICK} --out fit.h5")
        return ablink.load("fit.h5")

    def error(self, line):
        assert self.status(f"{line} {QUICK}" if line.startswith("fit") else line) == 1
        *notes, error = self.said.splitlines()
        assert all(re.match(r"Dropped|warning|Compil|.*, so the(ir)? ", note) for note in notes), notes
        assert error.startswith("error: ")
        return error


def stations(count=40):
    """Within the 8 by 6 cells at `CORNER`."""
    rng = np.random.default_rng(0)
    x, y = (rng.random((count, 2)) * [80, -60] + [CORNER.c, CORNER.f]).T
    soil = np.where(np.arange(count) % 3, "clay", "löss")
    return pd.DataFrame({"x": x, "y": y, "v": rng.normal(size=count), "w": rng.integers(9, size=count), "soil": soil})


def as_points(frame, crs=RD, coords=("x", "y")):
    geometry = geopandas.points_from_xy(*(frame[name] for name in coords))
    return geopandas.GeoDataFrame(frame.drop(columns=list(coords)), geometry=geometry, crs=crs)


def heights(shape=(6, 8)):
    return np.random.default_rng(1).normal(100, 10, shape)


def write_raster(path, values, transform=CORNER, crs=RD, driver="GTiff", names=None, **options):
    bands = np.array(values, ndmin=3)
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True), dtype=bands.dtype)
    with rasterio.open(path, "w", driver=driver, transform=transform, crs=crs, **shape, **options) as file:
        file.write(bands)
        if names:
            file.descriptions = names


def centres(shape=(6, 8), transform=CORNER):
    """The x of each column, and the y of each row."""
    return transform.c + transform.a * (np.arange(shape[1]) + 0.5), transform.f + transform.e * (
        np.arange(shape[0]) + 0.5
    )


def assert_same_fit(result, expected):
    assert result.to_dict()["n"] == expected.to_dict()["n"]
    np.testing.assert_allclose(result.loglik, expected.loglik, rtol=1e-9)
    np.testing.assert_allclose(result.params["beta"], expected.params["beta"], rtol=1e-8)
