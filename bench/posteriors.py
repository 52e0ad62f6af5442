"""Whole jobs from arrays, with default arguments, in seconds and in GPBoost likelihoods (G) from the same run."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import ablink
from bench.common import (
    SETTINGS,
    TIMED,
    field,
    mixing,
    parser_with_data,
    peer,
    print_row,
    read_data,
    seconds,
    timed_posterior,
    warm_up,
)
from bench.models import REAL, Build, real_model, richer_field

_N, _FIELDS = 10_000, 5
_JOBS = ("paper", "two", "large", "maps", "real")


def own_likelihood(build: Build, posterior: ablink.Posterior) -> float:
    gp, values = build(), {name: own[0, 0] for name, own in posterior.draws.items()}
    gp.loglik(**values)
    return seconds(lambda: gp.loglik(**values), 0.3)


def report(name: str, g: float, builds: list[Build], in_likelihoods: bool = False) -> None:
    times, posteriors = zip(*(timed_posterior(build, seed) for seed, build in enumerate(builds)), strict=True)
    median, checks = float(np.median(times)), [own.check for own in posteriors]
    worst = round(min(mixing(own)[0] for own in posteriors)), max(own.error for own in checks)
    own = [round(median / own_likelihood(builds[0], posteriors[0]))] if in_likelihoods else []
    print_row(name, median, max(times), median / g, *worst, max(own.exact_evaluations for own in checks), *own)


def main() -> None:
    warnings.simplefilter("ignore", ablink.ABlinkWarning)
    parser = parser_with_data(__doc__)
    parser.add_argument("--only", nargs="+", choices=[*_JOBS, *REAL], default=_JOBS)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        g = peer(Path(folder), *field(_N, TIMED, 0), ["loglik"])["loglik"]
    warm_up()
    print(f"G = {g:.3f} s")
    print_row("job", "median s", "slowest s", "G", "least ESS", "largest check", "most exact solves", "own likelihoods")
    for k, setting in enumerate(SETTINGS if "paper" in arguments.only else []):
        builds = [partial(ablink.GP, *field(_N, setting, [k, seed])) for seed in range(_FIELDS)]
        times = [seconds(lambda build=build: build().fit(), 0.1) for build in builds]
        print_row(f"`fit`, setting {k + 1}", float(np.median(times)), max(times), float(np.median(times)) / g)
        report(f"Posterior, setting {k + 1}", g, builds)
    if "two" in arguments.only:
        name = "two scales, one rotated"
        report(f"Posterior, {name}", g, [richer_field(name, _N, seed) for seed in range(_FIELDS)])
    for name in ("heaton_modis", "bcef") if "large" in arguments.only else ():
        report(f"Posterior, {name}", g, [read_data(arguments.data_dir, name).gp] * 3)
    for n in (100, _N) if "maps" in arguments.only else ():
        posterior, axis = ablink.GP(*field(n, TIMED, 0)).sample(seed=0, progress=False), np.linspace(0, 1, 1000)
        cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        time = seconds(lambda posterior=posterior, cells=cells: posterior.predict(cells, progress=False).interval())
        print_row(f"A million cells from a posterior of {n:,} sites", time, "", time / g)
    for name in REAL:
        if {"real", name} & set(arguments.only):
            report(name, g, [real_model(arguments.data_dir, name)], in_likelihoods=True)


if __name__ == "__main__":
    main()
