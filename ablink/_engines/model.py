"""Checked data, joined to the engines that evaluate its likelihood."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ablink._covariance.matern import NAMES, Theta
from ablink._data.inputs import Columns, as_choice
from ablink._data.regression import Design, Regression, with_intercept
from ablink._data.sites import Sites
from ablink._engines.anchored import AnchoredEngine
from ablink._engines.base import Engine, ExactEngine, Sums
from ablink._engines.likelihood import Whitened
from ablink._engines.networks import Networks, shipped
from ablink._engines.original import OriginalEngine

_NETWORK_ENGINES: dict[str, Callable[[Sites, Networks], Engine]] = {
    "anchored": AnchoredEngine,
    "original": OriginalEngine,
}
ENGINES = (*_NETWORK_ENGINES, "exact")


@dataclass
class Layout:
    """What several responses can share: the sites, the covariates, and the engines built on them."""

    sites: Sites
    coords: Columns
    covariates: Columns
    intercept: bool
    networks: Networks | None = None
    many_responses: bool = False
    _engines: dict[str, Engine] = field(default_factory=dict)

    def __post_init__(self) -> None:
        count = self.covariates.values.shape[1]
        names = self.covariates.names or [f"x{k}" for k in range(count)]
        if self.intercept and "intercept" in names:
            raise ValueError(
                'a covariate is named "intercept" beside the intercept; rename it, or pass intercept=False'
            )
        self.beta_names = ("intercept",) * self.intercept + tuple(names)
        self.design = Design.of(
            with_intercept(self.covariates.values[self.sites.rows], self.intercept), self.beta_names
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_engines": {}}  # rebuilding an engine is quicker than sending it

    def engine(self, name: str) -> Engine:
        if name not in self._engines:
            if as_choice(name, "engine", ENGINES) == "exact":
                self._engines[name] = ExactEngine(self.sites)
            else:
                own = self.networks if self.networks and self.networks.engine == name else None
                self._engines[name] = _NETWORK_ENGINES[name](self.sites, own or shipped(name))
        return self._engines[name]


class Model:
    """One response on a layout. Its methods take phi in the frame's unit."""

    def __init__(self, layout: Layout, y: np.ndarray) -> None:
        self.layout, self.sites, self.y = layout, layout.sites, y
        self.regression = Regression(layout.design, y[self.sites.rows])
        self.n, self.p = self.regression.n, self.regression.p
        self._bound: dict[str, Callable[[np.ndarray], Sums]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound": {}}

    def without_engines(self) -> "Model":
        """The same data, for a result to hold without keeping the engines' memory alive."""
        light = copy.copy(self)
        light.layout = copy.copy(self.layout)
        return light

    def whiten(self, engine: str, thetas: np.ndarray) -> Whitened:
        if engine not in self._bound:
            if self.layout.many_responses:
                self.layout.engine(engine).expect_more_values()
            self._bound[engine] = self.layout.engine(engine).bind(self.regression.values, self.p + 1)
        return Whitened.from_sums(*self._bound[engine](thetas))

    def beyond_m(self, engine: str) -> str | None:
        """Why the engine's network cannot be trusted unchecked with this many neighbours; None if it can."""
        (low, high), m = self.layout.engine(engine).trained_m, self.sites.m
        if m < low or min(m, self.n - 1) > high:
            return f'm = {m} is outside the range of engine "{engine}" ({low} to {high})'
        return None

    def beyond_range(self, engine: str, theta: Theta) -> str | None:
        """Which parameter lies outside the engine's range, in the user's units; None if it is inside."""
        for name, value, (low, high) in zip(NAMES, theta, self.layout.engine(engine).box, strict=True):
            if not low <= value <= high:
                unit = self.sites.frame.unit if name == "phi" else 1.0
                return (
                    f'{name} = {value * unit:.9g} is outside the range of engine "{engine}" '
                    f"({low * unit:.7g} to {high * unit:.7g})"
                )
        return None
