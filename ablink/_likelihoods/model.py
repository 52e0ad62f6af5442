"""The Gaussian model y = X beta + e, whose Vecchia likelihood the engines evaluate, and the base of all models.

Vecchia's (1988) approximation multiplies each site's density given its m neighbours. At a theta, it depends on the data
only through `SufficientStatistics`: the log-determinant of the correlation matrix, and the Gram matrix of the whitened
covariates and response. Both are sums over the sites.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from ablink._covariance.covariance import Covariance
from ablink._data.regression import Coefficients, Regression
from ablink._data.sites import Panel
from ablink._likelihoods.structure import VecchiaStructure
from ablink._support.summation import ROOT, Summand, total
from ablink._vecchia.engine import Sums
from ablink._vecchia.readings import Readings
from ablink._vecchia.shard import PackedShard, Shard, ShardPass
from ablink._vecchia.statistics import Derivatives, SufficientStatistics

_MOST_PACKED_PAIRS = 2**21  # pairs of neighbours, over all sites, that may stay packed in memory
_LEAST_BATCH, _MOST_COLUMNS = 4, 16  # of thetas that are solved together; and of the covariates and the response


class SpatialModel:
    """A response together with its Vecchia structure: the places, their neighbours and the covariates.

    Methods take thetas in standard form. Multiplying a theta by `units` converts it to the user's units.

    Attributes:
        y: The response, on the data's own scale and in the user's order.
        n, p: The numbers of rows and of regression coefficients.
        regression: The map between the user's beta and its standard form.
        log_jacobian: What is added to a log-likelihood in standard form to give that of `y`.
        pilot: A rough estimate of theta from these data, if one has been made.
    """

    regression: Coefficients
    log_jacobian = 0.0

    def __init__(self, structure: VecchiaStructure, y: np.ndarray, pilot: np.ndarray | None = None) -> None:
        self.structure, self.y, self.pilot = structure, y, pilot
        self.p, self.n = structure.design.basis.shape

    @property
    def covariance(self) -> Covariance:
        return self.structure.covariance

    @property
    def units(self) -> np.ndarray:
        """The factor for each parameter that converts a theta from standard form to the user's units."""
        return self.covariance.units(self.regression.scale**2)

    @cached_property
    def known_variance(self) -> float:
        """The variance of the median row's known error, in standard form; 0 if no errors were given."""
        errors = self.structure.rows.errors
        return 0.0 if errors is None else float(np.median(errors) / self.regression.scale) ** 2

    def on(self, structure: VecchiaStructure) -> Self:
        """Return the model of the same response, on the same places with other neighbours or other terms."""
        model = copy.copy(self)
        model.structure = structure
        model.pilot = self.pilot if structure.form == self.structure.form else None
        return model

    def with_values(self, y: np.ndarray) -> Self:
        """Return the model of another response at the same rows, which shares this one's structure."""
        return type(self)(self.structure, y)

    def part(self, rows: np.ndarray) -> Self:
        """Return the model of some of the user's rows."""
        return type(self)(self.structure.part(rows), self.y[rows])

    def without_engines(self) -> Self:
        """Return a copy with the same data, for a result to hold without keeping the engines' memory alive."""
        return self.on(copy.copy(self.structure))

    def standard_factor(self, sigma2: float | None) -> float | None:
        """Convert the user's `sigma2` to the factor that multiplies the whole covariance matrix in standard form.

        If sigma2 is an entry of theta, as with known errors or a family, the factor is always 1. Otherwise an unknown
        `sigma2`, given as None, returns None.
        """
        if self.covariance.has_variance:
            return 1.0
        return None if sigma2 is None else sigma2 / self.regression.scale**2


