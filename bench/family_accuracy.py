"""A family's posterior against a plain dense sampler, its calibration, and how far `fit`'s approximation is off."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
from scipy import interpolate, special, stats

import ablink
from ablink._diagnostics.convergence import bulk_ess
from bench.agreement import gaps
from bench.common import print_row
from tests import naive, naive_latent

PRIORS = {
    "phi": stats.lognorm(0.5, scale=0.12),
    "nu": stats.lognorm(0.35, scale=0.9),
    "sigma2": stats.lognorm(0.6, scale=1.2),
}
CASES = {
    "presence": ("binomial", 0.0),
    "rare presence": ("binomial", -3.5),
    "Poisson": ("poisson", 0.0),
    "negative binomial": ("negative_binomial", 0.5),
}
_BETA_SD, _RANKED, _BINS = 2.0, 49, 10


def _priors(family: str) -> dict[str, Any]:
    return PRIORS | ({"dispersion": stats.lognorm(0.6, scale=3)} if family == "negative_binomial" else {})


def simulated_case(name: str, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (family, level), rng = CASES[name], np.random.default_rng(13)
    coords, X = rng.random((n, 2)), rng.normal(size=n)
    eta = level + 0.5 * X + ablink.simulate(coords, phi=0.12, nu=0.9, r=1, sigma2=1.5, seed=rng)
    return coords, naive_latent.counts(family, eta, 1, 3.0).rvs(random_state=rng), X


def against_dense(steps: int, name: str) -> list[Any]:
    """The largest gaps, over the parameters' logs, beta, and the linear predictor at ten sites."""
    family, (coords, y, X), rng = CASES[name][0], simulated_case(name, 200), np.random.default_rng(0)
    design, distances, grid = (
        np.column_stack([np.ones(200), X]),
        naive.cdist(coords, coords),
        np.linspace(-12, 0.5, 400),
    )
    mean_part, knots = _BETA_SD**2 * design @ design.T, interpolate.make_interp_spline(grid, grid).t
    basis = interpolate.BSpline.design_matrix(np.log(distances + np.eye(200)).ravel(), knots, 3)

    def covariance(own: dict[str, float]) -> np.ndarray:
        """By a spline, since 20,000 Bessel functions a step would take hours."""
        spline = interpolate.make_interp_spline(grid, naive.matern(np.exp(grid), own["phi"], own["nu"]))
        return own["sigma2"] * np.where(distances > 0, (basis @ spline.c).reshape(200, 200), 1 + 1e-6) + mean_part

    draws, etas = naive_latent.sampled(family, y, np.ones(200), covariance, _priors(family), steps, rng)
    kept, betas = range(0, len(etas), 5), []
    for k in kept:
        gain = _BETA_SD**2 * np.linalg.solve(covariance({key: own[k] for key, own in draws.items()}), design).T
        betas.append(rng.multivariate_normal(gain @ etas[k], _BETA_SD**2 * (np.eye(2) - gain @ design)))
    priors = _priors(family) | {"beta": stats.norm(0, _BETA_SD)}
    posterior = ablink.GP(coords, y, X, family=family).sample(priors=priors, seed=0, progress=False)
    fields = posterior.simulate(coords[:10], X[:10], latent=True, draws=1000, seed=0)
    pairs = [(np.log(posterior.draws[key]), np.log(own[None, kept])) for key, own in draws.items()]
    pairs += [(posterior.draws["beta"][:, :, k], np.array(betas)[None, :, k]) for k in range(2)]
    pairs += [
        ((special.logit if family == "binomial" else np.log)(fields[None, :, k]), etas[None, kept, k])
        for k in range(10)
    ]
    shifts, spreads, within = zip(*(gaps(*pair) for pair in pairs), strict=True)
    least = [f"{min(bulk_ess(pair[side]) for pair in pairs):.0f}" for side in (0, 1)]
    return [name, f"{np.mean(y > 0):.0%}", *least, max(shifts), f"{max(spreads):.1%}", all(within)]


