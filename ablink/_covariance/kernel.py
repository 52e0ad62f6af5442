"""A covariance at given parameters, as the arrays that the compiled kernels take, and the chain rule for its gradient.

The covariance at an offset h is the sum over terms of sill * K_nu(|M h|), plus the nugget at h = 0. The matrix M is the
term's "metric", which holds its ranges and rotation. `kernels.gradient` differentiates along fixed directions of change
in those quantities, and `direction_changes` expresses a change of the parameters in those directions.
"""

from typing import NamedTuple

import numpy as np

from ablink._covariance.covariance import Covariance
from ablink._covariance.matern import CorrelationTable, correlation_table, matern
from ablink._covariance.parameters import Kind

_DIFFERENCE_STEP = 1e-5  # of central differences, relative to each parameter's scale

Direction = tuple[int | None, str]
"""A way in which the covariance can change: the number of a term, and what changes in it."""
NUGGET: Direction = (None, "nugget")


class Kernel(NamedTuple):
    """The covariance at one theta, as arrays for the compiled code.

    `metrics` is (terms, axes, axes), `table` tabulates each term's Matérn correlation, and `sills` (terms,) holds the
    partial sills.
    """

    metrics: np.ndarray
    table: CorrelationTable
    sills: np.ndarray
    nugget: float

    @classmethod
    def isotropic(cls, nu: float, r: float, smallest: float, axes: int = 3) -> "Kernel":
        """Return the kernel of one isotropic term with phi = 1, a partial sill of `r` and a nugget of 1 - r.

        Its table of correlations covers the distances from `smallest` up.
        """
        return cls(np.eye(max(axes, 2))[None], correlation_table([nu], [(smallest, np.inf)]), np.array([r]), 1 - r)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The metrics, the table's arrays and the sills, in the order in which the compiled kernels take them."""
        return self.metrics, *self.table, self.sills

    def term(self, index: int, sill: float, nugget: float) -> "Kernel":
        """Return the kernel of one term alone, with this sill and nugget."""
        chosen = slice(index, index + 1)
        return Kernel(
            self.metrics[chosen], self.table._replace(spans=self.table.spans[chosen]), np.array([sill]), nugget
        )


class Batch(NamedTuple):
    """The covariance at a few thetas: like a `Kernel`, but its arrays have a leading axis of thetas.

    One `table` holds all the correlations: those of the first theta's terms, then those of the second's, and so on.
    """

    metrics: np.ndarray
    table: CorrelationTable
    sills: np.ndarray
    nuggets: np.ndarray


class Kernels:
    """The covariance at several `thetas` (count, parameters), from which a `Kernel` or a `Batch` is built on request.

    Tables of the correlation are computed only then. A user's own sampler asks for one theta at a time, so `tabulated`
    avoids NumPy's overhead by using plain Python where it can.
    """

    def __init__(self, covariance: Covariance, thetas: np.ndarray) -> None:
        self._covariance, self._thetas = covariance, thetas
        by_term = [term.metrics(thetas[:, columns])[:, None] for term, columns in covariance.each_term()]
        self.metrics = np.concatenate(by_term, axis=1) if len(by_term) > 1 else by_term[0]
        """Every term's metric at every theta, (thetas, terms, axes, axes)."""

    @property
    def nus(self) -> np.ndarray:
        """The smoothnesses, (thetas, terms)."""
        return self._thetas[:, self._covariance.smoothnesses]

    @property
    def sills(self) -> np.ndarray:
        """The partial sills, (thetas, terms). If sigma2 is not an entry of theta, it is taken to be 1."""
        return self._thetas[:, self._covariance.shares] * self._covariance.sigma2(self._thetas)[:, None]

    def _table_requests(
        self, theta: list[float], smallest: float, largest: float
    ) -> list[tuple[float, tuple[float, float]]]:
        """Return each term's nu, and the interval of d / phi that its table must cover."""
        requests = []
        for term, columns in self._covariance.each_term():
            low, high = term.stretches(theta[columns])
            requests.append((theta[columns][term.index["nu"]], (smallest * low, largest * high)))
        return requests

    def _padded_metrics(self, index: int | slice) -> np.ndarray:
        metrics = self.metrics[index]  # the kernels take at least two axes
        return metrics * np.diag([1.0, 0.0]) if metrics.shape[-1] == 1 else np.ascontiguousarray(metrics)

    def tabulated(self, index: int, smallest: float, largest: float = np.inf) -> Kernel:
        """Return the kernel at theta `index`, for offsets whose lengths lie between `smallest` and `largest`."""
        theta = self._thetas[index].tolist()
        *sills, nugget = self._covariance.variances(theta)
        table = correlation_table(*zip(*self._table_requests(theta, smallest, largest), strict=True))
        return Kernel(self._padded_metrics(index), table, np.array(sills), nugget)

    def batch(self, span: slice, smallest: float, largest: float) -> Batch:
        """Return a span of the thetas as a batch, for offsets whose lengths lie between `smallest` and `largest`."""
        thetas = self._thetas[span].tolist()
        requests = [request for theta in thetas for request in self._table_requests(theta, smallest, largest)]
        variances = np.array([self._covariance.variances(theta) for theta in thetas])
        table = correlation_table(*zip(*requests, strict=True))
        return Batch(self._padded_metrics(span), table, variances[:, :-1].copy(), variances[:, -1])

    def semivariances(self, offsets: np.ndarray) -> np.ndarray:
        """Return the semivariogram, nugget included, at `offsets` (count, axes), as (thetas, count)."""
        distances = np.linalg.norm(np.einsum("tkab,nb->tkna", self.metrics, offsets), axis=3)
        values = np.tile(self._covariance.nuggets(self._thetas)[:, None], len(offsets))
        nus, sills = self.nus, self.sills
        for index in np.ndindex(nus.shape):
            values[index[0]] += sills[index] * (1 - matern(distances[index], phi=1, nu=float(nus[index])))
        return values

    def central(self) -> int:
        """Return the index of the most typical theta, whose features are nearest to their medians over all the thetas.

        The features are each term's matrix log of its metric, its log nu, and its share of the total sill. Nearness is
        the sum of absolute differences.
        """
        _, singular_values, axes = np.linalg.svd(self.metrics)
        log_metrics = np.einsum("tka,tkai,tkaj->tkij", np.log(singular_values + 1e-300), axes, axes).reshape(
            len(axes), -1
        )
        features = np.column_stack(
            [log_metrics, np.log(self.nus), self.sills / (self.sills.sum(axis=1, keepdims=True) + 1e-300)]
        )
        return int(np.abs(features - np.median(features, axis=0)).sum(axis=1).argmin())


