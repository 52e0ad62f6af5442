"""Expectation propagation (Minka, 2001) for a latent Gaussian field, with all rows updated at once.

Each row's likelihood is replaced by a Gaussian pseudo-observation of its linear predictor. A row's cavity is that
predictor's distribution given the other rows' pseudo-observations, and its tilted distribution is the cavity times its
true likelihood. A sweep updates every pseudo-observation so that, times the cavity, it has the tilted mean and
variance.
"""

import math
from typing import NamedTuple

import numpy as np

from ablink._data.families import LikelihoodTerms
from ablink._likelihoods.latent_gaussian import LatentGaussian, PseudoObservations, SolverStart
from ablink._likelihoods.latent_model import LatentProblem
from ablink._support.threads import parallel_map, spans
from ablink.kernels.families import tilt

MOST_SWEEPS = 100
# Sweeps stop once damping leaves less than the first share of an update. A mismatch within the second has converged.
_LEAST_DAMPED_STEP, _CONVERGED_MISMATCH = 0.02, 0.01
# A cavity's share of a row's precision may be negative by the first through rounding. Beyond that, a poor incomplete
# factor is to blame, and the second is used in its place.
_SHARE_ROUNDING, _FALLBACK_SHARE = 1e-6, 0.5


class TiltedMoments(NamedTuple):
    """Moments of each row's tilted distribution: its likelihood times a normal density for its linear predictor.

    Attributes:
        log_normalisers: The log of that product's integral.
        means: The tilted mean of the linear predictor, without the offset that `LikelihoodTerms.shifts` adds to it.
        slopes: The tilted mean of the log-likelihood's derivative with respect to the predictor.
        curvatures: Minus the slope of that derivative's regression on the predictor. It is the precision of the row's
            pseudo-observation.
        softplus: The tilted mean of log(1 + exp(t)), where t is the predictor plus its shift. Only a family with a
            dispersion parameter needs it.
    """

    log_normalisers: np.ndarray
    means: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    softplus: np.ndarray

    @classmethod
    def of(
        cls, terms: LikelihoodTerms, means: np.ndarray, variances: np.ndarray, hints: np.ndarray | None = None
    ) -> "TiltedMoments":
        """Compute the moments by quadrature, for the rows' likelihoods `terms` and normals with these moments.

        `means` and `variances` have one entry for each row. `hints` are optional guesses at the tilted distributions'
        modes.
        """
        moments, centres = np.empty((len(means), 5)), means + terms.shifts
        columns = terms.y, terms.sizes, centres, variances, centres if hints is None else hints + terms.shifts
        parallel_map(
            lambda span: tilt(*(column[span] for column in columns), terms.dispersed, moments[span]),
            spans(len(means), 512),
        )
        moments[:, 0] += terms.constants
        moments[:, 1] -= terms.shifts
        return cls(*moments.T)

    @classmethod
    def at(cls, terms: LikelihoodTerms, predictors: np.ndarray) -> "TiltedMoments":
        """Return the moments in the limit where each row's normal density is a point mass at its entry of `predictors`.

        `log_normalisers`, `slopes` and `curvatures` are then the log-likelihood, its derivative and minus its second
        derivative.
        """
        t, is_poisson = np.minimum(predictors + terms.shifts, 300), np.isinf(terms.sizes).any()
        softplus = np.exp(t) if is_poisson else np.logaddexp(0, t)
        expected_y = softplus if is_poisson else terms.sizes * np.exp(t - softplus)
        logliks = terms.y * t - softplus * (1 if is_poisson else terms.sizes) + terms.constants
        return cls(
            logliks, predictors, terms.y - expected_y, expected_y * (1 if is_poisson else np.exp(-softplus)), softplus
        )

    def pseudo_observations(self) -> PseudoObservations:
        """Return the pseudo-observations that give the cavities these tilted means and variances."""
        return PseudoObservations(self.curvatures.copy(), self.slopes + self.curvatures * self.means)


class EPStart(NamedTuple):
    """Where expectation propagation begins: the pseudo-observations, and perhaps a `guess` for the linear solves."""

    pseudo_observations: PseudoObservations
    guess: SolverStart | None = None


