"""A surrogate likelihood for any covariance, which kriges only a subsample of the sites, however many there are.

Between two thetas of one posterior, the sites' whitened residuals and log conditional variances change in nearly a low-
dimensional way. So all the sites are kriged once, at a few thetas called design points. At a new theta only the
subsample is kriged, and its change from the first design point is regressed on its changes at the other design points.
The same coefficients predict the change at all the other sites, whose sums are a stored quadratic form in those
coefficients. The regression's residuals estimate the error.
"""

import math
from typing import NamedTuple

import numpy as np

from ablink._likelihoods.model import GaussianModel
from ablink._support.algebra import gram, products
from ablink._support.errors import Singular
from ablink._support.threads import parallel_map, spans
from ablink._surrogates.subsample_sums import stored_sums
from ablink._vecchia.packed import PackedPlaces, kernel_batches
from ablink._vecchia.statistics import SufficientStatistics
from ablink.kernels.dense import gauss_jordan

_FIRST_SITES = 150  # the first sites in the order span the region, and change in ways of their own
_LEAST_SAMPLE, _SAMPLE_PER_DESIGN_POINT = 200, 5  # the sampled places: at least, and for each design point
_CLUSTER, _TAIL = 8, 48  # the places in a cluster of the sample; the most that come from the order's end
_MOST_COLUMNS = 3000  # the limit on the stored quadratic form's side: design points times (p + 1)
_THETAS_AT_ONCE = 16  # in one thread's task


def usual_design_size(dimensions: int) -> int:
    """Return the usual number of design points: 1.5 times the number of coefficients of a quadratic in `dimensions`."""
    return 3 * math.comb(dimensions + 2, 2) // 2


def subsample_size(dimensions: int) -> int:
    """Return the usual number of places in the subsample, for so many free parameters."""
    return _FIRST_SITES + max(_LEAST_SAMPLE, _SAMPLE_PER_DESIGN_POINT * usual_design_size(dimensions))


