"""A whole posterior run: sample what the search offers until it passes its test, and report the result."""

from functools import partial
from typing import Any

import numpy as np

from ablink._engines.model import Model
from ablink._inference import doubts
from ablink._inference.chains import Chains
from ablink._inference.correction import TOLERANCE, discrepancy
from ablink._inference.outcome import Check, Components, Outcome, in_user_units
from ablink._inference.representatives import representatives
from ablink._inference.search import Search
from ablink._inference.settings import SampleSettings
from ablink._inference.target import beta_given
from ablink._support.executors import check_executor
from ablink._support.limits import check_memory
from ablink._support.progress import progress_bar

_FEW_SITES = 1000  # below this a posterior is wide, and predictions average over more of its draws
_PILED_UP = 0.08


def sample_posterior(model: Model, settings: SampleSettings, rng: np.random.Generator, executor: Any = None) -> Outcome:
    check_executor(executor)
    count = settings.draws * settings.chains
    check_memory(8 * count * (40 + 6 * model.p), f"{count:,} draws", "ask for fewer")
    with progress_bar(settings.progress, count, "Finding the posterior", "draw") as bar:
        search = Search(model, settings, rng, bar)
        for attempt in search.attempts():
            target, guide = search.guided(*attempt)
            draws, guide = Chains(settings, search.starts, rng, executor, bar).run(target, guide)
            source = target.source
            chosen = draws.take(
                representatives(draws, 96 if model.layout.site_count < _FEW_SITES else 32, target.coordinates)
            )
            distinct, index = np.unique(chosen.thetas, axis=0, return_inverse=True)
            exact = source.exact(distinct).take(index.ravel())
            error = 0.0 if source.method == "exact" else discrepancy(model.n, chosen, exact)
            if error <= TOLERANCE or not settings.correct:
                break
            search.reject(target, guide, draws, error)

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
