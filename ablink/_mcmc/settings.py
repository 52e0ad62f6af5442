"""The options of `GP.fit` and `GP.sample`, checked as far as they can be without a model."""

from dataclasses import dataclass
from typing import Any

from ablink._data.options import as_choice, as_count
from ablink._networks.selection import ENGINES


@dataclass(frozen=True)
class FitSettings:
    """The options that fitting and sampling share, with the meanings that they have in `GP.fit`."""

    engine: str
    correct: bool
    fixed: Any

    def __post_init__(self) -> None:
        as_choice(self.engine, "engine", ENGINES)


@dataclass(frozen=True)
class SampleSettings(FitSettings):
    """The options of `GP.sample`. `draws` is for each chain, and a `warmup` of None asks for the sampler's default."""

    draws: int
    chains: int
    priors: Any
    progress: bool
    sampler: str
    warmup: int | None
    init: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count(self.draws, "draws")
        as_count(self.chains, "chains")
        as_choice(self.sampler, "sampler", ("auto", "metropolis"))
        if self.warmup is not None:
            as_count(self.warmup, "warmup", 0)
