"""The jobs that a Gaussian response and a family each do in their own way."""

from typing import Any

import numpy as np

from ablink._engines.spread import spread
from ablink._inference import estimation, pilot, sampling
from ablink._inference.outcome import Outcome
from ablink._inference.settings import FitSettings, SampleSettings
from ablink._latent import estimation as latent_estimation
from ablink._latent import sampling as latent_sampling
from ablink._latent import starts as latent_starts
from ablink._latent.model import AnyModel, LatentModel
from ablink._support.executors import check_executor


def with_chosen_neighbors(model: AnyModel) -> AnyModel:
    if isinstance(model, LatentModel):
        return latent_starts.with_chosen_neighbors(model)
    return pilot.with_chosen_neighbors(model)


def estimate(model: AnyModel, settings: FitSettings, executor: Any = None) -> Outcome:
    if isinstance(model, LatentModel):
        check_executor(executor)
        return latent_estimation.estimate(model, settings)
    with spread(model, executor) as (shared, _):
        return estimation.estimate(shared, settings)


def sample(model: AnyModel, settings: SampleSettings, rng: np.random.Generator, executor: Any = None) -> Outcome:
    if isinstance(model, LatentModel):
        return latent_sampling.sample_posterior(model, settings, rng, executor)
    with spread(model, executor) as (shared, chain_executor):
        return sampling.sample_posterior(shared, settings, rng, chain_executor)
