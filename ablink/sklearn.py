"""A scikit-learn estimator. Needs the sklearn extra."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ablink._data.inputs import NamedMatrix, as_choice
from ablink._data.regression import independent_columns
from ablink._models.gp import GP
from ablink._support.errors import require

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["ABlinkRegressor"]


class ABlinkRegressor(RegressorMixin, BaseEstimator):
    """Kriging, with some columns of X as coordinates and the rest as covariates.

    Covariates that are constant or collinear are left out, as one-hot encoders and folds often make them so.

    Args:
        coords: The coordinates' columns, by position or by name.
        method: "mle" for a maximum-likelihood estimate, or "posterior".
        m, lonlat: As for `ablink.GP`.
        engine, fixed, priors, draws, chains: As for `GP.sample`.
        random_state: Seeds the posterior's draws.

    Attributes:
        result_: The `ablink.Fit` or `ablink.Posterior`.
    """

    def __init__(
        self,
        *,
        coords: Sequence[int | str] = (0, 1),
        method: str = "mle",
        m: int = 30,
        lonlat: bool = False,
        engine: str = "anchored",
        fixed: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        draws: int = 1000,
        chains: int = 4,
        random_state: Any = None,
    ) -> None:
        self.coords = coords
        self.method = method
        self.m = m
        self.lonlat = lonlat
        self.engine = engine
        self.fixed = fixed
        self.priors = priors
        self.draws = draws
        self.chains = chains
        self.random_state = random_state

    def _position(self, column: int | str) -> int:
        names = getattr(self, "feature_names_in_", ())
        known = list(names if isinstance(column, str) else range(self.n_features_in_))
        if column not in known:
            raise ValueError(f"coords names column {column!r}, which X lacks; it has {self.n_features_in_} feature(s)")
        return known.index(column)

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        as_choice(self.method, "method", ("mle", "posterior"))
        if self.method == "mle" and self.priors is not None:
            raise ValueError('priors have no effect on a maximum-likelihood estimate; pass method="posterior"')
        table, response = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        self._coords = [self._position(column) for column in self.coords]
        others = np.setdiff1d(np.arange(self.n_features_in_), self._coords)
        self._covariates = others[independent_columns(table[:, others])]
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(self.n_features_in_)])
        covariates: Any = NamedMatrix(table[:, self._covariates], [names[k] for k in self._covariates])
        gp = GP(table[:, self._coords], response, covariates, m=self.m, lonlat=self.lonlat)
        options: dict[str, Any] = {"engine": self.engine, "fixed": self.fixed}
        if self.method == "posterior":
            seed = int(check_random_state(self.random_state).randint(2**31 - 1))
            options |= {"priors": self.priors, "draws": self.draws, "chains": self.chains, "seed": seed}
        self.result_ = gp.fit(**options) if self.method == "mle" else gp.sample(**options, progress=False)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The predictive mean, and with `return_std` also the sd of a new observation."""
        check_is_fitted(self, "result_")
        table = validate_data(self, X, dtype=np.float64, reset=False)
        prediction = self.result_.predict(table[:, self._coords], table[:, self._covariates], progress=False)
        return (prediction.mean, prediction.sd) if return_std else prediction.mean
