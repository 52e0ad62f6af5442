"""The base of all predictors: puts targets in standard form, finds their neighbours, and predicts them in chunks.

A target is a new site at which a prediction is wanted. A source is an observed place, or a group of places, that a
target is kriged from. A chunk is a batch of consecutive targets that is predicted as one task.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ablink._covariance.kernel import Kernel, Kernels
from ablink._data.regression import with_intercept
from ablink._data.rows import Rows
from ablink._data.sites import NeighborSearch
from ablink._likelihoods.model import SpatialModel
from ablink._results.moments import Moments, moment_rows
from ablink._results.prediction import Prediction
from ablink._support.errors import warn
from ablink._support.executors import run_tasks
from ablink._support.limits import MAX_NEIGHBORS, check_neighbors
from ablink._support.progress import progress_bar
from ablink._support.threads import spans
from ablink._vecchia.neighbors import neighbor_search
from ablink._vecchia.thinning import ThinnedSearch, needs_thinning

_CHUNK = 16384  # targets in one task
_NEARLY_ALL = 0.9  # the share of the targets that must be far from the data for a warning
_FAR = {  # for each range's axes: the distance that is far, in widths of the data, and what may have gone wrong
    "phi": (0.25, "are their coordinates in other units or another system, or are the columns swapped?"),
    "phi_z": (3.0, "are their heights in other units?"),
    "phi_time": (3.0, "are their times in other units, or from another origin?"),
}


class Targets(NamedTuple):
    """The sites to predict, in standard form. Each array has one row for each target.

    `points` holds the coordinates, `design` the covariates, and `noise` the known error variances. `replicates` holds
    each target's replicate as an integer; a value that no observation has stands for a replicate with no data.
    """

    points: np.ndarray
    design: np.ndarray
    noise: np.ndarray
    replicates: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Targets":
        """Return these rows of the targets."""
        return Targets(*(column[rows] for column in self))


class Sources(NamedTuple):
    """The coordinates and the replicate of every source: first the observed places, and then any groups of places."""

    points: np.ndarray
    replicates: np.ndarray


def compact_neighbors(neighbors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct source indices in `neighbors`, and `neighbors` renumbered as positions in that list.

    Padding of -1 is kept. If there are no neighbours at all, the list holds source 0, so that it is never empty.
    """
    is_used = np.zeros(neighbors.max(initial=0) + 2, bool)  # the last entry takes the padding
    is_used[neighbors] = True
    source_ids = np.flatnonzero(is_used[:-1]) if is_used[:-1].any() else np.zeros(1, np.int64)
    positions = np.empty(len(is_used), np.int32)
    positions[source_ids], positions[-1] = np.arange(len(source_ids)), -1
    return source_ids, positions[neighbors]


