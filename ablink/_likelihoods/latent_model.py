"""The latent Gaussian model for presence or counts: y follows a family whose linear predictor is X beta + f.

The field f has Vecchia's prior. `LatentModel` holds the data, and `LatentProblem` adds how beta is treated.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ablink._covariance.forms import Form
from ablink._data.families import Family, LikelihoodTerms
from ablink._data.regression import Coefficients
from ablink._likelihoods.graph import ConditioningGraph
from ablink._likelihoods.model import GaussianModel, SpatialModel
from ablink._likelihoods.priors import NormalPrior
from ablink._likelihoods.structure import VecchiaStructure
from ablink._support.algebra import products
from ablink._vecchia.kriging import JITTER
from ablink._vecchia.readings import Readings

WEAK_SD = 5.0  # the sd of each coefficient in standard form, under beta's default prior
_FLAT_SD = 1e4  # the same sd where the likelihood is maximised, so that the prior is all but flat


class LatentModel(SpatialModel):
    """A response from a family, on a Vecchia structure.

    In standard form the linear predictor is centred but not rescaled: beta = 0 stands for a constant predictor that
    matches the overall rate or proportion in the data.
    """

    def __init__(self, structure: VecchiaStructure, y: np.ndarray, pilot: np.ndarray | None = None) -> None:
        super().__init__(structure, y, pilot)
        assert structure.response.family
        self.family: Family = structure.response.family
        self.working_pilots: dict[Form, np.ndarray] = {}  # the pilots of `initial_values.working_model`
        level = float(self.family.initial_etas(y.sum(), structure.rows.sizes.sum()))
        self.regression = Coefficients(structure.design, level * structure.design.basis.mean(axis=1), 1.0)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the graph: a copy may get other neighbours, and a graph is quicker to build than to send."""
        return {name: value for name, value in vars(self).items() if name not in ("graph", "rows")}

    @property
    def readings(self) -> Readings:
        """Placeholder `Readings` to pass to an engine, so that it returns the latent field's kriging weights.

        They have no columns of values, and only a tiny noise variance for stability, which assumes that sigma2 is 1.
        """
        return Readings(np.empty((self.n, 0)), 0, None, np.full(self.n, JITTER))

    def with_values(self, y: np.ndarray) -> Self:
        """Return the model of another response at the same rows, which shares this one's graph."""
        model = super().with_values(y)
        model.graph = self.graph
        return model

    def part(self, rows: np.ndarray) -> Self:
        """Return the model of some of the rows, with its covariates and beta standardised as the whole model's are."""
        model = super().part(rows)
        model.regression = Coefficients(model.structure.design, self.regression.offset, 1.0)
        return model

    @cached_property
    def graph(self) -> ConditioningGraph:
        return ConditioningGraph(self.structure)

    @cached_property
    def rows(self) -> np.ndarray:
        """The user's row number for each of the graph's rows."""
        return self.structure.places.summing_order(self.y)[self.graph.readings]


AnyModel = GaussianModel | LatentModel


def model_of(structure: VecchiaStructure, y: np.ndarray, pilot: np.ndarray | None = None) -> AnyModel:
    """Return a latent model if the structure's response has a family, and otherwise a Gaussian one."""
    return (LatentModel if structure.response.family else GaussianModel)(structure, y, pilot)


@dataclass(frozen=True)
class LatentProblem:
    """A latent model's data and prior for beta, which do not vary with theta. Rows are in the order `model.rows`.

    Attributes:
        sizes: Each row's trials or exposure.
        design: The covariates in standard form, (coefficients, rows). There are no coefficients if beta is fixed.
        offsets: Each row's linear predictor where the field and the coefficients are 0.
        centre: beta's prior mean or fixed value, in standard form. beta is this plus the coefficients.
        precision: The precision of the coefficients' normal prior, whose mean is 0.
        integrated: Whether the coefficients are integrated out, or else maximised over.
    """

    model: LatentModel
    y: np.ndarray
    sizes: np.ndarray
    design: np.ndarray
    offsets: np.ndarray
    centre: np.ndarray
    precision: np.ndarray
    integrated: bool

    @classmethod
    def of(
        cls, model: LatentModel, fixed_beta: np.ndarray | None, integrated: bool, sd: float | None = None,
        prior: NormalPrior | None = None,
    ) -> "LatentProblem":  # fmt: skip
        """Build the problem for `model`. `fixed_beta` is beta's value in standard form, or None if it is free.

        Without a `prior`, the coefficients have independent normal priors with the standard deviation `sd`. That
        defaults to `WEAK_SD` if they are `integrated` out, and otherwise to a value so large that the prior is nearly
        flat.
        """
        basis, p = np.ascontiguousarray(model.structure.design.basis[:, model.graph.readings]), model.p
        centre, precision = prior or (np.zeros(p), np.eye(p) / (sd or (WEAK_SD if integrated else _FLAT_SD)) ** 2)
        centre, free_count = (centre, p) if fixed_beta is None else (fixed_beta, 0)
        offsets = np.einsum("kn,k->n", basis, model.regression.offset + centre)
        y, sizes = model.y[model.rows], model.structure.rows.sizes[model.rows]
        return cls(
            model, y, sizes, basis[:free_count], offsets, centre, precision[:free_count, :free_count], integrated
        )

    def _terms(self, dispersion: float) -> LikelihoodTerms:
        terms = self.model.family.terms(self.y, self.sizes, dispersion)
        return terms._replace(shifts=terms.shifts + self.offsets)

    @cached_property
    def _undispersed_terms(self) -> LikelihoodTerms:
        return self._terms(np.inf)

    def terms(self, theta: np.ndarray) -> LikelihoodTerms:
        """Return the constants that define each row's log-likelihood as a function of its linear predictor.

        Only the dispersion is read from `theta`, if the family has one. The rows' `offsets` are added to the result's
        `shifts`, so the predictors that are used with it must leave the offsets out.
        """
        index = self.model.covariance.shared.get("dispersion")
        return self._undispersed_terms if index is None else self._terms(float(theta[index]))

    @cached_property
    def precision_root(self) -> np.ndarray:
        """The lower Cholesky factor of the coefficients' prior precision."""
        return np.linalg.cholesky(self.precision)

    @cached_property
    def prior_variances(self) -> np.ndarray | float:
        """What the coefficients add to the prior variance of each row's predictor; 0 unless they are integrated out."""
        if not self.integrated:
            return 0.0
        return np.sum(products(np.linalg.inv(self.precision_root), self.design.T) ** 2, axis=0)

    def beta(self, coefficients: np.ndarray) -> np.ndarray:
        """Return beta in standard form for `coefficients`, which may have leading axes."""
        return self.centre + (coefficients if len(self.design) else np.zeros((*coefficients.shape[:-1], 1)))

    def weighted_gram(self, weights: np.ndarray) -> np.ndarray:
        """Return X' diag(weights) X for the free coefficients' covariates X, given a weight for each row."""
        return products(self.design * weights, self.design)
