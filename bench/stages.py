"""Every stage's time in seconds, from 1,000 to 1,000,000 sites, on 1 and 2 threads, beside GPBoost."""

import argparse
import json
import resource
import sys
import tempfile
import warnings
from pathlib import Path

import numba
import numpy as np

import ablink
from ablink._data.places import inverse_permutation
from ablink._data.sites import Sites
from bench.common import TIMED, field, in_new_process, peer, print_row, seconds

_PEER_SITES = 100_000


def _gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts in kB


def measure(n: int, threads: int) -> dict[str, float]:
    """The posterior goes first, so that the peak memory is its own."""
    numba.set_num_threads(threads)
    warm = ablink.GP(*field(3000, TIMED, 0, m=30))
    warm.sample(progress=False).predict([0.5, 0.5]), warm.loglik(**TIMED, engine="original")
    # A field that keeps the same number of sites to a range, as a larger survey would.
    theta = TIMED | {"phi": TIMED["phi"] * (10_000 / n) ** 0.5}
    (coords, y), results = field(n, theta, 0, m=30), []
    times = {"posterior": seconds(lambda: results.append(ablink.GP(coords, y).sample(seed=0, progress=False)), 0.5)}
    times["peak GB"] = _gigabytes()
    times["fit"] = seconds(lambda: results.append(ablink.GP(coords, y).fit()), 0.5)
    targets = np.random.default_rng(1).random((n, 2))
    times["predict n"] = seconds(lambda: results[-1].predict(targets, m=30, progress=False), 0.2)

    sites, gp = Sites.of(coords, 30), ablink.GP(coords, y)
    times["tree"] = seconds(lambda: Sites.of(coords, 30), 0.2)
    times["order"] = seconds(sites.tree.maxmin_order, 0.2)
    ranks = inverse_permutation(sites.order)
    times["neighbours"] = seconds(lambda: sites.tree.nearest_earlier(ranks, 30)(slice(None)), 0.2)
    for engine in ("exact", "original", "anchored"):
        gp.loglik(**theta, engine=engine)
        times[engine] = seconds(lambda engine=engine: gp.loglik(**theta, engine=engine), 0.4)
    return times


def measure_prediction(targets: int, n: int) -> dict[str, float]:
    posterior = ablink.GP(*field(n, TIMED, 0)).sample(seed=0, progress=False)
    before, sites = _gigabytes(), np.random.default_rng(1).random((targets, 2))
    return {
        "seconds": seconds(lambda: posterior.predict(sites, progress=False).interval()),
        "more GB": _gigabytes() - before,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 10_000, 100_000, 1_000_000])
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--targets", type=int, default=1_000_000, help="to predict from a posterior; 0 for none")
    arguments = parser.parse_args()
    for n in arguments.sizes:
        for threads in arguments.threads:
            row: dict[str, object] = {**in_new_process("stages", {"n": n, "threads": threads})}
            if n <= _PEER_SITES:
                with tempfile.TemporaryDirectory() as folder:
                    data = Path(folder), *field(n, TIMED, 0, m=30), ["loglik"]
                    general, closed = (peer(*data, threads=threads, nu=nu) for nu in (1.3, 1.5))
                row |= {
                    "GPBoost set-up": general["setup"],
                    "GPBoost": general["loglik"],
                    "GPBoost nu 1.5": closed["loglik"],
                }
            if (n, threads) == (arguments.sizes[0], arguments.threads[0]):
                print_row("n", "threads", *row)
            print_row(f"{n:,}", threads, *row.values())
    if arguments.targets:
        for n in (100, 10_000):
            measured = in_new_process("stages", {"targets": arguments.targets, "n": n})
            print(f"{arguments.targets:,} targets from a posterior of {n:,} sites:", measured)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        request = json.loads(sys.argv[1])
        print(json.dumps((measure_prediction if "targets" in request else measure)(**request)))
    else:
        main()
