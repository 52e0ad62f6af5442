"""The default posterior on widely drawn fields: how much longer than the median does the slowest take?"""

import argparse
import time
import warnings
from collections import Counter

import numpy as np
from scipy.spatial import KDTree

import ablink
from bench.common import TIMED, field, mixing, print_row


def draw_sites(n: int, kind: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform, clustered, gridded or along tracks."""
    coords, side, along = rng.random((n, 2)), round(n**0.5), np.linspace(0, n**0.5 / 4, n)
    return [
        coords,
        coords[rng.integers(20, size=n)] + 0.03 * rng.normal(size=(n, 2)),
        np.stack(np.meshgrid(*[np.arange(side) / side] * 2), axis=-1).reshape(-1, 2),
        np.column_stack([along % 1, along / along[-1] + 0.05 * np.sin(7 * along)]),
    ][kind]


def run(n: int, seed: int) -> tuple[float, str, float, dict[str, float]]:
    rng = np.random.default_rng([n, seed])
    coords = draw_sites(n, seed % 4, rng)
    spacing = np.median(KDTree(coords).query(coords, 2)[0][:, 1])
    phi, nu = np.exp(rng.uniform(np.log([spacing, 0.15]), np.log([10, 7])))
    truth = {"phi": phi, "nu": nu, "r": min(rng.uniform(0.1, 1.1), 1)}
    y, start = ablink.simulate(coords, **truth, m=30, seed=rng), time.perf_counter()
    posterior = ablink.GP(coords, y).sample(seed=rng, progress=False)
    return time.perf_counter() - start, posterior.check.method, mixing(posterior)[0], truth


if __name__ == "__main__":
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 1000, 5000, 20_000])
    parser.add_argument("--fields", type=int, default=50)
    arguments = parser.parse_args()
    ablink.GP(*field(1000, TIMED, 0)).sample(fixed={"nu": 6}, progress=False)  # loads every kernel
    print_row("n", "median s", "slowest s", "ratio", "least ESS", "methods", "the slowest field")
    for n in arguments.sizes:
        seconds, methods, sizes, truths = zip(*(run(n, seed) for seed in range(arguments.fields)), strict=True)
        counts = ", ".join(f"{method} {count}" for method, count in Counter(methods).most_common())
        slowest = ", ".join(f"{name} {value:.3g}" for name, value in truths[np.argmax(seconds)].items())
        median = float(np.median(seconds))
        print_row(n, median, max(seconds), max(seconds) / median, round(min(sizes)), counts, slowest)
