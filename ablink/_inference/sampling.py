"""A whole posterior run: sample what the search offers until it passes its test, and report the result."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ablink._engines.likelihood import Whitened
from ablink._engines.model import Model
from ablink._inference import doubts
from ablink._inference.chains import Chains, guide_through
from ablink._inference.correction import TOLERANCE, Unfit, discrepancy
from ablink._inference.outcome import Check, Components, Outcome, in_user_units
from ablink._inference.proposal import Guide
from ablink._inference.representatives import representatives
from ablink._inference.search import Method, Search
from ablink._inference.settings import SampleSettings
from ablink._inference.target import Draws, Target, beta_given
from ablink._support.errors import Singular
from ablink._support.executors import check_executor
from ablink._support.limits import check_memory
from ablink._support.progress import progress_bar

_FEW_SITES = 1000  # below this a posterior is wide, and predictions average over more of its draws
_PILED_UP = 0.08


class _Run(NamedTuple):
    """Finished chains, with the draws `chosen` to stand for them, their `exact` likelihoods and the test's `error`."""

    target: Target
    guide: Guide | None
    draws: Draws
    chosen: Draws
    exact: Whitened
    error: float


def _run(search: Search, executor: Any, target: Target, guide: Guide | None = None) -> _Run:
    target, guide = search.guided(target, guide)
    draws, guide = Chains(search.settings, search.starts, search.rng, executor, search.bar).run(target, guide)
    source, count = target.source, 96 if search.model.layout.site_count < _FEW_SITES else 32
    chosen = draws.take(representatives(draws, count, target.coordinates))
    distinct, index = np.unique(chosen.thetas, axis=0, return_inverse=True)
    exact = source.exact(distinct).take(index.ravel())
    error = 0.0 if source.method == "exact" else discrepancy(search.model.n, chosen, exact)
    return _Run(target, guide, draws, chosen, exact, error)


def _fitted_run(search: Search, executor: Any, method: Method, guide: Guide) -> _Run | None:
    """If it fails its test, the chains may have gone where it had no nodes, so it gets a second fit."""
    for _ in range(2):
        run = _run(search, executor, *method.fitted(method.target, guide, search.rng))
        if run.error <= TOLERANCE:
            return run
        search.fallbacks.append(f"{run.target.source.method} failed its test by an error of {run.error:.2g} nats")
        if run.guide is None or len(search.modes):
            break
        guide = guide_through(run.target, run.guide, run.draws, search.rng)
    return None


def _first_to_pass(search: Search, executor: Any) -> _Run:
    for method in search.methods():
        if method.guide is None:
            break
        try:
            if run := _fitted_run(search, executor, method, method.guide()):
                return run
        except Unfit as unfit:
            search.fallbacks.append(f"with {method.name}, {unfit}")
            search.starts = np.vstack([search.starts, method.target.thetas(unfit.guide.resample(1, search.rng))])
        except (Singular, np.linalg.LinAlgError):
            search.fallbacks.append(f"with {method.name}, the likelihood was not usable")
    return _run(search, executor, method.target)


def sample_posterior(model: Model, settings: SampleSettings, rng: np.random.Generator, executor: Any = None) -> Outcome:
    check_executor(executor)
    count = settings.draws * settings.chains
    check_memory(8 * count * (10 * len(model.units) + 10 + 6 * model.p), f"{count:,} draws", "ask for fewer")
    with progress_bar(settings.progress, count, "Finding the posterior", "draw") as bar:
        search = Search(model, settings, rng, bar)
        target, _, draws, chosen, exact, error = _first_to_pass(search, executor)

    source = target.source
    beyond = source.engine != "exact" and source.needs_exact(draws.thetas).any()
    method = source.method + "+exact" * bool(beyond)
    check = Check(error, error <= TOLERANCE, method, source.tally.exact_evaluations, "; ".join(search.fallbacks))
    fold = partial(model.covariance.folded, fixed=target.fixed.theta, relabellings=target.priors.relabellings)
    mean, root = beta_given(exact, chosen.sigma2, target.fixed.beta, target.priors)
    components = Components(
        in_user_units(model, fold(chosen.thetas), chosen.sigma2, mean), model.regression.user_root(root)
    )
    named = {
        name: values.reshape(settings.chains, settings.draws, *values.shape[1:])
        for name, values in in_user_units(model, fold(draws.thetas), draws.sigma2, draws.beta).items()
    }
    for name, value in search.given.items():
        named[name][:] = value  # exactly as given, not through a change of units

    notes = doubts.about_check(check) + doubts.about_structure(model, target.coordinates, fold(chosen.thetas), exact)
    notes += doubts.about_modes(model, search.modes, draws.thetas)
    for parameter, side in np.argwhere(target.coordinates.near_limits(draws.thetas) > _PILED_UP):
        network = doubts.limit_owner(model, target.coordinates, parameter, side, source.engine)
        if network or doubts.is_domain_limit(target.coordinates, parameter, side):
            notes.append(doubts.at_limit(model, target.coordinates, parameter, side, network))
    notes += doubts.about_mixing(
        {name: values for name, values in model.covariance.unwrapped(named).items() if name not in search.given}
    )
    return Outcome(components, check, tuple(search.given), tuple(dict.fromkeys(notes)), {"draws": named})
