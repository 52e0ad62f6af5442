"""Jobs beside another checkout. The two take turns, each in its own process."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from bench.common import ROOT, print_row
from bench.models import REAL

SURVEYS = ("yelloweye", "mi_hemlock", "modis_cloud")
JOBS = {
    "exact likelihood": "gp.loglik(**TIMED)",
    "anchored likelihood": "gp.loglik(**TIMED, engine='anchored')",
    "exact likelihood of 100 sites": "small.loglik(**TIMED)",
    "order and neighbours": "ablink.GP(*data).neighbors",
    "fit": "ablink.GP(*data).fit()",
    "posterior": "ablink.GP(*data).sample(seed=0, progress=False)",
    "100,000 predictions": "fit.predict(targets, m=30, progress=False)",
    "map of 40,000 cells from scattered sites": "mapped(fit, 40_000)",
    "the same from 12 stations on 90 days": "mapped(few, 40_000, time=45)",
    "the same from 300 stations on 365 days": "mapped(many, 40_000, time=45)",
    "2,500 cells from those 300": "mapped(many, 2500, time=45)",
    "10,000 cells from a sum on the 12": "mapped(two_terms, 10_000, time=45)",
}
WORKER = """
import copy, sys, warnings, numpy as np, ablink
from bench.common import TIMED, field, seconds
warnings.simplefilter("ignore")
data, targets = field(10_000, TIMED, 0, m=30), np.random.default_rng(1).random((100_000, 2))
gp, small = ablink.GP(*data), ablink.GP(*field(100, TIMED, 0))
fit = gp.fit(fixed=TIMED)
def network(count, days, **fixed):
    rng, shape = np.random.default_rng(0), dict(phi=0.4, phi_time=100, nu=0.5, r=0.9)
    coords, time = np.repeat(rng.random((count, 2)), days, 0), np.tile(np.arange(days), count)
    y, form = ablink.simulate(coords, time=time, **shape, m=10, seed=0), ablink.Matern() + ablink.Matern()
    return ablink.GP(coords, y, time=time, covariance=form if fixed else None).fit(fixed=fixed or shape)
def mapped(result, cells, **columns):
    copy.copy(result).predict(targets[:cells], progress=False, **columns)  # a copy keeps nothing that was set up
few, many = network(12, 90), network(300, 365)
two_terms = network(12, 90, phi_1=0.2, phi_time_1=100, r_1=0.4, phi_2=0.6, phi_time_2=3, r_2=0.5, nu=0.5)
for line in sys.stdin:
    print(seconds(eval("lambda: " + line), 0.05), flush=True)
"""
# The rows of "Whole jobs" and "Amounts, presence and counts" in docs/benchmarks.md. Each turn has another `seed`.
WHOLE_JOBS = {
    **{f"fit, setting {k + 1}": f"fitted(paper({k}, seed))" for k in range(3)},
    **{f"posterior, setting {k + 1}": f"sampled(paper({k}, seed), seed)" for k in range(3)},
    "posterior, two scales": "sampled(richer_field('two scales, one rotated', 10_000, seed), seed)",
    **{f"posterior, {name}": f"sampled(read_data(folder, '{name}').gp, seed)" for name in ("heaton_modis", "bcef")},
    **{f"a million cells from {n} sites": f"mapped({n}, seed)" for n in (100, 10_000)},
    **{f"rich, {name}": f"sampled(real_model(folder, '{name}'), seed)" for name in REAL},
    **{f"pcod, {scale}": f"sampled(pcod({scale!r}), seed)" for scale in (None, "sqrt", "log1p")},
    **{f"fit, {name}": f"fitted(survey(folder, '{name}').gp, fixed=NU)" for name in SURVEYS},
    **{f"posterior, {name}": f"sampled(survey(folder, '{name}').gp, seed, fixed=NU)" for name in SURVEYS},
}
WHOLE_WORKER = """
import json, sys, warnings, numpy as np, ablink
from functools import partial
from pathlib import Path
from bench.common import SETTINGS, TIMED, field, mixing, read_data, seconds, table, warm_up
from bench.families import survey
from bench.models import real_model, richer_field
warnings.simplefilter("ignore")
folder, NU = Path(sys.argv[1]), {"nu": 0.5}
def paper(k, seed):
    return partial(ablink.GP, *field(10_000, SETTINGS[k], [k, seed]))
