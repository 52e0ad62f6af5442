"""The exact engine: Vecchia's likelihood from a factorisation of the neighbours' covariance at every site.

The same factors give the gradient and the Fisher information in one pass, as in Guinness (2021), "Gaussian process
learning via Fisher scoring of Vecchia's approximation".
"""

import math

import numpy as np

from ablink._covariance.covariance import Covariance
from ablink._covariance.kernel import Kernel, axis_pairs, directions
from ablink._data.regression import padded_columns
from ablink._data.sites import Panel
from ablink._support.summation import Summand
from ablink._support.threads import parallel_map
from ablink._vecchia.engine import SiteBySiteEngine, Solver, sampled_patches
from ablink._vecchia.kriging import workspace
from ablink._vecchia.readings import Pooled, Readings
from ablink._vecchia.statistics import Derivatives
from ablink.kernels.gradient import differentiate
from ablink.kernels.neighborhood import SMALLEST_PIVOT


class ExactEngine(SiteBySiteEngine):
    """The engine that solves every site's kriging equations, and the only one that has derivatives.

    With a `sample_size`, it estimates its sums from about so many sites, provided that it has twice as many.
    """

    def __init__(self, panels: list[Panel], covariance: Covariance, sample_size: int | None = None) -> None:
        super().__init__(panels, covariance)
        if patches := sampled_patches(panels, sample_size):
            places = sum((span.stop - span.start) * panels[k].copies for k, span in patches)
            self.tasks, self.scale_up = patches, sum(panel.sites.n * panel.copies for panel in panels) / places

    def solvers(self, theta: np.ndarray, kernel: Kernel, pooled: Pooled, keep_weights: bool = False) -> list[Solver]:
        return self.exact_solvers(kernel, pooled, keep_weights)

    def task_derivatives(self, theta: np.ndarray, readings: Readings) -> list[Summand]:
        """Return the log-determinant, the Gram matrix, their derivatives and the Fisher information of each task.

        A task is a slice of sites that one thread solves. Its results at `theta` are the three raw arrays that
        `kernels.gradient.differentiate` writes. `unpack_derivatives` unpacks their total over the tasks.
        """
        kernel, pairs, size = self.kernel(theta), axis_pairs(self.covariance), readings.columns
        values, noise = readings.pooled(kernel.nugget)
        noise_slopes, mean_slopes = readings.place_derivatives(kernel.nugget)
        if mean_slopes is not None:  # the means' own derivatives are whitened beside them
            values, size = padded_columns(values[:, :size], mean_slopes), 2 * size
        model = *kernel.arrays, kernel.table.slopes(theta[self.covariance.smoothnesses].tolist()), pairs
        noises = [
            (noise._replace(per_point=panel.each_site(noise.per_point)), panel.each_site(noise_slopes))
            for panel in self.panels
        ]
        count = len(directions(self.covariance))

        def solve(task: tuple[int, slice]) -> tuple[np.ndarray, ...]:
            (k, span), sums = task, (np.empty(1 + count), np.empty((1 + count, size, size)), np.zeros((count, count)))
            sites, (noise, slopes) = self.panels[k].sites, noises[k]
            data = sites.points, self.panels[k].by_site(values), span.start, sites.neighbors[span]
            work = workspace(sites.neighbors.shape[1])
            if not differentiate(*data, *model, tuple(noise), noise.at(span), slopes, *work, *sums) > SMALLEST_PIVOT:
                sums[0][0] = math.inf
            return sums

        return parallel_map(solve, self.tasks)

    def unpack_derivatives(
        self, theta: np.ndarray, readings: Readings, sums: Summand
    ) -> tuple[float, np.ndarray, Derivatives]:
        """Unpack `sums`, the total of `task_derivatives`, into a log-determinant, a Gram matrix and their derivatives.

        The log-determinant and Gram matrix cover only each place's mean reading. The derivatives also cover the
        variation among the readings within a place. That variation is pure noise, so it adds only to the first
        derivative in the list, which is with respect to the nugget.
        """
        contrasts = readings.contrast_derivatives(float(self.covariance.nuggets(theta[None])[0]))
        with np.errstate(invalid="ignore", over="ignore"):  # a singular model's sums mean nothing
            log_dets, half_grams, lower_information = (self.scale_up * part for part in sums)
            full_grams, size = half_grams + half_grams.transpose(0, 2, 1), readings.columns
            grams = full_grams[:, :size, :size].copy()
            information = lower_information + np.tril(lower_information, -1).T
            if readings.reweighted:
                grams[1] += full_grams[0, size:, :size] + full_grams[0, :size, size:]
            log_dets[1] += contrasts.log_det
            grams[1] += contrasts.gram + np.tril(contrasts.gram, -1).T
            information[0, 0] += contrasts.information
        return log_dets[0], np.tril(grams[0]), Derivatives(log_dets[1:], grams[1:], information)
