"""Fits in space and time, and with a range for each axis, beside GPBoost's, which stop at 50 times our time."""

import csv
import gzip
import json
import select
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import ablink
from ablink._data.frame import on_sphere
from bench.common import ROOT, parser_with_data, print_row
from bench.covariances import STUDIES


def peer_fit(folder: Path, covariance: str, nu: float, limit: float, **arrays: np.ndarray) -> dict | None:
    """None if it had not finished its fit after `limit` seconds."""
    np.savez(folder / "peer.npz", **arrays)
    request = {"data": str(folder / "peer.npz"), "covariance": covariance, "nu": nu, "threads": 2}
    command = [sys.executable, "-m", "bench.peer", json.dumps(request)]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, bufsize=0) as process:
        process.stdout.readline()
        deadline = time.perf_counter() + limit
        while select.select([process.stdout], [], [], max(deadline - time.perf_counter(), 0))[0]:
            if process.stdout.readline() in (b"fitted\n", b""):
                return json.loads(process.stdout.read().splitlines()[-1])
        process.kill()
    return None


def compare(name: str, data_dir: Path, folder: Path, patience: float) -> None:
    study = STUDIES[name]
    with gzip.open(data_dir / f"{study.file}.csv.gz", "rt") as file:
        rows = [row | study.derived(row) for row in csv.DictReader(file)]
    test, timed = np.array(study.split(rows)), name == "jason3"
    table = np.array(
        [[float(row[own]) for own in (study.value, *(["lon", "lat", "time"] if timed else "xyz"))] for row in rows]
    )
    y, coords, times = table[:, 0], table[:, 1 : 4 - timed], table[:, 3]
    options = {"lonlat": True, "time": times[~test]} if timed else {"covariance": ablink.Matern(anisotropy="rotated")}
    ours = []
    for _ in range(3):  # the first also loads the kernels
        start = time.perf_counter()
        fit = ablink.GP(coords[~test], y[~test], **options).fit()
        ours.append(time.perf_counter() - start)
    seconds, prediction = float(np.median(ours)), fit.predict(coords[test], time=times[test] if timed else None)
    print_row(name, "ablink", seconds, 1, f"{prediction.scores(y[test])['rmse']:.3f}")

    points = np.column_stack([times / 86400, on_sphere(coords) / 1000]) if timed else coords - coords.mean(axis=0)
    arrays = {"coords": points[~test], "y": y[~test], "targets": points[test]}
    # GPBoost's space-time Matérn cannot estimate nu, so it is given ours.
    for covariance, nu in [("matern_ard_estimate_shape", 1.5)] + [("matern_space_time", fit.params["nu"])] * timed:
        if theirs := peer_fit(folder, covariance, nu, patience * seconds, **arrays):
            error = np.sqrt(np.mean((theirs["mean"] - y[test]) ** 2))
            print_row(name, covariance, theirs["fit"], theirs["fit"] / seconds, f"{error:.3f}")
        else:
            print_row(name, covariance, f"over {patience * seconds:.0f}", f"over {patience:g}", "stopped")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    parser = parser_with_data(__doc__)
    parser.add_argument("--patience", type=float, default=50, help="how many times our time the peer gets")
    arguments = parser.parse_args()
    print_row("data", "method", "fit s", "times ours", "RMSE")
    for data in ("jason3", "babbitt"):
        with tempfile.TemporaryDirectory() as scratch:
            compare(data, arguments.data_dir, Path(scratch), arguments.patience)
