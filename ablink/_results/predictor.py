"""Kriging to new sites, averaged over a result's parameter values."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ablink._covariance.kernel import Kernel, Kernels
from ablink._data.regression import with_intercept
from ablink._data.rows import Rows
from ablink._data.sites import Search
from ablink._engines.kriging import Kriged, krige
from ablink._engines.model import Model
from ablink._engines.neighbors import search_for
from ablink._engines.readings import Readings
from ablink._engines.shared_factor import MOST_SITES, SharedFactor
from ablink._inference.outcome import Components
from ablink._results.blend import Blend, Solved
from ablink._results.components import standard_components
from ablink._results.prediction import Prediction
from ablink._support.errors import Singular, warn
from ablink._support.executors import run_tasks
from ablink._support.limits import MAX_NEIGHBORS, check_neighbors
from ablink._support.progress import progress_bar
from ablink._support.threads import parallel_map, spans

_CHUNK = 16384
_TRIALS, _FAR_TRIALS = 384, 96
_NEARLY_ALL = 0.9
_FAR = {  # as a share of the data's width, and what may have gone wrong
    "phi": (0.25, "are their coordinates in other units or another system, or are the columns swapped?"),
    "phi_z": (3.0, "are their heights in other units?"),
    "phi_time": (3.0, "are their times in other units, or from another origin?"),
}


class Targets(NamedTuple):
    """In standard form. `noise` holds their known variances, and `replicates` may go past the data's."""

    points: np.ndarray
    design: np.ndarray
    noise: np.ndarray
    replicates: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Targets":
        return Targets(*(column[rows] for column in self))


class Nearby(NamedTuple):
    """Some places with their readings, and the targets' neighbours among them."""

    points: np.ndarray
    readings: Readings
    neighbors: np.ndarray

    def used(self) -> tuple[np.ndarray, "Nearby"]:
        """The places that are some target's neighbour, and the same with no others."""
        used = np.unique(self.neighbors)
        used = used[used >= 0] if used.max(initial=-1) >= 0 else np.zeros(1, np.int64)
        local = np.where(self.neighbors < 0, -1, used.searchsorted(self.neighbors)).astype(np.int32)
        return used, Nearby(self.points[used], self.readings.subset(used), local)

    def krige(self, targets: np.ndarray, kernel: Kernel, keep_weights: bool = False) -> Kriged:
        """To the field without its nugget."""
        values, noise = self.readings.pooled(kernel.nugget)
        return krige(
            self.points, values, targets, self.neighbors, kernel, noise, np.zeros(1), keep_weights=keep_weights
        )


