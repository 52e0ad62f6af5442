"""The paper's simulation study, rerun. Each finished field is kept, so the same command resumes."""

import argparse
import json
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import ablink
from ablink._support.atomic import replacing
from bench.common import SETTINGS, field, peer, print_row

NAMES = ("phi", "nu", "r")
_KNOWN = {"fixed": {"sigma2": 1.0}}
PAPERS_PROCEDURE: dict[str, Any] = _KNOWN | {"priors": "paper", "engine": "original", "correct": False}
PAPERS_PROCEDURE |= {"sampler": "metropolis", "draws": 10_000, "chains": 1}
_POSTERIORS: dict[str, dict[str, Any]] = {
    "default": _KNOWN | {"priors": "paper"},
    "default-m60": _KNOWN | {"priors": "paper"},
    "default-auto": _KNOWN | {"priors": "paper"},
    "exact": _KNOWN | {"priors": "paper", "engine": "exact", "draws": 400, "chains": 1},
    "paper": PAPERS_PROCEDURE,
}
_ESTIMATES: dict[str, dict[str, Any]] = {
    "fit": _KNOWN,
    "fit-original": _KNOWN | {"engine": "original", "correct": False},
    "fit-free": {},  # GPBoost cannot be told the total variance, so this is its like-for-like
}
_NEIGHBORS: dict[str, int | str] = {"default-m60": 60, "default-auto": "auto"}
METHODS = (*_POSTERIORS, *_ESTIMATES, "gpboost")


def run_field(method: str, setting: int, replicate: int) -> dict[str, float]:
    truth, rng = SETTINGS[setting], np.random.default_rng([2, setting, replicate])
    n, held = int(rng.integers(5000, 15_001)), int(rng.integers(500, 1001))
    coords, y = field(n + held, truth, rng)
    if method == "gpboost":
        with tempfile.TemporaryDirectory() as folder:
            found = peer(Path(folder), coords[:n], y[:n], ["fit"], targets=coords[n:])
        errors = {f"MSE {name}": (found[name] - truth[name]) ** 2 for name in NAMES}
        return errors | {"seconds": found["fit"], "test MSE": float(np.mean((found["mean"] - y[n:]) ** 2))}

    start, gp = time.perf_counter(), ablink.GP(coords[:n], y[:n], m=_NEIGHBORS.get(method, 30), intercept=False)
    result = (
        gp.fit(**_ESTIMATES[method])
        if method in _ESTIMATES
        else gp.sample(**_POSTERIORS[method], seed=rng, progress=False)
    )
    elapsed, rows = time.perf_counter() - start, result.to_dict()["parameters"]
    record = {f"MSE {name}": (rows[name].get("mean", rows[name].get("estimate")) - truth[name]) ** 2 for name in NAMES}
    if method in _POSTERIORS:
        record |= {f"covers {name}": float(rows[name]["lower"] <= truth[name] <= rows[name]["upper"]) for name in NAMES}
        record |= {f"ESS/min {name}": rows[name]["ess"] * 60 / elapsed for name in NAMES}
    return record | {
        "m": result.m,
        "seconds": elapsed,
        "test MSE": result.predict(coords[n:]).scores(y[n:])["rmse"] ** 2,
    }


def record_path(folder: Path, method: str, setting: int, replicate: int) -> Path:
    return folder / f"{method}_{setting}_{replicate}.json"


def print_table(folder: Path, method: str, settings: list[int], fields: int) -> None:
    """Means and their standard errors, over the first `fields` of each setting. Every method has the same fields."""
    header: list[str] = []
    for setting in settings:
        paths = [record_path(folder, method, setting, replicate) for replicate in range(fields)]
        if not (records := [json.loads(path.read_text()) for path in paths if path.exists()]):
            continue
        if not header:
            header = list(records[0])
            print_row("method", "setting", "fields", *header)
        table = np.array([[record[name] for name in header] for record in records])
        errors = table.std(axis=0, ddof=1) / len(table) ** 0.5 if len(table) > 1 else np.nan * table[0]
        cells = (f"{mean:.3g} ({error:.2g})" for mean, error in zip(table.mean(axis=0), errors, strict=True))
        print_row(method, setting + 1, len(table), *cells)


def main() -> None:
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["default", "exact", *_ESTIMATES])
    parser.add_argument("--settings", nargs="+", type=int, choices=(1, 2, 3), default=[1, 2, 3])
    parser.add_argument("--fields", type=int, default=100, help="for each setting")
    parser.add_argument("--minutes", type=float, default=np.inf, help="start no field after this long")
    parser.add_argument("--out", type=Path, default=Path("runs/study"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    deadline = time.monotonic() + 60 * arguments.minutes
    settings = [number - 1 for number in arguments.settings]
    for replicate, setting, method in product(range(arguments.fields), settings, arguments.methods):
        path = record_path(arguments.out, method, setting, replicate)
        if not path.exists() and time.monotonic() < deadline:
            record = run_field(method, setting, replicate)
            with replacing(path) as scratch:
                scratch.write_text(json.dumps(record))
    for method in arguments.methods:
        print_table(arguments.out, method, settings, arguments.fields)


if __name__ == "__main__":
    main()
