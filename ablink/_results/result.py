"""What an estimate and a posterior can both do: predict, simulate, check the model, and be saved."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ablink._data.grid import grid_over
from ablink._data.inputs import (
    Seed,
    as_count,
    as_generator,
    as_new_covariates,
    as_probability,
    as_targets,
    warn_if_misaligned,
)
from ablink._engines.model import Model
from ablink._inference.outcome import Outcome
from ablink._results import storage, validation
from ablink._results.prediction import Prediction, layers_of
from ablink._results.predictor import Predictor
from ablink._results.simulation import simulate_given
from ablink._support.atomic import StrPath
from ablink._support.errors import require, warn
from ablink._support.limits import MAX_NEIGHBORS

if TYPE_CHECKING:
    import xarray


class Text(str):
    """A table that shows as itself at a prompt, as well as when printed."""

    def __repr__(self) -> str:
        return str(self)


class Result(ABC):
    """The base of `Fit` and `Posterior`.

    Attributes:
        check: The test against exact Vecchia.
        beta_names: The names of beta's entries.
        metadata: A dict of the user's own, saved with the result as JSON.
    """

    def __init__(self, model: Model, outcome: Outcome) -> None:
        self._model, self._outcome = model.without_engines(), outcome
        self.check, self.beta_names = outcome.check, model.layout.beta_names
        self.metadata: dict[str, Any] = {}

    @classmethod
    def _announce(cls, model: Model, outcome: Outcome) -> Self:
        """A new result, whose doubts become warnings here, wherever it was computed."""
        for doubt in outcome.doubts:
            warn(doubt)
        return cls(model, outcome)

    def _prepare(
        self, coords: ArrayLike, X: ArrayLike | None, m: int | None
    ) -> tuple[Predictor, np.ndarray, np.ndarray]:
        layout = self._model.layout
        targets = as_targets(coords, layout.coords, layout.sites.frame.lonlat)
        m = min(2 * layout.sites.m, MAX_NEIGHBORS) if m is None else as_count(m, "m")
        covariates = as_new_covariates(X, layout.covariates, len(targets))
        warn_if_misaligned(coords=coords, X=X)
        predictor = Predictor(self._model, self._outcome.components, m)
        predictor.warn_if_far(targets)
        return predictor, targets, covariates

    def predict(
        self,
        coords: ArrayLike,
        X: ArrayLike | None = None,
        *,
        latent: bool = False,
        m: int | None = None,
        progress: bool = True,
        executor: Any = None,
    ) -> Prediction:
        """Predict a new observation at each site, with the uncertainty of beta, and of all else in a posterior.

        Args:
            coords: The new sites. No site's prediction depends on the others.
            X: Their covariates, matched by name if they come as a data frame.
            latent: Leave out the nugget, and predict the underlying field.
            m: How many of the nearest sites each site uses; by default twice the model's m.
            progress: Show a bar if there are many sites.
            executor: A `concurrent.futures` executor or a Dask client to run the chunks on.
        """
        predictor, targets, covariates = self._prepare(coords, X, m)
        return predictor.predict(targets, covariates, bool(latent), progress, executor)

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
            cells: How many along the longest side (200 by default), or along each.
            X: The covariates, as a function from centres (cells, dimensions) to their rows, or as those rows
                with x varying fastest.
            spacing: The cells' size, in place of `cells`.
            bounds: The outer edges (xmin, ymin, xmax, ymax); by default those of the data.
            level: The probability between `lower` and `upper`.
            threshold: Adds `exceedance`, the probability of a value above it.
            **options: As for `predict`.

        Returns:
            `mean`, `sd`, `lower` and `upper`, on (y, x) or (lat, lon).
        """
        sites = self._model.sites
        require("xarray", "xarray")
        as_probability(level, "level")
        grid = grid_over(self._model.layout.coords.values, sites.frame.lonlat, cells, spacing, bounds)
        centres = grid.centres()
        prediction = self.predict(centres, X(centres) if callable(X) else X, **options)
        return grid.dataset(layers_of(prediction, level, threshold), sites.frame.lonlat).assign_attrs(level=level)

    def simulate(
        self,
        coords: ArrayLike,
        X: ArrayLike | None = None,
        *,
        draws: int = 100,
        latent: bool = False,
        m: int | None = None,
        seed: Seed = None,
    ) -> np.ndarray:
        """Joint draws at new sites given the data, (draws, sites). The other arguments are as for `predict`."""
        return simulate_given(*self._prepare(coords, X, m), as_count(draws, "draws"), latent, as_generator(seed))

    def loo(self) -> validation.LeaveOneOut:
        """Predict each observation from all the others, through the sparse precision matrix."""
        return validation.leave_one_out(self._model, self._outcome.components)

    def variogram(self, *, bins: int = 20) -> validation.Variogram:
        """The residuals' empirical variogram beside the fitted one."""
        return validation.variogram(self._model, self._outcome.components, as_count(bins, "bins", 2))

    def save(self, path: StrPath) -> None:
        """Write the result and its data to one HDF5 file, for `ablink.load`."""
        storage.write(path, self._model, self._outcome, self.metadata)

    def to_dict(self) -> dict[str, Any]:
        """The summary's numbers, as plain Python values."""
        parameters = {name: {key: float(value) for key, value in row.items()} for name, row in self._rows().items()}
        return {
            "n": self._model.n,
            "parameters": parameters,
            "fixed": list(self._outcome.fixed),
            "check": asdict(self.check),
            "warnings": list(self._outcome.doubts),
        }

    def summary(self) -> str:
        """A table of the parameters in the data's units, the check against exact Vecchia, and any warnings."""
        rows = self._rows()
        width, keys = max(map(len, rows)), list(rows["phi"])
        lines = [self._title(), " " * width + "".join(f"{_HEADINGS.get(key, key):>12}" for key in keys)]
        for name, row in rows.items():
            cells = [_formatted(name, key, row[key]) for key in keys]
            cells = [cells[0], "fixed"] if name.partition("[")[0] in self._outcome.fixed else cells
            lines.append(f"{name:<{width}}" + "".join(f" {cell:>11}" for cell in cells))
        if self._model.sites.frame.lonlat:
            lines.append("phi is in km.")
        return Text("\n".join([*lines, str(self.check), *(f"Warning: {doubt}." for doubt in self._outcome.doubts)]))

    def __repr__(self) -> str:
        return str(self.summary())

    def _by_name(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """With each of beta's entries under a name of its own."""
        named = {name: values for name, values in parameters.items() if name != "beta"}
        return named | {f"beta[{name}]": parameters["beta"][..., k] for k, name in enumerate(self.beta_names)}

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _rows(self) -> dict[str, dict[str, float]]: ...


_HEADINGS = {"lower": "2.5%", "upper": "97.5%", "ess": "bulk ESS", "rhat": "R-hat"}


def _formatted(name: str, key: str, value: float) -> str:
    if key in ("ess", "rhat"):
        return f"{value:.0f}" if key == "ess" else f"{value:.3f}"
    if name == "r" and 0.999 < value < 1:  # it is the distance from 1 that matters
        return f"{value:.{min(2 - int(np.log10(1 - value)), 9)}f}"
    return f"{value:.5g}"
