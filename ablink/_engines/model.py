"""A response on a layout, joined to the engines that evaluate its likelihood."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from ablink._data.regression import Coefficients, Regression
from ablink._data.sites import Panel
from ablink._engines import together
from ablink._engines.base import Sums
from ablink._engines.layout import Layout
from ablink._engines.likelihood import Slopes, Whitened
from ablink._engines.readings import Readings
from ablink._engines.shard import Pass, Shard
from ablink._support.summation import ROOT, Term, total


class Data:
    """A response on a layout. Methods take thetas in standard form; times `units` they are the user's.

    Attributes:
        y: On the data's own scale, and in the user's order.
        pilot: A rough estimate from these data, if one has been made.
    """

    regression: Coefficients

    def __init__(self, layout: Layout, y: np.ndarray, pilot: np.ndarray | None = None) -> None:
        self.layout, self.covariance, self.y, self.pilot = layout, layout.covariance, y, pilot
        self.p, self.n = layout.design.basis.shape

    @cached_property
    def units(self) -> np.ndarray:
        return self.covariance.units(self.regression.scale**2)

    @cached_property
    def known_variance(self) -> float:
        """That of a typical row's known error, in standard form."""
        errors = self.layout.rows.errors
        return 0.0 if errors is None else float(np.median(errors) / self.regression.scale) ** 2

    def on(self, layout: Layout) -> Self:
        """The same response, on the same places with other neighbours or other terms."""
        model = copy.copy(self)
        model.layout, model.covariance = layout, layout.covariance
        vars(model).pop("units", None)
        model.pilot = self.pilot if layout.form == self.layout.form else None
        return model

    def with_values(self, y: np.ndarray) -> Self:
        return type(self)(self.layout, y)

    def part(self, rows: np.ndarray) -> Self:
        return type(self)(self.layout.part(rows), self.y[rows])

    def without_engines(self) -> Self:
        """The same data, for a result to hold without keeping the engines' memory alive."""
        return self.on(copy.copy(self.layout))

    def standard_factor(self, sigma2: float | None) -> float | None:
        """What multiplies the whole matrix, in standard form."""
        if self.covariance.has_variance:
            return 1.0
        return None if sigma2 is None else sigma2 / self.regression.scale**2


class Model(Data):
    """A Gaussian response, perhaps after a transform.

    Attributes:
        rows: The user's row for each of the readings.
        log_jacobian: What turns a log-likelihood in standard form into that of `y`.
    """

    regression: Regression

    def __init__(
        self, layout: Layout, y: np.ndarray, pilot: np.ndarray | None = None, like: Coefficients | None = None
    ) -> None:
        super().__init__(layout, y, pilot)
        places, errors, transform = layout.places, layout.rows.errors, layout.response.transform
        self.rows = places.summing_order(y)
        readings = y[self.rows]
        self.regression = regression = Regression(
            layout.design, transform.forward(readings) if transform else readings, like
        )
        self.log_jacobian = float(transform.log_slopes(readings).sum()) if transform else 0.0
        self.log_jacobian -= self.n * math.log(regression.scale)
        variances = None if errors is None else (errors[self.rows] / regression.scale) ** 2
        self.readings = Readings(regression.values, self.p + 1, places.counts if places.repeats else None, variances)
        self._bound: dict[str, Callable[[np.ndarray], Sums]] = {}
        self._kept: together.Kept | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound": {}, "_kept": None}

    @property
    def panels(self) -> list[Panel]:
        return self.layout.panels

    def part(self, rows: np.ndarray) -> Self:
        return type(self)(self.layout.part(rows), self.y[rows], like=self.regression)

    def whiten(self, engine: str, thetas: np.ndarray) -> Whitened:
        if engine == "exact" and len(thetas) > 1 and together.pays(self.layout, self.p + 1, len(thetas)):
            if self._kept is None and together.is_small(self.layout):
                self._kept = together.Kept(self.as_shard())
            return self.with_contrasts(thetas, *together.sums(thetas, self._kept, self.total))
        return self.with_contrasts(thetas, *self._one_by_one(engine, thetas))

    def _one_by_one(self, engine: str, thetas: np.ndarray) -> Sums:
        if engine not in self._bound:
            if self.layout.many_responses:
                self.layout.engine(engine).expect_more_values()
            self._bound[engine] = self.layout.engine(engine).bind(self.readings)
        return self._bound[engine](thetas)

    def differentiate(self, theta: np.ndarray) -> tuple[Whitened, Slopes]:
        """The exact likelihood and its derivatives, from one pass."""
        log_determinant, gram, slopes = self.layout.exact.differentiated(theta, self.readings, self._slope_sums(theta))
        return self.with_contrasts(theta[None], np.array([log_determinant]), gram[None]), slopes

    def _slope_sums(self, theta: np.ndarray) -> Term:
        terms = self.layout.exact.task_slopes(theta, self.readings)
        with np.errstate(invalid="ignore", over="ignore"):  # a singular model's sums mean nothing
            return total(terms)

    def as_shard(self) -> Shard:
        return Shard.whole(self.layout.exact, self.readings)

    def total(self, job: Pass) -> Term:
        """A pass over all the sites, wherever they are held."""
        return job(self.as_shard())[ROOT]

    def with_contrasts(self, thetas: np.ndarray, log_determinants: np.ndarray, grams: np.ndarray) -> Whitened:
        if self.readings.counts is not None:
            logs, squares = self.readings.contrast_sums(self.covariance.nuggets(thetas))
            with np.errstate(invalid="ignore"):
                log_determinants, grams = log_determinants + logs, grams + squares
        return Whitened.from_sums(log_determinants, grams)