class Predictor:
    """Holds only what prediction needs, since it may travel to other machines."""

    def __init__(self, model: Model, components: Components, m: int | None) -> None:
        layout, regression = model.layout, model.regression
        self._may_use_all = m is None and not layout.rows.labels
        m = m or min(2 * layout.m, MAX_NEIGHBORS)
        self.m = min(m, layout.most_sites)
        check_neighbors(self.m, _CHUNK)
        self.frame, self.covariance, self.panels, self.box = (
            layout.frame,
            layout.covariance,
            layout.unguided,
            layout.box,
        )
        self.readings, self.scale, self.offset = model.readings, regression.scale, regression.offset
        self._inverse, self._intercept = layout.design.inverse, layout.intercept
        self._homes = {code: (k, copy) for k, own in enumerate(self.panels) for copy, code in enumerate(own.replicates)}
        self.components = standard_components(model, components)

    @cached_property
    def _thetas(self) -> Kernels:
        return Kernels(self.covariance, np.array([component.theta for component in self.components]))

    @cached_property
    def kernels(self) -> list[Kernel]:
        return [self._thetas.tabulated(k, self.frame.tolerance) for k in range(len(self.components))]

    @cached_property
    def guide(self) -> Kernel | None:
        """The covariance that says which sites are near, unless plain distance does."""
        return None if self.covariance.isotropic else self.kernels[self._thetas.central()]

    @cached_property
    def _searches(self) -> list[Search]:
        return [search_for(panel.sites, self.guide) for panel in self.panels]

    @cached_property
    def points(self) -> np.ndarray:
        """Those of all places."""
        if len(self._homes) == 1:
            return self.panels[0].sites.points
        return np.concatenate([np.repeat(panel.sites.points, panel.copies, axis=0) for panel in self.panels])

    @cached_property
    def replicates(self) -> np.ndarray:
        """Those of all places."""
        return np.concatenate([np.tile(panel.replicates, panel.sites.n) for panel in self.panels])

    def targets(self, rows: Rows, X: np.ndarray, span: slice = slice(None)) -> Targets:
        points = self.frame.points(rows.coords.values[span], None if rows.time is None else rows.time[span])
        design = np.einsum("ij,jk->ik", with_intercept(X[span], self._intercept), self._inverse)
        noise = np.zeros(len(points)) if rows.errors is None else (rows.errors[span] / self.scale) ** 2
        codes = np.zeros(len(points), np.int64) if rows.replicates is None else rows.replicates[span]
        return Targets(points, design, noise, codes)

    def warn_if_far(self, rows: Rows, X: np.ndarray) -> None:
        """Other units or swapped columns would otherwise give a flat map in silence."""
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
        if np.ptp(codes) == 0:
            yield int(codes[0]), np.arange(len(codes))
            return
        order = np.argsort(codes, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            yield int(codes[rows[0]]), rows

    def nearby(self, targets: Targets) -> Nearby:
        """With no neighbours for the targets of a replicate that has no data."""
        neighbors = np.full((len(targets.points), self.m), -1, np.int32)
        for code, rows in self.by_replicate(targets.replicates):
            if code in self._homes:
                k, copy = self._homes[code]
                neighbors[rows] = self.panels[k].places(self._searches[k].nearest(targets.points[rows], self.m), copy)
        return Nearby(self.points, self.readings, neighbors)

    def in_user_units(self, design: np.ndarray, standard: np.ndarray) -> np.ndarray:
        """From values (..., sites) in standard form."""
        return np.einsum("ij,j->i", design, self.offset) + self.scale * standard

    def _shared_factors(self, components: Sequence[int]) -> dict[int, SharedFactor]:
        """For few sites; none if any is nearly singular."""
        if self._may_use_all and len(self.points) <= MOST_SITES:
            with suppress(Singular):
                kernels = {k: self.kernels[k] for k in components}
                return {
                    k: SharedFactor(self.points, self.readings.pooled(own.nugget), own) for k, own in kernels.items()
                }
        return {}

    def _solve(self, targets: Targets, components: Sequence[int], factors: dict[int, SharedFactor]) -> Solved:
        if factors:
            results = [factors[k].krige(targets.points) for k in components]
        else:
            nearby = self.nearby(targets)
            nearby = nearby.used()[1] if self.readings.reweighted else nearby
            results = [nearby.krige(targets.points, self.kernels[k]) for k in components]
        return self.solved(results, targets, components)

    def solved(self, results: Sequence[Kriged], targets: Targets, components: Sequence[int]) -> Solved:
        return Solved.of(results, targets.design, [float(self.kernels[k].sills.sum()) for k in components])

    def _trial_targets(self) -> Targets:
        """Between sites that are near and far apart in the tree's sorting, and out to beyond the data."""
        rng, count, copies = np.random.default_rng(0), len(self.points), max(panel.copies for panel in self.panels)
        places = rng.integers(count, size=_TRIALS)
        others = (places + copies * np.exp(rng.uniform(0, np.log(count / copies), _TRIALS)).astype(int)) % count
        points = self.points[places] + rng.random((_TRIALS, 1)) * (self.points[others] - self.points[places])
        far = points[:_FAR_TRIALS, : self.box.shape[1]]
        far += rng.normal(size=far.shape) * np.geomspace(3, 0.01, _FAR_TRIALS)[:, None]
        replicates, design = self.replicates[places], self.readings.means[places, : self.readings.columns - 1]
        replicates[:2] = -1  # one that has no data
        return Targets(points, design, np.zeros(_TRIALS), replicates)

    @cached_property
    def plan(self) -> tuple[Blend, dict[int, SharedFactor]]:
        """Which components are solved, and their factors if all the sites share one."""
        blend = Blend.of_all(self.components, np.array([kernel.nugget for kernel in self.kernels]))
        if len(self.components) == 1:
            return blend, {}
        factors = self._shared_factors(blend.solved)
        trial = self._solve(self._trial_targets(), blend.solved, factors)
        blend = blend.thinned(trial, self._thetas.central(), slice(_FAR_TRIALS))
        return blend, {k: factors[k] for k in blend.solved if factors}

    @property
    def sees_all(self) -> bool:
        """Whether a target is predicted from all the data of its replicate."""
        return self.m == max(panel.sites.n for panel in self.panels) or bool(self.plan[1])

    def mixed(self, solved: Solved, targets: Targets, latent: bool) -> np.ndarray:
        """The mean, sd, skewness and excess kurtosis in the user's units, (4, sites)."""
        moments = self.plan[0].moments(solved, None if latent else targets.noise)
        moments[0], moments[1] = self.in_user_units(targets.design, moments[0]), self.scale * moments[1]
        return moments

    def moments(self, task: tuple[Targets, bool]) -> np.ndarray:
        (targets, latent), (blend, factors) = task, self.plan

        def block(span: slice) -> np.ndarray:
            own = targets.take(span)
            return self.mixed(self._solve(own, blend.solved, factors), own, latent)

        size = max(8, 1024 * 70**3 // max(self.m + 10, 70) ** 3)
        return np.hstack(parallel_map(block, spans(len(targets.points), size)))

    def prediction(self, moments: np.ndarray) -> Prediction:
        if len(self.components) == 1:
            return Prediction(moments[0], moments[1])
        return Prediction(moments[0], moments[1], _skewness=moments[2], _excess_kurtosis=moments[3])

    def predict(self, rows: Rows, X: np.ndarray, latent: bool, progress: bool, executor: Any) -> Prediction:
        chunks = spans(len(rows), _CHUNK)
        _ = self.plan, self._searches, self.points  # once, and not on each thread or worker
        tasks = [(self, (self.targets(rows, X, chunk), latent)) for chunk in chunks]
        moments = np.empty((4, len(rows)))
        with progress_bar(progress and len(chunks) > 1, len(rows), "Predicting", "site") as bar:
            for chunk, part in zip(chunks, run_tasks(Predictor.moments, tasks, executor), strict=True):
                moments[:, chunk] = part
                bar.update(part.shape[1])
        return self.prediction(moments)
