"""Kriging to new sites, averaged over a result's parameter values."""

from collections.abc import Iterator
from functools import cached_property, partial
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
from ablink._inference.outcome import Components
from ablink._results.prediction import Mixture, Prediction
from ablink._support.errors import warn
from ablink._support.executors import run_tasks
from ablink._support.limits import check_neighbors
from ablink._support.progress import progress_bar
from ablink._support.threads import parallel_map, spans

_CHUNK = 16384
_NEARLY_ALL = 0.9
_FAR = {  # as a share of the data's width, and what may have gone wrong
    "phi": (0.25, "are their coordinates in other units or another system, or are the columns swapped?"),
    "phi_z": (3.0, "are their heights in other units?"),
    "phi_time": (3.0, "are their times in other units, or from another origin?"),
}


class Component(NamedTuple):
    """One parameter value in standard form. `sigma2` is the factor of its kernel."""

    theta: np.ndarray
    sigma2: float
    beta: np.ndarray
    beta_root: np.ndarray

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """The response less its mean, for rows laid out like the regression's values."""
        p = len(self.beta)
        return values[:, p] - np.einsum("ij,j->i", values[:, :p], self.beta)

    def beta_spread(self, rows: np.ndarray) -> np.ndarray:
        """How each row times beta moves with independent standard normals."""
        return np.einsum("ij,jk->ik", rows[:, : len(self.beta)], self.beta_root)

    def beta_variance(self, rows: np.ndarray) -> np.ndarray:
        spread = self.beta_spread(rows)
        return np.einsum("ik,ik->i", spread, spread)


def standard_components(model: Model, components: Components) -> list[Component]:
    regression, named = model.regression, components.parameters
    thetas = np.column_stack([named[name] for name in model.covariance.names]) / model.units
    return [
        Component(
            theta, model.standard_factor(sigma2) or 1.0, regression.standard_beta(beta), regression.standard_root(root)
        )
        for theta, sigma2, beta, root in zip(thetas, named["sigma2"], named["beta"], components.beta_root, strict=True)
    ]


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

    def krige(self, targets: Targets, kernel: Kernel, keep_weights: bool = False) -> Kriged:
        """To the field without its nugget. The covariates' columns become their excess over the targets' own."""
        values, noise = self.readings.pooled(kernel.nugget)
        kriged = krige(
            self.points, values, targets.points, self.neighbors, kernel, noise, np.zeros(1), keep_weights=keep_weights
        )
        kriged.values[:, : targets.design.shape[1]] -= targets.design
        return kriged


class Predictor:
    """Holds only what prediction needs, since it may travel to other machines."""

    def __init__(self, model: Model, components: Components, m: int) -> None:
        layout, regression = model.layout, model.regression
        self.m, self.sees_all = min(m, layout.most_sites), m >= layout.most_sites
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

    def add(
        self, mixture: Mixture, k: int, targets: Targets, kriged: np.ndarray, variances: np.ndarray, latent: bool
    ) -> None:
        """Add component k's prediction, from the `kriged` values and the field's own kriging `variances`."""
        component, variances = self.components[k], np.maximum(variances, 0)
        own = (
            component.sigma2 * variances
            if latent
            else component.sigma2 * (variances + self.kernels[k].nugget) + targets.noise
        )
        mixture.add(component.residuals(kriged), own + component.beta_variance(kriged))

    def finished(self, mixture: Mixture, targets: Targets) -> np.ndarray:
        """The mean, sd, skewness and excess kurtosis, (4, sites)."""
        mean, sd, *shape = mixture.moments()
        return np.array([self.in_user_units(targets.design, mean), self.scale * sd, *shape])

    def moments(self, task: tuple[Targets, bool]) -> np.ndarray:
        targets, latent = task
        size = max(8, 512 * 70**3 // max(self.m + 10, 70) ** 3) * (1 if len(self.components) > 4 else 2)
        _ = self.kernels, self._searches, self.points  # here, and not on each thread
        return np.hstack(parallel_map(partial(self._block_moments, targets, latent), spans(len(targets.points), size)))

    def _block_moments(self, targets: Targets, latent: bool, span: slice) -> np.ndarray:
        targets, mixture = targets.take(span), Mixture()
        nearby = self.nearby(targets)
        nearby = nearby.used()[1] if self.readings.reweighted else nearby
        for k, kernel in enumerate(self.kernels):
            kriged = nearby.krige(targets, kernel)
            self.add(mixture, k, targets, kriged.values, kriged.variances, latent)
        return self.finished(mixture, targets)

    def prediction(self, moments: np.ndarray) -> Prediction:
        if len(self.components) == 1:
            return Prediction(moments[0], moments[1])
        return Prediction(moments[0], moments[1], _skewness=moments[2], _excess_kurtosis=moments[3])

    def predict(self, rows: Rows, X: np.ndarray, latent: bool, progress: bool, executor: Any) -> Prediction:
        chunks = spans(len(rows), _CHUNK)
        tasks = [(self, (self.targets(rows, X, chunk), latent)) for chunk in chunks]
        moments = np.empty((4, len(rows)))
        with progress_bar(progress and len(chunks) > 1, len(rows), "Predicting", "site") as bar:
            for chunk, part in zip(chunks, run_tasks(Predictor.moments, tasks, executor), strict=True):
                moments[:, chunk] = part
                bar.update(part.shape[1])
        return self.prediction(moments)
