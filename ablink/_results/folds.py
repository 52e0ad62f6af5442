"""Cross-validation: which rows are held out together, and their predictions from the others."""

import heapq
from typing import Any

import numpy as np

from ablink._covariance.kernel import Kernels
from ablink._data.frame import EARTH_RADIUS_KM
from ablink._data.grid import turned_towards
from ablink._data.inputs import as_floats, shown
from ablink._data.rows import Rows, coded_labels
from ablink._inference.outcome import Components, Outcome
from ablink._latent.model import AnyModel, LatentModel, Problem
from ablink._latent.starts import approximations
from ablink._results.components import standard_components
from ablink._results.gaussian import GaussianPredictor
from ablink._results.latent import ApproximationPredictor
from ablink._results.moments import moment_rows
from ablink._results.prediction import Prediction
from ablink._results.predictor import Predictor


def _squares(rows: Rows, block: Any) -> np.ndarray:
    """Each row's, counted from the least coordinates. On the sphere they are cut from bands of latitude."""
    if (size := as_floats(block, "block")).shape or not size > 0:
        raise ValueError(f"block must be one positive number, the side of a square, not {shown(block)}")
    plane = rows.coords.values[:, :2]
    if rows.lonlat:
        size = np.degrees(size / EARTH_RADIUS_KM)
        middles = plane[:, 1].min() + size * ((plane[:, 1] - plane[:, 1].min()) // size + 0.5)
        east = turned_towards(plane[:, 0], float(np.angle(np.exp(1j * np.radians(plane[:, 0])).sum(), deg=True)))
        plane = np.column_stack([(east - east.min()) * np.cos(np.radians(middles.clip(-90, 90))), plane[:, 1]])
    return np.unique((plane - plane.min(axis=0)) // size, axis=0, return_inverse=True)[1].ravel()


def assigned(rows: Rows, folds: int, groups: Any, block: Any, rng: np.random.Generator) -> np.ndarray:
    """Each row's fold. Whole groups go, in random order, to the fold that has fewest rows."""
    if groups is not None and block is not None:
        raise ValueError("give groups or block, not both")
    if groups is not None:
        units, what = coded_labels(groups, "groups", len(rows))[0], "groups"
    else:
        units, what = (np.arange(len(rows)), "rows") if block is None else (_squares(rows, block), "blocks")
    if len(sizes := np.bincount(units)) < folds:
        advice = "use fewer folds" if block is None else "use fewer folds, or smaller blocks"
        raise ValueError(f"{folds} folds need as many {what}, and there are {len(sizes)}; {advice}")
    homes, order = np.empty(len(sizes), np.int64), rng.permutation(len(sizes))
    if sizes.max() == 1:
        return (order % folds)[units]
    filled = [(0, fold) for fold in range(folds)]
    for unit, size in zip(order.tolist(), sizes[order].tolist(), strict=True):
        homes[unit] = fold = filled[0][1]
        heapq.heapreplace(filled, (filled[0][0] + size, fold))
    return homes[units]


def _predictor(model: AnyModel, outcome: Outcome) -> Predictor:
    """A family's field must be found anew without the fold, which is done at the most central parameters."""
    components = outcome.components
    if not isinstance(model, LatentModel):
        return GaussianPredictor(model, components, None)
    standard = standard_components(model, components)
    k = Kernels(model.covariance, np.array([own.theta for own in standard])).central()
    problem = Problem.of(model, standard[k].beta, integrated=False)
    central = Components({name: own[[k]] for name, own in components.parameters.items()}, components.beta_root[[k]])
    return ApproximationPredictor(
        model, central, next(approximations([(problem, standard[k].theta)], 1e-3)).gaussian, None
    )


def cross_validated(model: AnyModel, outcome: Outcome, folds: np.ndarray) -> Prediction:
    layout = model.layout
    moments = np.empty((moment_rows(layout.response.scale), model.n))
    for fold in range(folds.max() + 1):
        held, kept = np.flatnonzero(folds == fold), np.flatnonzero(folds != fold)
        predictor = _predictor(model.part(kept), outcome)
        moments[:, held] = predictor.gathered(layout.rows.take(held), layout.covariates.values[held], latent=False)
    return predictor.prediction(moments, layout.rows, latent=False)
