"""K-fold cross-validation: predicts each fold from the others, with the covariance as fitted and beta estimated anew.

Throughout, `model` has all the rows, and `training` has the rows outside one fold. The training rows may say nothing
about some linear combinations of beta, as when a class of a categorical covariate occurs only in that fold. `unseen` is
a prior precision matrix for beta that is nonzero only in those directions.
"""

from dataclasses import replace

import numpy as np

from ablink._diagnostics.outcome import Components, Outcome
from ablink._likelihoods.glm import expectation_propagation_in_turn, maximum_likelihood_problem
from ablink._likelihoods.latent_model import AnyModel, LatentModel, LatentProblem
from ablink._likelihoods.model import GaussianModel
from ablink._results.components import beta_prior, central_component, standard_components
from ablink._results.gaussian import GaussianPredictor
from ablink._results.latent import ApproximationPredictor
from ablink._results.moments import moment_rows
from ablink._results.plausibility import warn_of_wild_means
from ablink._results.prediction import Prediction
from ablink._results.predictor import Predictor
from ablink._results.validation import precision_products
from ablink._support.algebra import products
from ablink._support.errors import warn

_UNSEEN = 1e-10  # the share of a standard covariate's sum of squares below which the training rows lack it


def _unseen_precision(model: AnyModel, training: AnyModel) -> np.ndarray:
    """Return a prior precision (p, p) for the directions of the standard beta that change no training row's mean.

    One such direction is the coefficient of a class that occurs only in the held-out fold. The precision is scaled so
    that the mean of that class's rows has a prior sd of 1, in standard form.
    """
    squares, directions = np.linalg.eigh(products(training.structure.design.basis, training.structure.design.basis))
    unseen = directions[:, squares < _UNSEEN * model.n]
    roots = unseen * np.abs(np.einsum("kj,kn->jn", unseen, model.structure.design.basis)).max(axis=1)
    return roots @ roots.T


def _default_prior(model: GaussianModel, training: GaussianModel, unseen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and precision of a prior for the standard beta, which is flat where the training rows inform it.

    In the other directions, which `unseen` spans, the prior centres a held-out row's X beta on the mean of the training
    responses. Its variance there is that of the training responses, or the residual variance if that is larger.
    """
    regression, transform = model.regression, model.structure.response.transform
    y = transform.forward(training.y) if transform else training.y
    mean = (y.mean() * model.structure.design.basis.mean(axis=1) - regression.offset) / regression.scale
    return mean, unseen / max(y.var() / regression.scale**2, 1)


def _gaussian_predictor(
    model: GaussianModel, training: GaussianModel, outcome: Outcome, unseen: np.ndarray
) -> Predictor:
    """Return a predictor from the training rows of a Gaussian response.

    Unless it was fixed, beta is estimated once by generalised least squares, under the component whose covariance is
    the most typical. All the components then use that estimate.
    """
    components, p, regression = outcome.components, model.p, model.regression
    if p and "beta" not in outcome.fixed:
        (central,) = standard_components(model, central_component(model, components))
        weighted = precision_products(training, central.theta)[0] / central.sigma2
        gram = np.einsum("ia,ib->ab", training.readings.values[:, :p], weighted)
        prior_mean, prior_precision = beta_prior(model, outcome) or _default_prior(model, training, unseen)
        root = np.linalg.inv(np.linalg.cholesky(gram[:, :p] + prior_precision)).T
        beta, count = root @ root.T @ (gram[:, p] + prior_precision @ prior_mean), len(components.beta_root)
        components = Components(
            components.parameters | {"beta": np.tile(regression.user_beta(beta), (count, 1))},
            np.tile(regression.user_root(root), (count, 1, 1)),
        )
    return GaussianPredictor(training, components, None)


def _family_predictor(training: LatentModel, outcome: Outcome, unseen: np.ndarray) -> Predictor:
    """Return a predictor from the training rows of a family.

    The field and beta are estimated anew by expectation propagation, under the one component whose covariance is the
    most typical.
    """
    components = central_component(training, outcome.components)
    (central,) = standard_components(training, components)
    beta = central.beta if "beta" in outcome.fixed else None
    if "draws" in outcome.groups:
        problem = LatentProblem.of(training, beta, integrated=True, prior=beta_prior(training, outcome))
    else:
        problem = maximum_likelihood_problem(training, beta)[0]
    if beta is None:
        problem = replace(problem, precision=problem.precision + unseen)
    (approximation,) = expectation_propagation_in_turn([(problem, central.theta)], 1e-3)
    return ApproximationPredictor(training, components, approximation.gaussian, None)


def cross_validated(model: AnyModel, outcome: Outcome, folds: np.ndarray) -> Prediction:
    """Return every row's prediction from the other folds. `folds` holds each row's fold, counted from 0."""
    structure, undetermined = model.structure, 0
    moments = np.empty((moment_rows(structure.response.scale), model.n))
    for fold in range(folds.max() + 1):
        held_out, training = np.flatnonzero(folds == fold), model.part(np.flatnonzero(folds != fold))
        unseen = _unseen_precision(model, training) if model.p else np.eye(0)
        if isinstance(training, LatentModel):
            predictor = _family_predictor(training, outcome, unseen)
        else:
            assert isinstance(model, GaussianModel)
            predictor = _gaussian_predictor(model, training, outcome, unseen)
        undetermined += bool("beta" not in outcome.fixed and unseen.any())
        moments[:, held_out] = predictor.predictive_moments(
            structure.rows.take(held_out), structure.covariates.values[held_out], latent=False
        )
    if undetermined:
        warn(
            f"in {undetermined} of the {folds.max() + 1} folds the other rows do not determine a coefficient, as when "
            "one fold has all the rows of a class, so their predictions ignore it, and may be far off; merge rare "
            "classes, or drop covariates that are constant within the folds"
        )
    warn_of_wild_means(model, moments)
    return predictor.prediction(moments, structure.rows, latent=False)
