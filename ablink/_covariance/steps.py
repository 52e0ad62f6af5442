"""Local coordinates for the steps of Fisher scoring, in which the likelihood is nearly quadratic right up to the edges.

As the nugget or an unneeded term's variance goes to 0, the likelihood is linear in that variance and flat in its log,
so a search in logs would crawl. Steps are therefore linear in each variance, relative to the variance that contributes
most to the differences between neighbouring sites. A range in time or height that runs to infinity is treated likewise,
through a negative power. A share or range that the data determine well steps in its log again (see `straightened`).

A "move" is a change in the log of a parameter, from the origin of the coordinates. Its "step" is the Box-Cox transform
(exp(power * move) - 1) / power, where each parameter has its own power.
"""

import copy

import numpy as np

from ablink._covariance.coordinates import Coordinates
from ablink._covariance.kernel import NUGGET, direction_changes, directions
from ablink._covariance.parameters import Kind, Parameter

# The half-widths of the widest trust region, in logs or radians.
_LONGEST_MOVES: dict[Kind | None, float] = {
    Kind.RANGE: 1.5,
    Kind.SMOOTHNESS: 0.8,
    Kind.ANGLE: 0.5,
    Kind.SHARE: 2.0,
    Kind.VARIANCE: 2.0,
    Kind.DISPERSION: 1.5,
}
_EDGE_MOVE_FACTOR = 2.5  # a move may go this many times as far towards an edge, where the likelihood is linear
_FIRM_INFORMATION = 10.0  # above this Fisher information about its log, a variance or range is clearly there
_DIFFERENCE_STEP = 3e-4  # of central differences, as a move
# An unbounded value this near a limit is at it. The least nugget is rounded by about a hundredth of this.
_LIMIT_TOLERANCE = 1e-4


def _box_cox_power(parameter: Parameter, nus: list[float]) -> float:
    """Return the Box-Cox power for a parameter's steps, where 0 stands for the log. `nus` has each term's nu."""
    if parameter.stem in ("phi_z", "phi_time"):
        return -min(2 * nus[parameter.term or 0], 1.0)
    return {"r": 1.0, "sigma2": 1.0, "nu": -0.5, "dispersion": -1.0}.get(parameter.stem, 0.0)


