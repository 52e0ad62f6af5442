"""How often `covariance="auto"` and the default's advice are right; how near `m="auto"` comes to the dense model."""

import argparse
import time
import warnings
from collections import Counter

import numpy as np
from scipy import linalg, optimize, special

import ablink
from ablink import Matern
from bench.common import SETTINGS, field, print_row
from bench.models import ROTATED
from tests import naive

_SITES = 4000


def _truth(kind: str, rng: np.random.Generator) -> tuple[object, dict[str, float]]:
    nu, share = np.exp(rng.uniform(np.log(0.5), np.log(2))), rng.uniform(0.7, 0.95)
    if kind == "two scales":
        scales = {"phi_1": rng.uniform(0.006, 0.012), "phi_2": rng.uniform(0.08, 0.15), "nu_1": 1.5, "nu_2": 1.5}
        return Matern() + Matern(), scales | {"r_1": 0.4 * share, "r_2": 0.6 * share}
    one = {"phi": rng.uniform(0.03, 0.1), "nu": nu, "r": share}
    if kind == "rotated":
        return ROTATED, one | {"ratio": rng.uniform(0.3, 0.6), "angle": rng.uniform(0, 180)}
    return Matern(), one


def forms(fields: int) -> None:
    print_row("truth", "right", "the others", "advised", "median s")
    for index, kind in enumerate(("isotropic", "rotated", "two scales")):
        found, advised, times = Counter[object](), 0, []
        for replicate in range(fields):
            form, truth = _truth(kind, rng := np.random.default_rng([14, index, replicate]))
            y = ablink.simulate(coords := rng.random((_SITES, 2)), covariance=form, **truth, seed=rng)
            advised, start = advised + ("reject" in ablink.GP(coords, y).fit().summary()), time.perf_counter()
            found[ablink.GP(coords, y, covariance="auto").fit().covariance] += 1
            times.append(time.perf_counter() - start)
        print_row(kind, f"{found.pop(form, 0)} of {fields}", dict(found), advised, float(np.median(times)))


def _dense_estimate(coords: np.ndarray, y: np.ndarray, start: dict[str, float]) -> dict[str, float]:
    """With the correlation from a fine table, since two million Bessel functions take seconds."""
    n, grid = len(y), np.linspace(0, 1.2, 20_001) ** 2
    distances = naive.cdist(coords, coords)
    below = np.minimum((np.sqrt(distances) / 1.2 * 20_000).astype(int), 19_999)
    share = (distances - grid[below]) / np.diff(grid)[below]

    def profile(point: np.ndarray) -> tuple[float, dict[str, float]]:
        phi, nu = np.exp(point[:2])
        values = (r := special.expit(point[2])) * naive.matern(grid, phi, nu)
        matrix = values[below] + share * np.diff(values)[below]
        np.fill_diagonal(matrix, 1)
        root = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        ones, white = linalg.solve_triangular(root, np.column_stack([np.ones(n), y]), lower=True).T
        sigma2 = np.mean((white - (beta := ones @ white / (ones @ ones)) * ones) ** 2)
        return np.log(np.diag(root)).sum() + n * np.log(sigma2) / 2, {
            "phi": phi,
            "nu": nu,
            "r": r,
            "sigma2": sigma2,
            "beta": beta,
        }

    first = [np.log(start["phi"]), np.log(start["nu"]), special.logit(start["r"])]
    options = {"initial_tr_radius": 0.1, "final_tr_radius": 2e-3}
    return profile(optimize.minimize(lambda point: profile(point)[0], first, method="COBYQA", options=options).x)[1]


def against_dense() -> None:
    gaps: dict[object, list[float]] = {30: [], "auto": []}
    for replicate in range(10):
        coords, y = field(2000, (SETTINGS[2], {"phi": 0.15, "nu": 2, "r": 0.7})[replicate % 2], [14, replicate], m=200)
        fits = {m: ablink.GP(coords, y, m=m).fit() for m in gaps}
        dense = _dense_estimate(coords, y, fits["auto"].params)
        for m, fit in fits.items():
            gaps[m].append(max(float(np.max(np.abs(fit.params[k] - dense[k]) / fit.stderr[k])) for k in dense))
        print_row(replicate, f"m = {fits['auto'].m}", *(own[-1] for own in gaps.values()))
    for m, own in gaps.items():
        print_row(f"m = {m}", f"median {np.median(own):.2f} sd", f"worst {max(own):.2f}")


def main() -> None:
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("forms", "dense"))
    parser.add_argument("--fields", type=int, default=30)
    arguments = parser.parse_args()
    if arguments.only != "dense":
        forms(arguments.fields)
    if arguments.only != "forms":
        against_dense()


if __name__ == "__main__":
    main()
