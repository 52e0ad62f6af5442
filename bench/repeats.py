"""Many readings at each site: the intercept's coverage on simulated fields, and a year of daily PM10."""

import time
import warnings
from pathlib import Path

import numpy as np

import ablink
from bench.common import parser_with_data, read_data

SITES, READINGS, FIELDS, MEAN = 150, 20, 100, 50.0


def coverage() -> None:
    covered = np.zeros(2, int)
    for seed in range(FIELDS):
        rng = np.random.default_rng(seed)
        coords = np.repeat(rng.random((SITES, 2)), READINGS, axis=0)
        gp = ablink.GP(coords, MEAN + ablink.simulate(coords, phi=0.05, nu=1, r=0.5, sigma2=100, seed=rng))
        lower, upper = np.quantile(gp.sample(seed=rng, progress=False).draws["beta"], [0.025, 0.975])
        fit = gp.fit()
        covered += lower < MEAN < upper, abs(fit.params["beta"][0] - MEAN) < 1.96 * fit.stderr["beta"][0]
    print(f"Of {FIELDS} 95% intervals for the intercept, {covered[0]} posteriors' and {covered[1]} estimates' cover")


def stations(folder: Path) -> None:
    data, start = read_data(folder, "de_pm10_2005"), time.perf_counter()
    posterior = data.gp().sample(seed=0, progress=False)
    print(posterior, f"{time.perf_counter() - start:.1f} s", sep="\n")
    places, station = np.unique(data.coords, axis=0, return_inverse=True)
    means = np.bincount(station.ravel(), data.y) / np.bincount(station.ravel())
    print(f"RMSE against the stations' means: {posterior.predict(places).scores(means)['rmse']:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    data_dir = parser_with_data(__doc__).parse_args().data_dir
    coverage()
    stations(data_dir)