def axis_pairs(covariance: Covariance) -> np.ndarray:
    """Return a row (term, a, b) for each pair of axes a and b in which a term's anisotropy can change.

    `kernels.gradient` takes one derivative for each row. It is with respect to entry (a, b) of the quadratic form that
    gives the term's squared distance, in coordinates that the metric has already scaled.
    """
    rows = [(k, a, b) for k, term in enumerate(covariance.terms) for a, b in term.axis_pairs]
    return np.array(rows, np.int64).reshape(-1, 3)


def directions(covariance: Covariance) -> list[Direction]:
    """Return a label (term, what changes) for each derivative that `kernels.gradient` computes, in its order.

    The nugget is first. Then each term has a "sill", a "nu" and a "range". Last comes one for each of the `axis_pairs`,
    labelled "axis" if it stretches an axis with its own range, such as time, and otherwise "rotation".
    """
    terms = covariance.terms
    basic = [(k, name) for k in range(len(terms)) for name in ("sill", "nu", "range")]
    pairs = [(k, "axis" if a in terms[k].separate_axes.values() else "rotation") for k, a, _ in axis_pairs(covariance)]
    return [NUGGET, *basic, *pairs]


def direction_changes(covariance: Covariance, theta: np.ndarray, ahead: np.ndarray, behind: np.ndarray) -> np.ndarray:
    """Express each difference `ahead[i] - behind[i]` of two thetas as amounts along each of the `directions`.

    The result is (len(ahead), directions). All these thetas must lie close to `theta`. Since the amounts are found by
    finite differences, a term need only say what its metric is, and not give its derivatives.
    """
    thetas, count = np.vstack([ahead, behind, theta]), len(ahead)
    kernels, variances = Kernels(covariance, thetas), covariance.sigma2(thetas)

    def change(values: np.ndarray) -> np.ndarray:
        return values[:count] - values[count:-1]

    relative = np.einsum("tkab,kbc->tkac", kernels.metrics, np.linalg.inv(kernels.metrics[-1]))
    quadratic_forms = change(np.einsum("tkab,tkac->tkbc", relative, relative))
    isotropic = quadratic_forms[:, :, 0, 0]
    pairs = [
        quadratic_forms[:, k, a, a] - isotropic[:, k] if a == b else 2 * quadratic_forms[:, k, a, b]
        for k, a, b in axis_pairs(covariance)
    ]
    terms = np.stack([change(kernels.sills), change(kernels.nus), isotropic], axis=2).reshape(count, -1)
    return np.column_stack([change(variances) - change(kernels.sills).sum(axis=1), terms, *pairs])


def parameter_changes(covariance: Covariance, theta: np.ndarray) -> np.ndarray:
    """Return the Jacobian (parameters, directions) from a theta to the directions of `kernels.gradient`."""
    scales = theta.copy()  # the change in each parameter over which a term changes by about itself
    scales[covariance.shares], scales[covariance.where(Kind.ANGLE)] = 1.0, 10.0
    nudges = np.diag(_DIFFERENCE_STEP * scales)
    changes = direction_changes(covariance, theta, theta + nudges, theta - nudges)
    return changes / (2 * _DIFFERENCE_STEP * scales[:, None])
