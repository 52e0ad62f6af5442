"""What a search starts from: a regression with no field, and a Gaussian model of rough linear predictors."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ablink._covariance.starts import off_the_edges
from ablink._engines.model import Model
from ablink._inference import pilot
from ablink._inference.priors import Values
from ablink._inference.profile import Profile
from ablink._latent.gaussian import Parabolas
from ablink._latent.model import WEAK_SD, LatentModel, Problem
from ablink._latent.propagation import Approximation, Start, Tilted, approximate
from ablink._support.errors import listed

_SEPARATED_SD = 10.0  # of a standard coefficient
_VARIANCES = 0.1, 5.0
_SMOOTHEST_START = 1.2


class Regression(NamedTuple):
    """A fit with no field: its rows' linear predictors are less their offsets, and `precision` is the coefficients'."""

    coefficients: np.ndarray
    predictors: np.ndarray
    curvatures: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "Regression":
        """By Newton's method, with a dispersion of 1."""
        terms, design = problem.terms(np.ones(2)), problem.design
        coefficients, step, best = np.zeros(len(design)), np.zeros(len(design)), -np.inf
        for _ in range(200):
            predictors = np.einsum("kn,k->n", design, trial := coefficients + step)
            rows = Tilted.at(terms, predictors)
            if not (value := rows.log_masses.sum() - trial @ problem.precision @ trial / 2) >= best:
                step = step / 2
                continue
            found = cls(trial, predictors, rows.curvatures, problem.weighted_gram(rows.curvatures) + problem.precision)
            gradient = np.einsum("kn,n->k", design, rows.slopes) - problem.precision @ trial
            coefficients, step, best = trial, np.linalg.solve(found.precision, gradient), value
            if step @ gradient < 1e-6:
                break
        return found

    def separation(self, model: LatentModel) -> list[str]:
        """A doubt, if the likelihood rises for ever along some coefficients."""
        curvatures, directions = np.linalg.eigh(self.precision)
        if not (flat := curvatures < _SEPARATED_SD**-2).any():
            return []
        layout, runaway = model.layout, directions[:, flat] @ (self.coefficients @ directions[:, flat])
        moves = np.abs(model.regression.user_root(runaway[:, None])[layout.intercept :, 0])
        X = layout.covariates.values
        moves *= np.ptp(X, axis=0) if layout.intercept else np.abs(X).max(axis=0)
        names = [
            name
            for name, move in zip(layout.beta_names[layout.intercept :], moves, strict=True)
            if move > moves.max() / 5
        ]
        if not names:
            return []
        what = "the classes" if model.family.column == "trials" else "the zeros from the other counts"
        return [
            f"covariate {listed(names)} separates {what}, at least in part, so the data do not determine its "
            "coefficient, which only beta's prior keeps finite; drop it, or merge its rare levels"
        ]

    def start(self, problem: Problem, theta: np.ndarray) -> Start:
        spread = np.full(len(self.predictors), min(theta[-1], _VARIANCES[1]))
        return Start(Tilted.of(problem.terms(theta), self.predictors, spread).parabolas())


def maximised(model: LatentModel, beta: np.ndarray | None) -> tuple[Problem, Regression, list[str]]:
    """The problem of the best beta, its regression, and any doubt about it. A beta that has no best gets a prior."""
    problem = Problem.of(model, beta, integrated=False)
    if notes := (regression := Regression.of(problem)).separation(model):
        problem = Problem.of(model, beta, integrated=False, sd=WEAK_SD)
        regression = Regression.of(problem)
    return problem, regression, notes


def approximations(cases: Iterable[tuple[Problem, np.ndarray]], tolerance: float) -> Iterator[Approximation]:
    """For problems and thetas of one model. Each begins where the last ended."""
    found = None
    for problem, theta in cases:
        if found is None or not found.converged:
            start = Regression.of(problem).start(problem, theta)
        else:
            (curvatures, slopes), moved = found.gaussian.parabolas, problem.offsets - found.gaussian.problem.offsets
            start = Start(Parabolas(curvatures, slopes - curvatures * moved))
        yield (found := approximate(problem, theta, start, tolerance))


def working_model(model: LatentModel) -> Model:
    """The rough predictors have about the field's correlation, under a large nugget."""
    layout = model.layout
    rough = model.family.rough_etas(model.y, layout.rows.sizes)
    # A trace of noise leaves something to model when the covariates reproduce them.
    rough[layout.places.summing_order(model.y)] += np.random.default_rng(0).normal(0, 1e-3, model.n)
    return Model(layout.gaussian(), rough, model.working_pilots.get(layout.form))


def _as_latent(model: LatentModel, theta: np.ndarray, variance: float, dispersion: float) -> np.ndarray:
    theta, shares = np.append(theta, [dispersion] * model.family.dispersed + [variance]), model.covariance.shares
    theta[shares] /= theta[shares].sum()
    return theta


def _not_too_smooth(model: LatentModel, theta: np.ndarray) -> np.ndarray:
    """The approximation overrates a very smooth field, and a search that began at one would stay there."""
    for term, columns in model.covariance.each_term():
        values = theta[columns]
        excess = max(values[1] / _SMOOTHEST_START, 1)
        values[1] /= excess
        values[[stem.startswith("phi") for stem in term.stems]] *= excess**0.5
    return theta


def _from_working(model: LatentModel, fixed: np.ndarray, regression: Regression) -> np.ndarray:
    working = working_model(model)
    held = fixed[: len(working.units)].copy()
    held[model.covariance.shares] = np.nan
    profile = Profile.exact(working, Values(held, None, None))
    top = profile.climb(pilot.starts_for(profile), tolerance=0.1, steps=6).top
    theta = off_the_edges(working.covariance, top.theta, *model.layout.scales)
    variance, signal = top.sigma2 * working.regression.scale**2, theta[model.covariance.shares].sum()
    slope = np.mean(-np.expm1(-2.2 * regression.curvatures))  # roughly, of a rough predictor's mean for the true one
    sigma2 = float(np.clip(signal * variance / (slope**2 + 1e-9), *_VARIANCES))
    theta = _as_latent(model, theta, sigma2, float(np.clip(1.5 / ((1 - signal) * variance), 0.3, 10)))
    return theta if np.isfinite(fixed[model.covariance.smoothnesses]).any() else _not_too_smooth(model, theta)


def with_chosen_neighbors(model: LatentModel) -> LatentModel:
    """As the working model's pilot chooses them."""
    if not model.layout.needs_guide:
        return model
    model.working_pilots[model.layout.form] = theta = pilot.pilot(working_model(model))
    return pilot.guided_by(model, _as_latent(model, theta, 1.0, 1.0))


def first_theta(model: LatentModel, fixed: np.ndarray, regression: Regression) -> np.ndarray:
    return _from_working(model, fixed, regression) if model.pilot is None else model.pilot


def with_another_term(model: LatentModel, theta: np.ndarray) -> np.ndarray:
    """From a theta of all its terms but the last."""
    working = working_model(model)
    rough = off_the_edges(working.covariance, pilot.pilot(working), *model.layout.scales)
    return _not_too_smooth(model, _as_latent(model, rough, theta[-1], theta[-2]))
