"""Checked data, joined to the engines that evaluate its likelihood."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ablink._covariance.coordinates import Scales
from ablink._covariance.covariance import Covariance
from ablink._covariance.forms import Matern
from ablink._covariance.matern import Theta
from ablink._data.inputs import Columns, as_choice
from ablink._data.places import Places, inverse_permutation
from ablink._data.regression import Design, Regression, with_intercept
from ablink._data.sites import Sites
from ablink._engines.anchored import anchored_engine
from ablink._engines.base import Engine, ExactEngine, Sums
from ablink._engines.likelihood import Whitened
from ablink._engines.networks import Networks, shipped
from ablink._engines.original import OriginalEngine
from ablink._support.limits import check_neighbors

_NETWORK_ENGINES: dict[str, Callable[[Sites, Networks], Engine]] = {
    "anchored": anchored_engine,
    "original": OriginalEngine,
}
ENGINES = (*_NETWORK_ENGINES, "exact")


@dataclass
class Layout:
    """What several responses can share: the sites, the covariates, and the engines built on them.

    The sites are the distinct places. `order`, if given, lists the user's rows in conditioning order.
    """

    coords: Columns
    covariates: Columns
    places: Places
    lonlat: bool
    m: int
    intercept: bool
    order: np.ndarray | None = None
    networks: Networks | None = None
    many_responses: bool = False

    def __post_init__(self) -> None:
        count, places = self.covariates.values.shape[1], self.places
        names = self.covariates.names or [f"x{k}" for k in range(count)]
        if self.intercept and "intercept" in names:
            raise ValueError(
                'a covariate is named "intercept" beside the intercept; rename it, or pass intercept=False'
            )
        self.beta_names = ("intercept",) * self.intercept + tuple(names)
        self.design = Design.of(with_intercept(self.covariates.values[places.rows], self.intercept), self.beta_names)
        order = None if self.order is None else places.first_seen(self.order)
        counts = places.counts if places.repeats else None
        self.sites = Sites(self.coords.values[places.rows[places.starts]], self.lonlat, self.m, order, counts)
        self.covariance = Covariance(Matern(), self.sites.frame)
        self._engines: dict[str, Engine] = {}
        self._apart: Layout | None = None

    @property
    def site_count(self) -> int:
        return self.sites.n

    @property
    def scales(self) -> Scales:
        return Scales({"phi": self.sites.spacing}, {"phi": self.sites.tree.diameter})

    @property
    def longest_side(self) -> float:
        return float(np.ptp(self.sites.points, axis=0).max())

    def size(self) -> str:
        return f"{len(self.places.rows):,} rows at " * bool(self.places.repeats) + f"{self.sites.n:,} sites"

    def row_by_row(self) -> "Layout":
        """The same data with nothing pooled."""
        if self.places.repeats and self._apart is None:
            check_neighbors(min(self.m, len(self.places.rows) - 1), len(self.places.rows))
            self._apart = replace(self, places=self.places.apart())
        return self._apart or self

    def conditioning_rows(self) -> np.ndarray:
        """The user's rows, by the conditioning order of their places."""
        ranks = inverse_permutation(self.sites.rows[self.sites.order])
        return self.places.rows[np.argsort(ranks[self.places.place], kind="stable")]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_engines": {}, "_apart": None}  # rebuilding an engine is quicker than sending it

    def engine(self, name: str) -> Engine:
        if name not in self._engines:
            if as_choice(name, "engine", ENGINES) == "exact":
                self._engines[name] = ExactEngine(self.sites)
            else:
                own = self.networks if self.networks and self.networks.engine == name else None
                self._engines[name] = _NETWORK_ENGINES[name](self.sites, own or shipped(name))
        return self._engines[name]

    def beyond_m(self, engine: str) -> str | None:
        """Why the engine's network cannot be trusted unchecked with this many neighbours; None if it can."""
        (low, high), m = self.engine(engine).trained_m, self.sites.m
        if m < low or min(m, self.sites.n - 1) > high:
            return f'm = {m} is outside the range of engine "{engine}" ({low} to {high})'
        return None

    def beyond_range(self, engine: str, theta: Theta) -> str | None:
        """Which parameter lies outside the engine's range, in the user's units; None if it is inside."""
        for name, value, (low, high) in zip(Theta._fields, theta, self.engine(engine).box, strict=True):
            if not low <= value <= high:
                unit = self.sites.frame.unit if name == "phi" else 1.0
                return (
                    f'{name} = {value * unit:.9g} is outside the range of engine "{engine}" '
                    f"({low * unit:.7g} to {high * unit:.7g})"
                )
        return None


class Model:
    """One response on a layout. Its methods take phi in the frame's unit.

    The rows of a place split exactly into their mean, which is `values`, and contrasts that hold only the nugget.
    """

    def __init__(self, layout: Layout, y: np.ndarray) -> None:
        self.layout, self.sites, self.y = layout, layout.sites, y
        self.rows = layout.places.summing_order(y)
        self.regression = Regression(layout.design, y[self.rows])
        self.n, self.p = self.regression.n, self.regression.p
        self.covariance = layout.covariance
        self.units = self.covariance.units(self.regression.scale**2)
        means = layout.places.means(self.regression.values)
        self.values = means[self.sites.rows]
        if layout.places.repeats:
            contrasts = (self.regression.values - means[layout.places.place])[:, : self.p + 1]
            self._scatter = np.tril(np.einsum("ia,ib->ab", contrasts, contrasts))
            self._log_counts = float(np.log(layout.places.counts).sum())
        self._bound: dict[str, Callable[[np.ndarray], Sums]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound": {}}

    def without_engines(self) -> "Model":
        """The same data, for a result to hold without keeping the engines' memory alive."""
        light = copy.copy(self)
        light.layout = copy.copy(self.layout)
        return light

    def standard_factor(self, sigma2: float | None) -> float | None:
        """What multiplies the whole matrix, in standard form."""
        if self.covariance.has_errors:
            return 1.0
        return None if sigma2 is None else sigma2 / self.regression.scale**2

    def whiten(self, engine: str, thetas: np.ndarray) -> Whitened:
        if engine not in self._bound:
            if self.layout.many_responses:
                self.layout.engine(engine).expect_more_values()
            self._bound[engine] = self.layout.engine(engine).bind(self.values, self.p + 1)
        log_determinants, grams = self._bound[engine](thetas)
        if repeats := self.layout.places.repeats:
            nuggets = 1 - thetas[:, 2]
            with np.errstate(divide="ignore", invalid="ignore"):
                log_determinants = log_determinants + repeats * np.log(nuggets) + self._log_counts
                grams = grams + self._scatter / nuggets[:, None, None]
        return Whitened.from_sums(log_determinants, grams)
