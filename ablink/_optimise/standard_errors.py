"""Standard errors of a maximum-likelihood estimate, from the observed information and the delta method.

A parameter lies at an edge if the likelihood is as high at one of its limits as at the maximum. It is then held still
for the other parameters' errors, and brings a warning.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ablink._covariance.coordinates import Coordinates
from ablink._covariance.parameters import Kind
from ablink._diagnostics import messages
from ablink._likelihoods.likelihood import Evaluation
from ablink._optimise.fisher_scoring import Maximum
from ablink._support.algebra import standard_axes

_FLAT_NATS = 0.01  # a limit whose log-likelihood is within this of the maximum is an edge
_LEAST_CURVATURE = 1e-4  # of the observed curvature, as a share of the expected one


class Edge(NamedTuple):
    """A lower or upper limit of one parameter, at which the likelihood is as high as at the estimate.

    `parameter` is its index in a theta, and `side` is 0 for the lower limit and 1 for the upper. `column` is the index
    of the optimiser's coordinate that moves the parameter to that limit.
    """

    parameter: int
    side: int
    column: int


def _edges(estimate: Evaluation) -> list[Edge]:
    """Return the limits at which the likelihood is as high as at the estimate."""
    if len(estimate.point) == 0:
        return []
    local_coordinates, coordinates = estimate.local_coordinates, estimate.coordinates
    information = np.diag(estimate.derivatives.information)
    near = np.minimum(np.abs(local_coordinates.room), 1) ** 2 * information < 1
    near[:, coordinates.columns(Kind.ANGLE)] = False
    near[:, coordinates.columns(None)] = local_coordinates.room[:, coordinates.columns(None)] == 0
    if len(coordinates.covariance.terms) > 1:  # there one variance's rise is the others' fall
        near[1, coordinates.columns(Kind.SHARE)] = False
    sides, columns = np.nonzero(near)
    if len(sides) == 0:
        return []
    pushes = np.eye(len(estimate.point))[columns] * 50 * (2 * sides - 1)[:, None]
    flat = estimate.heights(local_coordinates.moved(pushes)) > estimate.value - _FLAT_NATS
    return [
        Edge(int(coordinates.free[column]), side ^ (column == local_coordinates.nugget), column)
        if column != local_coordinates.nugget or coordinates.remainder is None
        else Edge(coordinates.remainder, side, column)
        for side, column in zip(sides[flat].tolist(), columns[flat].tolist(), strict=True)
    ]


def _sampling_axes(estimate: Evaluation, held: list[int]) -> np.ndarray:
    """Return a matrix A such that A A' is the estimate's covariance, in the optimiser's local coordinates.

    `held` lists the coordinates that are treated as fixed. A has a row for every coordinate, and as many columns as
    there are coordinates not held. It comes from the observed information, by differences of the gradient, and not from
    the expected information, since real data seldom follow the model.
    """
    moving = np.setdiff1d(np.arange(len(estimate.point)), held)
    axes = np.zeros((len(estimate.point), len(moving)))
    if len(moving) == 0:
        return axes
    local_coordinates, (gradient, information, _) = estimate.local_coordinates, estimate.derivatives
    exact = replace(estimate.likelihood, engine="exact")
    axes[moving] = standard_axes(information[np.ix_(moving, moving)])
    curvature = np.eye(len(moving))
    for k, axis in enumerate(axes.T):
        size = estimate.difference / max(float(np.abs(axis).max()), 1)
        nearby = exact.at(local_coordinates(size * axis[None], within=False)[0], estimate)
        if np.isfinite(nearby.value):
            curvature[k] = (gradient - nearby.derivatives_in(local_coordinates, size * axis)[0]) @ axes / size
    curvatures, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    return axes @ directions / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))


def _standard_errors(estimate: Evaluation, axes: np.ndarray) -> np.ndarray:
    """Return the standard error of each entry of theta, by the delta method. `axes` comes from `_sampling_axes`."""
    if (size := len(estimate.point)) == 0:
        return np.zeros(len(estimate.theta))
    nudge = 1e-6
    thetas = estimate.coordinates.thetas(
        estimate.local_coordinates(nudge * np.vstack([np.eye(size), -np.eye(size)]), within=False)
    )
    ahead, behind = np.split(estimate.coordinates.covariance.around(thetas, estimate.theta), 2)
    return np.linalg.norm((ahead - behind).T / (2 * nudge) @ axes, axis=1)


def _in_standard_order(estimate: Evaluation) -> Evaluation:
    """Return the evaluation at the equivalent theta whose terms and angles are in the order that results report."""
    coordinates, fixed = estimate.coordinates, estimate.coordinates.fixed
    theta = coordinates.covariance.folded(estimate.theta[None], fixed, coordinates.covariance.relabellings(fixed))
    return estimate if np.array_equal(theta[0], estimate.theta) else estimate.moved_to_theta(theta[0])


def _edges_and_undetermined(coordinates: Coordinates, edges: list[Edge]) -> tuple[list[Edge], list[int]]:
    """Return the edges to warn of, and the indices of the parameters that have no standard error.

    A term with no share of the variance leaves all its other parameters undetermined.
    """
    covariance = coordinates.covariance
    parameters, several = covariance.parameters, len(covariance.terms) > 1
    faded = [index for index, side, _ in edges if index in covariance.shares and side == 0]
    faded += [index for index in covariance.shares if coordinates.fixed[index] == 0]
    absent = {parameters[index].term for index in faded if several}
    reported = [
        edge for edge in edges if parameters[edge.parameter].term not in absent or edge.parameter in covariance.shares
    ]
    # With no nugget, the shares of several terms still vary among themselves.
    undetermined = [index for index, side, _ in reported if not (several and index in covariance.shares and side == 1)]
    return reported, undetermined + [index for index in coordinates.free if parameters[index].term in absent]


class Assessment(NamedTuple):
    """A maximum-likelihood estimate, with its uncertainty and its warnings.

    `theta` is the estimate with its angles as results report them, and `errors` are its standard errors. `axes` is a
    matrix A such that A A' is its covariance in the optimiser's local coordinates. `undetermined` indexes the
    parameters that have no standard error.

    `stalled` says that Fisher scoring stopped short of a maximum. `converged` is False in that case, and also if the
    estimate lies at an artificial limit: that of a network's range, or the search's bound on a single term's phi.
    """

    evaluation: Evaluation
    theta: np.ndarray
    errors: np.ndarray
    axes: np.ndarray
    undetermined: list[int]
    stalled: bool
    converged: bool
    warning_texts: list[str]


def assess_estimate(maximum: Maximum[Evaluation]) -> Assessment:
    """Return the estimate at `maximum` with its uncertainty, and warnings of any edges or of a search that stalled."""
    estimate, converged = _in_standard_order(maximum.evaluation), maximum.converged
    model, coordinates, names = estimate.model, estimate.coordinates, estimate.model.covariance.names
    edges, undetermined = _edges_and_undetermined(coordinates, _edges(estimate))
    held = [edge.column for edge in edges] + np.flatnonzero(np.isin(coordinates.free, undetermined)).tolist()
    stalled = "the search stalled before it reached a maximum; fix a parameter, such as nu, and fit again"
    warning_texts = [] if converged else [stalled]
    for index, side, _ in edges:
        network = messages.limiting_engine(model, coordinates, index, side, estimate.likelihood.engine)
        if sum(edge.parameter == index for edge in edges) > 1 and not network:
            warning_texts.append(
                f"the data do not determine {names[index]}: any value fits as well; consider fixing it"
            )
        else:
            warning_texts.append(messages.limit_warning(model, coordinates, index, side, network))
        # Other edges belong to the model, or to a simpler one within it. A lone term's range only stops the search.
        converged = converged and network is None and names[index] != "phi"
    axes, angles = _sampling_axes(estimate, held), model.covariance.where(Kind.ANGLE)
    errors = _standard_errors(estimate, axes)
    errors[[*undetermined, *angles[errors[angles] > 360]]] = math.nan
    theta = model.covariance.folded(estimate.theta[None], coordinates.fixed, [np.arange(len(names))])[0]
    return Assessment(estimate, theta, errors, axes, undetermined, not maximum.converged, converged, warning_texts)
