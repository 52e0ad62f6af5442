"""Presence, counts and amounts on real data, beside GPBoost; and how a family's fit grows with the sites."""

import json
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ablink
from bench import scale
from bench.common import field, in_new_process, mixing, parser_with_data, print_row, seconds, table
from tests import naive_latent

_FIXED = {"nu": 0.5}


class Survey(NamedTuple):
    family: str
    coords: np.ndarray
    y: np.ndarray
    X: np.ndarray
    exposure: np.ndarray | None
    test: np.ndarray

    def columns(self, rows: np.ndarray) -> dict[str, Any]:
        exposure = None if self.exposure is None else self.exposure[rows]
        return {"coords": self.coords[rows], "X": self.X[rows], "exposure": exposure}

    def gp(self) -> ablink.GP:
        return ablink.GP(y=self.y[~self.test], family=self.family, **self.columns(~self.test))

    def scores(self, result: ablink.Fit | ablink.Posterior) -> dict[str, float]:
        return result.predict(**self.columns(self.test), progress=False).scores(self.y[self.test])


def survey(folder: Path, name: str) -> Survey:
    columns = table(folder, name)
    count = len(columns(""))
    tenth = np.arange(count) % 10 == 0
    if name == "mi_hemlock":
        return Survey(
            "binomial", columns("x y"), columns("TSCA")[:, 0], columns("MIN MAX SUP WIP AET DEF"), None, tenth
        )
    if name == "modis_cloud":
        test = np.random.default_rng(0).permutation(count) >= 6000
        return Survey("binomial", columns("x y"), columns("cloud")[:, 0], columns(""), None, test)
    (catch, hooks), depth = columns("catch_count hook_count").T, np.log(columns("depth"))
    return Survey(
        "negative_binomial", columns("X Y"), catch, ((depth - depth.mean()) / depth.std()) ** [1, 2], hooks, tenth
    )


def _peer(data: Survey) -> tuple[float, float]:
    """GPBoost's seconds, and the log score of its normal linear predictors."""
    train, test, design = ~data.test, data.test, np.column_stack([np.ones(len(data.y)), data.X])
    sizes = np.ones(len(data.y)) if data.exposure is None else data.exposure
    with tempfile.TemporaryDirectory() as folder:
        new, path = {"targets": data.coords[test], "new_design": design[test]}, f"{folder}/peer.npz"
        np.savez(
            path, coords=data.coords[train], y=data.y[train], design=design[train], offset=np.log(sizes[train]), **new
        )
        found = in_new_process("peer", {"data": path, "family": data.family, "threads": 2})
    rows = zip(data.y[test], sizes[test], found["mean"], found["variance"], strict=True)
    logs = [
        naive_latent.tilted(data.family, y, size, found["dispersion"], *normal, nodes=1001)[0]
        for y, size, *normal in rows
    ]
    return found["fit"], -float(np.mean(logs))


def compare(name: str, data: Survey) -> None:
    theirs, score = _peer(data)
    print_row(name, "GPBoost", theirs, 1, f"{score:.4f}")
    start = time.perf_counter()
    fit = data.gp().fit(fixed=_FIXED)
    ours, scores = time.perf_counter() - start, data.scores(fit)
    print_row(name, "fit", ours, ours / theirs, f"{scores['log_score']:.4f}", scores.get("brier", ""))
    start = time.perf_counter()
    posterior = data.gp().sample(fixed=_FIXED, seed=0, progress=False)
    ours, scores = time.perf_counter() - start, data.scores(posterior)
    mixed = "ESS {:.0f}, R-hat {:.3f}".format(*mixing(posterior))
    print_row(name, "posterior", ours, ours / theirs, f"{scores['log_score']:.4f}", scores.get("brier", ""), mixed)
    for key in fit.params.keys() - {"nu", "beta"}:
        logs = np.log(posterior.draws[key])
        print_row(
            name,
            f"log {key}: the fit less the posterior's mean, in sds",
            (np.log(fit.params[key]) - logs.mean()) / logs.std(),
        )


def amounts(folder: Path) -> None:
    columns = table(folder, "pcod")
    coords, y = columns("X Y"), columns("density")[:, 0]
    test = np.arange(len(y)) % 10 == 0
    for transform in (None, "sqrt", "log1p"):
        posterior = ablink.GP(coords[~test], y[~test], transform=transform).sample(seed=0, progress=False)
        prediction = posterior.predict(coords[test])
        scores, negative = prediction.scores(y[test]), np.mean(prediction.interval()[0] < 0)
        print_row(
            "pcod",
            transform,
            *(f"{key} {scores[key]:.3g}" for key in ("crps", "rmse", "coverage")),
            f"{negative:.0%} negative",
        )


def network() -> None:
    """The network's weights for a field with no nugget: their time, and their error over a posterior's range."""
    for nu in (0.5, 1.0, 1.5):
        theta, rng = {"phi": 0.05, "nu": nu, "r": 1.0}, np.random.default_rng(0)
        gp = ablink.GP(*field(10_000, theta, 0))
        gp.kriging_weights(**theta, engine="anchored")
        exact, quick = (seconds(partial(gp.kriging_weights, **theta, engine=own)) for own in ("exact", "anchored"))
        near = [
            theta | {"phi": 0.05 * np.exp(rng.normal(0, 0.2)), "nu": nu * np.exp(rng.normal(0, 0.1))} for _ in range(32)
        ]
        errors = [gp.loglik(**own, engine="anchored") - gp.loglik(**own) for own in near]
        print_row(f"nu = {nu}", f"{quick / exact:.2f} of exact's time", f"error {np.std(errors):.2g} nats")


def growth(request: dict[str, Any]) -> dict[str, float]:
    """At the same number of sites to a range. Memory is the rise of the process's peak."""
    warnings.simplefilter("ignore", ablink.ABlinkWarning)

    def fitted(n: int) -> tuple[float, int]:
        data = scale.field(n)
        y = naive_latent.counts(request["family"], data["y"] - data["y"].mean() - 0.5, 1, 3.0).rvs(random_state=0)
        start = time.perf_counter()
        ablink.GP(data["coords"], y, family=request["family"]).fit()
        return time.perf_counter() - start, scale.peak_bytes()

    (_, before), (taken, after) = fitted(300), fitted(request["n"])
    return {"seconds": taken, "MB above idle": (after - before) / 1e6, "peak MB": after / 1e6}


def main() -> None:
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    parser, names = parser_with_data(__doc__), ["yelloweye", "mi_hemlock", "modis_cloud"]
    parts = [*names, "pcod", "network", "growth"]
    parser.add_argument("--only", nargs="+", default=parts, choices=parts)
    arguments = parser.parse_args()
    small = survey(arguments.data_dir, "yelloweye")
    small.scores(small._replace(test=np.arange(len(small.y)) % 20 > 0).gp().sample(draws=10, progress=False))
    for name in arguments.only:
        if name == "pcod":
            amounts(arguments.data_dir)
        elif name == "network":
            network()
        elif name == "growth":
            for family in ("binomial", "poisson"):
                for n in (1000, 10_000, 100_000):
                    print_row(family, f"{n:,}", *in_new_process("families", {"family": family, "n": n}).values())
        else:
            compare(name, survey(arguments.data_dir, name))


if __name__ == "__main__":
    if sys.argv[1:2] and sys.argv[1].startswith("{"):
        print(json.dumps(growth(json.loads(sys.argv[1]))))
    else:
        main()
