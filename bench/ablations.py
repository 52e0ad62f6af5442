"""What each surrogate, part of the optimiser and size threshold buys: the same jobs with it and without it."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import ablink
from bench.common import SETTINGS, field, mixing, parser_with_data, print_row, read_data, warm_up
from bench.families import survey
from bench.family_accuracy import CASES, simulated_case
from bench.models import Build, real_model, richer_field, wide_field


def _no_emulator(trainer: Any, points: np.ndarray, rough: bool) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(len(points)), np.ones(len(points), bool)


POSTERIORS = ("300 sites", "2,000 sites", "10,000 sites and more", "rich")
# What is taken out: the name in ablink that is replaced, its replacement, and the groups of jobs that it bears on.
ABLATIONS = {
    "The emulator": ("_surrogates.training.SurrogateTrainer._train_emulator", _no_emulator, POSTERIORS),
    "The subsample": ("_surrogates.subsample_training.LEAST_SITES_PER_SUBSAMPLED", np.inf, POSTERIORS[1:]),
    "Delayed acceptance": ("_likelihoods.surrogate_chain._ROUGH_TOLERANCE", 0.0, POSTERIORS[:2]),
    "Shoulders of the proposal": ("_mcmc.proposal._shoulders", lambda *_: [], POSTERIORS[:3]),
    "Solving thetas together": ("_likelihoods.model._MOST_PACKED_PAIRS", 0, (POSTERIORS[0], "exact engine")),
    "Ending the check early": ("_mcmc.gaussian_sampler._MANY_SITES", np.inf, POSTERIORS[2:3]),
    "First steps on a sample": ("_likelihoods.profile._SAMPLED_SITES", np.inf, (POSTERIORS[2], "fits")),
    "BFGS corrections": ("_optimise.fisher_scoring._QUADRATIC_REGION", 0.0, ("fits", "misfits", "presence fits")),
    "The pilot's subsample": ("_optimise.pilot._SUBSAMPLE_SITES", None, ("rich fits",)),
    "Care with few rows": ("_likelihoods.graph._FEW_ROWS", 0, ("families, 200 sites",)),
}


def _posterior(build: Build, seed: int, **options: Any) -> tuple[float, int]:
    """Seconds for 1,000 effective draws, and exact solves."""
    start = time.perf_counter()
    posterior = build().sample(seed=seed, progress=False, **options)
    return 1000 * (time.perf_counter() - start) / mixing(posterior)[0], posterior.check.exact_evaluations


def _fit(build: Build, seed: int) -> tuple[float, int]:
    start = time.perf_counter()
    solves = build().fit().check.exact_evaluations
    return time.perf_counter() - start, solves


def jobs(group: str, folder: Path) -> list[Callable[[], tuple[float, int]]]:
    def wide(n: int, count: int) -> list[Build]:
        return [wide_field(n, seed)[1] for seed in range(count)]

    def paper() -> list[Build]:
        return [partial(ablink.GP, *field(10_000, setting, k)) for k, setting in enumerate(SETTINGS)]

    def real(*names: str) -> list[Build]:
        return [real_model(folder, name) for name in names]

    def families(n: int, *names: str) -> list[Build]:
        return [partial(ablink.GP, *simulated_case(name, n), family=CASES[name][0]) for name in names]

    job, builds = {
        "300 sites": (_posterior, lambda: wide(300, 6)),
        "2,000 sites": (_posterior, lambda: wide(2000, 6)),
        "10,000 sites and more": (_posterior, lambda: paper() + wide(20_000, 2)),
        "rich": (_posterior, lambda: [richer_field("two scales, one rotated", 2000, 0), *real("us_normals_1991_2020")]),
        "fits": (_fit, lambda: paper() + wide(2000, 6) + wide(20_000, 4)),
        "rich fits": (_fit, lambda: real("jason3", "us_normals_1991_2020", "babbitt_drillholes", "airs_co2_2003")),
        "families, 200 sites": (partial(_posterior, draws=500), lambda: families(200, *CASES)),
        "exact engine": (partial(_posterior, engine="exact", draws=500), lambda: wide(300, 2) + wide(3000, 1)),
        "misfits": (_fit, lambda: [read_data(folder, name).gp for name in ("jason3", "argo2016", "bcef", "meuse")]),
        "presence fits": (_fit, lambda: [survey(folder, "modis_cloud").gp]),
    }[group]
    return [partial(job, build, seed) for seed, build in enumerate(builds())]


def main() -> None:
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    parser = parser_with_data(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(ABLATIONS), default=list(ABLATIONS))
    arguments = parser.parse_args()
    warm_up()
    print_row("without", "jobs", "times as long for the same ESS: geometric mean", "worst", "times the exact solves")
    for name in arguments.only:
        replaced, replacement, groups = ABLATIONS[name]
        for group in groups:
            ratios = []
            for run in jobs(group, arguments.data_dir):
                with patch(f"ablink.{replaced}", replacement):
                    without = run()
                ratios.append(np.divide(without, run()))  # in turns, since the machine's speed drifts
            time_ratio, solves = np.exp(np.log(ratios).mean(axis=0)).tolist()
            print_row(name, group, time_ratio, float(np.max(ratios, axis=0)[0]), solves)


if __name__ == "__main__":
    main()
