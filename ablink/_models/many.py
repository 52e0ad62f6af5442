"""Fits or samples many models in one call, in this process or on an executor."""

from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any

import numpy as np

from ablink._choice.choosing import ChosenModel
from ablink._data.options import Seed, as_generator
from ablink._diagnostics.outcome import Outcome
from ablink._likelihoods.latent_model import AnyModel, model_of
from ablink._likelihoods.structure import VecchiaStructure
from ablink._mcmc.settings import FitSettings, SampleSettings
from ablink._models import driver
from ablink._models.gp import GP
from ablink._results.fit import Fit
from ablink._results.posterior import Posterior
from ablink._support.executors import run_tasks
from ablink._support.progress import progress_bar

PackedResponse = tuple[np.ndarray, np.ndarray | None, tuple[str, ...], bool]
"""A `ChosenModel` without its Vecchia structure: y, the pilot theta if that is known, and the remaining fields."""


def _settings(settings_class: Any, method: Any, options: dict[str, Any]) -> Any:
    """Return a `settings_class` built from `options`. Missing ones take their defaults from the signature of `method`.

    `method` is `GP.fit` or `GP.sample`, so the defaults are stated only there.
    """
    names = [setting.name for setting in fields(settings_class)]
    return settings_class(**{name: method.__kwdefaults__[name] for name in names} | options)


def _rejoined(structure: VecchiaStructure, response: PackedResponse) -> ChosenModel:
    """Rebuild a `ChosenModel` from its Vecchia structure and its response, which are sent to a worker separately."""
    y, pilot, remarks, wants_advice = response
    return ChosenModel(model_of(structure, y, pilot), remarks, wants_advice)


def _sample_one(structure: VecchiaStructure, task: tuple[PackedResponse, SampleSettings, int]) -> Outcome:
    response, settings, seed = task
    return driver.sample(_rejoined(structure, response), settings, np.random.default_rng(seed))


def _fit_one(structure: VecchiaStructure, task: tuple[PackedResponse, FitSettings]) -> Outcome:
    response, settings = task
    return driver.estimate(_rejoined(structure, response), settings)


def _run_all(
    function: Callable[..., Outcome],
    gps: Iterable[GP],
    settings: FitSettings,
    seeds: Callable[[], tuple[int, ...]],
    executor: Any,
    progress: bool,
) -> list[tuple[AnyModel, Outcome]]:
    """Run `function` on each model, and return the models with their outcomes, in order.

    `seeds()` gives the last arguments of each task: a seed for sampling, or nothing for a fit.
    """
    models, tasks = [], []
    for gp in gps:
        if not isinstance(gp, GP):
            raise ValueError(f"each model must be an ablink.GP, not {type(gp).__name__}")
        model, *rest = gp._chosen(settings)
        models.append(model)
        tasks.append((model.structure, ((model.y, model.pilot, *rest), settings, *seeds())))
    finished = []
    with progress_bar(progress, len(models), "Fitting", "model") as bar:
        for model, outcome in zip(models, run_tasks(function, tasks, executor), strict=True):
            finished.append((model, outcome))
            bar.update()
    return finished


def sample_many(
    gps: Iterable[GP], *, executor: Any = None, seed: Seed = None, progress: bool = True, **options: Any
) -> list[Posterior]:
    """`gp.sample(**options)` for each model, each with a random stream of its own from `seed`.

    `executor` is a `concurrent.futures` executor or a Dask client, and does not change the results. Models made by
    `with_values` share their sites, which travel to a worker once.
    """
    settings, rng = _settings(SampleSettings, GP.sample, options | {"progress": False}), as_generator(seed)
    finished = _run_all(_sample_one, gps, settings, lambda: (int(rng.integers(2**63)),), executor, progress)
    return [Posterior._with_warnings(*pair) for pair in finished]


def fit_many(gps: Iterable[GP], *, executor: Any = None, progress: bool = True, **options: Any) -> list[Fit]:
    """`gp.fit(**options)` for each model; see `sample_many`."""
    settings = _settings(FitSettings, GP.fit, options)
    return [Fit._with_warnings(*pair) for pair in _run_all(_fit_one, gps, settings, tuple, executor, progress)]
