"""Transformations of a covariance's free parameters to coordinates in which the posterior is nearly Gaussian.

The same parameters have three representations, each an array with one row for each value:

1. A "theta" holds every parameter, fixed or free, in the frame's units.
2. "Unbounded" values hold the free parameters on the real line. Most are logs, but a share of the variance becomes the
log of its ratio to the nugget, an angle becomes radians, and a wholly free rotation becomes the matrix log of its shape
(see `rotation`).
3. A "point" is what the samplers move. At long ranges the data fix only the nugget relative to the signal between
neighbours, which makes a curved ridge in the unbounded values. A shear, which adds a function of other parameters to a
coordinate, straightens it. Each axis is then bent softly at its limits, so that searches and samplers meet no walls.

A term's "signal between neighbours" is its semivariance at the typical distance between neighbouring sites. A "logged
shape" is a rotated term's ratios and angles, held as that matrix log. A "column" is a position in a row of unbounded
values or in a point.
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

# The lowest and highest unbounded value of each kind of parameter. A range's limits depend on the sites.
_UNBOUNDED_LIMITS = {
    Kind.SMOOTHNESS: tuple(np.log(NU_DOMAIN)),
    Kind.SHARE: (-14.0, 23.0),  # a nugget below 1e-10 is lost in rounding
    Kind.RATIO: (math.log(1e-3), 0.0),
    Kind.ANGLE: (-100.0, 100.0),
    Kind.VARIANCE: (-23.0, 23.0),
    Kind.DISPERSION: (math.log(1e-3), math.log(1e5)),
}
_LATENT_VARIANCE_LIMITS = math.log(1e-6), math.log(1e4)  # on a link's scale, these stand for none and for infinity
_SHAPE_LIMIT = 5.0  # the largest absolute value of each coordinate of a shape's matrix log
# The widths of the soft bends at the limits, in a point's units. The sharp one is for limits at which a posterior often
# lies.
_BEND, _SHARP_BEND = 0.25, 0.08
# Points hold these kinds of parameter as the power -_NU_POWER, and not as a log; see `power_of_nu`.
_NU_POWER, _POWER_KINDS = 0.5, (Kind.SMOOTHNESS, Kind.DISPERSION)
_SHEAR_ORDER = ("phi", "phi_z", "phi_time", "r", "sigma2")  # each one's shear depends on those before it


class Scales(NamedTuple):
    """The sites' length scales in the frame's units, keyed by the name of each range ("phi", "phi_z", "phi_time").

    `spacing` is the typical distance between neighbours along that range's axes, and `extent` is how far the sites
    reach.
    """

    spacing: Mapping[str, float]
    extent: Mapping[str, float]


def to_unbounded(kind: Kind, values: np.ndarray) -> np.ndarray:
    """Transform one parameter's `values` on their own: an angle to radians, a share to its logit, others to logs."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind is Kind.ANGLE:
            return np.radians(values)
        return np.log(values) - np.log1p(-values) if kind is Kind.SHARE else np.log(values)


def from_unbounded(kind: Kind, unbounded: np.ndarray) -> np.ndarray:
    """Return a parameter's values from its unbounded ones. This is the inverse of `to_unbounded`."""
    if kind is Kind.ANGLE:
        return np.degrees(unbounded)
    return 1 / (1 + np.exp(-unbounded)) if kind is Kind.SHARE else np.exp(unbounded)


def power_of_nu(log_nu: np.ndarray) -> np.ndarray:
    """Return -nu^(-p) / p for p = `_NU_POWER`, which is the scale on which points hold a smoothness.

    Large values of nu are all much alike, so a negative power of it is more symmetric than its log. The same holds for
    a dispersion.
    """
    return -np.exp(-_NU_POWER * log_nu) / _NU_POWER


def _domain_limits(parameter: Parameter, scales: Scales, latent: bool) -> tuple[float, ...]:
    """Return the lowest and highest unbounded value of a parameter. `latent` says that the model has a family.

    Beyond these limits the likelihood no longer changes, or the model is not defined.
    """
    if latent and parameter.kind is Kind.VARIANCE:
        return _LATENT_VARIANCE_LIMITS
    if parameter.kind is Kind.RANGE:
        spacing, extent = (scale[parameter.stem] for scale in scales)
        return math.log(1e-4 * spacing), math.log(1e4 * max(extent, 1.0))
    return (-math.pi / 2, math.pi / 2) if parameter.stem == "dip" else _UNBOUNDED_LIMITS[parameter.kind]


