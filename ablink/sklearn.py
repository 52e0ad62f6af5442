"""scikit-learn estimators: a kriging regressor and a spatial logistic classifier. Needs the sklearn extra."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ablink._covariance.forms import Form
from ablink._data.arrays import refuse_masked
from ablink._data.classes import encoded_names, levels_of
from ablink._data.covariates import classes_in, columns_of, default_names, encoded
from ablink._data.data_frames import NamedColumns, NamedMatrix, as_matrix, warn_if_misaligned
from ablink._data.options import as_choice, shown
from ablink._data.regression import independent_columns
from ablink._models.gp import GP
from ablink._results.prediction import Prediction
from ablink._support.errors import require

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_regressor
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

__all__ = ["ABlinkClassifier", "ABlinkRegressor"]

_ROLES = ("time", "errors", "replicates")


class _Estimator(BaseEstimator):
    """The base of both estimators, which splits X's columns by their roles, fits a `GP` and predicts from it."""

    def __init__(
        self,
        *,
        coords: Sequence[int | str] = (0, 1),
        time: int | str | None = None,
        replicates: int | str | None = None,
        method: str = "mle",
        covariance: Form | str | None = None,
        m: int | str = 30,
        lonlat: bool = False,
        joint: bool = False,
        engine: str = "anchored",
        fixed: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        draws: int = 1000,
        chains: int = 4,
        random_state: Any = None,
    ) -> None:
        self.coords = coords
        self.time = time
        self.replicates = replicates
        self.method = method
        self.covariance = covariance
        self.m = m
        self.lonlat = lonlat
        self.joint = joint
        self.engine = engine
        self.fixed = fixed
        self.priors = priors
        self.draws = draws
        self.chains = chains
        self.random_state = random_state

    def _position(self, column: Any, role: str) -> int:
        """Return the position in X of a column that was given by position or by name."""
        if not isinstance(column, str | Integral) or isinstance(column, bool):
            raise ValueError(f"{role} takes a column of X by its position or name, not {shown(column)}")
        names = getattr(self, "feature_names_in_", ())
        known: list[Any] = list(names if isinstance(column, str) else range(self.n_features_in_))
        if column not in known:
            raise ValueError(
                f"{role} names column {shown(column)}, which X lacks; it has {self.n_features_in_} feature(s)"
            )
        return known.index(column)

    def _assign_columns(self, roles: dict[str, Any]) -> None:
        """Record the positions of X's coordinate columns, of the columns in `roles`, and of the rest, the covariates.

        `roles` maps any of "time", "errors" and "replicates" to the position or name of its column.
        """
        self._coords = [self._position(column, "coords") for column in self.coords]
        self._roles = {role: self._position(column, role) for role, column in roles.items()}
        owners = dict.fromkeys(self._coords, "coords")
        for role, k in self._roles.items():
            if (owner := owners.setdefault(k, role)) != role:
                raise ValueError(f"{owner} and {role} both name column {shown(roles[role])}; each needs its own")
        self._covariate_columns = [k for k in range(self.n_features_in_) if k not in owners]

    def _names(self) -> list[str]:
        return list(getattr(self, "feature_names_in_", default_names(self.n_features_in_)))

    def _split(self, columns: Sequence[Any] | np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """Split X's `columns` into a matrix of coordinates, a matrix of covariates, and a dict of the rest.

        Categorical covariates become indicator columns. The dict's keys are any of "time", "errors" and "replicates".
        """
        names = self._names()
        coords = as_matrix(NamedColumns([columns[k] for k in self._coords]), "coords")
        covariates = self._covariate_columns
        design = encoded([columns[k] for k in covariates], [names[k] for k in covariates], self._levels)
        roles = {role: columns[k] for role, k in self._roles.items()}
        return coords, design if covariates else np.empty((len(coords), 0)), roles

    def _response(self, y: Any) -> tuple[Any, str | None]:
        """Return y as `GP` takes it, and the name of its family, which is None for a Gaussian response."""
        return y, None

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Estimate the model, or sample its posterior, and keep that as `result_`. Returns the estimator."""
        as_choice(self.method, "method", ("mle", "posterior"))
        if self.method == "mle" and self.priors is not None:
            raise ValueError('priors have no effect on a maximum-likelihood estimate; pass method="posterior"')
        refuse_masked(X=X, y=y)
        warn_if_misaligned(X=X, y=y)
        roles = {role: column for role in _ROLES if (column := getattr(self, role, None)) is not None}
        columns = columns_of(X).columns if roles or hasattr(X, "columns") else []
        classes = {k: seen for k, column in enumerate(columns) if (seen := classes_in(column, f"X's column x{k}"))}
        if classes or roles:  # scikit-learn would refuse their text and dates
            validate_data(self, X, y, skip_check_array=True)
        else:
            table, y = validate_data(self, X, y, dtype=np.float64, y_numeric=is_regressor(self), ensure_min_samples=2)
            columns = table.T
        names = self._names()
        self._assign_columns(roles)
        self._levels = {  # a fold may hold one class alone, which makes no indicator
            names[k]: levels_of(names[k], seen) if len(seen) > 1 else list(seen)
            for k, seen in classes.items()
            if k in self._covariate_columns
        }
        coords, design, by_role = self._split(columns)
        labels = encoded_names([names[k] for k in self._covariate_columns], self._levels)
        self._independent = independent_columns(design)
        sites: Any = coords
        if hasattr(self, "feature_names_in_"):
            sites = NamedMatrix(coords, [names[k] for k in self._coords])
        covariates: Any = NamedMatrix(design[:, self._independent], [labels[k] for k in self._independent])
        values, family = self._response(y)
        model: dict[str, Any] = {"family": family, "covariance": self.covariance, "m": self.m, "lonlat": self.lonlat}
        gp = GP(sites, values, covariates, **model, **by_role)
        options: dict[str, Any] = {"engine": self.engine, "fixed": self.fixed}
        if self.method == "posterior":
            seed = int(check_random_state(self.random_state).randint(2**31 - 1))
            options |= {"priors": self.priors, "draws": self.draws, "chains": self.chains, "seed": seed}
        self.result_ = gp.fit(**options) if self.method == "mle" else gp.sample(**options, progress=False)
        return self

    def _prediction(self, X: ArrayLike) -> Prediction:
        """Check X, and return the predictive distribution at its rows."""
        check_is_fitted(self, "result_")
        refuse_masked(X=X)
        as_given = bool(self._levels or self._roles)
        checked = validate_data(self, X, dtype=np.float64, reset=False, skip_check_array=as_given)
        coords, design, by_role = self._split(columns_of(checked).columns)
        return self.result_.predict(coords, design[:, self._independent], joint=self.joint, progress=False, **by_role)


class ABlinkRegressor(RegressorMixin, _Estimator):
    """Kriging, with some columns of X as coordinates, times, errors or replicates, and the rest as covariates.

    A frame's text and categorical columns become indicator columns, as in `ablink.GP`.
    Covariates that are constant or collinear are left out, as one-hot encoders and folds often make them so.

    Args:
        coords: The coordinates' columns, by position or by name.
        time, errors, replicates: The one column, by position or by name, that holds each of these for `ablink.GP`.
        method: "mle" for a maximum-likelihood estimate, or "posterior".
        covariance, m, lonlat: As for `ablink.GP`.
        joint: Let the rows of one call to `predict` inform each other.
        engine, fixed, priors, draws, chains: As for `GP.sample`.
        random_state: Seeds the posterior's draws.

    Attributes:
        result_: The `ablink.Fit` or `ablink.Posterior`.
    """

    def __init__(
        self,
        *,
        coords: Sequence[int | str] = (0, 1),
        time: int | str | None = None,
        errors: int | str | None = None,
        replicates: int | str | None = None,
        method: str = "mle",
        covariance: Form | str | None = None,
        m: int | str = 30,
        lonlat: bool = False,
        joint: bool = False,
        engine: str = "anchored",
        fixed: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        draws: int = 1000,
        chains: int = 4,
        random_state: Any = None,
    ) -> None:
        super().__init__(
            coords=coords, time=time, replicates=replicates, method=method, covariance=covariance, m=m, lonlat=lonlat,
            joint=joint, engine=engine, fixed=fixed, priors=priors, draws=draws, chains=chains,
            random_state=random_state,
        )  # fmt: skip
        self.errors = errors

    def predict(self, X: ArrayLike, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Return the predictive mean at X's rows, and with `return_std` also the sd of a new observation."""
        prediction = self._prediction(X)
        return (prediction.mean, prediction.sd) if return_std else prediction.mean

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the R² of the predictive mean."""
        refuse_masked(y=y)
        warn_if_misaligned(X=X, y=y)
        return super().score(X, y, sample_weight)


class ABlinkClassifier(ClassifierMixin, _Estimator):
    """A classifier for two classes, by logistic regression with a spatial field.

    It takes the arguments of `ABlinkRegressor`, except `errors`.

    Attributes:
        classes_: The two classes, sorted. The model is of the second one's probability.
        result_: The `ablink.Fit` or `ablink.Posterior`.
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _response(self, y: Any) -> tuple[Any, str | None]:
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        if (kind := type_of_target(y, input_name="y", raise_unknown=True)) != "binary":
            raise ValueError(f"Only binary classification is supported. The type of the target is {kind}.")
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has only one class ({shown(classes[0])}), and a classifier needs two")
        self.classes_ = classes
        return codes, "binomial"

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return the probabilities of `classes_`, (rows, 2), averaged over the uncertainty of the field."""
        second = self._prediction(X).mean
        return np.column_stack([1 - second, second])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the likelier class of each row."""
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the share of the rows whose class is predicted correctly."""
        refuse_masked(y=y)
        warn_if_misaligned(X=X, y=y)
        return super().score(X, y, sample_weight)
