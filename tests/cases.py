"""Small models of every kind of term and column, with their dense covariances."""

import functools
from dataclasses import dataclass

import numpy as np

import ablink
from tests import naive

# Dimensions (with a 0 before those on the sphere), each term's anisotropy, and what the rows have beside coordinates.
KINDS = {
    "rotated": ("2", ["rotated"], ""),
    "rotated 3-D": ("3", ["rotated"], ""),
    "vertical": ("3", ["vertical"], ""),
    "rotated sphere": ("02", ["rotated"], ""),
    "height": ("03", [None], ""),
    "time on a line": ("1", [None], "time"),
    "errors": ("2", [None], "errors"),
    "errors and repeats": ("2", [None], "errors repeats"),
    "replicates": ("2", [None], "replicates"),
    "two scales": ("2", [None, None], ""),
    "mixed 3-D": ("3", [None, "rotated", "vertical"], "time repeats"),
    "everything": ("03", ["rotated", None, "rotated", None], "time errors replicates repeats"),
}


def _rows(rng, space, columns, count):
    coords = rng.random((count, int(space[-1]))) * (40, 25, 9)[: int(space[-1])]
    rows = {"coords": coords + (160, 30, 100)[: int(space[-1])]}
    if "time" in columns:
        rows["time"] = 1e4 + 50 * rng.random(count)
    if "errors" in columns:
        rows["errors"] = rng.uniform(0, 0.8, count)
    return rows


def _parameters(rng, space, anisotropies, columns):
    parameters, sphere, solid = {}, space[0] == "0", space[-1] == "3"
    for k, anisotropy in enumerate(anisotropies, 1):
        own = {"phi": 4.0 * k * (100 if sphere else 1), "nu": rng.uniform(0.4, 2), "r": 0.8 / len(anisotropies)}
        if anisotropy == "rotated":
            own |= {"ratio": rng.uniform(0.3, 0.6), "angle": rng.uniform(-180, 360)}
            if solid and not sphere:
                own |= {"ratio_z": 0.25, "dip": rng.uniform(-80, 80), "roll": rng.uniform(-80, 80)}
        if anisotropy == "vertical" or (sphere and solid):
            own["phi_z"] = rng.uniform(2, 9)
        if "time" in columns:
            own["phi_time"] = rng.uniform(10, 60)
        parameters |= {name + f"_{k}" * (len(anisotropies) > 1): value for name, value in own.items()}
    return parameters | {"sigma2": 2.0}


@dataclass
class Case:
    rows: dict
    X: np.ndarray
    parameters: dict
    options: dict
    targets: dict
    y: np.ndarray | None = None

    @property
    def design(self):
        return np.column_stack([np.ones(len(self.X)), self.X])

    def covariance(self, **changes):
        return naive.row_covariance(self.rows, self.parameters | changes, self.options["lonlat"])

    def gp(self, m=1000, rows=slice(None), **changes):
        columns = {name: values[rows] for name, values in self.rows.items()}
        return ablink.GP(y=self.y[rows], X=self.X[rows], m=m, **columns | self.options | changes)

    def dense_prediction(self, new_X, latent):
        model = self.parameters, self.options["lonlat"], self.rows
        prior = (
            naive.field_covariance(self.targets, self.targets, *model)
            if latent
            else naive.row_covariance(self.targets, *model)
        )
        towards, new_design = (
            naive.field_covariance(self.rows, self.targets, *model),
            np.column_stack([np.ones(len(new_X)), new_X]),
        )
        return naive.kriged(self.covariance(), towards, prior, self.design, self.y, new_design)


@functools.cache
def case(kind, count=30, seed=0):
    (space, anisotropies, columns), rng = KINDS[kind], np.random.default_rng(seed)
    rows, targets, index = _rows(rng, space, columns, count), _rows(rng, space, columns, 6), np.arange(count)
    if "repeats" in columns:
        index = np.append(index, rng.integers(count // 3, size=count // 2))
        rows = {name: rng.uniform(0, 0.8, len(index)) if name == "errors" else own[index] for name, own in rows.items()}
    if "replicates" in columns:  # three alike, one on fewer sites, and one of a single row
        parts = [np.arange(len(index))] * 3 + [np.arange(7), np.arange(1)]
        labels = np.repeat(list("cabde"), list(map(len, parts)))
        rows = {name: own[np.concatenate(parts)] for name, own in rows.items()} | {"replicates": labels}
        targets["replicates"] = np.array(["a", "a", "d", "new", "new", "other"])
    shuffle = rng.permutation(len(rows["coords"]))
    options = {"covariance": sum(map(ablink.Matern, anisotropies)), "lonlat": space[0] == "0"}
    parameters, X = _parameters(rng, space, anisotropies, columns), rng.normal(size=len(shuffle))
    made = Case({name: own[shuffle] for name, own in rows.items()}, X, parameters, options, targets)
    made.y = 1 + X + np.linalg.cholesky(made.covariance()) @ rng.normal(size=len(X))
    return made