class GaussianModel(SpatialModel):
    """A model whose response is Gaussian, perhaps after a transform.

    `like` is another model's `regression`. If it is given, the response is standardised as in that model, and not by a
    regression on these rows.

    Attributes:
        readings: The covariates and the response in standard form, sorted by place.
        rows: The user's row number for each of the readings.
    """

    regression: Regression

    def __init__(
        self,
        structure: VecchiaStructure,
        y: np.ndarray,
        pilot: np.ndarray | None = None,
        like: Coefficients | None = None,
    ) -> None:
        super().__init__(structure, y, pilot)
        places, errors, transform = structure.places, structure.rows.errors, structure.response.transform
        self.rows = places.summing_order(y)
        readings = y[self.rows]
        self.regression = regression = Regression(
            structure.design, transform.forward(readings) if transform else readings, like
        )
        self.log_jacobian = float(transform.log_slopes(readings).sum()) if transform else 0.0
        self.log_jacobian -= self.n * math.log(regression.scale)
        variances = None if errors is None else (errors[self.rows] / regression.scale) ** 2
        self.readings = Readings(regression.values, self.p + 1, places.counts if places.repeats else None, variances)
        self._bound_engines: dict[str, Callable[[np.ndarray], Sums]] = {}
        self._packed: PackedShard | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound_engines": {}, "_packed": None}

    @property
    def panels(self) -> list[Panel]:
        return self.structure.panels

    def part(self, rows: np.ndarray) -> Self:
        """Return the model of some of the user's rows, standardised as the whole model is."""
        return type(self)(self.structure.part(rows), self.y[rows], like=self.regression)

    def whiten(self, engine: str, thetas: np.ndarray) -> SufficientStatistics:
        """Return the sufficient statistics at `thetas` (count, parameters), by the named engine."""
        if engine == "exact" and len(thetas) >= _LEAST_BATCH and self._suits_batches:
            self._packed = self._packed or PackedShard(self.as_shard())
            return self.with_contrasts(thetas, *self._packed.sums(thetas))
        return self.with_contrasts(thetas, *self._one_by_one(engine, thetas))

    @property
    def _suits_batches(self) -> bool:
        """Whether to solve many thetas together, from tables of the sites' pairs of neighbours (see `PackedPlaces`).

        The tables must be small enough to keep in memory. Solving one theta at a time is quicker if replicates share
        their solves, if only a sample of the sites is solved, or if there are many covariates.
        """
        structure = self.structure
        every_place_solved = structure.site_count == len(structure.places.starts) and structure.exact.scale_up == 1
        pairs = structure.site_count * min(structure.m, structure.most_sites) ** 2 / 2
        return every_place_solved and structure.can_be_packed and pairs <= _MOST_PACKED_PAIRS and self.p < _MOST_COLUMNS

    def _one_by_one(self, engine: str, thetas: np.ndarray) -> Sums:
        """Return the log-determinants and Gram matrices of the places' means, without batching the thetas."""
        if engine not in self._bound_engines:
            if self.structure.engines.many_responses:
                self.structure.engines[engine].expect_more_values()
            self._bound_engines[engine] = self.structure.engines[engine].bind(self.readings)
        return self._bound_engines[engine](thetas)

    def differentiate(self, theta: np.ndarray) -> tuple[SufficientStatistics, Derivatives]:
        """Return the exact sufficient statistics at one theta and their derivatives, from one pass over the sites."""
        log_determinant, gram, derivatives = self.structure.exact.unpack_derivatives(
            theta, self.readings, self._slope_sums(theta)
        )
        return self.with_contrasts(theta[None], np.array([log_determinant]), gram[None]), derivatives

    def _slope_sums(self, theta: np.ndarray) -> Summand:
        """Return the sums over the sites from which the exact engine forms the likelihood and its derivatives."""
        terms = self.structure.exact.task_derivatives(theta, self.readings)
        with np.errstate(invalid="ignore", over="ignore"):  # a singular model's sums mean nothing
            return total(terms)

    def as_shard(self) -> Shard:
        """Return all the sites and readings as one `Shard`, the input of a sum over sites. Nothing is copied."""
        return Shard.whole(self.structure.exact, self.readings)

    def total(self, job: ShardPass) -> Summand:
        """Return the sum of `job` over all the sites. `job` takes a `Shard`, a subset of the sites, and sums over it.

        Here it runs in this process; `ShardedModel` runs it on Dask workers.
        """
        return job(self.as_shard())[ROOT]

    def with_contrasts(
        self, thetas: np.ndarray, log_determinants: np.ndarray, grams: np.ndarray
    ) -> SufficientStatistics:
        """Return the sufficient statistics from an engine's sums, after adding the contrasts within each place.

        An engine sees only each place's mean. The contrasts among its repeated readings hold nothing but noise.
        """
        if self.readings.counts is not None:
            contrast_log_determinants, contrast_grams = self.readings.contrast_sums(self.covariance.nuggets(thetas))
            with np.errstate(invalid="ignore"):
                log_determinants, grams = log_determinants + contrast_log_determinants, grams + contrast_grams
        return SufficientStatistics.from_sums(log_determinants, grams)
