"""`GP`, the model that users build: a Matérn Gaussian process on their data, under Vecchia's approximation."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ablink._choice.choosing import AutoOptions, ChosenModel
from ablink._choice.neighbors import NEIGHBOR_COUNTS
from ablink._covariance.forms import Form, Matern, as_form
from ablink._covariance.kernel import parameter_changes
from ablink._covariance.parameters import checked
from ablink._data.covariates import as_covariates
from ablink._data.data_frames import warn_if_misaligned
from ablink._data.duplicates import warn_of_copied_rows
from ablink._data.inputs import as_coefficients
from ablink._data.options import Seed, as_choice, as_count, as_generator
from ablink._data.responses import Response
from ablink._data.rows import Rows
from ablink._likelihoods.glm import approximate_loglik
from ablink._likelihoods.latent_model import AnyModel, LatentModel, model_of
from ablink._likelihoods.structure import VecchiaStructure
from ablink._mcmc.settings import FitSettings, SampleSettings
from ablink._models import driver
from ablink._networks.selection import ENGINES
from ablink._networks.trained import Networks
from ablink._optimise.initial_values import with_chosen_neighbors
from ablink._results.fit import Fit
from ablink._results.posterior import Posterior
from ablink._support.atomic import StrPath
from ablink._support.errors import listed, warn


class GP:
    """y = X beta + e, where Cov(e) = sigma2 (r K + (1 - r) I) and K is the Matérn correlation of `ablink.matern`.

    With several terms, Cov(e) = sigma2 (r_1 K_1 + ... + (1 - r_1 - ...) I). Known errors add their squares to the
    diagonal. Everything goes in and comes out in the user's row order and units.

    Args:
        coords: The sites, (n, 1 to 3).
        y: The response, (n,).
        X: Covariates, (n, up to 100). A data frame's column names are kept.
        covariance: An `ablink.Matern`, or a sum of them; by default one isotropic term. "auto" adds anisotropy and
            further terms while BIC improves.
        time: Numbers, or dates and times, which are then counted in days. Every term gets a range `phi_time`.
        errors: Known standard deviations of measurement, on top of the nugget.
        replicates: Labels of independent fields, which share all parameters.
        transform: "log", "log1p" or "sqrt", for amounts: the model is Gaussian on that scale. Predictions, simulations,
            scores and likelihoods are on the data's original scale.
        family: "binomial", "poisson" or "negative_binomial", with a logit or log link on X beta + e. Then e has no
            nugget. Presence may be given as booleans, or as two labels; the summary says which is the success.
        trials: For "binomial", the number of trials in each row; by default 1.
        exposure: For counts, whose mean is exposure times exp(X beta + e).
        m: How many earlier sites each is conditioned on, in Vecchia's approximation. "auto" raises it until twice as
            many would change little.
        lonlat: `coords` are longitude and latitude in degrees. Distances are then chords of the Earth, in km. A third
            column is a height or depth in any unit, for which every term gets a range `phi_z`.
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
        covariance: Form | str | None = None,
        time: Any = None,
        errors: ArrayLike | None = None,
        replicates: Any = None,
        transform: str | None = None,
        family: str | None = None,
        trials: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        m: int | str = 30,
        lonlat: bool = False,
        intercept: bool = True,
        order: str = "maxmin",
        networks: StrPath | None = None,
    ) -> None:
        self._auto = auto = AutoOptions(*(isinstance(option, str) and option == "auto" for option in (covariance, m)))
        form, m = as_form(None if auto.covariance else covariance), NEIGHBOR_COUNTS[0] if auto.m else as_count(m, "m")
        given = as_choice(order, "order", ("maxmin", "given")) == "given"
        response = Response.named(family, transform)
        columns = {"time": time, "errors": errors, "replicates": replicates, "trials": trials, "exposure": exposure}
        response.check_columns(columns)
        rows = Rows.of(coords, bool(lonlat), **columns)
        if (n := len(rows)) < 2:
            raise ValueError(f"coords has {n} rows, too few for a spatial model; it needs one row for each site")
        response = response.with_classes_of(y)
        values, covariates = response.observed(y, rows), as_covariates(X, n)
        labels = warn_if_misaligned(coords=coords, y=y, X=X, **columns)
        loaded_networks = None if networks is None else Networks.load(networks)
        row_order = np.arange(n) if given else None
        structure = VecchiaStructure.of(
            rows, covariates, form, m, bool(intercept), row_order, loaded_networks, response, labels
        )
        if response.family is None:
            warn_of_copied_rows(structure.places, values)
        self._data = model_of(structure, values)
        self._choices: dict[str, ChosenModel] = {}  # by what was fixed

    @cached_property
    def _model(self) -> AnyModel:
        """The model once its covariance's form, order and neighbours are chosen. `_data` is the model before that."""
        return self._chosen_given(None).model if any(self._auto) else with_chosen_neighbors(self._data)

    def _chosen(self, settings: FitSettings) -> ChosenModel:
        """Return the model on which to run a fit or a posterior with these settings."""
        if not any(self._auto):
            return ChosenModel(self._model)
        self._auto.check_names(**{name: getattr(settings, name, None) for name in ("fixed", "priors", "init")})
        return self._chosen_given(settings.fixed)

    def _chosen_given(self, fixed: Any) -> ChosenModel:
        """Return the model with each "auto" settled under these `fixed` values. The choice is kept for later calls."""
        if (key := repr(fixed)) not in self._choices:
            self._choices[key] = self._auto.choose(self._data, fixed)
        return self._choices[key]

    @cached_property
    def _row_by_row(self) -> AnyModel:
        """The model with each row as a site of its own, which `order`, `neighbors` and `kriging_weights` describe."""
        structure = self._model.structure
        return model_of(structure.row_by_row(), self._model.y) if structure.places.repeats else self._model

    def __repr__(self) -> str:
        structure = self._data.structure
        space = "on the sphere" if structure.frame.lonlat else f"in {structure.rows.coords.values.shape[1]}-D"
        parts = [f"{structure.size()} {space}"]
        if self._auto.covariance or structure.form != Matern():
            parts.append('covariance="auto"' if self._auto.covariance else str(structure.form))
        if structure.response.scale:
            parts.append(str(structure.response))
        m = "auto" if self._auto.m else structure.m
        return f"<GP: {', '.join(parts)}, m = {m}, mean of {listed(structure.beta_names) or 'zero'}>"

    @cached_property
    def order(self) -> np.ndarray:
        """The rows' indices in the order of Vecchia's approximation, (n,). Each row is conditioned on earlier ones.

        If several rows share a site, then `order`, `neighbors` and `kriging_weights` describe a separate approximation,
        which treats each row as its own site. Likelihoods and predictions do not use that one: they pool each site's
        rows.
        """
        structure = self._row_by_row.structure
        return _read_only(structure.conditioning_rows() if structure.order is None else structure.order.copy())

    @cached_property
    def neighbors(self) -> np.ndarray:
        """The indices of the rows on which each row is conditioned, (n, m), padded with -1.

        The nearest neighbour comes first, or the most informative one if the covariance chooses the neighbours.
        """
        return _read_only(self._row_by_row.structure.neighbor_rows())

    def _theta(self, parameters: Mapping[str, Any], sigma2: float | None) -> np.ndarray:
        """Return the theta, in standard form, of parameters that are given by name in the user's units."""
        if any(self._auto):
            raise self._auto.refusal("parameters by name")
        covariance = self._data.covariance
        if covariance.has_variance and sigma2 is not None:
            parameters = {**parameters, "sigma2": sigma2}
        return covariance.standard(parameters, self._data.units)

    def _mean_and_scale(self, sigma2: float | None, beta: ArrayLike | None) -> tuple[float | None, np.ndarray | None]:
        """Convert the user's `sigma2` and `beta` to standard form, and return them in that order; None means free.

        The first is the factor that multiplies the whole covariance matrix, and so is 1 if theta itself holds sigma2.
        """
        model = self._data
        factor = model.standard_factor(None if sigma2 is None else checked("sigma2", sigma2))
        return factor, None if beta is None else model.regression.standard_beta(as_coefficients(beta, model.p))

    def loglik(
        self, *, sigma2: float | None = None, beta: ArrayLike | None = None, engine: str = "exact", **parameters: float
    ) -> float:
        """The log-likelihood by `engine`, with its constants; minus infinity where the model is singular.

        `parameters` are the covariance's, such as `phi`, `nu` and `r`. A `sigma2` or `beta` of None is maximised over,
        but a model with known errors or a family needs a `sigma2`. A network's value is not corrected. For parameters
        outside the network's range, this warns and returns the exact value. With a family, the likelihood is
        approximated by expectation propagation.
        """
        theta, model = self._theta(parameters, sigma2), self._model
        factor, standard_beta = self._mean_and_scale(sigma2, beta)
        engine = _serving_engine(model, engine, theta)
        if isinstance(model, LatentModel):
            return approximate_loglik(model, theta, standard_beta)
        statistics = model.whiten(engine, theta[None])
        value = (
            statistics.take(0).loglik(model.n, factor)
            if standard_beta is None
            else statistics.loglik(model.n, factor, standard_beta)[0]
        )
        return float(value) + model.log_jacobian

    def score(
        self, *, sigma2: float | None = None, beta: ArrayLike | None = None, engine: str = "exact", **parameters: float
    ) -> dict[str, float]:
        """The derivatives of the exact `loglik` for the covariance's parameters, and for `sigma2` if it is given.

        They are returned by name. Each is per unit of its parameter, and per degree for an angle. They are exact
        whatever the `engine`.
        """
        as_choice(engine, "engine", ENGINES)
        if isinstance(self._data, LatentModel):
            raise ValueError(
                f"with {self._data.structure.response} the likelihood is approximate, so it has no exact score"
            )
        theta, model = self._theta(parameters, sigma2), self._model
        assert not isinstance(model, LatentModel)
        factor, standard_beta = self._mean_and_scale(sigma2, beta)
        statistics, slopes = model.differentiate(theta)
        if not np.isfinite(statistics.log_det[0]):
            raise _singular_error(parameters)
        covariance, squares = model.covariance, float(statistics.squares(standard_beta)[0])
        factor_and_beta = (
            factor or squares / model.n,
            statistics.best_beta()[0] if standard_beta is None else standard_beta,
        )
        gradient = slopes.along(parameter_changes(covariance, theta)).gradient(*factor_and_beta)
        derivatives = dict(zip(covariance.names, (gradient / model.units).tolist(), strict=True))
        # A name without its number moves every term that it stands for.
        owners = covariance.with_full_names({name: name for name in parameters}, "the parameters")
        score = {
            name: sum(derivatives[full_name] for full_name in owners if owners[full_name] == name)
            for name in parameters
        }
        if sigma2 is not None and factor is not None:
            score["sigma2"] = derivatives.get("sigma2", (squares / factor - model.n) / (2 * float(sigma2)))
        return score

    def kriging_weights(
        self, *, sigma2: float | None = None, engine: str = "exact", **parameters: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's kriging weights on its `neighbors`, (n, m), and its log(conditional variance / sigma2), (n,).

        A weight is 0 where `neighbors` is padded with -1. The results depend on `sigma2` only if there are known
        errors. With a family, they describe the latent field.
        """
        if family := self._data.structure.response.family:
            sigma2 = 1.0  # neither this nor a dispersion changes the field's weights
            if family.dispersed:
                parameters.setdefault("dispersion", 1.0)
        theta, model = self._theta(parameters, sigma2), self._row_by_row
        structure = model.structure
        if (solved := structure.engines[_serving_engine(model, engine, theta)].weights(theta, model.readings)) is None:
            raise _singular_error(parameters)
        weights, logs = (structure.per_row(list(tables), 0) for tables in zip(*solved, strict=True))
        return weights, logs - math.log(model.covariance.sigma2(theta))

    def with_values(self, y: ArrayLike) -> "GP":
        """A `GP` for the new response `y`, with the same sites, covariates and neighbours, whose set-up is reused.

        If `covariance` or `m` is "auto", it is chosen again for the new response.
        """
        source = self._data if any(self._auto) else self._model
        values = source.structure.response.observed(y, source.structure.rows)
        warn_if_misaligned(coords=source.structure.row_labels, y=y)
        child = type(self).__new__(type(self))
        child._auto, child._data, child._choices = self._auto, source.with_values(values), {}
        source.structure.engines.many_responses = True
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
        """Draw from the posterior of the covariance's parameters, sigma2 and beta, and of a family's field.

        Args:
            draws: The number of draws from each chain, after warm-up.
            chains: The number of chains.
            engine: The source of the kriging weights: the neural network "anchored" or "original", or "exact" solves.
            correct: Correct the likelihood to agree with exact Vecchia, test that it does, and rerun by a more exact
                method if not. If False, the network's own likelihood is used, and the posterior is truncated to the
                network's range of parameters. Either way the result's `.check` reports the error.
            priors: For the covariance's parameters, anything with a `logpdf`; for `beta` a frozen `scipy.stats.norm`,
                and for `sigma2` a frozen `invgamma`, or with known errors or a family anything with a `logpdf`.
                "paper" gives the priors of the A-BLINK paper.
            fixed: Values for the parameters to hold still. Here and in `priors`, `nu` stands for every term's.
            seed: One seed gives the same draws on any number of threads or workers.
            progress: Show a bar on standard error.
            sampler: "auto", or "metropolis" for the paper's random walk.
            warmup: Steps to discard; by default a few dozen, or 2,000 of the random walk. For a family they also tune
                the chains, and by default go on until that is done: 100, or more if the chains are slow.
            init: Where the random walk starts, or a hint to the search for the posterior's mode.
            executor: A `concurrent.futures` executor or a Dask client to run the chains on. From 10,000 sites, a
                Dask client's workers share the sites instead. Neither changes the draws.
        """
        settings = SampleSettings(engine, correct, fixed, draws, chains, priors, progress, sampler, warmup, init)
        rng, chosen = as_generator(seed), self._chosen(settings)
        return Posterior._with_warnings(chosen.model, driver.sample(chosen, settings, rng, executor))

    def fit(
        self,
        *,
        engine: str = "anchored",
        correct: bool = True,
        fixed: Mapping[str, Any] | None = None,
        executor: Any = None,
    ) -> Fit:
        """Estimate the parameters by maximum likelihood, with Fisher scoring. The arguments are as for `sample`.

        The exact Vecchia likelihood is maximised, or with `correct=False` the uncorrected likelihood of `engine`. A
        family's likelihood is approximated by expectation propagation, and is always fitted in this process.

        From 10,000 sites, the workers of a Dask client given as `executor` share the sites. With fewer, or with a
        `concurrent.futures` executor, which cannot hold data between steps, the fit runs on this process's threads.
        """
        settings = FitSettings(engine, correct, fixed)
        chosen = self._chosen(settings)
        return Fit._with_warnings(chosen.model, driver.estimate(chosen, settings, executor))


def _serving_engine(model: AnyModel, engine: str, theta: np.ndarray) -> str:
    """Return `engine` if it can evaluate `theta`; otherwise warn, and return "exact"."""
    if fault := model.structure.engines.beyond_range(as_choice(engine, "engine", ENGINES), theta, check_m=True):
        warn(f"{fault}, so the exact value is returned")
        return "exact"
    return engine


def _singular_error(parameters: Mapping[str, float]) -> ValueError:
    values = ", ".join(f"{name} = {float(value):.12g}" for name, value in parameters.items())
    return ValueError(f"the covariance is numerically singular at {values}; lower r")


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
