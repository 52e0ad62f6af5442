"""Coordinates for a covariance's free parameters, in which posteriors are nearly Gaussian.

"Unbounded" values are logs, but for shares the log of their ratio to the nugget, and for a rotation that is wholly
free the log of its shape. At long ranges the data fix only the nugget relative to the signal between neighbours,
which makes a curved ridge in those; shears straighten it. For "points", each axis is then bent softly at its limits,
so that searches and samplers meet no walls.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ablink._covariance import rotation
from ablink._covariance.covariance import Covariance
from ablink._covariance.parameters import NU_DOMAIN, Kind, Parameter

_LIMITS = {
    Kind.SMOOTHNESS: tuple(np.log(NU_DOMAIN)),
    Kind.SHARE: (-14.0, 23.0),  # a nugget below 1e-10 is lost in rounding
    Kind.RATIO: (math.log(1e-3), 0.0),
    Kind.ANGLE: (-100.0, 100.0),
    Kind.VARIANCE: (-23.0, 23.0),
    Kind.DISPERSION: (math.log(1e-3), math.log(1e5)),
}
_LATENT_VARIANCE = math.log(1e-6), math.log(1e4)  # on a link's scale, these stand for none and for infinity
_SHAPE_LIMIT = 5.0
_BEND, _SHARP_BEND = 0.25, 0.08  # the sharp one is for limits at which a posterior often lies
_NU_POWER, _SQUEEZED = 0.5, (Kind.SMOOTHNESS, Kind.DISPERSION)
_SHEARED = ("phi", "phi_z", "phi_time", "r", "sigma2")  # each depends on those before it


class Scales(NamedTuple):
    """By the name of each range: how far apart neighbours typically are along its axes, and how far the sites reach."""

    spacing: Mapping[str, float]
    extent: Mapping[str, float]


def to_unbounded(kind: Kind, values: np.ndarray) -> np.ndarray:
    """For a parameter that has a coordinate to itself."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind is Kind.ANGLE:
            return np.radians(values)
        return np.log(values) - np.log1p(-values) if kind is Kind.SHARE else np.log(values)


def from_unbounded(kind: Kind, unbounded: np.ndarray) -> np.ndarray:
    if kind is Kind.ANGLE:
        return np.degrees(unbounded)
    return 1 / (1 + np.exp(-unbounded)) if kind is Kind.SHARE else np.exp(unbounded)


def squeezed_nu(log_nu: np.ndarray) -> np.ndarray:
    """Large values of nu are all much alike, so a negative power of it is more symmetric than its log.

    The same holds for a dispersion.
    """
    return -np.exp(-_NU_POWER * log_nu) / _NU_POWER


def _domain_limits(parameter: Parameter, scales: Scales, latent: bool) -> tuple[float, ...]:
    """Beyond these the likelihood no longer changes, or the model is not defined."""
    if latent and parameter.kind is Kind.VARIANCE:
        return _LATENT_VARIANCE
    if parameter.kind is Kind.RANGE:
        spacing, extent = (scale[parameter.stem] for scale in scales)
        return math.log(1e-4 * spacing), math.log(1e4 * max(extent, 1.0))
    return (-math.pi / 2, math.pi / 2) if parameter.stem == "dip" else _LIMITS[parameter.kind]