class Predictor(ABC):
    """Predicts at new sites, averaging over the components, whose covariance parameters are the rows of `thetas`.

    It keeps only the arrays that prediction needs, and not the whole model, since it may be sent to other machines.
    """

    dispersion = np.inf

    def __init__(self, model: SpatialModel, thetas: np.ndarray, m: int | None, usual_m: int) -> None:
        """Set up the search for each target's `m` neighbours.

        If `m` is None, a target has `usual_m` neighbours, or 1.5 times as many when the sites lie in strings.
        """
        structure, regression = model.structure, model.regression
        self.frame, self.box = structure.frame, structure.box
        self.panels, self.response = structure.unguided, structure.response
        self.scale, self.offset = regression.scale, regression.offset
        self._inverse, self._intercept = structure.design.inverse, structure.intercept
        self._panel_and_copy = {
            code: (k, copy) for k, panel in enumerate(self.panels) for copy, code in enumerate(panel.replicates)
        }
        self._isotropic, self._count = structure.covariance.isotropic, len(thetas)
        self._thetas, self._known_variance = Kernels(structure.covariance, thetas), model.known_variance
        searches = [neighbor_search(panel.sites, self.guide) for panel in self.panels]
        largest = int(np.argmax([panel.sites.n for panel in self.panels]))
        self.in_strings = needs_thinning(self.panels[largest].sites, searches[largest])
        self._searches: list[NeighborSearch | ThinnedSearch] = [
            ThinnedSearch(panel.sites, search) if self.in_strings else search
            for panel, search in zip(self.panels, searches, strict=True)
        ]
        self.m = min(m or min(usual_m + self.in_strings * usual_m // 2, MAX_NEIGHBORS), structure.most_sites)
        check_neighbors(self.m, _CHUNK)

    @abstractmethod
    def moments(self, targets: Targets, latent: bool) -> Moments:
        """Return each target's predictive moments given the data, without conditioning on other targets.

        With `latent`, they describe the underlying field, without the nugget and known errors.
        """

    @abstractmethod
    def joint_moments(self, targets: Targets, latent: bool, progress: bool) -> Moments:
        """Return the predictive moments when each target also conditions on earlier targets."""

    @abstractmethod
    def simulate(
        self, targets: Targets, sizes: np.ndarray, draws: int, latent: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """Return joint draws (draws, targets) on the data's scale. `sizes` are a family's trials or exposures."""

    def prepare(self) -> None:
        """Compute what every chunk needs, so that it is made once and not on each thread or worker."""
        _ = self.kernels, self.points

    @property
    def sees_all(self) -> bool:
        """Whether a target is predicted from all the data of its replicate."""
        return self.m == max(panel.sites.n for panel in self.panels)

    @cached_property
    def kernels(self) -> list[Kernel]:
        """The kernel of each component."""
        return [self._thetas.tabulated(k, self.frame.tolerance) for k in range(self._count)]

    @cached_property
    def guide(self) -> Kernel | None:
        """The typical component's covariance, which chooses the neighbours; or None if plain distance does."""
        if self._isotropic:
            return None
        kernel = self.kernels[self._thetas.central()]
        return kernel._replace(nugget=kernel.nugget + self._known_variance)

    @cached_property
    def points(self) -> np.ndarray:
        """The coordinates of all the places, in the frame's units."""
        if len(self._panel_and_copy) == 1:
            return self.panels[0].sites.points
        return np.concatenate([np.repeat(panel.sites.points, panel.copies, axis=0) for panel in self.panels])

    @cached_property
    def replicates(self) -> np.ndarray:
        """The replicate code of each place."""
        return np.concatenate([np.tile(panel.replicates, panel.sites.n) for panel in self.panels])

    @property
    def sources(self) -> Sources:
        """The places, and any groups of them, that the indices from `neighbors` refer to."""
        return Sources(self.points, self.replicates)

    def targets(self, rows: Rows, X: np.ndarray, span: slice = slice(None)) -> Targets:
        """Return the slice `span` of the user's new `rows` and their covariates `X`, as `Targets` in standard form."""
        points = self.frame.points(rows.coords.values[span], None if rows.time is None else rows.time[span])
        design = np.einsum("ij,jk->ik", with_intercept(X[span], self._intercept), self._inverse)
        noise = np.zeros(len(points)) if rows.errors is None else (rows.errors[span] / self.scale) ** 2
        codes = np.zeros(len(points), np.int64) if rows.replicates is None else rows.replicates[span]
        return Targets(points, design, noise, codes)

    def warn_if_far(self, rows: Rows, X: np.ndarray) -> None:
        """Warn if nearly all the targets are far from the data.

        Coordinates in the wrong units, or in swapped columns, would otherwise give a flat map with no sign of a fault.
        """
        if len(rows) == 0:
            return
        points = self.targets(rows, X, slice(None, None, len(rows) // 1000 + 1)).points[:, : self.box.shape[1]]
        beyond = points - np.clip(points, *self.box)
        for name, axes in self.frame.groups.items():
            (far, question), gaps = _FAR[name], np.linalg.norm(beyond[:, axes], axis=1)
            if name == "phi" and np.mean(gaps > 0) >= _NEARLY_ALL:  # the data seldom reach the corners of their box
                data = self.points[:: len(self.points) // 2000 + 1, axes]
                nearest = np.array([np.linalg.norm(data - point, axis=1).min() for point in points[::5, axes]])
                gaps = nearest * (gaps[::5] > 0)
            if np.mean(gaps > far) >= _NEARLY_ALL:
                warn(
                    f"nearly all the targets are far from the data, typically by {np.median(gaps):,.1f} times its "
                    f"width; {question}"
                )

    def by_replicate(self, codes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each distinct replicate code, with the indices at which it occurs."""
        if np.ptp(codes) == 0:
            yield int(codes[0]), np.arange(len(codes))
            return
        order = np.argsort(codes, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            yield int(codes[rows[0]]), rows

    def neighbors(self, targets: Targets) -> np.ndarray:
        """Return each target's neighbours among the `sources`, (targets, m), padded with -1.

        There are none in a replicate that has no data.
        """
        neighbors = np.full((len(targets.points), self.m), -1, np.int32)
        for code, rows in self.by_replicate(targets.replicates):
            if code in self._panel_and_copy:
                neighbors[rows] = self._nearest(*self._panel_and_copy[code], targets.points[rows], self.m)
        return neighbors

    def _nearest(self, panel: int, copy: int, points: np.ndarray, m: int) -> np.ndarray:
        """Return the indices of the m sources nearest to each point, (points, m), padded with -1.

        They all belong to one replicate, which is at position `copy` among the replicates of the panel numbered
        `panel`.
        """
        return self.panels[panel].places(self._searches[panel].nearest(points, m), copy)

    def in_user_units(self, design: np.ndarray, standard: np.ndarray) -> np.ndarray:
        """Convert predicted values `standard` (..., sites) from standard form to the user's units.

        `design` (sites, p) holds the sites' standard covariates. Any transform or link is not inverted.
        """
        return np.einsum("ij,j->i", design, self.offset) + self.scale * standard

    def predictive_moments(
        self, rows: Rows, X: np.ndarray, latent: bool, joint: bool = False, progress: bool = False, executor: Any = None
    ) -> Moments:
        """Return the predictive moments at the user's new rows, computed in chunks or as one joint task."""
        self.prepare()
        if joint and len(rows) > 1 and not self.sees_all:  # otherwise other sites have nothing to add
            task = self.targets(rows, X), latent, progress and executor is None
            return next(run_tasks(_joint_moments, [(self, task)], executor))
        chunks, moments = spans(len(rows), _CHUNK), np.empty((moment_rows(self.response.scale), len(rows)))
        tasks = [(self, (self.targets(rows, X, chunk), latent)) for chunk in chunks]
        with progress_bar(progress and len(chunks) > 1, len(rows), "Predicting", "site") as bar:
            for chunk, part in zip(chunks, run_tasks(_moments, tasks, executor), strict=True):
                moments[:, chunk] = part
                bar.update(part.shape[1])
        return moments

    def prediction(self, moments: Moments, rows: Rows, latent: bool) -> Prediction:
        """Return the `Prediction` that has these moments at these rows."""
        return Prediction._of(moments, self.response, None if latent else rows.sizes, self.dispersion)


def _moments(predictor: Predictor, task: tuple[Targets, bool]) -> Moments:
    return predictor.moments(*task)


def _joint_moments(predictor: Predictor, task: tuple[Targets, bool, bool]) -> Moments:
    return predictor.joint_moments(*task)
