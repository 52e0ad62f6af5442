"""Simulated presence and counts."""

import functools
from types import SimpleNamespace

import numpy as np

import ablink
from tests import naive_latent
from tests.cases import case

BETA = np.array([-0.3, 0.6])
KINDS = {
    "two scales": "binomial",
    "rotated sphere": "poisson",
    "replicates": "negative_binomial",
    "mixed 3-D": "negative_binomial",
    "time on a line": "binomial",
}


def sized(family, sizes):
    return {"trials" if family == "binomial" else "exposure": sizes}


@functools.cache
def latent_case(kind):
    """One of `tests.cases` without its nugget, seen through a family."""
    data, family, rng = case(kind), KINDS[kind], np.random.default_rng(1)
    shares = [name for name in data.parameters if name.partition("_")[0] == "r"]
    whole = data.parameters | dict.fromkeys(shares, 1 / len(shares))
    prior, sizes = data.covariance(**whole), rng.integers(1, 4, len(data.X)).astype(float)
    eta = data.design @ BETA + np.linalg.cholesky(prior + 1e-9 * np.eye(len(prior))) @ rng.normal(size=len(prior))
    y = naive_latent.counts(family, eta, sizes.astype(int), 2.5).rvs(random_state=rng)
    gp = ablink.GP(y=y, X=data.X, m=1000, family=family, **sized(family, sizes), **data.rows, **data.options)
    named = {name: value for name, value in whole.items() if name != "r"}
    named |= {"dispersion": 2.5} if family == "negative_binomial" else {}
    return SimpleNamespace(data=data, family=family, whole=whole, named=named, prior=prior, sizes=sizes, y=y, gp=gp)


def surveyed(family, n=500, seed=0, level=0.0, **parameters):
    rng = np.random.default_rng(seed)
    coords, X = rng.random((n, 2)), rng.normal(size=n)
    field = ablink.simulate(coords, **{"phi": 0.15, "nu": 0.8, "r": 1, "sigma2": 1.5} | parameters, m=30, seed=rng)
    return coords, naive_latent.counts(family, level + 0.5 * X + field, 1, 3.0).rvs(random_state=rng), X
