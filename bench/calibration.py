"""Simulation-based calibration of the default sampler: among its draws, the truth's rank must be uniform."""

import argparse
import warnings
from collections import Counter

import numpy as np
from scipy import stats

import ablink
from bench.common import print_row
from bench.models import ROTATED

PRIORS = {
    "phi": stats.lognorm(0.5, scale=0.06),
    "nu": stats.lognorm(0.35, scale=0.9),
    "r": stats.beta(8, 3),
    "sigma2": stats.invgamma(5, scale=4),
    "beta": stats.norm(0, 1),
}
ROTATION = {"ratio": stats.beta(4, 4), "angle": stats.uniform(0, 180)}
_DRAWS, _BINS = 99, 10


def main() -> None:
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=300)
    parser.add_argument("--sites", type=int, default=500)
    parser.add_argument("--rotated", action="store_true")
    arguments = parser.parse_args()
    priors, form = (PRIORS | ROTATION, ROTATED) if arguments.rotated else (PRIORS, ablink.Matern())
    ranks, methods = [], Counter[str]()
    for replicate in range(arguments.fields):
        rng = np.random.default_rng([3, replicate])
        truth = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}
        coords = rng.random((arguments.sites, 2))
        y = truth["beta"] + ablink.simulate(
            coords, covariance=form, **{name: truth[name] for name in priors if name != "beta"}, seed=rng
        )
        posterior = ablink.GP(coords, y, covariance=form).sample(
            priors=priors, draws=10 * _DRAWS, chains=1, seed=rng, progress=False
        )
        ranks.append([np.sum(posterior.draws[name].ravel()[::10] < value) for name, value in truth.items()])
        methods[posterior.check.method] += 1
    print(dict(methods))
    for name, column in zip(priors, np.transpose(ranks), strict=True):
        counts = np.bincount(column * _BINS // (_DRAWS + 1), minlength=_BINS)
        print_row(name, counts.tolist(), f"p = {stats.chisquare(counts).pvalue:.2f}")


if __name__ == "__main__":
    main()
