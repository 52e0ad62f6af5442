"""The default posterior against the exact engine's, both run to an ESS of 4,000, on simulated and real data."""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import ablink
from bench.common import DATA_SETS, SETTINGS, field, mixing, parser_with_data, print_row, read_data, unbounded

_ESS = 4000


def run_to_ess(gp: ablink.GP, engine: str, draws: int) -> tuple[np.ndarray, float]:
    """Independent runs, pooled until their effective sizes add up."""
    runs, ess = [], 0.0
    while ess < _ESS:
        runs.append(gp.sample(engine=engine, draws=draws, seed=[len(runs), engine == "exact"], progress=False))
        ess, draws = ess + mixing(runs[-1])[0], 300
    return np.hstack([unbounded(run) for run in runs]), ess


def compare(name: str, build: Callable[[], ablink.GP]) -> None:
    start = time.perf_counter()
    default = (gp := build()).sample(seed=0, progress=False)
    elapsed, check, (ess, rhat) = time.perf_counter() - start, default.check, mixing(default)
    ours, exact = (run_to_ess(gp, engine, round(1150 * _ESS / ess))[0] for engine in ("anchored", "exact"))
    shift = np.abs(ours.mean(axis=1) - exact.mean(axis=1)) / exact.std(axis=1)
    spread = np.abs(ours.std(axis=1) / exact.std(axis=1) - 1)
    ending = check.exact_evaluations, check.error, check.method, f"{shift.max():.3f}", f"{spread.max():.1%}"
    print_row(name, f"{len(gp.order):,}", elapsed, round(ess), f"{rhat:.3f}", *ending)


def main() -> None:
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    simulated = {f"setting{k + 1}": (10_000, theta) for k, theta in enumerate(SETTINGS)} | {"small": (200, SETTINGS[2])}
    parser = parser_with_data(__doc__)
    parser.add_argument("--only", nargs="+", default=[*simulated, *DATA_SETS], choices=[*simulated, *DATA_SETS])
    arguments = parser.parse_args()
    ablink.GP(*field(3000, SETTINGS[0], 0)).sample(progress=False)
    print_row(
        "data", "n", "seconds", "ESS", "R-hat", "exact solves", "error", "method", "shift in sds", "sds differ by"
    )
    for name in arguments.only:
        if name in simulated:
            compare(name, partial(ablink.GP, *field(*simulated[name], seed=2)))
        else:
            compare(name, read_data(arguments.data_dir, name).gp)


if __name__ == "__main__":
    main()
