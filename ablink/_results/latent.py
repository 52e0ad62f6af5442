"""Predicts a family's latent field, from a fit's Gaussian approximation or from the fields that a posterior has kept.

The field at the data's places is kriged without noise to the new sites, called targets, and X beta is added to give the
linear predictor.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ablink._covariance.kernel import Kernel
from ablink._diagnostics.outcome import Components, Outcome
from ablink._likelihoods.graph import unit_kernel
from ablink._likelihoods.latent_gaussian import LatentGaussian
from ablink._likelihoods.latent_model import LatentModel
from ablink._results import stored_field
from ablink._results.components import standard_components, typical_dispersion
from ablink._results.joint import TargetGraph, unrolled_variances
from ablink._results.moments import MixtureMoments, Moments
from ablink._results.predictor import Predictor, Targets
from ablink._results.simulation import ConditionalSimulation
from ablink._support.limits import check_memory
from ablink._support.progress import progress_bar
from ablink._support.threads import parallel_map, spans
from ablink._vecchia.kriging import Kriged

_FIELD_DRAWS = 16  # draws of the field that a family's empirical variogram averages over


class LatentPredictor(Predictor):
    """The base of a family's predictors. Its kernels have a variance of 1, so sigma2 is applied afterwards."""

    def __init__(self, model: LatentModel, components: Components, m: int | None, usual_m: int) -> None:
        thetas = model.covariance.stacked(components.parameters) / model.units
        super().__init__(model, thetas, m, usual_m)
        self.dispersion, self._family = typical_dispersion(components), model.family
        self._sigma2 = model.covariance.sigma2(thetas)
        self._dispersions = components.parameters.get("dispersion", np.full(len(thetas), np.inf))

    @cached_property
    def kernels(self) -> list[Kernel]:
        return [unit_kernel(self._thetas, k, self.frame.tolerance) for k in range(self._count)]

    @abstractmethod
    def _normals(self, k: int, graph: TargetGraph, kriged: Kriged, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and variances of the targets' linear predictors under component k, in standard form.

        The distribution is an equal mixture of normals, one for each stored draw of the field, or a single normal for a
        Gaussian approximation. The means are (normals, targets), and the normals share the variances (targets,).
        `kriged` holds the kriging weights and variances along the `graph`, and `design` holds the targets' covariates.
        """

    @abstractmethod
    def _draws(
        self, k: int, places: np.ndarray, draw_numbers: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return draws of the standard beta (draws, p) and of the field at `places` (draws, places) under component k.

        There is one draw for each entry of `draw_numbers`. A posterior takes the entries as cyclic indices into its
        stored draws, while a Gaussian approximation ignores their values and draws afresh.
        """

    def draw_some_fields(self, rng: np.random.Generator) -> np.ndarray:
        """Return a few draws of the field at the data's places, (draws, places), spread evenly over the components."""
        places, components = np.arange(len(self.points)), np.arange(_FIELD_DRAWS) * self._count // _FIELD_DRAWS
        return np.concatenate([self._draws(k, places, np.zeros(1, int), rng)[1] for k in components.tolist()])

    def _moments(self, graph: TargetGraph, targets: Targets, progress: bool = False) -> Moments:
        """Return the moments of the targets' linear predictors, mixed over the components."""
        mixing = MixtureMoments(self.response.scale)
        with progress_bar(progress, self._count, "Predicting", "draw", delay=1) as bar:
            for k, kernel in enumerate(self.kernels):
                kriged = graph.kriged(kernel)
                kriged = kriged._replace(variances=self._sigma2[k] * kriged.variances)
                means, variances = self._normals(k, graph, kriged, targets.design)
                mixing.add(self.in_user_units(targets.design, means), variances)
                bar.update()
        return mixing.moments()

    def moments(self, targets: Targets, latent: bool) -> Moments:
        return self._moments(TargetGraph.marginal(self, targets), targets)

    def joint_moments(self, targets: Targets, latent: bool, progress: bool) -> Moments:
        count = len(targets.points)
        size = count * (36 * self.m + 16 * targets.design.shape[1] + 800)
        check_memory(size, f"a joint prediction of {count:,} sites", "split the region, or lower m")
        return self._moments(TargetGraph.joint(self, targets), targets, progress)

    def simulate(
        self, targets: Targets, sizes: np.ndarray, draws: int, latent: bool, rng: np.random.Generator
    ) -> np.ndarray:
        simulation, result = ConditionalSimulation(self, targets, draws), np.empty((draws, len(targets.points)))
        graph = TargetGraph.marginal(self, targets)
        for k, batches in simulation.batches_by_component(self._count, rng):
            weights, done = graph.kriged(self.kernels[k]).weights, int(rng.integers(2**16))
            for batch in batches:
                betas, fields = self._draws(k, simulation.source_ids, done + np.arange(len(batch)), rng)
                errors = self._sigma2[k] ** 0.5 * simulation.fields.draw(self.kernels[k], len(batch), rng)
                done += len(batch)
                errors[: len(simulation.source_ids)] -= fields.T
                standard = simulation.kriging_errors(errors, weights) + np.einsum("dj,ij->di", betas, targets.design)
                etas, family = self.in_user_units(targets.design, standard), self._family
                result[batch] = (
                    family.link.backward(etas) if latent else family.draw(etas, sizes, self._dispersions[k], rng)
                )
        return result


class FieldsPredictor(LatentPredictor):
    """Predicts from a posterior's stored draws of beta and the field.

    Each draw is assigned to the component whose covariance parameters are nearest to its own, and is kriged under that
    component's covariance. Using each draw's own covariance would take a separate kriging solve for every draw. The
    field has no nugget, so near sites screen off far ones, and about the model's m neighbours suffice.
    """

    def __init__(self, model: LatentModel, outcome: Outcome, m: int | None) -> None:
        super().__init__(model, outcome.components, m, model.structure.m + 1)
        self._betas, self._fields, self._columns = stored_field.restore_fields(
            model, outcome.groups[stored_field.GROUP]
        )

    def _normals(self, k: int, graph: TargetGraph, kriged: Kriged, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fields = graph.means(kriged, self._fields[k][:, self._columns[graph.source_ids]].T)
        return fields.T + np.einsum("dj,ij->di", self._betas[k], design), graph.variances(kriged)

    def _draws(
        self, k: int, places: np.ndarray, draw_numbers: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        draw_numbers = draw_numbers % self._fields.shape[1]
        return self._betas[k, draw_numbers], self._fields[k][:, self._columns[places]][draw_numbers]

    def moments(self, targets: Targets, latent: bool) -> Moments:
        blocks = [targets.take(span) for span in spans(len(targets.points), 2048)]
        return np.hstack(parallel_map(lambda block: self._moments(TargetGraph.marginal(self, block), block), blocks))


def _stacked(upper: np.ndarray, lower: np.ndarray, padding: int) -> np.ndarray:
    """Return the rows of `upper` and then of `lower` as one array, with the narrower rows filled out by `padding`."""
    stacked = np.full((len(upper) + len(lower), max(upper.shape[1], lower.shape[1])), padding, upper.dtype)
    stacked[: len(upper), : upper.shape[1]], stacked[len(upper) :, : lower.shape[1]] = upper, lower
    return stacked


class ApproximationPredictor(LatentPredictor):
    """Predicts from a Gaussian approximation to the field's posterior, at one parameter value.

    That Gaussian is held in Vecchia's form, as a regression of each place's value on earlier places' values. Each
    target is appended as one more such regression, so its mean and variance reflect all the data, and not just its
    neighbours' observations.
    """

    def __init__(self, model: LatentModel, components: Components, gaussian: LatentGaussian, m: int | None) -> None:
        super().__init__(model, components, m, 2 * model.structure.m)
        self._gaussian, (weights, precisions) = gaussian, gaussian.posterior
        self._nodes, self._beta = model.graph.nodes, gaussian.problem.beta(gaussian.coefficients)
        order = np.argsort(-weights, axis=1, kind="stable")
        weights, earlier = (np.take_along_axis(table, order, axis=1) for table in (weights, model.graph.neighbors))
        self._factor = np.where(weights == 0, -1, earlier.astype(np.int32)), weights, 1 / precisions

    def _normals(self, k: int, graph: TargetGraph, kriged: Kriged, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaussian, nodes, (earlier, weights, innovations) = self._gaussian, self._nodes[graph.source_ids], self._factor
        columns = graph.means(kriged, np.column_stack([gaussian.responses[:, nodes].T, gaussian.mean[nodes]]))
        spread = gaussian.whitened((design[:, : len(gaussian.root)] - columns[:, :-1]).T)
        numbers = np.concatenate([nodes, len(earlier) + np.arange(len(kriged.weights)), [-1]]).astype(np.int32)
        variances = unrolled_variances(
            _stacked(earlier, numbers[graph.neighbors], -1),
            _stacked(weights, kriged.weights, 0),
            np.append(innovations, kriged.variances),
            len(earlier),
        )
        means = columns[:, -1] + np.einsum("ij,j->i", design, self._beta)
        return means[None], variances[graph.positions] + np.einsum("kn,kn->n", spread, spread)

    def _draws(
        self, k: int, places: np.ndarray, draw_numbers: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        states = rng.normal(size=(len(draw_numbers), len(self._nodes) + len(self._gaussian.root)))
        return self._gaussian.betas(states), self._gaussian.fields(states)[:, self._nodes[places]]


def latent_predictor(model: LatentModel, outcome: Outcome, m: int | None) -> LatentPredictor:
    """Return the predictor for a family's posterior or fit, from what the outcome stores of its field."""
    if "draws" in outcome.groups:
        return FieldsPredictor(model, outcome, m)
    beta = standard_components(model, outcome.components)[0].beta if "beta" in outcome.fixed else None
    theta = model.covariance.stacked(outcome.components.parameters)[0] / model.units
    gaussian = stored_field.restore_gaussian(model, theta, beta, outcome.groups[stored_field.GROUP])
    return ApproximationPredictor(model, outcome.components, gaussian, m)
