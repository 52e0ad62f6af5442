"""Simulation-based calibration of the default sampler: among its draws, the truth's rank must be uniform."""

import argparse
import warnings
from collections import Counter

import numpy as np
from scipy import stats

import ablink
from bench.common import print_row

PRIORS = {
    "phi": stats.lognorm(0.5, scale=0.06),
    "nu": stats.lognorm(0.35, scale=0.9),
    "r": stats.beta(8, 3),
    "sigma2": stats.invgamma(5, scale=4),
    "beta": stats.norm(0, 1),
}
_DRAWS, _BINS = 99, 10


def main() -> None:
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=300)
    parser.add_argument("--sites", type=int, default=500)
    arguments = parser.parse_args()
    ranks, methods = [], Counter[str]()
    for replicate in range(arguments.fields):
        rng = np.random.default_rng([3, replicate])
        truth = {name: prior.rvs(random_state=rng) for name, prior in PRIORS.items()}
        coords = rng.random((arguments.sites, 2))
        y = truth["beta"] + ablink.simulate(
            coords, **{name: truth[name] for name in PRIORS if name != "beta"}, seed=rng
        )
        posterior = ablink.GP(coords, y).sample(priors=PRIORS, draws=10 * _DRAWS, chains=1, seed=rng, progress=False)
        ranks.append([np.sum(posterior.draws[name].ravel()[::10] < value) for name, value in truth.items()])
        methods[posterior.check.method] += 1
    print(dict(methods))
    for name, column in zip(PRIORS, np.transpose(ranks), strict=True):
        counts = np.bincount(column * _BINS // (_DRAWS + 1), minlength=_BINS)
        print_row(name, counts.tolist(), f"p = {stats.chisquare(counts).pvalue:.2f}")


if __name__ == "__main__":
    main()