@dataclass(frozen=True)
class Coordinates:
    """The maps between thetas, unbounded values and points, for one covariance with some parameters fixed.

    `fixed` is a theta with NaN for each free parameter. Each of those has one coordinate, except a share that the other
    shares determine (see `remainder`). An `index` is a position in a theta, and a `column` is a position among the
    coordinates.

    Attributes:
        domain: The widest limits of each parameter's unbounded value, (parameters, 2).
        limits: The limits in force. A prior, or the restriction of angles to one period, may have narrowed them within
            `domain`.
        logged_shapes: The indices of the ratios and angles of each rotated term whose coordinates are its matrix log.
        periods: The period in degrees of each angle and roll that has a coordinate to itself, by index.
        mirrors: The posterior mode as a point, with a row for each order of the exchangeable terms, or None. Sampling
            favours the order in the first row.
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
        """Return coordinates whose limits are the parameters' whole domain. `fixed` has NaN for each free parameter.

        `named` lists the parameters that the user gave priors for. A rotated term with a ratio or angle that is named
        or fixed keeps its ratios and angles as coordinates, in place of their matrix log.
        """
        limits = np.array([_domain_limits(parameter, scales, covariance.latent) for parameter in covariance.parameters])
        unnamed = np.isnan(fixed) & np.array([name not in named for name in covariance.names])
        logged = tuple(shape for shape in covariance.shapes if unnamed[shape].all())
        for shape in logged:
            limits[shape] = -_SHAPE_LIMIT, _SHAPE_LIMIT
        periods: dict[int, float] = {}
        for shape in (indices for indices in covariance.shapes if not unnamed[indices].all()):
            held = np.where(np.isnan(fixed) & ~unnamed, 1.0, fixed)[shape]  # a prior on a tilt tells its signs apart
            periods |= {shape[1]: rotation.period(held)} | dict.fromkeys(shape[4:], 180.0)
        periods = {int(index): period for index, period in periods.items() if np.isnan(fixed[index])}
        coordinates = cls(covariance, scales, fixed, limits, limits, logged, periods)
        if len(coordinates.free_shares) and coordinates.spare_share <= 1e-12:
            raise ValueError("the fixed shares add up to 1, which leaves none for the other terms; fix those at 0")
        return coordinates

    @cached_property
    def remainder(self) -> int | None:
        """The index in a theta of the share that is computed as 1 minus the other shares, or None.

        A latent field has no nugget, so its shares add up to 1, and the last free one needs no coordinate.
        """
        unknown = [k for k in self.covariance.shares.tolist() if np.isnan(self.fixed[k])]
        return unknown[-1] if unknown and self.covariance.latent else None

    @cached_property
    def free(self) -> np.ndarray:
        """The index of the parameter that each coordinate stands for."""
        return np.flatnonzero(np.isnan(self.fixed) & (np.arange(len(self.fixed)) != self.remainder))

    @cached_property
    def free_shares(self) -> np.ndarray:
        """The indices of the shares of the variance that have a coordinate."""
        return np.intersect1d(self.free, self.covariance.shares)

    @cached_property
    def spare_share(self) -> float:
        """The share of the variance that the fixed shares leave for the free ones and the nugget."""
        return 1 - float(np.nansum(self.fixed[self.covariance.shares]))

    @cached_property
    def kinds(self) -> list[Kind | None]:
        """The kind of each coordinate's parameter, or None for the coordinates of a logged shape."""
        logged = {k for shape in self.logged_shapes for k in shape}
        return [None if k in logged else self.covariance.parameters[k].kind for k in self.free]

    def columns(self, *kinds: Kind | None) -> list[int]:
        """Return the columns whose parameters are of any of these kinds."""
        return [column for column, kind in enumerate(self.kinds) if kind in kinds]

    @cached_property
    def ridges(self) -> list[int]:
        """The columns of the terms' free phi.

        Moving a point along one of them lengthens that term's ranges but hardly changes the covariance between
        neighbours, so the likelihood often has a ridge in that direction.
        """
        return [column for column, k in enumerate(self.free) if self.covariance.parameters[k].stem == "phi"]

    @cached_property
    def tails(self) -> list[int | list[int]]:
        """The directions in which the posterior may have a long tail, each as a column or a list of columns.

        Each free phi is one direction. The list of all the shares' columns is another, since raising them together
        takes the nugget towards 0. A latent field's sigma2 is a third: once the field is large enough to separate the
        classes, a larger one fits as well.
        """
        variance = self.columns(Kind.VARIANCE) if self.covariance.latent else []
        return [*self.ridges, *filter(None, [self.columns(Kind.SHARE)]), *variance]

    def stands_alone(self, index: int) -> bool:
        """Return whether parameter `index` is a function of its own unbounded value alone, through `from_unbounded`.

        It is not for the shares of a sum of terms, or for the ratios and angles of a logged shape.
        """
        if self.covariance.parameters[index].kind is Kind.SHARE:
            return len(self.covariance.terms) == 1
        return not any(index in shape for shape in self.logged_shapes)

    def thetas(self, unbounded: np.ndarray) -> np.ndarray:
        """Return whole thetas from unbounded values (count, coordinates). Fixed values pass through unrounded."""
        thetas = np.tile(self.fixed, (len(unbounded), 1))
        thetas[:, self.free] = np.exp(unbounded)
        if angles := self.columns(Kind.ANGLE):
            thetas[:, self.free[angles]] = np.degrees(unbounded[:, angles])
        log_odds = unbounded[:, self.columns(Kind.SHARE)]
        relative_totals = np.exp(log_odds[:, None, :] - log_odds[:, :, None]).sum(axis=2)
        thetas[:, self.free_shares] = self.spare_share / (relative_totals + np.exp(-log_odds))
        if self.remainder is not None:
            thetas[:, self.remainder] = self.spare_share / (1 + np.exp(log_odds).sum(axis=1))
        for shape in self.logged_shapes:
            thetas[:, shape] = rotation.from_logs(unbounded[:, self.free.searchsorted(shape)])
        return thetas

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """Return the unbounded values of `thetas`, clipped to the limits. This inverts the method `thetas`."""
        angles = self.covariance.where(Kind.ANGLE)
        with np.errstate(divide="ignore", invalid="ignore"):
            unbounded = np.log(thetas)
            log_nuggets = np.log1p(-np.minimum(thetas[:, self.covariance.shares].sum(axis=1), 1 - 1e-15))
        if self.remainder is not None:
            log_nuggets = np.maximum(unbounded[:, self.remainder], -100)
        unbounded[:, self.covariance.shares] -= log_nuggets[:, None]
        excess = unbounded[:, self.free_shares] - self.limits[self.free_shares, 1]
        unbounded[:, self.free_shares] -= excess.max(axis=1, initial=0.0, keepdims=True)  # the terms keep their ratios
        unbounded[:, angles] = np.radians(thetas[:, angles])
        for shape in self.logged_shapes:
            unbounded[:, shape] = rotation.to_logs(thetas[:, shape])
        return np.clip(unbounded, *self.limits.T)[:, self.free]

    def log_volume(self, unbounded: np.ndarray) -> np.ndarray:
        """Return the log-Jacobian of the map from unbounded values to thetas, up to a constant.

        Logged shapes are left out, since their prior is stated on their logs.
        """
        log_jacobian = unbounded[:, self.columns(*set(Kind) - {Kind.ANGLE})].sum(axis=1)
        if shares := self.columns(Kind.SHARE):
            log_jacobian -= (1 + len(shares)) * np.logaddexp.reduce(unbounded[:, shares], axis=1, initial=0.0)
        return log_jacobian

    @cached_property
    def stages(self) -> list[tuple[list[int], bool]]:
        """The columns in groups, in the order in which their shears must be undone, as pairs (columns, is sheared).

        The shear of a column depends only on the parameters in earlier groups.
        """
        covariance = self.covariance

        def stage(parameter: Parameter) -> int:
            if parameter.stem == "phi" and not covariance.terms[parameter.term or 0].rotated:
                return -1
            return _SHEAR_ORDER.index(parameter.stem) if parameter.stem in _SHEAR_ORDER else -1

        ranks = np.array([stage(covariance.parameters[k]) for k in self.free])
        return [(np.flatnonzero(ranks == rank).tolist(), rank >= 0) for rank in sorted(set(ranks.tolist()))]

    def shear(self, column: int, thetas: np.ndarray) -> np.ndarray | float:
        """Return what is added to a column's unbounded value at each theta, to straighten the likelihood's ridges.

        After the addition, each coordinate is the log of another quantity. For a share, that is the term's signal
        between neighbours over the nugget (in a latent field, over the signal of the `remainder` term). For sigma2, it
        is the whole semivariance between neighbours. For a rotated term's phi, it is the geometric mean of the term's
        ranges in space; and for a range in height or time, its ratio to that mean.
        """
        covariance, spacing = self.covariance, self.scales.spacing
        _, stem, _, term_index = covariance.parameters[self.free[column]]
        if term_index is None:
            return np.log(self.local_shares(thetas).sum(axis=1)) if stem == "sigma2" else 0.0
        term, values = covariance.terms[term_index], thetas[:, covariance.columns[term_index]]
        if stem == "r" and self.remainder is not None:
            signals = covariance.log_signals(thetas, spacing)
            return signals[:, term_index] - signals[:, covariance.parameters[self.remainder].term]
        if stem == "r":
            return term.log_signal(values, spacing)
        if stem in term.separate_axes:
            return -np.log(values[:, term.index["phi"]]) - term.log_mean_axis_ratio(values)
        return term.log_mean_axis_ratio(values) if stem == "phi" else 0.0

    def local_shares(self, thetas: np.ndarray) -> np.ndarray:
        """Return each term's part of the semivariance between typical neighbours, and then the nugget's part.

        The result is (thetas, terms + 1), in units of sigma2.
        """
        shares = thetas[:, self.covariance.shares]
        signals = np.exp(self.covariance.log_signals(thetas, self.scales.spacing))
        return np.column_stack([shares * signals, np.maximum(1 - shares.sum(axis=1), 0)])

    def unbounded(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unbounded values at `points`, and a term that converts their log-density to that of the points.

        The term, one for each point, is to be added. It is the log-Jacobian, plus a log-weight that favours one order
        of any exchangeable terms, if `centred` has chosen one.
        """
        values, log_jacobian = np.zeros((len(points), len(self.free))), np.zeros(len(points))
        for columns, sheared in self.stages:
            thetas = self.thetas(values) if sheared else values
            for column in columns:
                unsheared = points[:, column] - (self.shear(column, thetas) if sheared else 0.0)
                low, high, bend = self._limits_and_bend(column)
                under, over = np.logaddexp(0, (low - unsheared) / bend), np.logaddexp(0, (unsheared - high) / bend)
                value = np.clip(unsheared + bend * (under - over), low, high)
                log_jacobian -= under + over
                if self.kinds[column] in _POWER_KINDS:
                    value = -np.log(-_NU_POWER * value) / _NU_POWER
                    log_jacobian += _NU_POWER * value
                values[:, column] = np.clip(value, *self.limits[self.free[column]])
        if self.mirrors is not None:
            # These weights add up to 1 over the orders of the terms, so relabelled draws have the whole posterior.
            nearness = -np.sum((points[:, None, : len(self.free)] - self.mirrors) ** 2, axis=2)
            log_jacobian += nearness[:, 0] - np.logaddexp.reduce(nearness, axis=1)
        return values, log_jacobian

    def points(self, thetas: np.ndarray) -> np.ndarray:
        """Return the points that stand for `thetas`. A theta at or past a limit is moved just inside it."""
        values = self.values(thetas)
        points, thetas = np.empty_like(values), self.thetas(values)
        for column, kind in enumerate(self.kinds):
            low, high, bend = self._limits_and_bend(column)
            value = power_of_nu(values[:, column]) if kind in _POWER_KINDS else values[:, column]
            value = np.clip(value, low + bend / 200, high - bend / 200)
            bent = np.log(np.expm1((low - value) / bend) / np.expm1((value - high) / bend))
            points[:, column] = value + bend * bent + self.shear(column, thetas)
        return points

    def centred(self, theta: np.ndarray, relabellings: list[np.ndarray]) -> "Coordinates":
        """Return a copy in which each covariance is represented only once, near `theta`, for sampling.

        Each angle is limited to one period around its value in `theta`. Against label switching, exchangeable terms are
        kept in the order that they have in `theta`. `relabellings` are the permutations that exchange such terms.
        """
        limits = self.limits.copy()
        for index, period in self.periods.items():
            limits[index] = np.radians(theta[index] + period * np.array([-0.5, 0.5]))
        # Terms whose angles have windows of their own are already told apart.
        orders = [order for order in relabellings if np.array_equal(limits[order], limits)]
        windowed = replace(self, limits=limits)
        return replace(windowed, mirrors=windowed.points(theta[np.array(orders)])) if len(orders) > 1 else windowed

    def near_limits(self, thetas: np.ndarray) -> np.ndarray:
        """Return the fractions of `thetas` near each parameter's low and high limit, (parameters, 2).

        "Near" is the outer 3% of the unbounded interval, up to a width of 0.3. An angle's limits and a ratio of 1 are
        not edges of the model, and do not count.
        """
        low, high = self.limits[self.free].T
        position = (self.values(thetas) - low) / (high - low)
        margin = np.minimum(0.03, 0.3 / (high - low))
        fractions = np.zeros(self.limits.shape)
        fractions[self.free] = np.column_stack(
            [np.mean(position < margin, axis=0), np.mean(position > 1 - margin, axis=0)]
        )
        fractions[self.free[self.columns(Kind.ANGLE)]] = fractions[self.covariance.where(Kind.RATIO), 1] = 0
        return fractions

    def _limits_and_bend(self, column: int) -> tuple[float, float, float]:
        """Return a column's low and high limit, and the width over which the map from points levels off at each.

        All three are on the scale of the unbounded value, or on that of `power_of_nu` for a smoothness or dispersion.
        """
        kind, limits = self.kinds[column], self.limits[self.free[column]]
        low, high = power_of_nu(limits) if kind in _POWER_KINDS else limits
        bend = _SHARP_BEND if kind in (*_POWER_KINDS, Kind.RATIO, Kind.ANGLE) else _BEND
        return low, high, min(bend, (high - low) / 8)
