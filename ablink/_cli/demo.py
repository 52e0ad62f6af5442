"""`ablink demo` simulates a field, samples its posterior, and scores predictions at held-out sites."""

import argparse
import time

import numpy as np

from ablink._cli import console
from ablink._models.gp import GP
from ablink._models.simulate import simulate

_SITES, _HELD_OUT = 10_000, 1000
_PHI, _NU, _R = 0.05, 1.0, 0.85


def run(arguments: argparse.Namespace) -> None:
    """Run `ablink demo`, and print the posterior's summary, its held-out scores and its time."""
    truth = f"phi = {_PHI}, nu = {_NU}, r = {_R}, sigma2 = 1, beta = (2, 0.5)"
    print(f"A simulated field of {_SITES:,} sites: {truth}", flush=True)
    rng = np.random.default_rng(arguments.seed)
    coords, X = rng.random((_SITES + _HELD_OUT, 2)), rng.normal(size=_SITES + _HELD_OUT)
    y = 2 + 0.5 * X + simulate(coords, phi=_PHI, nu=_NU, r=_R, seed=rng)
    start = time.perf_counter()
    posterior = GP(coords[:_SITES], y[:_SITES], X[:_SITES]).sample(seed=rng, progress=not arguments.quiet)
    seconds = time.perf_counter() - start
    console.print_summary(posterior)
    console.print_scores({"n": _HELD_OUT} | posterior.predict(coords[_SITES:], X[_SITES:]).scores(y[_SITES:]))
    print(f"The posterior took {seconds:.1f} s.")
