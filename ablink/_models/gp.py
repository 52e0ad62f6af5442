"""The model that users build: a Matérn Gaussian process on their data."""

import copy
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ablink._covariance.matern import Theta
from ablink._covariance.parameters import checked
from ablink._data.duplicates import warn_of_copied_rows
from ablink._data.frame import axis_groups
from ablink._data.inputs import (
    Seed,
    as_choice,
    as_coefficients,
    as_coords,
    as_count,
    as_covariates,
    as_generator,
    as_response,
    warn_if_misaligned,
)
from ablink._data.places import Places, inverse_permutation, position_ranks, rounding_error
from ablink._engines.model import ENGINES, Layout, Model
from ablink._engines.networks import Networks
from ablink._inference.estimation import estimate
from ablink._inference.sampling import sample_posterior
from ablink._inference.settings import FitSettings, SampleSettings
from ablink._results.fit import Fit
from ablink._results.posterior import Posterior
from ablink._support.atomic import StrPath
from ablink._support.errors import listed, warn
from ablink._support.limits import check_neighbors


class GP:
    """y = X beta + e, where Cov(e) = sigma2 (r K + (1 - r) I) and K is the Matérn correlation of `ablink.matern`.

    Everything goes in and comes out in the user's row order and units.

    Args:
        coords: The sites, (n, 1 to 3).
        y: The response, (n,).
        X: Covariates, (n, up to 100). A data frame's column names are kept.
        m: How many earlier sites each is conditioned on, in Vecchia's approximation.
        lonlat: `coords` are longitude and latitude in degrees. Distances are then chords of the Earth, in km.
        intercept: Put a constant before the covariates.
        order: "maxmin", or "given" to condition in the rows' order.
        networks: A file from the trainer, used in place of the shipped one for its engine.
    """

    def __init__(
        self,
        coords: ArrayLike,
        y: ArrayLike,
        X: ArrayLike | None = None,
        *,
        m: int = 30,
        lonlat: bool = False,
        intercept: bool = True,
        order: str = "maxmin",
        networks: StrPath | None = None,
    ) -> None:
        m, lonlat, given = (
            as_count(m, "m"),
            bool(lonlat),
            as_choice(order, "order", ("maxmin", "given")) == "given",
        )
        located = as_coords(coords, lonlat)
        n = len(located.values)
        if n < 2:
            raise ValueError(f"coords has {n} rows, too few for a spatial model; it needs one row for each site")
        response, covariates = as_response(y, n), as_covariates(X, n)
        self._row_labels = warn_if_misaligned(coords=coords, y=y, X=X)
        positions = axis_groups(located.values, None, lonlat, False)["phi"]
        if np.ptp(positions, axis=0).max() <= rounding_error(positions):
            raise ValueError("all the sites are at the same place, so there are no distances to model")
        places = Places.of(position_ranks(positions), covariates.values)
        check_neighbors(min(m, len(places.starts) - 1), len(places.starts))
        warn_of_copied_rows(places, response)
        own = None if networks is None else Networks.load(networks)
        layout = Layout(located, covariates, places, lonlat, m, bool(intercept), np.arange(n) if given else None, own)
        self._model = Model(layout, response)

    def __repr__(self) -> str:
        layout = self._model.layout
        space = "on the sphere" if layout.lonlat else f"in {layout.coords.values.shape[1]}-D"
        return f"<GP: {layout.size()} {space}, m = {layout.m}, mean of {listed(layout.beta_names) or 'zero'}>"

    @cached_property
    def order(self) -> np.ndarray:
        """The rows in conditioning order, (n,).

        Where sites repeat, this, `neighbors` and `kriging_weights` are an approximation of their own, row by row,
        while likelihoods and predictions pool each site's rows.
        """
        return _read_only(self._model.layout.row_by_row().conditioning_rows())

    @cached_property
    def neighbors(self) -> np.ndarray:
        """Each row's conditioning rows, nearest first and padded with -1, (n, m)."""
        layout = self._model.layout.row_by_row()
        return _read_only(
            self._per_row(np.append(layout.places.rows[layout.sites.rows], -1)[layout.sites.neighbors], -1)
        )

    @cached_property
    def _positions(self) -> np.ndarray:
        layout = self._model.layout.row_by_row()
        return inverse_permutation(layout.places.rows[layout.sites.rows])

    def _per_row(self, table: np.ndarray, padding: float) -> np.ndarray:
        table = table.take(self._positions, axis=0)
        missing = self._model.layout.m - table.shape[1]
        return np.pad(table, ((0, 0), (0, missing)), constant_values=padding) if missing else table

    def _served(self, layout: Layout, engine: str, phi: float, nu: float, r: float) -> tuple[str, Theta]:
        """The engine that can evaluate these parameters, and them in standard form."""
        phi, nu, r = layout.covariance.complete({"phi": phi, "nu": nu, "r": r})
        theta = Theta(min(max(phi / layout.sites.frame.unit, 1e-100), 1e100), nu, r)
        as_choice(engine, "engine", ENGINES)
        if fault := layout.beyond_m(engine) or layout.beyond_range(engine, theta):
            warn(f"{fault}, so the exact value is returned")
            return "exact", theta
        return engine, theta

    def loglik(
        self,
        *,
        phi: float,
        nu: float,
        r: float,
        sigma2: float | None = None,
        beta: ArrayLike | None = None,
        engine: str = "exact",
    ) -> float:
        """The engine's own log-likelihood, with its constants; minus infinity where the model is singular.

        A `sigma2` or `beta` of None is maximised over. Beyond a network's range it warns, and is exact.
        """
        model, regression = self._model, self._model.regression
        if sigma2 is not None:
            sigma2 = checked("sigma2", sigma2) / regression.scale**2
        standard = None if beta is None else regression.standard_beta(as_coefficients(beta, model.p))
        engine, theta = self._served(model.layout, engine, phi, nu, r)
        whitened = model.whiten(engine, np.array([theta]))
        return float(whitened.loglik(model.n, sigma2, standard)[0]) - model.n * math.log(regression.scale)

    def kriging_weights(
        self, *, phi: float, nu: float, r: float, engine: str = "exact"
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights (n, m) on `neighbors`, 0 at its padding, and the log conditional variances (n,) at sigma2 = 1."""
        layout = self._model.layout.row_by_row()
        engine, theta = self._served(layout, engine, phi, nu, r)
        if (solved := layout.engine(engine).weights(theta)) is None:
            raise ValueError(
                f"the covariance is numerically singular at phi = {phi:g}, nu = {nu:g}, r = {r:.12g}; lower r"
            )
        return self._per_row(solved[0], 0), solved[1][self._positions]

    def with_values(self, y: ArrayLike) -> "GP":
        """A model of a new response with the same sites, covariates and order, which shares their set-up."""
        layout = self._model.layout
        child = copy.copy(self)
        child._model = Model(layout, as_response(y, self._model.n))
        warn_if_misaligned(coords=self._row_labels, y=y)
        layout.many_responses = True
        return child

    def sample(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        engine: str = "anchored",
        correct: bool = True,
        priors: Mapping[str, Any] | str | None = None,
        fixed: Mapping[str, Any] | None = None,
        seed: Seed = None,
        progress: bool = True,
        sampler: str = "auto",
        warmup: int | None = None,
        init: Mapping[str, Any] | None = None,
        executor: Any = None,
    ) -> Posterior:
        """Draw from the posterior of phi, nu, r, sigma2 and beta.

        Args:
            draws: For each chain, after warm-up.
            chains: How many.
            engine: "anchored", "original" or "exact".
            correct: Correct a network to exact Vecchia, and fall back if the test of that fails. Without it, the
                posterior is the raw network's, cut to its range. Either way `.check` reports the error.
            priors: For `phi`, `nu` and `r`, anything with a `logpdf`; for `beta` a frozen `scipy.stats.norm`,
                and for `sigma2` a frozen `invgamma`. "paper" gives the published priors.
            fixed: Values for the parameters to hold still.
            seed: One seed gives the same draws on any number of threads or workers.
            progress: Show a bar on standard error.
            sampler: "auto", or "metropolis" for the paper's random walk.
            warmup: Steps to discard; by default a few dozen, or 2,000 of the random walk.
            init: Where the random walk starts, or a hint to the search for the posterior's peak.
            executor: A `concurrent.futures` executor or a Dask client to run the chains on.
        """
        settings = SampleSettings(engine, correct, fixed, draws, chains, priors, progress, sampler, warmup, init)
        return Posterior._announce(self._model, sample_posterior(self._model, settings, as_generator(seed), executor))

    def fit(self, *, engine: str = "anchored", correct: bool = True, fixed: Mapping[str, Any] | None = None) -> Fit:
        """Maximise the likelihood. With `correct`, the search ends on the exact one; the rest is as for `sample`."""
        return Fit._announce(self._model, estimate(self._model, FitSettings(engine, correct, fixed)))


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