def _subsample_places(order: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose about `count` places from Vecchia's `order`. Returns them, and the weights of all but the first group.

    The first group is the first `_FIRST_SITES` places of the order. The rest are a sample of the later places: most are
    spread over the region, and some over the order, so that every distance between neighbours occurs. A few come from
    the very end of the order, where neighbours are closest. Only they respond to a very short range, but they represent
    few other places, and so may get weights below 1.
    """
    later, size = order[_FIRST_SITES:], count - _FIRST_SITES
    # Sites that lie together share their look-ups.
    firsts = np.linspace(0, len(later) - _CLUSTER, 2 * size // 3 // _CLUSTER).astype(int)
    spread = np.sort(later)[firsts[:, None] + np.arange(_CLUSTER)]
    ranks = np.geomspace(_FIRST_SITES, len(order) - 1, size // 3).astype(int)
    sample = np.union1d(spread, order[np.maximum(ranks, _FIRST_SITES)][:-1])
    back = np.unique(np.geomspace(1, len(later) / 4, _TAIL).astype(int))
    weights = np.minimum(4 * np.sqrt(np.diff(back, prepend=0)) * size / len(later), 1)
    new = ~np.isin(order[-back], sample)
    places = np.concatenate([order[:_FIRST_SITES], sample, order[-back[new]]])
    return places, np.append(np.ones(len(sample)), weights[new])


class _SubsampleSums(NamedTuple):
    """The results of kriging the subsample at some thetas, with a row for each theta.

    Attributes:
        log_det, gram: The subsample's part of the log-determinant, and of the whitened columns' Gram matrix.
        level: The weighted mean log conditional variance of the subsample's places after the first `_FIRST_SITES`.
        features: Those places' whitened residuals and log conditional variances, times their weights. Both are taken
            after dividing the variances by exp(level).
    """

    log_det: np.ndarray
    gram: np.ndarray
    level: np.ndarray
    features: np.ndarray


class SubsampleSurrogate:
    """The surrogate, with a subsample of about `count` places and design points chosen among `thetas`.

    The first row of `thetas` must be the most typical, since changes are measured from it. Design points are added
    until the error at each theta is below its entry of `aims`, in nats, or the limit on their number is reached.

    Attributes:
        design_size: The number of design points, each of which took an exact likelihood.
    """

    def __init__(self, model: GaussianModel, thetas: np.ndarray, count: int, aims: np.ndarray) -> None:
        self._covariance, self._distances = model.covariance, model.structure.exact.distance_range
        self._model, self._columns = model, model.p + 1
        places, self._weights = _subsample_places(model.structure.places_by_rank(), count)
        self._subsample, self._count = PackedPlaces(model.structure.exact, model.readings, places), len(places)
        self._places_left_out = len(model.structure.places.starts) - len(places)

        self._scale, self._residual = 1.0, np.eye(self._columns)[-1]
        at_first = self._solve_subsample(thetas[:1])
        if not np.isfinite(at_first.log_det[0]):
            raise Singular("the likelihood is singular at the posterior's peak")
        # A covariate that is zero throughout the subsample has no coefficient there.
        self._residual[:-1] = -np.linalg.lstsq(at_first.gram[0, :-1, :-1], at_first.gram[0, :-1, -1], rcond=1e-9)[0]
        first_residuals = self._solve_subsample(thetas[:1]).features[0, : self._count - _FIRST_SITES]
        self._scale = float(np.sqrt(np.mean(first_residuals**2)))
        parts = parallel_map(self._solve_subsample, [thetas[span] for span in spans(len(thetas), _THETAS_AT_ONCE)])
        solved = _SubsampleSums(*map(np.concatenate, zip(*parts, strict=True)))
        usable = np.flatnonzero(np.isfinite(solved.log_det))
        if len(usable) < 2:
            raise Singular("the likelihood is singular over most of the posterior")
        self._origin = solved.features[0]
        changes = solved.features[usable] - self._origin
        most = min(3 * (self._count - _FIRST_SITES) // 4, _MOST_COLUMNS // self._columns)
        design = np.append(0, usable[self._choose_design(changes, aims[usable], most)])
        log_dets, form = stored_sums(model, places, thetas[design], solved.level[design])
        kept = np.isfinite(log_dets)  # a design point can be singular at a site outside the subsample
        if not kept[0] or kept.sum() < 2:
            raise Singular("the likelihood is singular over most of the posterior")
        self._log_dets, self._form = log_dets[kept], form[:, kept][..., kept].reshape(-1, kept.sum())
        self._basis, self._to_design = _orthonormal(solved.features[design[kept][1:]] - self._origin)
        self.design_size = len(design)

    def _errors(self, residual_squares: np.ndarray) -> np.ndarray:
        """Return the log-likelihood's expected error in nats, from each theta's residual sum of squares.

        It is the standard error of the sample's mean residual, times the number of places outside the subsample.
        """
        return self._places_left_out * np.sqrt(np.maximum(residual_squares, 0)) / (self._count - _FIRST_SITES)

    def _choose_design(self, changes: np.ndarray, aims: np.ndarray, most: int) -> list[int]:
        """Choose the design points, and return up to `most` indices of rows of `changes`.

        A row holds the change in the subsample's features at one candidate theta. Each row chosen is the one whose
        error, after regression on the rows chosen so far, is the largest multiple of its entry in `aims`. This is a
        pivoted Cholesky factorisation, which stops once every error is below its aim.
        """
        inner = gram(changes)
        unexplained, factor, chosen = np.diag(inner).copy(), np.empty((most, len(changes))), []
        for k in range(most):
            worst = int(np.argmax(excess := self._errors(unexplained) / aims))
            if k and (excess[worst] < 1 or unexplained[worst] < 1e-13 * inner.max()):
                break
            pivot = math.sqrt(unexplained[worst] + 1e-300)
            factor[k] = (inner[worst] - np.einsum("kc,k->c", factor[:k], factor[:k, worst])) / pivot
            unexplained -= factor[k] ** 2
            chosen.append(worst)
        return chosen

    def _solve_subsample(self, thetas: np.ndarray) -> _SubsampleSums:
        values = self._subsample.whitened(kernel_batches(self._covariance, thetas, self._distances))
        columns, log_variances = values[:, :-1], values[:, -1]
        level = np.average(log_variances[:, _FIRST_SITES:], axis=1, weights=self._weights**2)
        residuals = np.einsum("tcs,c->ts", columns[:, :, _FIRST_SITES:], self._residual)
        residuals *= (np.exp(level / 2) / self._scale)[:, None]
        spreads = (log_variances[:, _FIRST_SITES:] - level[:, None]) / math.sqrt(2)
        features = np.hstack([residuals, spreads]) * np.tile(self._weights, 2)
        return _SubsampleSums(log_variances.sum(axis=1), np.einsum("tas,tbs->tab", columns, columns), level, features)

    def _batch(self, thetas: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each theta's predicted log-determinant and Gram matrix over all places, and the error in nats.

        The Gram matrix is that of the whitened covariates and response, and only its lower triangle is filled.
        """
        log_det, grams, level, features = self._solve_subsample(thetas)
        changes = features - self._origin
        along = products(changes, self._basis)
        residuals = changes - products(along, self._basis.T)
        weights = np.column_stack([np.ones(len(thetas)), products(along, self._to_design)])
        halves = products(weights, self._form).reshape(len(thetas), self._columns, -1, self._columns)
        grams += np.einsum("takb,tk->tab", halves, weights) * np.exp(-level)[:, None, None]
        log_det += np.einsum("tk,k->t", weights, self._log_dets) + self._places_left_out * level
        return np.where(np.isnan(log_det), np.inf, log_det), np.tril(grams), self._errors(np.sum(residuals**2, axis=1))

    def __call__(self, thetas: np.ndarray) -> tuple[SufficientStatistics, np.ndarray]:
        """Return the sufficient statistics, and each log-likelihood's expected error in nats (NaN if singular)."""
        parts = parallel_map(self._batch, [thetas[span] for span in spans(len(thetas), _THETAS_AT_ONCE)])
        log_det, grams, errors = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
        return self._model.with_contrasts(thetas, log_det, grams), errors


def _orthonormal(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormalise the rows by Gram-Schmidt.

    Returns the basis, as rows, and a matrix M such that the combination c @ basis equals (M @ c) @ rows.
    """
    basis, system = np.empty_like(rows), np.hstack([np.zeros((len(rows),) * 2), np.eye(len(rows))])
    for k, row in enumerate(rows):
        for _ in range(2):  # the second pass removes what rounding left of the first
            along = np.einsum("jf,f->j", basis[:k], row)
            system[:k, k], row = system[:k, k] + along, row - np.einsum("j,jf->f", along, basis[:k])
        system[k, k] = math.sqrt(np.sum(row * row)) + 1e-300
        basis[k] = row / system[k, k]
    gauss_jordan(system)
    return basis, system[:, len(rows) :]
