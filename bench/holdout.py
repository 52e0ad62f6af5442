"""Prediction on real data: US climate normals, and the Heaton competition."""

import time
import warnings
from pathlib import Path

import numpy as np

import ablink
from bench.common import TIMED, field, parser_with_data, print_row, read_data
from bench.study import PAPERS_PROCEDURE


def climate_normals(folder: Path) -> None:
    data = read_data(folder, "us_normals_1991_2020")
    test = np.arange(len(data.y)) % 10 == 0
    posterior = data._replace(test=test).gp().sample(seed=0, progress=False)
    print("US normals:", posterior.predict(data.coords[test], data.X[test]).scores(data.y[test]))

    residuals = data.y - np.polyval(np.polyfit(data.X[:, 0], data.y, 1), data.X[:, 0])
    z, square = residuals / residuals.std(), (data.coords - data.coords.min(axis=0)) / np.ptp(data.coords, axis=0).max()
    start = time.perf_counter()
    gp = ablink.GP(square[~test], z[~test], intercept=False)
    paper = gp.sample(**PAPERS_PROCEDURE | {"warmup": 1000}, seed=0, progress=False)
    elapsed, error = time.perf_counter() - start, paper.predict(square[test]).scores(z[test])["rmse"] ** 2
    print(f"The paper's protocol: MSE {error:.4f} in {elapsed:.0f} s", paper, sep="\n")


def heaton(folder: Path) -> None:
    print_row("data", "nu", "neighbours", "fit s", "predict s", "RMSE", "MAE", "CRPS", "interval score", "coverage")
    for name, fixed in (("heaton_modis", {"nu": 0.5}), ("heaton_modis", {}), ("heaton_simulated", {})):
        data, start = read_data(folder, name), time.perf_counter()
        posterior = data.gp().sample(fixed=fixed, seed=0, progress=False)
        fitting = time.perf_counter() - start
        for m in (60, 120) if name == "heaton_modis" else (60,):
            start = time.perf_counter()
            scores = posterior.predict(data.coords[data.test], data.X[data.test], m=m, progress=False).scores(
                data.y[data.test]
            )
            print_row(
                name,
                fixed.get("nu", "free"),
                m,
                fitting,
                time.perf_counter() - start,
                *(f"{v:.3f}" for name, v in scores.items() if name != "log_score"),
            )
        print(posterior.check)
    phi, r, sigma2 = (posterior.draws[name] for name in ("phi", "r", "sigma2"))
    print(posterior)
    for name, values in (("nugget", sigma2 * (1 - r)), ("sill / phi", sigma2 * r / phi)):
        print(name, np.quantile(values, [0.025, 0.5, 0.975]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    data_dir = parser_with_data(__doc__).parse_args().data_dir
    ablink.GP(*field(3000, TIMED, 0)).sample(progress=False)
    heaton(data_dir)
    climate_normals(data_dir)
