"""Kriging a Gaussian response to new sites, called targets, averaged over a result's parameter values.

Under one component a target's mean is x' beta + w' (y - X beta), for the kriging weights w on its neighbours. Its
variance is the kriging variance, plus that of (x - X' w)' beta, plus any noise of a new observation.

To save time, kriging is run under only a few of a posterior's components, which are called "solved". A `Blend`
interpolates the other components' results from theirs.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ablink._diagnostics.outcome import Components
from ablink._likelihoods.model import GaussianModel
from ablink._results.blend import Blend, KrigedComponents
from ablink._results.components import standard_components
from ablink._results.joint import TargetGraph
from ablink._results.moments import MixtureMoments, Moments
from ablink._results.pooling import GroupReadings, PooledGroups
from ablink._results.predictor import Predictor, Sources, Targets, compact_neighbors
from ablink._results.simulation import ConditionalSimulation
from ablink._support.errors import Singular
from ablink._support.limits import check_memory
from ablink._support.progress import progress_bar
from ablink._support.threads import parallel_map, spans
from ablink._vecchia.kriging import JITTER, Kriged, krige
from ablink._vecchia.readings import Noise, Readings
from ablink._vecchia.shared_factor import MOST_DENSE_SITES, SharedFactor
from ablink._vecchia.thinning import ThinnedSearch

_TRIAL_TARGETS, _FAR_TARGETS = 384, 96  # the targets that a blend is fitted at, and how many are scattered afar
_NO_NOISE = np.zeros(1)


class GaussianPredictor(Predictor):
    """Predicts and simulates a Gaussian response, perhaps transformed, as an equal mixture over the components."""

    def __init__(self, model: GaussianModel, components: Components, m: int | None) -> None:
        self.components, self.readings = standard_components(model, components), model.readings
        thetas = np.array([component.theta for component in self.components])
        super().__init__(model, thetas, m, 2 * model.structure.m)
        self._may_use_all = m is None and not model.structure.rows.labels
        self._groups: PooledGroups | None = None
        searches = [search for search in self._searches if isinstance(search, ThinnedSearch) and search.has_groups]
        if searches:
            typical = self.kernels[self._thetas.central()]
            self._groups = PooledGroups(self.panels, searches, super().sources, self.readings, typical)

    @property
    def sources(self) -> Sources:
        return self._groups.sources if self._groups else super().sources

    @property
    def _source_readings(self) -> Readings | GroupReadings:
        return self._groups.readings if self._groups else self.readings

    def _nearest(self, panel: int, copy: int, points: np.ndarray, m: int) -> np.ndarray:
        return (self._groups.nearest if self._groups else super()._nearest)(panel, copy, points, m)

    def prepare(self) -> None:
        super().prepare()
        _ = self.plan

    def _shared_factors(self, components: Sequence[int]) -> dict[int, SharedFactor]:
        """Return, by component, the inverse Cholesky factor of the covariance matrix of all the observed sites.

        With these factors, every target is kriged from all the sites and not just from its neighbours. The dict is
        empty if there are many sites, if there are replicates, if the user gave m, or if any of the matrices is nearly
        singular.
        """
        if self._may_use_all and len(self.points) <= MOST_DENSE_SITES:
            with suppress(Singular):
                kernels = {k: self.kernels[k] for k in components}
                pooled = {k: self.readings.pooled(kernel.nugget) for k, kernel in kernels.items()}
                return {k: SharedFactor(self.points, pooled[k], kernels[k]) for k in components}
        return {}

    def _solve(self, targets: Targets, components: Sequence[int], factors: dict[int, SharedFactor]) -> KrigedComponents:
        """Krige to the targets under each of the components with these indices.

        If `factors` from `_shared_factors` is not empty, every target uses all the sites; otherwise it uses its
        neighbours.
        """
        if factors:
            results = [factors[k].krige(targets.points) for k in components]
        else:
            points, readings, neighbors = self.sources.points, self._source_readings, self.neighbors(targets)
            if readings.reweighted:  # each component pools them anew
                source_ids, neighbors = compact_neighbors(neighbors)
                points, readings = points[source_ids], readings.subset(source_ids)
            results = [self._kriged(k, points, readings, targets, neighbors) for k in components]
        return self._solved(results, targets, components)

    def _kriged(
        self,
        k: int,
        points: np.ndarray,
        readings: Readings | GroupReadings,
        targets: Targets,
        neighbors: np.ndarray,
        keep_weights: bool = False,
    ) -> Kriged:
        """Krige the noise-free field at the targets under component k, from the `readings` that lie at `points`.

        `neighbors` (targets, m) holds indices into `points`. With `keep_weights`, the kriging weights are returned too.
        """
        kernel = self.kernels[k]
        values, noise = readings.pooled(kernel.nugget)
        return krige(points, values, targets.points, neighbors, kernel, noise, _NO_NOISE, keep_weights=keep_weights)

    def _solved(self, results: Sequence[Kriged], targets: Targets, components: Sequence[int]) -> KrigedComponents:
        return KrigedComponents.of(results, targets.design, [float(self.kernels[k].sills.sum()) for k in components])

    def _trial_targets(self) -> Targets:
        """Return the artificial targets at which the `Blend`'s weights are fitted and tested.

        Each lies on the line between two observed places, and these pairs range from close together to far apart. The
        first `_FAR_TARGETS` are then displaced at random, some of them to well outside the data.
        """
        rng, count, copies = np.random.default_rng(0), len(self.points), max(panel.copies for panel in self.panels)
        places = rng.integers(count, size=_TRIAL_TARGETS)
        steps = np.exp(rng.uniform(0, np.log(count / copies), _TRIAL_TARGETS)).astype(int)
        partners = (places + copies * steps) % count
        points = self.points[places] + rng.random((_TRIAL_TARGETS, 1)) * (self.points[partners] - self.points[places])
        far = points[:_FAR_TARGETS, : self.box.shape[1]]
        far += rng.normal(size=far.shape) * np.geomspace(3, 0.01, _FAR_TARGETS)[:, None]
        replicates, design = self.replicates[places], self.readings.means[places, : self.readings.columns - 1]
        replicates[:2] = -1  # a replicate that has no data
        return Targets(points, design, np.zeros(_TRIAL_TARGETS), replicates)

    @cached_property
    def plan(self) -> tuple[Blend, dict[int, SharedFactor]]:
        """The `Blend`, which says which components are solved, and those components' `_shared_factors`.

        The dict of factors is empty if targets are kriged from their neighbours only.
        """
        blend = Blend.of_all(self.components, np.array([kernel.nugget for kernel in self.kernels]))
        if len(self.components) == 1:
            return blend, {}
        factors = self._shared_factors(blend.solved)
        trial = self._solve(self._trial_targets(), blend.solved, factors)
        blend = blend.thinned(trial, self._thetas.central(), slice(_FAR_TARGETS))
        return blend, {k: factors[k] for k in blend.solved if factors}

    @property
    def sees_all(self) -> bool:
        return super().sees_all or bool(self.plan[1])

    def _mixed(self, solved: KrigedComponents, targets: Targets, latent: bool) -> Moments:
        """Return the moments of the mixture over all components, in the user's units.

        `solved` holds the solved components' kriging results. With `latent`, the nugget and known errors are left out.
        """
        blend, noise = self.plan[0], None if latent else targets.noise
        if self.response.transform:
            (means, variances), mixing = blend.normals(solved, noise), MixtureMoments(self.response.transform)
            mixing.add(self.in_user_units(targets.design, means), self.scale**2 * variances)
            return mixing.moments()
        moments = blend.moments(solved, noise)
        moments[0], moments[1] = self.in_user_units(targets.design, moments[0]), self.scale * moments[1]
        moments[2:] *= len(self.components) > 1
        return moments

    def moments(self, targets: Targets, latent: bool) -> Moments:
        blend, factors = self.plan

        def block(span: slice) -> Moments:
            part = targets.take(span)
            return self._mixed(self._solve(part, blend.solved, factors), part, latent)

        size = max(8, 1024 * 70**3 // max(self.m + 10, 70) ** 3)
        return np.hstack(parallel_map(block, spans(len(targets.points), size)))

    def joint_moments(self, targets: Targets, latent: bool, progress: bool) -> Moments:
        components, count = self.plan[0].solved, len(targets.points)
        size = count * (24 * self.m + 16 * len(components) * (targets.design.shape[1] + 4))
        check_memory(size, f"a joint prediction of {count:,} sites", "split the region, or lower m")
        graph, results = TargetGraph.joint(self, targets), []
        readings = self._source_readings.subset(graph.source_ids)
        with progress_bar(progress, len(components), "Predicting", "draw", delay=1) as bar:
            for kernel in (self.kernels[k] for k in components):
                means, noise = readings.pooled(kernel.nugget)
                noise_variances = np.full(len(graph.points), JITTER * kernel.sills.sum())
                noise_variances[: len(means)] = noise.at(slice(None))
                kriged = graph.kriged(kernel, Noise(0.0, 1.0, noise_variances))
                results.append(kriged._replace(values=graph.means(kriged, means), variances=graph.variances(kriged)))
                bar.update()
        solved = self._solved(results, targets, components)
        blocks = []
        for span in spans(count, 4096):
            part = KrigedComponents(*(rows[:, span].copy() for rows in solved))
            blocks.append(self._mixed(part, targets.take(span), latent))
        return np.hstack(blocks)

    def simulate(
        self, targets: Targets, sizes: np.ndarray, draws: int, latent: bool, rng: np.random.Generator
    ) -> np.ndarray:
        simulation, result = ConditionalSimulation(self, targets, draws), np.empty((draws, len(targets.points)))
        points = self.sources.points[simulation.source_ids]
        readings = self._source_readings.subset(simulation.source_ids)
        for k, batches in simulation.batches_by_component(len(self.components), rng):
            component, kernel = self.components[k], self.kernels[k]
            kriged = self._kriged(k, points, readings, targets, simulation.neighbors, keep_weights=True)
            kriged.values[:, : len(component.beta)] -= targets.design
            mean, beta_effects = component.residuals(kriged.values), component.beta_spread(kriged.values)
            noise = np.broadcast_to(readings.pooled(kernel.nugget).noise.at(slice(None)), len(points))
            sds = np.sqrt(noise if latent else np.append(noise, kernel.nugget + targets.noise / component.sigma2))
            for batch in batches:
                errors = simulation.fields.draw(kernel, len(batch), rng)
                errors[: len(sds)] += sds[:, None] * rng.normal(size=(len(sds), len(batch)))
                shifts = np.einsum("ij,dj->di", beta_effects, rng.normal(size=(len(batch), len(component.beta))))
                standard = mean + shifts + component.sigma2**0.5 * simulation.kriging_errors(errors, kriged.weights)
                result[batch] = self.in_user_units(targets.design, standard)
        return self.response.transform.backward(result) if self.response.transform else result