@dataclass(frozen=True)
class Coordinates:
    """One coordinate for each parameter that is NaN in `fixed`, but for any `remainder`.

    Attributes:
        limits: For each parameter, those of its unbounded value; within `domain`.
        logged_shapes: The parameters of each rotation whose coordinates are those of its log.
        periods: In degrees, for each angle and roll that has a coordinate of its own.
        mirrors: Where else the peak lies, as a point, with terms that are alike in another order. The first is the one
            that is sampled.
    """

    covariance: Covariance
    scales: Scales
    fixed: np.ndarray
    domain: np.ndarray
    limits: np.ndarray
    logged_shapes: tuple[np.ndarray, ...]
    periods: dict[int, float]
    mirrors: np.ndarray | None = None

    @classmethod
    def of(
        cls, covariance: Covariance, scales: Scales, fixed: np.ndarray, named: Collection[str] = ()
    ) -> "Coordinates":
        """Over the whole domain. The parameters `named` keep coordinates of their own, if they can."""
        limits = np.array([_domain_limits(own, scales, covariance.latent) for own in covariance.parameters])
        loose = np.isnan(fixed) & np.array([name not in named for name in covariance.names])
        logged = tuple(shape for shape in covariance.shapes if loose[shape].all())
        for shape in logged:
            limits[shape] = -_SHAPE_LIMIT, _SHAPE_LIMIT
        periods: dict[int, float] = {}
        for shape in (own for own in covariance.shapes if not loose[own].all()):
            held = np.where(np.isnan(fixed) & ~loose, 1.0, fixed)[shape]  # a prior on a tilt also tells its signs apart
            periods |= {shape[1]: rotation.period(held)} | dict.fromkeys(shape[4:], 180.0)
        periods = {int(index): period for index, period in periods.items() if np.isnan(fixed[index])}
        coordinates = cls(covariance, scales, fixed, limits, limits, logged, periods)
        if len(coordinates.free_shares) and coordinates.spare_share <= 1e-12:
            raise ValueError("the fixed shares add up to 1, which leaves none for the other terms; fix those at 0")
        return coordinates

    @cached_property
    def remainder(self) -> int | None:
        """In a latent field, the share that takes the nugget's part: it is what the others leave."""
        unknown = [k for k in self.covariance.shares.tolist() if np.isnan(self.fixed[k])]
        return unknown[-1] if unknown and self.covariance.latent else None

    @cached_property
    def free(self) -> np.ndarray:
        return np.flatnonzero(np.isnan(self.fixed) & (np.arange(len(self.fixed)) != self.remainder))

    @cached_property
    def free_shares(self) -> np.ndarray:
        return np.intersect1d(self.free, self.covariance.shares)

    @cached_property
    def spare_share(self) -> float:
        """What the free shares and the nugget add up to."""
        return 1 - float(np.nansum(self.fixed[self.covariance.shares]))

    @cached_property
    def kinds(self) -> list[Kind | None]:
        """Each coordinate's kind of parameter; None for those of a logged shape."""
        logged = {k for shape in self.logged_shapes for k in shape}
        return [None if k in logged else self.covariance.parameters[k].kind for k in self.free]

    def columns(self, *kinds: Kind | None) -> list[int]:
        return [column for column, kind in enumerate(self.kinds) if kind in kinds]

    @cached_property
    def ridges(self) -> list[int]:
        """The coordinates that lengthen a term's ranges and leave the covariance between neighbours much as it is."""
        return [column for column, k in enumerate(self.free) if self.covariance.parameters[k].stem == "phi"]

    @cached_property
    def tails(self) -> list[int | list[int]]:
        """The ridges, and the coordinates that together make the nugget fade."""
        return [*self.ridges, shares] if (shares := self.columns(Kind.SHARE)) else [*self.ridges]

    def stands_alone(self, index: int) -> bool:
        """Whether a parameter is `from_unbounded` of its own coordinate."""
        if self.covariance.parameters[index].kind is Kind.SHARE:
            return len(self.covariance.terms) == 1
        return not any(index in shape for shape in self.logged_shapes)

    def thetas(self, unbounded: np.ndarray) -> np.ndarray:
        """Whole thetas from the free parameters' unbounded values. Fixed values pass through unrounded."""
        thetas = np.tile(self.fixed, (len(unbounded), 1))
        thetas[:, self.free] = np.exp(unbounded)
        if angles := self.columns(Kind.ANGLE):
            thetas[:, self.free[angles]] = np.degrees(unbounded[:, angles])
        odds = unbounded[:, self.columns(Kind.SHARE)]
        others = np.exp(odds[:, None, :] - odds[:, :, None]).sum(axis=2)
        thetas[:, self.free_shares] = self.spare_share / (others + np.exp(-odds))
        if self.remainder is not None:
            thetas[:, self.remainder] = self.spare_share / (1 + np.exp(odds).sum(axis=1))
        for shape in self.logged_shapes:
            thetas[:, shape] = rotation.from_logs(unbounded[:, self.free.searchsorted(shape)])
        return thetas

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """The inverse of `thetas`, held within the limits."""
        angles = self.covariance.where(Kind.ANGLE)
        with np.errstate(divide="ignore", invalid="ignore"):
            whole = np.log(thetas)
            nuggets = np.log1p(-np.minimum(thetas[:, self.covariance.shares].sum(axis=1), 1 - 1e-15))
        if self.remainder is not None:
            nuggets = np.maximum(whole[:, self.remainder], -100)
        whole[:, self.covariance.shares] -= nuggets[:, None]
        excess = whole[:, self.free_shares] - self.limits[self.free_shares, 1]
        whole[:, self.free_shares] -= excess.max(axis=1, initial=0.0, keepdims=True)  # the terms keep their ratios
        whole[:, angles] = np.radians(thetas[:, angles])
        for shape in self.logged_shapes:
            whole[:, shape] = rotation.to_logs(thetas[:, shape])
        return np.clip(whole, *self.limits.T)[:, self.free]

    def log_volume(self, unbounded: np.ndarray) -> np.ndarray:
        """The log-Jacobian of `thetas` up to a constant, but for logged shapes, whose prior is on their logs."""
        logs = unbounded[:, self.columns(*set(Kind) - {Kind.ANGLE})].sum(axis=1)
        if shares := self.columns(Kind.SHARE):
            logs -= (1 + len(shares)) * np.logaddexp.reduce(unbounded[:, shares], axis=1, initial=0.0)
        return logs

    @cached_property
    def stages(self) -> list[tuple[list[int], bool]]:
        """The coordinates in groups, each with whether it has shears. Those depend only on the groups before."""
        covariance = self.covariance

        def stage(parameter: Parameter) -> int:
            if parameter.stem == "phi" and not covariance.terms[parameter.term or 0].rotated:
                return -1
            return _SHEARED.index(parameter.stem) if parameter.stem in _SHEARED else -1

        ranks = np.array([stage(covariance.parameters[k]) for k in self.free])
        return [(np.flatnonzero(ranks == rank).tolist(), rank >= 0) for rank in sorted(set(ranks.tolist()))]

    def shear(self, column: int, thetas: np.ndarray) -> np.ndarray | float:
        """What is added to an unbounded value, to straighten the likelihood's ridges."""
        covariance, spacing = self.covariance, self.scales.spacing
        _, stem, _, number = covariance.parameters[self.free[column]]
        if number is None:
            return np.log(self.local_shares(thetas).sum(axis=1)) if stem == "sigma2" else 0.0
        term, values = covariance.terms[number], thetas[:, covariance.columns[number]]
        if stem == "r" and self.remainder is not None:
            signals = covariance.log_signals(thetas, spacing)
            return signals[:, number] - signals[:, covariance.parameters[self.remainder].term]
        if stem == "r":
            return term.log_signal(values, spacing)
        if stem in term.own_axes:
            return -np.log(values[:, 0]) - term.log_thinness(values)
        return term.log_thinness(values) if stem == "phi" else 0.0

    def local_shares(self, thetas: np.ndarray) -> np.ndarray:
        """The shares of the variance that separate typical neighbours: each term's, then the nugget's."""
        shares = thetas[:, self.covariance.shares]
        signals = np.exp(self.covariance.log_signals(thetas, self.scales.spacing))
        return np.column_stack([shares * signals, np.maximum(1 - shares.sum(axis=1), 0)])

    def unbounded(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free parameters' unbounded values at `points`, and the log of the weight that a density gains there."""
        values, log_jacobian = np.zeros((len(points), len(self.free))), np.zeros(len(points))
        for columns, sheared in self.stages:
            thetas = self.thetas(values) if sheared else values
            for column in columns:
                straight = points[:, column] - (self.shear(column, thetas) if sheared else 0.0)
                low, high, bend = self._axis(column)
                under, over = np.logaddexp(0, (low - straight) / bend), np.logaddexp(0, (straight - high) / bend)
                value = np.clip(straight + bend * (under - over), low, high)
                log_jacobian -= under + over
                if self.kinds[column] in _SQUEEZED:
                    value = -np.log(-_NU_POWER * value) / _NU_POWER
                    log_jacobian += _NU_POWER * value
                values[:, column] = np.clip(value, *self.limits[self.free[column]])
        if self.mirrors is not None:
            # These weights add up to 1 over the orders of the terms, so relabelled draws have the whole posterior.
            nearness = -np.sum((points[:, None, : len(self.free)] - self.mirrors) ** 2, axis=2)
            log_jacobian += nearness[:, 0] - np.logaddexp.reduce(nearness, axis=1)
        return values, log_jacobian

    def points(self, thetas: np.ndarray) -> np.ndarray:
        """The inverse map. Thetas at or past a limit are moved just inside it."""
        values = self.values(thetas)
        points, thetas = np.empty_like(values), self.thetas(values)
        for column, kind in enumerate(self.kinds):
            low, high, bend = self._axis(column)
            value = squeezed_nu(values[:, column]) if kind in _SQUEEZED else values[:, column]
            value = np.clip(value, low + bend / 200, high - bend / 200)
            bent = np.log(np.expm1((low - value) / bend) / np.expm1((value - high) / bend))
            points[:, column] = value + bend * bent + self.shear(column, thetas)
        return points

    def centred(self, theta: np.ndarray, relabellings: list[np.ndarray]) -> "Coordinates":
        """With each covariance counted once: angles within one period around `theta`, and terms in its order."""
        limits = self.limits.copy()
        for index, period in self.periods.items():
            limits[index] = np.radians(theta[index] + period * np.array([-0.5, 0.5]))
        # Terms whose angles have windows of their own are already told apart.
        orders = [order for order in relabellings if np.array_equal(limits[order], limits)]
        windowed = replace(self, limits=limits)
        return replace(windowed, mirrors=windowed.points(theta[np.array(orders)])) if len(orders) > 1 else windowed

    def near_limits(self, thetas: np.ndarray) -> np.ndarray:
        """For each parameter, the share of `thetas` in the outer 3% at its low and its high limit: (parameters, 2).

        Angles have no edges, and a ratio of 1 is none.
        """
        low, high = self.limits[self.free].T
        position = (self.values(thetas) - low) / (high - low)
        margin = np.minimum(0.03, 0.3 / (high - low))
        shares = np.zeros(self.limits.shape)
        shares[self.free] = np.column_stack(
            [np.mean(position < margin, axis=0), np.mean(position > 1 - margin, axis=0)]
        )
        shares[self.free[self.columns(Kind.ANGLE)]] = shares[self.covariance.where(Kind.RATIO), 1] = 0
        return shares

    def _axis(self, column: int) -> tuple[float, float, float]:
        kind, limits = self.kinds[column], self.limits[self.free[column]]
        low, high = squeezed_nu(limits) if kind in _SQUEEZED else limits
        bend = _SHARP_BEND if kind in (*_SQUEEZED, Kind.RATIO, Kind.ANGLE) else _BEND
        return low, high, min(bend, (high - low) / 8)
