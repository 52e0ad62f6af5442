"""What the network buys a posterior: the same fields with it, whatever their size, and without it."""

import argparse
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np

import ablink
from ablink._surrogates import methods
from bench.common import SETTINGS, field, print_row, timed_posterior, warm_up
from bench.models import Build, richer_field, wide_field


def compare(name: str, n: int, builds: list[Build]) -> None:
    times, kept = np.empty((len(builds), 2)), 0
    for seed, build in enumerate(builds):
        for column, sites in enumerate((np.inf, 0)):
            with patch.object(methods, "_MOST_SITES_FOR_ANCHORS", sites):
                times[seed, column], posterior = timed_posterior(build, seed)
            kept += posterior.check.method.startswith("anchored")
    pairs = [" / ".join(f"{time:.2f}" for time in own) for own in (np.median(times, axis=0), times.max(axis=0))]
    print_row(name, f"{n:,}", *pairs, f"{times[:, 1].sum() / times[:, 0].sum():.2f}", f"{kept} of {len(builds)}")


def main() -> None:
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 1000, 3000, 10_000])
    arguments = parser.parse_args()
    warm_up()
    print_row("fields", "n", "median s, with / without", "slowest s", "speed-up in all", "kept")
    for n in arguments.sizes:
        compare("Drawn widely", n, [wide_field(n, seed)[1] for seed in range(12)])
    for n in arguments.sizes:
        compare("The paper's", n, [partial(ablink.GP, *field(n, SETTINGS[seed % 3], seed)) for seed in range(6)])
    for name in ("rotated", "time"):
        compare(name.capitalize(), 1000, [richer_field(name, 1000, seed) for seed in range(4)])


if __name__ == "__main__":
    main()