class LocalCoordinates:
    """Coordinates centred on the unbounded values `origin`. Calling it maps rows of steps to rows of unbounded values.

    Attributes:
        room: The move in each coordinate that would reach its lower limit, and its upper limit, (2, coordinates).
        nugget: The index of the coordinate that changes the nugget, in place of the largest term's share; or None. When
            the nugget is at its lower limit, no other coordinate changes it, since duplicated rows of data make the
            likelihood steep there.
    """

    def __init__(self, coordinates: Coordinates, origin: np.ndarray) -> None:
        self.coordinates, self.origin = coordinates, origin
        size, covariance = len(origin), coordinates.covariance
        nus = coordinates.thetas(origin[None])[0, covariance.smoothnesses].tolist()
        self._powers = np.array([_box_cox_power(covariance.parameters[k], nus) for k in coordinates.free])
        self._limits = coordinates.limits[coordinates.free].T
        self.room, self._basis = self._limits - origin, np.eye(size)
        self._shares = shares = coordinates.columns(Kind.SHARE)
        self._at_limit = np.abs(self.room).min(axis=0) < _LIMIT_TOLERANCE
        self._at_limit[shares] &= len(shares) == 1
        self._origin_shears = self._shears_at(origin[None])[0]
        self.nugget: int | None = None
        self._nugget_at_floor = False
        if shares:
            self._give_the_nugget_a_coordinate()
        self.room[np.abs(self.room) < _LIMIT_TOLERANCE] = 0

    def _give_the_nugget_a_coordinate(self) -> None:
        """Make the coordinate of the dominant term's share change the nugget, relative to all the terms, instead.

        The dominant term is the one with the largest semivariance between neighbouring sites. The change is made only
        if that semivariance exceeds the nugget, or if the nugget is at its lower limit. That limit is imposed on the
        sum of the shares over the nugget, since a limit on each share's ratio would draw the terms towards equal
        shares.
        """
        shares = self._shares
        self._origin_odds = float(self._joint_odds(self.origin[None])[0])
        self._most_odds = max(self._limits[1, shares].min(), self._origin_odds)
        self._nugget_at_floor = self._most_odds - self._origin_odds < _LIMIT_TOLERANCE
        if (local := (self.origin + self._origin_shears)[shares]).max() > 0 or self._nugget_at_floor:
            self.nugget = shares[int(local.argmax())]
            self._basis[shares, self.nugget] = -1
            lowest, highest = self._origin_odds - self._most_odds, -self.room[0, self.nugget]
            self.room[1, shares] += _LONGEST_MOVES[Kind.SHARE]  # `moved` keeps the floor
            self.room[:, self.nugget] = lowest, highest

    def _joint_odds(self, values: np.ndarray) -> np.ndarray:
        """Return log(sum of the free shares / the nugget's share), for each row of unbounded values."""
        return np.logaddexp.reduce(values[:, self._shares], axis=1)

    def straightened(self, information: np.ndarray) -> "LocalCoordinates":
        """Return a copy that steps in the log of each share or range that the Fisher `information` determines well.

        Such a parameter is far from 0 and from infinity, and the likelihood's ridges are straight in its log.
        """
        fading = [k for k in self._shares if k != self.nugget] + self.coordinates.columns(Kind.RANGE)
        straightened, firm = copy.copy(self), [k for k in fading if information[k, k] > _FIRM_INFORMATION]
        straightened._powers = np.where(np.isin(np.arange(len(self.origin)), firm), 0.0, self._powers)
        return straightened

    def _shear(self, column: int, thetas: np.ndarray) -> np.ndarray | float:
        """Return the term that is added to a coordinate to straighten the likelihood's ridges (`Coordinates.shear`).

        It is 0 for a parameter whose origin is at a limit, since the term would push the value off the limit or past
        it.
        """
        return 0.0 if self._at_limit[column] else self.coordinates.shear(column, thetas)

    def _shears_at(self, values: np.ndarray) -> np.ndarray:
        thetas, shears = self.coordinates.thetas(values), np.zeros(values.shape)
        for columns, sheared in self.coordinates.stages:
            for column in columns if sheared else []:
                shears[:, column] = self._shear(column, thetas)
        return shears

    def _steps_of(self, moves: np.ndarray) -> np.ndarray:
        """Return the steps that make these moves."""
        powers = np.where(self._powers == 0, 1.0, self._powers)
        return np.where(self._powers == 0, moves, np.expm1(powers * moves) / powers)

    def moves(self, steps: np.ndarray) -> np.ndarray:
        """Return the moves that these steps make. This is the inverse of `_steps_of`."""
        powers = np.where(self._powers == 0, 1.0, self._powers)
        return np.where(self._powers == 0, steps, np.log(np.maximum(1 + powers * steps, 1e-30)) / powers)

    def moved(self, moves: np.ndarray, within: bool = True) -> np.ndarray:
        """Return the unbounded values after each row of `moves`, clipped to the limits if `within`."""
        coordinates, values = self.coordinates, self.origin + np.einsum("ij,nj->ni", self._basis, moves)
        for columns, sheared in coordinates.stages:
            thetas = coordinates.thetas(values) if sheared else values
            for column in columns if sheared else []:
                values[:, column] -= self._shear(column, thetas) - self._origin_shears[column]
            if columns == self._shares and (within or self._nugget_at_floor):  # the terms keep their ratios
                odds = self._joint_odds(values)
                wanted = self._origin_odds - moves[:, self.nugget] if self._nugget_at_floor else odds
                values[:, columns] += ((np.minimum(wanted, self._most_odds) if within else wanted) - odds)[:, None]
            if within:
                values[:, columns] = np.clip(values[:, columns], *self._limits[:, columns])
        return values

    def __call__(self, steps: np.ndarray, within: bool = True) -> np.ndarray:
        return self.moved(self.moves(steps), within)

    def towards(self, values: np.ndarray) -> np.ndarray:
        """Return the steps that lead from the origin to each row of unbounded values."""
        sheared = self._shears_at(values) - self._origin_shears
        moves = np.einsum("ij,nj->ni", np.linalg.inv(self._basis), values - self.origin + sheared)
        if self._nugget_at_floor:
            moves[:, self.nugget] = self._origin_odds - self._joint_odds(values)
        return self._steps_of(moves)

    def box(self, radius: float, information: np.ndarray) -> np.ndarray:
        """Return the trust region: the lowest and highest step in each coordinate, (2, coordinates).

        `radius` scales the region, and is at most 1. The Fisher `information` lets a variance that is nearly 0 grow in
        one step to a size that the data could detect.
        """
        longest = radius * np.array([_LONGEST_MOVES.get(kind, 0.8) for kind in self.coordinates.kinds])
        fading = np.array([self._powers >= 1, self._powers <= -1])
        low, high = self._steps_of(np.array([-longest, longest]) * np.where(fading, _EDGE_MOVE_FACTOR, 1))
        # What has faded to nothing may come back in one step, as far as the data would notice.
        detectable = 3 * radius / np.sqrt(np.diag(information) + 1e-30)
        high = np.where(fading[0], np.maximum(high, detectable), high)
        return np.clip([low, high], *self._steps_of(self.room))

    def jacobian(self, step: np.ndarray) -> np.ndarray:
        """Return the derivatives of the unbounded values at `step`, with a row for each local coordinate."""
        nudges, moves = _DIFFERENCE_STEP * np.eye(len(step)), self.moves(step)
        ahead, behind = np.split(self.moved(moves + np.vstack([nudges, -nudges]), within=False), 2)
        return (ahead - behind) / (2 * _DIFFERENCE_STEP * (1 + self._powers * step))[:, None]

    def changes(self, step: np.ndarray) -> np.ndarray:
        """Return the derivatives of the covariance's nugget, sills, nus and metrics with respect to these coordinates.

        They are taken at `step`, and have the shape (coordinates, directions), with the columns that
        `kernel.directions` lists. They convert the derivatives from `kernels.gradient` to these coordinates.
        """
        coordinates, size = self.coordinates, len(step)
        nudges = _DIFFERENCE_STEP * np.vstack([np.eye(size), -np.eye(size), np.zeros(size)])
        values = self.moved(self.moves(step) + nudges, within=False)
        thetas = coordinates.thetas(values)
        changes = direction_changes(coordinates.covariance, thetas[-1], thetas[:size], thetas[size:-1])
        if self._shares:  # one less the shares would lose a tiny nugget in rounding
            nuggets = coordinates.spare_share / (1 + np.exp(values[:, self._shares]).sum(axis=1))
            nuggets *= coordinates.covariance.sigma2(thetas)
            changes[:, directions(coordinates.covariance).index(NUGGET)] = nuggets[:size] - nuggets[size:-1]
        return changes / (2 * _DIFFERENCE_STEP * (1 + self._powers * step))[:, None]