def approximation(case: tuple[str, int]) -> list[Any]:
    """Under a prior that is flat in its log, and with all else fixed, sigma2's posterior is the exact likelihood."""
    (name, n), fixed = case, {"phi": 0.12, "nu": 0.9}
    (family, level), (coords, y, X) = CASES[name], simulated_case(name, n)
    gp, fixed = ablink.GP(coords, y, X, family=family), fixed | dict.fromkeys(_priors(family).keys() - PRIORS, 3.0)
    held, logs = fixed | {"beta": [level, 0.5]}, np.linspace(np.log(0.05), np.log(30), 80)
    weights = special.softmax([gp.loglik(**held, sigma2=own) for own in np.exp(logs)])
    flat = {"sigma2": stats.loguniform(0.05, 30)}
    exact = np.log(gp.sample(fixed=held, priors=flat, seed=0, progress=False).draws["sigma2"])
    spread, fixed = np.sqrt(weights @ (logs - weights @ logs) ** 2), fixed | {"sigma2": 1.5}
    results = gp.fit(fixed=fixed), gp.sample(fixed=fixed, priors={"beta": stats.norm(0, 100)}, seed=0, progress=False)
    ours, theirs = (own.predict(coords[:100] + 0.01, X[:100], latent=True) for own in results)
    shift = np.sqrt(np.mean(((ours.mean - theirs.mean) / theirs.sd) ** 2))
    off = f"{(weights @ logs - exact.mean()) / exact.std():.2f}", f"{spread / exact.std():.2f}"
    return [name, f"{n:,}", f"{np.mean(y > 0):.0%}", *off, f"{shift:.2f}", f"{np.mean(ours.sd / theirs.sd):.2f}"]


def ranks(family: str, replicate: int) -> dict[str, int]:
    rng, priors = np.random.default_rng([13, replicate]), _priors(family) | {"beta": stats.norm(0, 1)}
    truth, coords = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}, rng.random((200, 2))
    eta = truth["beta"] + naive.field(coords, rng, r=1 - 1e-9, **{name: truth[name] for name in PRIORS})
    y = naive_latent.counts(family, eta, 1, truth.get("dispersion")).rvs(random_state=rng)
    posterior = ablink.GP(coords, y, family=family).sample(
        priors=priors, draws=10 * _RANKED, chains=1, seed=rng, progress=False
    )
    found = {name: int(np.sum(posterior.draws[name].ravel()[::10] < value)) for name, value in truth.items()}
    rates = posterior.simulate(coords[:1], latent=True, draws=_RANKED, seed=rng)
    return found | {"field": int(np.sum(rates < (special.expit if family == "binomial" else np.exp)(eta[0])))}


def _quiet() -> None:
    warnings.simplefilter("ignore", ablink.ABlinkWarning)


def main() -> None:
    parser, parts = argparse.ArgumentParser(description=__doc__), ["dense", "approximation", "calibration"]
    parser.add_argument("--only", nargs="+", default=parts, choices=parts)
    parser.add_argument("--steps", type=int, default=20_000, help="of the dense sampler")
    parser.add_argument("--fields", type=int, default=80, help="for each family's calibration")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=_quiet) as pool:
        if "dense" in arguments.only:
            print_row("data", "above 0", "least ESS", "the dense sampler's", "shift in sds", "sds differ by", "within")
            for row in pool.map(partial(against_dense, arguments.steps), CASES):
                print_row(*row)
        if "approximation" in arguments.only:
            print_row(
                "data", "n", "above 0", "log sigma2 off by, in sds", "its sd's ratio", "predictions off by", "ratio"
            )
            for row in pool.map(approximation, [(name, n) for name in CASES for n in (200, 2000)]):
                print_row(*row)
        for family in ("binomial", "poisson", "negative_binomial") if "calibration" in arguments.only else ():
            found = list(pool.map(partial(ranks, family), range(arguments.fields)))
            counts = {
                name: np.bincount([own[name] * _BINS // (_RANKED + 1) for own in found], minlength=_BINS)
                for name in found[0]
            }
            print_row(family, *(f"{name} p = {stats.chisquare(own).pvalue:.2f}" for name, own in counts.items()))


if __name__ == "__main__":
    main()