class EPApproximation(NamedTuple):
    """The Gaussian approximation to the field's posterior at one theta.

    Attributes:
        gaussian: The posterior given the pseudo-observations.
        cavities: The mean, less the offset, and the variance of each row's cavity.
        tilted: The moments of each cavity times its row's likelihood.
        value: The log-evidence.
    """

    gaussian: LatentGaussian
    cavities: tuple[np.ndarray, np.ndarray]
    tilted: TiltedMoments
    value: float
    converged: bool

    @property
    def start(self) -> EPStart:
        """A start from which to resume, at this theta or one nearby."""
        return EPStart(self.gaussian.pseudo_observations, self.gaussian.guess)

    @property
    def settled(self) -> bool:
        """Whether the sweeps converged, with a sound incomplete Cholesky factor and accurate solves in the last one."""
        return self.converged and self.gaussian.is_reliable

    @property
    def unpenalised_value(self) -> float:
        """The log-evidence without the penalty from beta's normal prior.

        Where beta is maximised over, that prior is there only to keep the estimate finite.
        """
        coefficients = self.gaussian.coefficients
        return self.value + float(coefficients @ self.gaussian.problem.precision @ coefficients) / 2

    def mismatch(self) -> float:
        """Return how far all the rows' marginals are from their tilted distributions, which is 0 at convergence.

        It is twice the Kullback-Leibler divergence, to second order.
        """
        curvatures, tilted = self.gaussian.pseudo_observations.curvatures, self.tilted
        precisions = 1 / self.cavities[1] + curvatures
        mean_gaps = tilted.means - self.gaussian.predictors
        precision_gaps = (tilted.curvatures - curvatures) / precisions
        return float(np.sum(mean_gaps**2 * precisions + precision_gaps**2 / 2))


def _tilt_cavities(
    gaussian: LatentGaussian, terms: LikelihoodTerms, largest_variances: np.ndarray | float
) -> EPApproximation:
    """Return the cavities, tilted moments and log-evidence under `gaussian`: all of a sweep but its update.

    The cavities' variances are capped at `largest_variances`. The result is not yet marked as converged.
    """
    (curvatures, slopes), means, variances = gaussian.pseudo_observations, gaussian.predictors, gaussian.variances()
    cavity_shares = 1 - curvatures * variances  # the share of a row's precision that is not from the row itself
    gaussian.is_reliable &= bool(cavity_shares.min() > -_SHARE_ROUNDING)
    cavity_shares = np.where(cavity_shares > -_SHARE_ROUNDING, np.maximum(cavity_shares, 1e-14), _FALLBACK_SHARE)
    cavity_variances = np.minimum(variances / cavity_shares, largest_variances)
    slopes_at_means = slopes - curvatures * means
    cavities = means - cavity_variances * slopes_at_means, cavity_variances
    tilted = TiltedMoments.of(terms, *cavities, means)
    log_overlaps = (np.log1p(curvatures * cavity_variances) + cavity_variances * slopes_at_means**2) / 2
    value = gaussian.log_evidence() + float(np.sum(tilted.log_normalisers + log_overlaps))
    return EPApproximation(gaussian, cavities, tilted, value, converged=False)


def expectation_propagation(
    problem: LatentProblem, theta: np.ndarray, start: EPStart, tolerance: float
) -> EPApproximation:
    """Sweep until the `mismatch` is within `tolerance`, and return the approximation at `theta`.

    The log-evidence's error is then a fraction of `tolerance`. Once the mismatch has risen, sweeps are damped: each
    takes only a share of its update. If they end far from convergence, the log-evidence is minus infinity.
    """
    terms, prior, (pseudo_observations, guess) = problem.terms(theta), problem.model.graph.prior(theta), start
    # No cavity is wider than the prior.
    largest_variances = 2 * (problem.model.covariance.sigma2(theta) + problem.prior_variances)
    step_size, last_mismatch = 1.0, math.inf
    for _ in range(MOST_SWEEPS):
        gaussian = LatentGaussian(problem, prior, pseudo_observations, guess)
        approximation = _tilt_cavities(gaussian, terms, largest_variances)
        if not (mismatch := approximation.mismatch()) > tolerance or step_size < _LEAST_DAMPED_STEP:
            break
        step_size, last_mismatch = min(1.0, 1.2 * step_size) if mismatch < last_mismatch else 0.6 * step_size, mismatch
        pairs = zip(pseudo_observations, approximation.tilted.pseudo_observations(), strict=True)
        pseudo_observations = PseudoObservations(*(old + step_size * (new - old) for old, new in pairs))
        guess = gaussian.guess
    return approximation._replace(
        converged=mismatch <= max(tolerance, _CONVERGED_MISMATCH),
        value=approximation.value if mismatch < 1 else -math.inf,
    )


def not_converged_message(what: str) -> str:
    """Return the warning that expectation propagation did not converge reliably.

    `what` is the subject and verb that go before the word "rough" in the message, such as "the pointwise densities
    are".
    """
    return (
        f"expectation propagation did not settle, as when a smooth field is very large, so {what} rough; fix nu at 1 "
        "or less, or raise m"
    )
