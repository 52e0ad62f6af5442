"""Supplies a model's engines by name, and explains to the user when a network cannot be used.

A network "serves" a model or a site if it can supply the kriging weights there. The rest are solved exactly.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ablink._covariance.coordinates import Coordinates, to_unbounded
from ablink._covariance.covariance import Covariance
from ablink._data.places import Places
from ablink._data.sites import Panel
from ablink._networks.anchored import AnchoredEngine
from ablink._networks.bins import SiteTraits
from ablink._networks.engine import NetworkEngine
from ablink._networks.mixer import is_graded
from ablink._networks.original import OriginalEngine
from ablink._networks.trained import Networks, shipped_networks
from ablink._vecchia.engine import Engine
from ablink._vecchia.exact import ExactEngine

_NETWORK_ENGINES: dict[str, type[NetworkEngine]] = {"anchored": AnchoredEngine, "original": OriginalEngine}
ENGINES = (*_NETWORK_ENGINES, "exact")


class Engines:
    """The engines for one set of sites and neighbours, looked up by name.

    `networks` are any trained networks that the user gave. They replace ablink's own for the engine that they were
    trained for.

    Attributes:
        exact: The exact engine, which solves only about `sample_size` sites if that is given.
        many_responses: Whether several responses will be fitted at these sites, so that the engines should cache the
            work that those share.
    """

    def __init__(
        self,
        panels: list[Panel],
        places: Places,
        covariance: Covariance,
        networks: Networks | None,
        sample_size: int | None,
    ) -> None:
        self.panels, self.places, self.covariance, self.networks = panels, places, covariance, networks
        self.exact, self.many_responses = ExactEngine(panels, covariance, sample_size), False
        self._built: dict[str, NetworkEngine | None] = {}

    @cached_property
    def single(self) -> np.ndarray:
        """A mask of the sites that can be served by a network that was trained only on equal noise variances.

        Theta must be just (phi, nu, r), and the site and all its neighbours must have one reading each.
        """
        alone = np.append((self.places.counts == 1) & self.covariance.plain, True)
        return alone[:-1] & alone[self.panels[0].sites.neighbors].all(axis=1) if self.places.repeats else alone[:-1]

    @property
    def _suits_networks(self) -> bool:
        """Whether the model is of a kind that a network can serve: one term, with no replicates and no family."""
        one_field = len(self.covariance.terms) == 1 and self.panels[0].sites.n == len(self.places.starts)
        return one_field and not self.covariance.latent

    @property
    def why_no_network(self) -> str:
        """The message that tells the user which feature of this model limits the use of a network.

        It is for when a network cannot serve the model at all, serves few of its sites, or cannot be used without the
        correction of its error.
        """
        if not self._suits_networks:
            return "the networks serve one term, without replicates or a family"
        if self.covariance.plain:
            return "the network does not serve sites with repeated readings, or their neighbours"
        if self.networks and self.networks.engine == "anchored" and not is_graded(self.networks):
            return "a network of format 1 serves one isotropic term, without known errors"
        return (
            'only engine "anchored" serves anisotropy, time or known errors; uncorrected, it needs the ratios, angles '
            "and ranges that shape the term to be fixed, and with errors r and sigma2"
        )

    def check_suits(self, name: str) -> None:
        """Raise a `ValueError` if engine `name` cannot work with these sites, even if the call would not use it.

        Only "original" can fail, since it needs planar 2-D sites and the m that it was trained for.
        """
        if name == "original":
            self.network(name)

    def network(self, name: str) -> NetworkEngine | None:
        """Return the engine of that name if it has a network that serves any of the sites, and otherwise None."""
        if name not in self._built:
            self._built[name] = self._new_network(name)
        return self._built[name]

    def __getitem__(self, name: str) -> Engine:
        """Return the engine of that name. The exact one replaces a network that cannot serve."""
        return self.network(name) or self.exact

    def _new_network(self, name: str) -> NetworkEngine | None:
        """Build the named network engine, or return None if it would serve none of the sites."""
        if name == "exact" or not self._suits_networks:
            return None
        networks = self.networks if self.networks and self.networks.engine == name else shipped_networks(name)
        if is_graded(networks) or SiteTraits.ungraded(self.panels[0].sites, self.single).served.any():
            return _NETWORK_ENGINES[name](self.panels, self.covariance, networks, self.single)
        return None

    def beyond_range(self, engine: str, theta: np.ndarray, check_m: bool = False) -> str | None:
        """Return why the engine's network cannot be trusted at `theta`, or None if it can or there is no network.

        `theta` is in standard form, while the message is in the user's units. With `check_m`, the number of neighbours
        must also be one that the network was trained for.
        """
        if engine == "exact":
            return None
        if (network := self.network(engine)) is None:
            return None if self._suits_networks and self.covariance.plain else self.why_no_network
        low, high = network.trained_m
        if check_m and ((m := network.sites.m) < low or min(m, network.sites.n - 1) > high):
            return f'm = {m} is outside the range of engine "{engine}" ({low} to {high})'
        for name, value, (low, high) in zip(self.covariance.names, theta.tolist(), network.box, strict=True):
            if value < low or value > high:
                unit = self.covariance.frame.unit if name == "phi" else 1.0
                return (
                    f'{name} = {value * unit:.9g} is outside the range of engine "{engine}" '
                    f"({low * unit:.7g} to {high * unit:.7g})"
                )
        return None

    def cut_to_range(self, engine: str, coordinates: Coordinates) -> Coordinates | str:
        """Return `coordinates` with the parameters' limits narrowed to the range that the network was trained for.

        Returns a message instead if `engine` has no network for this model, or if a fixed value or a prior's whole
        support lies outside that range.
        """
        if (network := self.network(engine)) is None:
            return self.why_no_network
        if fault := self.beyond_range(engine, coordinates.fixed):
            return f"the fixed {fault}"
        limits = coordinates.limits.copy()
        for index, (parameter, interval) in enumerate(zip(self.covariance.parameters, network.box, strict=True)):
            (low, high), (lowest, highest) = to_unbounded(parameter.kind, np.array(interval)), coordinates.domain[index]
            if low > lowest:
                limits[index, 0] = max(limits[index, 0], low + 1e-9)  # rounding must not leave the range
            if high < highest:
                limits[index, 1] = min(limits[index, 1], high - 1e-9)
            if index in coordinates.free and limits[index, 0] >= limits[index, 1]:
                return f'the prior for {parameter.name} has no mass in the range of engine "{engine}"'
        return replace(coordinates, limits=limits)
