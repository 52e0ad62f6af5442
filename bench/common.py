"""What the benchmarks share: the paper's fields, the real data sets, and timing."""

import argparse
import csv
import gzip
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ablink

SETTINGS = [{"phi": 0.01, "nu": 1.0, "r": 0.4}, {"phi": 0.05, "nu": 2.0, "r": 0.75}, {"phi": 0.1, "nu": 1.5, "r": 0.9}]
TIMED = {"phi": 0.05, "nu": 1.3, "r": 0.85}
ROOT = Path(__file__).parent.parent


def field(n: int, theta: dict[str, float], seed: Any, m: int = 80) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    coords = rng.random((n, 2))
    return coords, ablink.simulate(coords, **theta, m=m, seed=rng)


def seconds(job: Callable[[], object], budget: float = 1.0) -> float:
    """The median time of as many runs as fit in the budget, and of at least one."""
    times: list[float] = []
    while sum(times) < budget and len(times) < 1000:
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_new_process(module: str, request: dict[str, Any]) -> dict[str, Any]:
    """Run a benchmark module on a request, and return the JSON of its last line."""
    command = [sys.executable, "-m", f"bench.{module}", json.dumps(request)]
    return json.loads(subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


def peer(folder: Path, coords: np.ndarray, y: np.ndarray, jobs: list[str], **request: Any) -> dict[str, Any]:
    """GPBoost's results on these data, from a process of its own."""
    np.savez(folder / "peer.npz", coords=coords, y=y, targets=request.pop("targets", coords[:1]))
    return in_new_process("peer", {"data": str(folder / "peer.npz"), "jobs": jobs, "threads": 2, **TIMED} | request)


def warm_up() -> None:
    """Load every kernel that a posterior uses."""
    for n in (300, 5000):
        ablink.GP(*field(n, TIMED, 0)).sample(seed=0, progress=False).predict([0.5, 0.5])
    ablink.GP(*field(300, TIMED, 0), covariance=ablink.Matern(anisotropy="rotated") + ablink.Matern()).fit()


def timed_posterior(build: Callable[[], ablink.GP], seed: int) -> tuple[float, ablink.Posterior]:
    start = time.perf_counter()
    posterior = build().sample(seed=seed, progress=False)
    return time.perf_counter() - start, posterior


def mixing(posterior: ablink.Posterior) -> tuple[float, float]:
    """The least bulk ESS and the largest R-hat of the free parameters."""
    rows = [row for row in posterior.to_dict()["parameters"].values() if row["sd"] > 0]
    return min(row["ess"] for row in rows), max(row["rhat"] for row in rows)


def print_row(*cells: object) -> None:
    """A row of a Markdown table."""
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


class Data(NamedTuple):
    coords: np.ndarray
    y: np.ndarray
    X: np.ndarray
    lonlat: bool
    test: np.ndarray

    def gp(self) -> ablink.GP:
        return ablink.GP(self.coords[~self.test], self.y[~self.test], self.X[~self.test], lonlat=self.lonlat)


# Each set's coordinates, response, covariates, whether it is on the sphere, and the column that marks its test rows.
DATA_SETS = {
    "meuse": ("x y", "zinc", "dist", False, None),
    "us_normals_1991_2020": ("lon lat", "tavg_f", "elev_m", True, None),
    "de_pm10_2005": ("x y", "pm10", "", False, None),
    "jason3": ("lon lat", "windspeed", "", True, None),
    "argo2016": ("lon lat", "temp100", "", True, None),
    "bcef": ("x y", "FCH", "PTC", False, "holdout"),
    "heaton_modis": ("lon lat", "temp_c", "lon lat", False, "test"),
    "heaton_simulated": ("lon lat", "temp_c", "", False, "test"),
}


def table(folder: Path, name: str) -> Callable[[str], np.ndarray]:
    """A function from some columns' names, between blanks, to their numbers."""
    with gzip.open(folder / f"{name}.csv.gz", "rt") as file:
        rows = list(csv.DictReader(file))
    return lambda names: np.array([[float(row[column]) for column in names.split()] for row in rows])


def read_data(folder: Path, name: str) -> Data:
    (coords, value, covariates, lonlat, test), columns = DATA_SETS[name], table(folder, name)
    y = np.log(columns(value)[:, 0]) if name == "meuse" else columns(value)[:, 0]
    return Data(
        columns(coords), y, columns(covariates), lonlat, columns(test)[:, 0] > 0 if test else np.zeros(len(y), bool)
    )


def parser_with_data(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds the sets listed in docs/benchmarks.md")
    return parser
