"""The time and peak memory of a fit with time and two scales, at each size in a process of its own."""

import argparse
import json
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import ablink
from bench.common import in_new_process, print_row

TWO_SCALES = ablink.Matern() + ablink.Matern()


def write_field(n: int, path: Path) -> None:
    """It keeps the same number of sites to a range at every size."""
    rng = np.random.default_rng(0)
    coords, days = rng.random((n, 2)) * (n / 30) ** 0.5, 30 * rng.random(n)
    truth = {"phi_1": 1, "phi_time_1": 10, "r_1": 0.3, "phi_2": 6, "phi_time_2": 2, "r_2": 0.6, "nu": 1}
    np.savez(
        path,
        coords=coords,
        time=days,
        y=ablink.simulate(coords, covariance=TWO_SCALES, time=days, m=30, seed=rng, **truth),
    )


def measure(path: str) -> dict[str, float | str]:
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    with np.load(path) as data:
        arrays = dict(data)
    start = time.perf_counter()
    fit = ablink.GP(**arrays, covariance=TWO_SCALES).fit()
    ranges = ", ".join(f"{name} {value:.3g}" for name, value in fit.params.items() if name.startswith("phi"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts in kB
    return {"seconds": time.perf_counter() - start, "peak GB": peak, "converged": fit.converged, "ranges": ranges}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100_000, 1_000_000])
    for n in parser.parse_args().sizes:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "field.npz"
            in_new_process("memory", {"n": n, "path": str(path)})
            print_row(f"{n:,}", *in_new_process("memory", {"path": str(path)}).values())


if __name__ == "__main__":
    if sys.argv[1:2] and sys.argv[1].startswith("{"):
        request = json.loads(sys.argv[1])
        print(json.dumps(write_field(request["n"], request["path"]) if "n" in request else measure(request["path"])))
    else:
        main()
