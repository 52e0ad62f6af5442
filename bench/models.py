"""The fields and real models that the posterior's benchmarks share. Each is a function that builds a GP from arrays."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import ablink
from ablink import Matern

Build = Callable[[], ablink.GP]

ROTATED = Matern(anisotropy="rotated")
TWO_SCALES = {"phi_1": 0.01, "nu_1": 1, "r_1": 0.3, "phi_2": 0.15, "nu_2": 1.5, "r_2": 0.55}
RICHER = {
    "two scales, one rotated": (Matern() + ROTATED, TWO_SCALES | {"ratio_2": 0.4, "angle_2": 35}),
    "rotated": (ROTATED, {"phi": 0.08, "nu": 1.2, "r": 0.85, "ratio": 0.3, "angle": 120}),
    "time": (Matern(), {"phi": 0.1, "nu": 0.8, "r": 0.8, "phi_time": 5}),
}
YIELDS = {
    "area1_yield_ascii_wgs84.csv.gz": ["Lon", "Lat", "Yield"],
    "area2_yield_ISO-8859-1.csv": ["Longitude", "Latitude", "Yld Mass(Dry)(tonne/ha)"],
}
REAL = {
    "de_pm10_2005": ("x y", "pm10", "", {"time": "day", "covariance": Matern() + Matern()}),
    "jason3": ("lon lat", "windspeed", "", {"time": "time", "lonlat": True}),
    "argo2016": ("lon lat", "temp100", "lat lat_squared", {"time": "day", "lonlat": True}),
    "us_normals_1991_2020": ("lon lat elev_m", "tavg_f", "elev_m", {"lonlat": True}),
    "babbitt_drillholes": ("x y z", "log_cu", "", {"covariance": ROTATED}),
    "heaton_modis": ("lon lat", "temp_c", "lon lat", {"covariance": ROTATED + ROTATED + Matern()}),
    "airs_co2_2003": ("lon lat", "co2", "", {"time": "day", "errors": "co2_se", "lonlat": True}),
    "pacific_sst_january": ("lon lat", "sst_anom", "", {"replicates": "year", "lonlat": True}),
}


def draw_sites(n: int, kind: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform, clustered, gridded or along tracks."""
    coords, side, along = rng.random((n, 2)), round(n**0.5), np.linspace(0, n**0.5 / 4, n)
    return [
        coords,
        coords[rng.integers(20, size=n)] + 0.03 * rng.normal(size=(n, 2)),
        np.stack(np.meshgrid(*[np.arange(side) / side] * 2), axis=-1).reshape(-1, 2),
        np.column_stack([along % 1, along / along[-1] + 0.05 * np.sin(7 * along)]),
    ][kind]


def wide_field(n: int, seed: int) -> tuple[str, Build]:
    """Its true values in words, and its model: nu from 0.15 to 7, ranges up to ten regions, and r from 0.1 to 1."""
    rng = np.random.default_rng([n, seed, 1])
    coords = draw_sites(n, seed % 4, rng)
    spacing = np.median(KDTree(coords).query(coords, 2)[0][:, 1])
    phi, nu = np.exp(rng.uniform(np.log([spacing, 0.15]), np.log([10, 7])))
    truth = {"phi": phi, "nu": nu, "r": min(rng.uniform(0.1, 1.1), 1)}
    words = ", ".join(f"{name} {value:.2g}" for name, value in truth.items())
    return words, partial(ablink.GP, coords, ablink.simulate(coords, **truth, m=30, seed=rng))


def richer_field(name: str, n: int, seed: int) -> Build:
    (form, truth), rng = RICHER[name], np.random.default_rng([n, seed, 1])
    coords, rows = rng.random((n, 2)), {"covariance": form, "time": 30 * rng.random(n) if "phi_time" in truth else None}
    return partial(ablink.GP, coords, ablink.simulate(coords, **rows, **truth, m=40, seed=rng), **rows)


def yield_model(folder: Path, name: str) -> Build:
    values = pd.read_csv(folder / "as-saved" / name, encoding="latin-1")[YIELDS[name]].dropna().to_numpy()
    return partial(ablink.GP, values[:, :2], values[:, 2], lonlat=True)


def real_model(folder: Path, name: str) -> Build:
    """On all the rows but the published test cells."""
    (coords, value, covariates, options), table = REAL[name], pd.read_csv(folder / f"{name}.csv.gz")
    table = table[table.test == 0] if "test" in table else table
    table = table.assign(lat_squared=table.get("lat", 0) ** 2, log_cu=np.log(table.get("cu", 0) + 0.01))
    columns = {key: table[own].to_numpy() if isinstance(own, str) else own for key, own in options.items()}
    X = table[covariates.split()].to_numpy() if covariates else None
    return partial(ablink.GP, table[coords.split()].to_numpy(), table[value].to_numpy(), X, **columns)
