"""Lists the choices of surrogates by which a Gaussian response's posterior may be sampled, the quickest first."""

import numpy as np

from ablink._likelihoods.marginal_posterior import MarginalPosterior
from ablink._surrogates.emulator_training import NetworkBaseline
from ablink._surrogates.subsample_training import subsample_pays
from ablink._surrogates.training import SurrogateMethod

_MOST_SITES_FOR_ANCHORS = 2500  # with more, solving the anchored network's anchors is a large part of a run
_MOST_LEFT_TO_EXACT = 0.1  # the largest share of the sites that a network may leave to exact solves
_EFFORTS = (2, 6)  # the factors on the subsample's size that are tried after a failed check


def _network(target: MarginalPosterior, engine: str, theta: np.ndarray) -> NetworkBaseline | str:
    """Return the network of `engine`, set up near `theta` as the emulator's baseline, or why it is not used."""
    model = target.likelihood.model
    if engine == "anchored" and model.structure.site_count > _MOST_SITES_FOR_ANCHORS:
        return "with so many sites, a subsample of them is quicker than the network"
    if isinstance(cut := model.structure.engines.cut_to_range(engine, target.coordinates), str):
        return cut
    if (network := NetworkBaseline(model, engine, theta)).exact_share() > _MOST_LEFT_TO_EXACT:
        return f'engine "{engine}" would leave many of these sites to exact solves'
    return network


def corrected_methods(target: MarginalPosterior, engine: str, mode: np.ndarray) -> tuple[list[SurrogateMethod], str]:
    """Return the sets of surrogates to sample with, in the order in which to try them, and a remark on the network.

    Each is more accurate than the one before, and is tried if that one fails its test against exact Vecchia. The remark
    says why the network of `engine` is not used, and is "" if it is used. `mode` is the theta at the highest mode.
    """
    network = _network(target, engine, mode)
    methods = [SurrogateMethod(emulator=True, subsample=True, network=None if isinstance(network, str) else network)]
    methods += [SurrogateMethod(subsample=True, effort=effort) for effort in _EFFORTS if subsample_pays(target, effort)]
    return methods, network if isinstance(network, str) else ""
