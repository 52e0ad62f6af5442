"""The raw networks against exact Vecchia, on fresh fields: the paper's three settings, and the rest of the domain."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

import ablink
from ablink._networks.anchored import AnchoredEngine
from bench.common import SETTINGS, field, print_row
from training import patterns

_N, _FIELDS = 10_000, 3
_USUAL = {"phi": 0.05, "nu": 1.5, "r": 0.9}
_CORNERS = [
    (1, 0.22, 0.96), (0.05, 0.1, 1), (0.05, 0.5, 1), (1e4, 0.5, 1), (0.05, 1, 1), (0.05, 1.5, 1), (0.02, 2.5, 1),
    (0.05, 2.5, 0.9999), (0.01, 4, 1), (0.02, 8, 0.9), (0.02, 8, 0.999), (0.005, 8, 1), (10, 1.5, 0.999),
    (1e-6, 1, 0.9), (0.05, 1, 0.01), (0.05, 1, 0),
]  # fmt: skip

Case = tuple[str, np.ndarray, dict[str, Any], dict[str, float]]
"""A name, the sites, the model's other arguments, and its parameters."""


def _corners(rng: np.random.Generator) -> Iterator[Case]:
    for pattern in (patterns.uniform, patterns.clustered, patterns.gridded, patterns.tracks):
        coords = pattern(_N, 2, rng)
        for phi, nu, r in _CORNERS:
            name = f"{pattern.__name__}, {phi:g}, {nu:g}, {r:g}"
            yield name, coords / np.ptp(coords), {}, {"phi": phi, "nu": nu, "r": r}


def _kinds_of_data(rng: np.random.Generator) -> Iterator[Case]:
    plane, solid, with_errors = rng.random((_N, 2)), rng.random((_N, 3)), _USUAL | {"sigma2": 1.0}
    repeated = np.repeat(plane, rng.geometric(0.4, _N), axis=0)
    yield "a tenth read twice", np.vstack([plane, plane[: _N // 10]]), {}, _USUAL
    yield "2.5 readings a site", repeated, {}, _USUAL
    for spread in (0.3, 1.0):
        errors = {"errors": 0.3 * rng.lognormal(0, spread, _N)}
        yield f"errors, sd of logs {spread}", plane, errors, with_errors
        yield f"errors, sd of logs {spread}, r = 1", plane, errors, with_errors | {"r": 1}
    yield "errors, a third of them 0", plane, {"errors": 0.5 * (rng.random(_N) > 1 / 3)}, with_errors | {"r": 0.99}
    yield "errors and repeats", repeated, {"errors": rng.uniform(0.1, 1, len(repeated))}, with_errors
    rotated, vertical = ({"covariance": ablink.Matern(anisotropy=name)} for name in ("rotated", "vertical"))
    yield "rotated", plane, rotated, _USUAL | {"ratio": 0.2, "angle": 30}
    yield "vertical", solid, vertical, _USUAL | {"phi": 0.2, "phi_z": 0.02}
    yield "time", plane, {"time": solid[:, 0]}, _USUAL | {"phi_time": 0.3}
    days = {"time": np.tile(np.arange(100.0), _N // 100)}
    yield "100 stations, daily", np.repeat(plane[: _N // 100], 100, axis=0), days, _USUAL | {"phi": 0.2, "phi_time": 3}


def _report(case: Case, rng: np.random.Generator) -> None:
    name, coords, options, theta = case
    fields = [ablink.simulate(coords, **options, **theta, m=40, seed=rng) for _ in range(_FIELDS)]
    first = ablink.GP(coords, fields[0], **options)
    gps = [first.with_values(y) for y in fields]
    if not np.isfinite(exact := np.array([gp.loglik(**theta) for gp in gps])).all():
        return print_row(name, "singular", "", "")
    errors, model = np.array([gp.loglik(**theta, engine="anchored") for gp in gps]) - exact, first._model
    engine = model.structure.engines["anchored"]
    assert isinstance(engine, AnchoredEngine)
    share = engine.exact_share(model.readings, model.covariance.standard(theta, model.units))
    print_row(name, errors.mean(), np.abs(errors).max(), f"{share:.0%}")


def _settings() -> None:
    print_row("setting", "engine", "n", "mean error", "worst error", "R2 of the first ten weights")
    for index, theta in enumerate(SETTINGS):
        for engine, n in (("original", 7625), ("anchored", _N)):
            gps = [ablink.GP(*field(n, theta, [1, index, k])) for k in range(10)]
            errors = np.array([gp.loglik(**theta, engine=engine) - gp.loglik(**theta) for gp in gps])
            ours, exact = (gps[0].kriging_weights(**theta, engine=name)[0] for name in (engine, "exact"))
            fits = " ".join(f"{np.corrcoef(ours[:, j], exact[:, j])[0, 1] ** 2:.3f}" for j in range(10))
            print_row(index + 1, engine, n, errors.mean(), np.abs(errors).max(), fits)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("settings", "corners", "data"), help="one of the three tables")
    only = parser.parse_args().only
    if only in (None, "settings"):
        _settings()
    for table, title, cases in (("corners", "sites, phi, nu, r", _corners), ("data", "data", _kinds_of_data)):
        if only in (None, table):
            print_row(title, "mean error", "worst error", "solved exactly")
            rng = np.random.default_rng(2)
            for case in cases(rng):
                _report(case, rng)


if __name__ == "__main__":
    main()
