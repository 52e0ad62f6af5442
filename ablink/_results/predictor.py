"""Kriging to new sites, averaged over a result's parameter values."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ablink._covariance.matern import Table, Theta, correlation_table
from ablink._data.regression import with_intercept
from ablink._engines.kriging import krige
from ablink._engines.model import Model
from ablink._inference.outcome import Components
from ablink._results.prediction import Prediction
from ablink._support.errors import warn
from ablink._support.executors import run_tasks
from ablink._support.limits import check_neighbors
from ablink._support.progress import progress_bar
from ablink._support.threads import parallel_map, spans

_CHUNK = 16384
_FAR, _NEARLY_ALL = 0.25, 0.9  # a share of the data's width; a share of the targets


class Component(NamedTuple):
    """One parameter value in standard form."""

    theta: Theta
    sigma2: float
    beta: np.ndarray
    beta_root: np.ndarray

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """The response less its mean, for rows laid out like the regression's values."""
        p = len(self.beta)
        return values[:, p] - np.einsum("ij,j->i", values[:, :p], self.beta)

    def beta_variance(self, rows: np.ndarray) -> np.ndarray:
        """The variance of each row times beta."""
        spread = np.einsum("ij,jk->ik", rows[:, : len(self.beta)], self.beta_root)
        return np.einsum("ik,ik->i", spread, spread)


def standard_components(model: Model, components: Components) -> Iterator[Component]:
    regression = model.regression
    for phi, nu, r, sigma2, beta, root in zip(*components.parameters.values(), components.beta_root, strict=True):
        theta = Theta(float(phi) / model.sites.frame.unit, float(nu), float(r))
        yield Component(
            theta,
            sigma2 / regression.scale**2,
            regression.standard_beta(beta),
            regression.standard_root(root),
        )


class Predictor:
    """Holds only what prediction needs, since it may travel to other machines."""

    def __init__(self, model: Model, components: Components, m: int) -> None:
        self.m = min(m, model.sites.n)
        check_neighbors(self.m, _CHUNK)
        self.tree, self.frame = model.sites.tree, model.sites.frame
        self.values, self.scale, self.offset = (
            model.values,
            model.regression.scale,
            model.regression.offset,
        )
        self.nugget_shares = model.sites.nugget_shares
        self._inverse, self._intercept = model.layout.design.inverse, model.layout.intercept
        self.components = list(standard_components(model, components))

    @cached_property
    def tables(self) -> list[Table]:
        return [correlation_table(nu, self.frame.tolerance / phi, np.inf) for (phi, nu, _), *_ in self.components]

    def warn_if_far(self, coords: np.ndarray) -> None:
        """Other units or swapped columns would otherwise give a flat map in silence."""
        points, data = self.frame.points(coords[:: len(coords) // 1000 + 1]), self.tree.points
        outside = np.any((points < self.tree.box[0]) | (points > self.tree.box[1]), axis=1)
        if len(points) and outside.mean() >= _NEARLY_ALL:
            gaps = np.linalg.norm(points - data[self.tree.nearest(points, 1)[:, 0]], axis=1)
            if np.mean(outside & (gaps > _FAR)) >= _NEARLY_ALL:
                warn(
                    f"nearly all the targets are far from the data, typically by {np.median(gaps):,.1f} times its "
                    "width; are their coordinates in other units or another system, or are the columns swapped?"
                )

    def design(self, X: np.ndarray) -> np.ndarray:
        """The user's covariates as rows of the orthogonal design."""
        return np.einsum("ij,jk->ik", with_intercept(X, self._intercept), self._inverse)

    def in_user_units(self, design: np.ndarray, standard: np.ndarray) -> np.ndarray:
        """From values (..., sites) in standard form."""
        return np.einsum("ij,j->i", design, self.offset) + self.scale * standard

    def moments(self, task: tuple[np.ndarray, np.ndarray, bool]) -> np.ndarray:
        """The mean, sd, skewness and excess kurtosis (4, sites) for a task of coordinates, covariates and `latent`."""
        coords, X, latent = task
        block = partial(self._block_moments, self.tables, self.frame.points(coords), self.design(X), latent)
        size = max(8, 512 * 70**3 // max(self.m + 10, 70) ** 3) * (1 if len(self.components) > 4 else 2)
        return np.hstack(parallel_map(block, spans(len(coords), size)))

    def _block_moments(
        self, tables: list[Table], points: np.ndarray, design: np.ndarray, latent: bool, span: slice
    ) -> np.ndarray:
        points, design = points[span], design[span]
        neighbors = self.tree.nearest(points, self.m)
        means, variances = np.empty((2, len(points), len(tables)))
        for k, (component, table) in enumerate(zip(self.components, tables, strict=True)):
            phi, _, r = component.theta
            kriged = krige(
                self.tree.points,
                self.values,
                points,
                neighbors,
                np.array([1 / phi]),
                table,
                r,
                nugget_shares=self.nugget_shares,
            )
            kriged.values[:, : design.shape[1]] -= design
            means[:, k] = component.residuals(kriged.values)
            unexplained = np.maximum(kriged.variances - latent * (1 - r), 0)
            variances[:, k] = component.sigma2 * unexplained + component.beta_variance(kriged.values)
        mean = means.mean(axis=1)
        offsets = means - mean[:, None]
        squares = offsets * offsets
        variance = np.mean(variances + squares, axis=1)
        fourth = np.mean(squares * squares + 6 * squares * variances + 3 * variances * variances, axis=1)
        skewness = np.mean(offsets * (squares + 3 * variances), axis=1) / np.maximum(variance**1.5, 1e-300)
        excess = fourth / np.maximum(variance * variance, 1e-300) - 3
        return np.array([self.in_user_units(design, mean), self.scale * np.sqrt(variance), skewness, excess])

    def predict(self, coords: np.ndarray, X: np.ndarray, latent: bool, progress: bool, executor: Any) -> Prediction:
        chunks = spans(len(coords), _CHUNK)
        tasks = [(self, (coords[chunk], X[chunk], latent)) for chunk in chunks]
        moments = np.empty((4, len(coords)))
        with progress_bar(progress and len(chunks) > 1, len(coords), "Predicting", "site") as bar:
            for chunk, part in zip(chunks, run_tasks(Predictor.moments, tasks, executor), strict=True):
                moments[:, chunk] = part
                bar.update(part.shape[1])
        if len(self.components) == 1:
            return Prediction(moments[0], moments[1])
        return Prediction(moments[0], moments[1], _skewness=moments[2], _excess_kurtosis=moments[3])
