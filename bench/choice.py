"""How often `covariance="auto"` and the default's advice are right; how near `m="auto"` comes to the dense model."""

import argparse
import time
import warnings
from collections import Counter

import numpy as np
from scipy import linalg, optimize, special

import ablink
from ablink import Matern
from ablink._covariance.parameters import NU_DOMAIN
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


class Dense:
    """The Gaussian process itself. Its correlations come from a fine table, as Bessel functions are slow."""

    def __init__(self, coords: np.ndarray, y: np.ndarray) -> None:
        distances, self._grid = naive.cdist(coords, coords), np.linspace(0, 1.2, 20_001) ** 2
        self._below = np.minimum((np.sqrt(distances) / 1.2 * 20_000).astype(int), 19_999)
        self._share = (distances - self._grid[self._below]) / np.diff(self._grid)[self._below]
        self._columns = np.column_stack([np.ones(len(y)), y])

    def matrix(self, phi: float, nu: float, r: float, sigma2: float = 1.0) -> np.ndarray:
        values = sigma2 * r * naive.matern(self._grid, phi, nu)
        matrix = values[self._below] + self._share * np.diff(values)[self._below]
        np.fill_diagonal(matrix, sigma2)
        return matrix

    def _profile(self, point: np.ndarray) -> tuple[float, dict[str, float]]:
        theta = {"phi": np.exp(point[0]), "nu": np.exp(point[1]), "r": special.expit(point[2])}
        root = linalg.cholesky(self.matrix(**theta), lower=True, overwrite_a=True, check_finite=False)
        ones, white = linalg.solve_triangular(root, self._columns, lower=True).T
        beta = ones @ white / (ones @ ones)
        sigma2 = np.mean((white - beta * ones) ** 2)
        return np.log(np.diag(root)).sum() + len(root) * np.log(sigma2) / 2, theta | {"sigma2": sigma2, "beta": beta}

    def estimate(self, start: dict[str, float]) -> dict[str, float]:
        """Within ablink's domain of nu."""
        found = optimize.minimize(
            lambda point: self._profile(point)[0],
            [np.log(start["phi"]), np.log(start["nu"]), special.logit(start["r"])],
            method="COBYQA",
            bounds=[(None, None), np.log(NU_DOMAIN), (None, None)],
            options={"initial_tr_radius": 0.1, "final_tr_radius": 2e-3},
        )
        return self._profile(found.x)[1]

    def sds(self, estimate: dict[str, float]) -> dict[str, float]:
        """From the Fisher information."""
        theta = {name: value for name, value in estimate.items() if name != "beta"}
        inverse = linalg.inv(matrix := self.matrix(**theta))
        slopes = [inverse @ (self.matrix(**theta | {name: theta[name] + 1e-6}) - matrix) / 1e-6 for name in theta]
        information = [[np.sum(one * other.T) / 2 for other in slopes] for one in slopes]
        return dict(zip(theta, np.sqrt(np.diag(linalg.inv(information))), strict=True)) | {
            "beta": inverse.sum() ** -0.5
        }


def against_dense() -> None:
    print_row("field", "chosen", "largest gap in the dense model's sds: m = 30", "auto")
    gaps: dict[object, list[float]] = {30: [], "auto": []}
    for replicate in range(10):
        coords, y = field(2000, (SETTINGS[2], {"phi": 0.15, "nu": 2, "r": 0.7})[replicate % 2], [14, replicate], m=200)
        fits, dense = {m: ablink.GP(coords, y, m=m).fit() for m in gaps}, Dense(coords, y)
        estimate = dense.estimate(fits["auto"].params)
        sds = dense.sds(estimate)
        for m, fit in fits.items():
            gaps[m].append(max(float(np.max(np.abs(fit.params[k] - estimate[k]))) / sds[k] for k in sds))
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
