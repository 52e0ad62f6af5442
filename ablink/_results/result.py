"""What an estimate and a posterior can both do: predict, simulate, check the model, and be saved."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ablink._covariance.forms import Matern
from ablink._data.covariates import as_new_covariates
from ablink._data.data_frames import warn_if_misaligned
from ablink._data.grid import grid_over
from ablink._data.inputs import as_probability
from ablink._data.options import Seed, as_count, as_generator
from ablink._data.rows import Rows
from ablink._diagnostics.outcome import Outcome
from ablink._likelihoods.latent_model import AnyModel, LatentModel
from ablink._likelihoods.model import GaussianModel
from ablink._results import storage, validation
from ablink._results.cross_validation import cross_validated
from ablink._results.folds import assign_folds
from ablink._results.gaussian import GaussianPredictor
from ablink._results.latent import LatentPredictor, latent_predictor
from ablink._results.plausibility import warn_if_implausible
from ablink._results.prediction import Prediction, map_layers
from ablink._results.predictor import Predictor
from ablink._results.variogram import Variogram, residuals_of, variogram
from ablink._support.atomic import StrPath
from ablink._support.errors import require, warn

if TYPE_CHECKING:
    import xarray


class Text(str):
    """A string whose repr is the text itself, so that a summary table is readable at an interactive prompt."""

    def __repr__(self) -> str:
        return str(self)


class Result(ABC):
    """The base of `Fit` and `Posterior`.

    Attributes:
        check: Whether the result was tested against exact Vecchia, and how that went.
        beta_names: The names of beta's entries.
        covariance, m: The covariance's form, without parameter values, and the number of neighbours that were used.
            Both can be passed to another `GP`.
        metadata: A dict of the user's own, saved with the result as JSON.
    """

    def __init__(self, model: AnyModel, outcome: Outcome) -> None:
        self._model, self._outcome = model.without_engines(), outcome
        self.check, self.beta_names = outcome.check, model.structure.beta_names
        self.covariance, self.m = model.structure.form, model.structure.m
        self.metadata: dict[str, Any] = {}
        self._predictor: dict[int | None, Predictor] = {}  # the latest, by its m, since setting one up takes time

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_predictor": {}}

    @classmethod
    def _with_warnings(cls, model: AnyModel, outcome: Outcome) -> Self:
        """Return a new result, after issuing the warnings that are recorded in `outcome`.

        They are issued here so that the user sees them even if the inference ran in another process.
        """
        for warning_text in outcome.warning_texts:
            warn(warning_text)
        return cls(model, outcome)

    def _prepare(
        self, coords: ArrayLike, X: ArrayLike | None, m: int | None, latent: bool, **columns: Any
    ) -> tuple[Predictor, Rows, np.ndarray]:
        """Check the arguments of a prediction. Return the predictor, the new rows and their covariates."""
        structure = self._model.structure
        structure.response.check_columns(columns)
        rows = structure.rows.targets(coords, latent, **columns)
        m = None if m is None else as_count(m, "m")
        covariates = as_new_covariates(X, structure.covariates, len(rows))
        warn_if_misaligned(coords=coords, X=X, **columns)
        predictor = self._predictor_with(m)
        predictor.warn_if_far(rows, covariates)
        return predictor, rows, covariates

    def _predictor_with(self, m: int | None) -> Predictor:
        """Return the predictor with m neighbours, or the default number for None. The latest one is reused."""
        if (predictor := self._predictor.get(m)) is None:
            if isinstance(model := self._model, LatentModel):
                predictor = latent_predictor(model, self._outcome, m)
            else:
                predictor = GaussianPredictor(model, self._outcome.components, m)
            self._predictor = {m: predictor}
        return predictor

    def predict(
        self,
        coords: ArrayLike,
        X: ArrayLike | None = None,
        *,
        time: Any = None,
        errors: ArrayLike | None = None,
        replicates: Any = None,
        trials: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        latent: bool = False,
        joint: bool = False,
        m: int | None = None,
        progress: bool = True,
        executor: Any = None,
    ) -> Prediction:
        """Predict a new observation at each site.

        A `Fit` allows for the uncertainty of beta, and a `Posterior` for that of all the parameters.

        Args:
            coords: The new sites.
            X: Their covariates, matched by name if they come as a data frame.
            time: Their times, if the model has any. This and the next four arguments may each be one value for all.
            errors: The known standard deviations of the new observations, if any.
            replicates: Their replicates, if the model has any. A label that the data lack is a new replicate, whose
                field is predicted from the prior.
            trials: The number of trials at each site, for a binomial model; by default 1.
            exposure: The exposure at each site, if the model is of counts and was given exposures.
            latent: Leave out the nugget and known errors, and predict the underlying field. For a family that is the
                probability of one trial, or the rate for one unit of exposure.
            joint: Let the sites inform each other, which fills large gaps better. Without it, no site's prediction
                depends on the others.
            m: The number of neighbours from which each new site is predicted. The default is twice the model's m. A
                Gaussian response's posterior with few sites uses them all, and a family's posterior uses the model's m
                plus 1. Among stations, drill holes or tracks the default is 1.5 times as large, and a neighbour may be
                the mean of a group of sites.
            progress: Show a bar if there are many sites.
            executor: A `concurrent.futures` executor or a Dask client on which to predict batches of sites. A joint
                prediction runs as a single task.
        """
        columns = {"time": time, "errors": errors, "replicates": replicates, "trials": trials, "exposure": exposure}
        predictor, rows, covariates = self._prepare(coords, X, m, latent := bool(latent), **columns)
        moments = predictor.predictive_moments(rows, covariates, latent, joint, progress, executor)
        warn_if_implausible(self._model, moments)
        return predictor.prediction(moments, rows, latent)

    def predict_grid(
        self,
        cells: int | Sequence[int] | None = None,
        X: Any = None,
        *,
        spacing: float | Sequence[float] | None = None,
        bounds: Sequence[float] | None = None,
        level: float = 0.95,
        threshold: float | None = None,
        **options: Any,
    ) -> "xarray.Dataset":
        """Predict at the cell centres of a regular grid. Needs the xarray extra.

        Args:
            cells: The number of cells along the longest side (200 by default), or a number for each axis.
            X: The covariates, as a matrix with a row for each cell and the x coordinate varying fastest; or a function
                that returns this matrix from the cells' centres (cells, dimensions).
            spacing: The cells' size, in place of `cells`.
            bounds: The outer edges (xmin, ymin, xmax, ymax); by default those of the data. An axis whose two
                bounds are equal gets a single layer of cells.
            level: The probability between `lower` and `upper`.
            threshold: Adds `exceedance`, the probability of a value above it.
            **options: As for `predict`, such as one `time` for the whole grid.

        Returns:
            `mean`, `sd`, `lower` and `upper`, on (y, x) or (lat, lon).
        """
        rows = self._model.structure.rows
        require("xarray", "xarray")
        as_probability(level, "level")
        grid = grid_over(rows.coords.values, rows.lonlat, cells, spacing, bounds)
        centres = grid.centres()
        prediction = self.predict(centres, X(centres) if callable(X) else X, **options)
        return grid.dataset(map_layers(prediction, level, threshold), rows.lonlat).assign_attrs(level=level)

    def simulate(
        self,
        coords: ArrayLike,
        X: ArrayLike | None = None,
        *,
        time: Any = None,
        errors: ArrayLike | None = None,
        replicates: Any = None,
        trials: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        draws: int = 100,
        latent: bool = False,
        m: int | None = None,
        seed: Seed = None,
    ) -> np.ndarray:
        """Joint draws at new sites given the data, (draws, sites). The other arguments are as for `predict`."""
        columns = {"time": time, "errors": errors, "replicates": replicates, "trials": trials, "exposure": exposure}
        predictor, rows, covariates = self._prepare(coords, X, m, bool(latent), **columns)
        draws, rng = as_count(draws, "draws"), as_generator(seed)
        if len(rows) == 0:
            return np.empty((draws, 0))
        return predictor.simulate(predictor.targets(rows, covariates), rows.sizes, draws, bool(latent), rng)

    def loo(self) -> validation.LeaveOneOut:
        """Predict each observation from all the others (leave-one-out), without refitting.

        A Gaussian response uses Vecchia's sparse precision matrix, and a family uses expectation propagation.
        """
        return validation.leave_one_out(self._model, self._outcome)

    def cross_validate(
        self, folds: int = 5, *, groups: Any = None, block: float | None = None, seed: Seed = None
    ) -> Prediction:
        """Predict every row from the rows in the other folds, by K-fold cross-validation.

        beta is estimated anew for each fold, while the covariance stays as fitted. Rows held out at random lie close to
        the remaining rows, so their scores are too optimistic if the model must predict further away.

        Args:
            folds: The number of folds.
            groups: A label for each row, such as its station or drill hole. A group's rows are held out together.
            block: In place of `groups`, the side of square spatial blocks whose rows are held out together. It is in
                the coordinates' units, or in km with `lonlat`.
            seed: Seeds the random assignment to folds.
        """
        warn_if_misaligned(coords=self._model.structure.row_labels, groups=groups)
        row_folds = assign_folds(
            self._model.structure.rows, as_count(folds, "folds", 2), groups, block, as_generator(seed)
        )
        return cross_validated(self._model, self._outcome, row_folds)

    def variogram(self, *, bins: int = 20, direction: float | str | None = None) -> Variogram:
        """The empirical variogram of the residuals and the fitted variogram, in at most `bins` bins of distance.

        By default the distance is spatial, in any direction. `direction` may be degrees clockwise from north,
        "vertical" or "time"; only pairs of rows within 22.5 degrees of that direction are then used. A family has no
        residuals, so draws of its latent field take their place.
        """
        model, components = self._model, self._outcome.components
        residuals = residuals_of(model, components) if isinstance(model, GaussianModel) else self._field_draws()
        return variogram(model, components, residuals, as_count(bins, "bins", 2), direction)

    def _field_draws(self) -> np.ndarray:
        """Return a few seeded draws of a family's field, (draws, rows), with the rows sorted by place."""
        predictor = self._predictor_with(None)
        assert isinstance(predictor, LatentPredictor)
        return predictor.draw_some_fields(np.random.default_rng(0))[:, self._model.structure.places.place]

    def save(self, path: StrPath) -> None:
        """Write the result and its data to one HDF5 file, for `ablink.load`."""
        storage.write(path, self._model, self._outcome, self.metadata)

    def to_dict(self) -> dict[str, Any]:
        """The summary's numbers, as plain Python values."""
        parameters = {name: {key: float(value) for key, value in row.items()} for name, row in self._rows().items()}
        return {
            "n": self._model.n,
            "m": self.m,
            "covariance": repr(self.covariance),
            **self._model.structure.response.names(),
            "parameters": parameters,
            "fixed": list(self._outcome.fixed),
            "check": asdict(self.check),
            "remarks": list(self._outcome.remarks),
            "warnings": list(self._outcome.warning_texts),
        }

    def summary(self) -> str:
        """A table of the parameters in the data's units, the check against exact Vecchia, and any warnings."""
        rows = self._rows()
        width, keys = max(map(len, rows)), list(rows["sigma2"])
        lines = [self._title(), " " * width + "".join(f"{_HEADINGS.get(key, key):>12}" for key in keys)]
        for name, row in rows.items():
            cells = [_formatted(name, key, row[key]) for key in keys]
            cells = [cells[0], "fixed"] if name.partition("[")[0] in self._outcome.fixed else cells
            lines.append(f"{name:<{width}}" + "".join(f" {cell:>11}" for cell in cells))
        lines += [*self._legend(), *self._outcome.remarks, self.check.verdict()]
        lines += [f"Warning: {warning_text}." for warning_text in self._outcome.warning_texts]
        return Text("\n".join(lines))

    def _legend(self) -> list[str]:
        """Return the summary's lines about the covariance's form, the response and the parameters' units."""
        structure = self._model.structure
        lines = [] if self.covariance == Matern() else [f"Covariance: {self.covariance}."]
        lines += structure.response.legend()
        applies = {
            "phi is in km": structure.rows.lonlat,
            "phi_time is in days": structure.rows.dated,
            "angle is in degrees clockwise from north": bool(structure.covariance.shapes),
        }
        if units := [words for words in applies if applies[words]]:
            lines.append("; ".join(units) + ".")
        return lines

    def __repr__(self) -> str:
        return str(self.summary())

    def _by_name(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Return the parameters with each of beta's entries under its own name, such as `beta[elevation]`."""
        named = {name: values for name, values in parameters.items() if name != "beta"}
        return named | {f"beta[{name}]": parameters["beta"][..., k] for k, name in enumerate(self.beta_names)}

    @abstractmethod
    def _title(self) -> str:
        """Return the summary's first line."""

    @abstractmethod
    def _rows(self) -> dict[str, dict[str, float]]:
        """Return the summary's table: for each parameter, its statistics by name."""


_HEADINGS = {"lower": "2.5%", "upper": "97.5%", "ess": "bulk ESS", "rhat": "R-hat"}


def _formatted(name: str, key: str, value: float) -> str:
    """Format the statistic `key` of the parameter `name` for the summary's table."""
    if key in ("ess", "rhat"):
        return f"{value:.0f}" if key == "ess" else f"{value:.3f}"
    if name.partition("_")[0] == "r" and 0.999 < value < 1:  # it is the distance from 1 that matters
        return f"{value:.{min(2 - int(np.log10(1 - value)), 9)}f}"
    return f"{value:.5g}"