def pcod(transform):
    columns = table(folder, "pcod")
    return partial(ablink.GP, columns("X Y"), columns("density")[:, 0], transform=transform)
def fitted(build, **options):
    return seconds(lambda: build().fit(**options), 1e-9), 1
def sampled(build, seed, **options):
    kept = []
    taken = seconds(lambda: kept.append(build().sample(seed=seed, progress=False, **options)), 1e-9)
    return taken, mixing(kept[0])[0]
def mapped(n, seed):
    posterior, axis = ablink.GP(*field(n, TIMED, 0)).sample(seed=seed, progress=False), np.linspace(0, 1, 1000)
    cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    return seconds(lambda: posterior.predict(cells, progress=False).interval(), 1e-9), 1
warm_up()
coords, y = field(100, TIMED, 0)
ablink.GP(coords, y > 0, family="binomial").sample(draws=5, progress=False)
for line in sys.stdin:
    code, seed = json.loads(line)
    print(json.dumps(eval(code)), flush=True)
"""


def start_worker(checkout: Path, code: str, *arguments: str) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_NUM_THREADS": "2"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code, *arguments], cwd=checkout, env=environment, **pipes)


def timed(worker: subprocess.Popen, request: str) -> float | list[float]:
    print(request, file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def small_jobs(other: Path, budget: float) -> None:
    print_row("job", "here, ms", "there, ms", "ratio")
    with start_worker(ROOT, WORKER) as ours, start_worker(other, WORKER) as theirs:
        for job, code in JOBS.items():
            slowest = [max(timed(ours, code), timed(theirs, code)) for _ in range(2)][-1]  # the first compiles
            turns = max(int(budget / max(slowest, 0.05)), 3)
            here, there = np.array([(timed(ours, code), timed(theirs, code)) for _ in range(turns)]).T
            print_row(job, 1e3 * np.median(here), 1e3 * np.median(there), np.median(here / there))


def whole_jobs(other: Path, folder: Path, budget: float, least_turns: int, words: list[str]) -> None:
    """A job's cost is its seconds over its least ESS, or for a fit or a map its seconds."""
    print_row("job", "turns", "here, s", "there, s", "ESS here", "ESS there", "ratio of median costs")
    ratios, weights = [], []
    with (
        start_worker(ROOT, WHOLE_WORKER, str(folder)) as ours,
        start_worker(other, WHOLE_WORKER, str(folder)) as theirs,
    ):
        for worker in (ours, theirs):
            timed(worker, json.dumps(["0", 0]))  # neither is timed while the other compiles
        for job in (job for job in WHOLE_JOBS if any(word in job for word in words)):
            turns: list[list] = []
            while len(turns) < least_turns or sum(pair[1][0] for pair in turns) < budget:
                turns.append([timed(worker, json.dumps([WHOLE_JOBS[job], len(turns)])) for worker in (ours, theirs)])
            times, sizes = np.moveaxis(turns, 2, 0)
            ratios.append(np.divide(*np.median(times / sizes, axis=0)))
            weights.append(np.median(times[:, 1]))
            print_row(job, len(turns), *np.median(times, axis=0), *np.median(sizes, axis=0).astype(int), ratios[-1])
    print_row("together: by time", np.average(ratios, weights=weights), "geometric", np.exp(np.log(ratios).mean()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout, as made by git worktree add")
    parser.add_argument("--seconds", type=float, default=10, help="for each job and checkout, at the least")
    parser.add_argument("--data-dir", type=Path, help="time the whole jobs, on the data sets there, not the small ones")
    parser.add_argument("--turns", type=int, default=3, help="for each whole job, at the least")
    parser.add_argument("--only", nargs="+", default=[""], help="the whole jobs whose names hold any of these words")
    arguments = parser.parse_args()
    if arguments.data_dir:
        folder = arguments.data_dir.resolve()
        whole_jobs(arguments.other.resolve(), folder, arguments.seconds, arguments.turns, arguments.only)
    else:
        small_jobs(arguments.other.resolve(), arguments.seconds)
