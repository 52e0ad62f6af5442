"""Random fields, unconditional and given data."""

import numpy as np
from numpy.typing import ArrayLike

from ablink._covariance.matern import Theta
from ablink._covariance.parameters import checked
from ablink._data.frame import axis_groups
from ablink._data.inputs import Seed, as_coords, as_count, as_generator
from ablink._data.places import position_ranks
from ablink._data.sites import Sites
from ablink._engines.kriging import krige
from ablink._results.predictor import Predictor
from ablink._support.limits import check_memory, check_neighbors
from ablink._support.threads import spans
from ablink.kernels.sparse import propagate

_JITTER = 1e-9  # keeps the weights of a very smooth field stable
_CHUNK = 16384
_DRAWS_AT_ONCE = 64


class _Fields:
    """Draws the latent field at some positions, which may repeat.

    Vecchia's approximation is far closer without the nugget, so callers add that afterwards.
    """

    def __init__(self, positions: np.ndarray, m: int) -> None:
        index = position_ranks(positions)
        distinct = np.unique(index, return_index=True)[1]
        check_neighbors(min(m, len(distinct)), len(distinct))
        self._sites = Sites(positions[distinct], False, m)
        self._rows = self._sites.positions[index]

    def draw(self, theta: Theta, count: int, rng: np.random.Generator) -> np.ndarray:
        """(positions, count), with variance r."""
        sites = self._sites
        phi = theta.phi / sites.frame.unit
        model = np.array([1 / phi]), sites.table(phi, theta.nu), 1 - _JITTER
        fields = np.empty((sites.n, count))
        for chunk in spans(sites.n, _CHUNK):
            rows = sites.order[chunk]
            neighbors = sites.neighbors[rows]
            kriged = krige(
                sites.points, np.empty((sites.n, 0)), sites.points[rows], neighbors, *model, keep_weights=True
            )
            fields[rows] = np.sqrt(np.maximum(kriged.variances, 0))[:, None] * rng.normal(size=(len(rows), count))
            propagate(rows, neighbors, kriged.weights, fields)
        return theta.r**0.5 * fields[self._rows]


def simulate(
    coords: ArrayLike,
    *,
    phi: float,
    nu: float,
    r: float,
    sigma2: float = 1.0,
    m: int = 80,
    lonlat: bool = False,
    seed: Seed = None,
) -> np.ndarray:
    """One zero-mean field at `coords`, (n,), from Vecchia's approximation with `m` neighbours."""
    theta, sigma2, m = (
        Theta(checked("phi", phi), checked("nu", nu), checked("r", r)),
        checked("sigma2", sigma2),
        as_count(m, "m"),
    )
    positions, rng = axis_groups(as_coords(coords, lonlat).values, None, lonlat, False)["phi"], as_generator(seed)
    if len(positions) == 0:
        return np.empty(0)
    latent = _Fields(positions, m).draw(theta, 1, rng)[:, 0]
    return sigma2**0.5 * (latent + (1 - theta.r) ** 0.5 * rng.normal(size=len(latent)))


def simulate_given(
    predictor: Predictor,
    coords: np.ndarray,
    X: np.ndarray,
    draws: int,
    latent: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """Conditional draws (draws, targets): the kriged data, plus the kriging error of an unconditional field.

    Their mean is therefore the prediction's, and only the data that are some target's neighbours are simulated.
    """
    count, m, tree = len(coords), predictor.m, predictor.tree
    size = 8 * count * (draws + 3 * m + 6 * min(draws, _DRAWS_AT_ONCE))
    check_memory(size, f"{draws:,} draws at {count:,} sites", "ask for fewer at a time")
    result = np.empty((draws, count))
    if count == 0:
        return result
    targets, design = predictor.frame.points(coords), predictor.design(X)
    neighbors = tree.nearest(targets, m)
    used, local = np.unique(neighbors, return_inverse=True)
    local = local.reshape(neighbors.shape).astype(np.int32)
    fields = _Fields(np.concatenate([tree.points[used], targets])[:, :3], min(len(used) + count, max(m, 60)))
    target_rows = np.arange(len(used), len(used) + count, dtype=np.int32)

    shares = predictor.nugget_shares
    noise = np.sqrt(np.append(np.broadcast_to(shares, len(tree.points))[used], np.ones(count)))[:, None]

    turns = rng.permutation(len(predictor.components))[np.arange(draws) % len(predictor.components)]
    for k in np.unique(turns):
        theta, sigma2, beta, beta_root = component = predictor.components[k]
        model = np.array([1 / theta.phi]), predictor.tables[k], theta.r
        kriged = krige(
            tree.points, predictor.values, targets, neighbors, *model, keep_weights=True, nugget_shares=shares
        )
        kriged.values[:, : len(beta)] -= design
        mean, beta_effects = (
            component.residuals(kriged.values),
            np.einsum("ij,jk->ik", kriged.values[:, : len(beta)], beta_root),
        )
        own = np.flatnonzero(turns == k)
        for batch in spans(len(own), _DRAWS_AT_ONCE):
            errors = fields.draw(theta, len(own[batch]), rng)
            noisy = errors[: len(used)] if latent else errors
            noisy += (1 - theta.r) ** 0.5 * noise[: len(noisy)] * rng.normal(size=noisy.shape)
            errors[: len(used)] *= -1
            propagate(target_rows, local, kriged.weights, errors)
            shifts = np.einsum("ij,dj->di", beta_effects, rng.normal(size=(errors.shape[1], len(beta))))
            result[own[batch]] = predictor.in_user_units(design, mean + shifts + sigma2**0.5 * errors[len(used) :].T)
    return result
