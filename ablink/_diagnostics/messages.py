"""The texts of warnings about a result: what the data leave undetermined, poor mixing, and a failed check.

Each `about_` function returns a list of such texts, which is empty if all is well. Thetas are in standard form. A limit
is identified by its parameter's `index` in a theta and its `side`: 0 for the lower, and 1 for the upper.
"""

import math
from collections.abc import Collection

import numpy as np

from ablink._covariance.coordinates import Coordinates, from_unbounded
from ablink._covariance.parameters import Kind
from ablink._diagnostics.convergence import bulk_ess, rhat
from ablink._diagnostics.outcome import TOLERANCE, Check
from ablink._likelihoods.model import GaussianModel, SpatialModel
from ablink._vecchia.statistics import SufficientStatistics

_LEAST_ESS, _MOST_RHAT = 400, 1.01  # what every parameter's chains must reach to count as mixed
_PILED_UP_SHARE = 0.08  # a larger share of the draws than this near a limit is warned of
_EVIDENCE_NATS = 5.0  # the least gain over no correlation; noise alone seldom gains this much from three parameters
REPEATED_MORE_EXACTLY = "A first run failed its test against exact Vecchia, so it was repeated by a more exact method."


def limit_warning(model: SpatialModel, coordinates: Coordinates, index: int, side: int, network: str | None) -> str:
    """Return the warning that a parameter has reached its lower or upper limit.

    `network` names the engine if the limit is that of its network's range, and is None if it is that of the parameter's
    own domain.
    """
    name, _, kind, term = model.covariance.parameters[index]
    if kind is Kind.SHARE and not coordinates.stands_alone(index):
        if side == 1 and coordinates.remainder is not None:
            return limit_warning(model, coordinates, coordinates.remainder, 0, network)
        if side == 1:
            return "the shares add up to 1, at the edge of their domain: the data show no nugget"
        return (
            f"{name} is at the lower edge of its domain (0): the data do not need term {(term or 0) + 1}; leave it out"
        )
    if not coordinates.stands_alone(index):
        return f"term {(term or 0) + 1} is as thin as its domain allows: the data do not determine its ratios"
    if kind is Kind.DISPERSION and side == 1:
        return 'dispersion is at the upper edge of its domain: the counts vary no more than family="poisson" allows'
    if kind is Kind.VARIANCE and model.covariance.latent:
        if side == 0:
            return "sigma2 is at the lower edge of its domain (0): the data show no spatial variation"
        return (
            "sigma2 is at the upper edge of its domain: a larger field may fit as well or better, as when it separates "
            "the classes or its range is very long"
        )
    limit = from_unbounded(kind, coordinates.limits[index, side]) * model.units[index]
    where = f"{name} is at the {('lower', 'upper')[side]} edge"
    if network:
        limiting = f'the range of engine "{network}" ({limit:.6g})'
        return f"{where} of {limiting}, which cuts the result short; use correct=True"
    return f"{where} of its domain ({limit:.4g}): the data do not determine {name}; consider fixing it"


def limiting_engine(model: SpatialModel, coordinates: Coordinates, index: int, side: int, engine: str) -> str | None:
    """Return the engine's name if its network's range is what sets this limit, and otherwise None."""
    if (network := model.structure.engines.network(engine)) is None or is_domain_limit(coordinates, index, side):
        return None
    network_limit = network.box[index][side]
    limit = from_unbounded(model.covariance.parameters[index].kind, coordinates.limits[index, side])
    return engine if np.isclose(limit, network_limit, rtol=1e-8, atol=0) else None


def is_domain_limit(coordinates: Coordinates, index: int, side: int) -> bool:
    """Whether this limit is that of the parameter's whole domain, and not a narrower one."""
    return bool(coordinates.limits[index, side] == coordinates.domain[index, side])


def _independent_loglik(model: GaussianModel) -> float:
    """Return the highest log-likelihood of the least-squares residuals with no correlation, in standard form.

    With known errors, the nugget that is added to them is found by a search on a grid.
    """
    if model.readings.variances is None:
        return -model.n * math.log(2 * math.pi * math.e) / 2
    squares, known_variances = model.readings.values[:, model.p] ** 2, model.readings.variances

    def loglik(log_nugget: float) -> float:
        variances = known_variances + math.exp(log_nugget)
        return -float(np.sum(np.log(2 * math.pi * variances) + squares / variances)) / 2

    rough_log_nugget = max(np.arange(-12.0, 2), key=loglik)
    return max(map(loglik, rough_log_nugget + np.linspace(-0.5, 0.5, 21)))


def about_correlation(
    model: SpatialModel,
    coordinates: Coordinates,
    thetas: np.ndarray,
    statistics: SufficientStatistics | None,
    skipped: Collection[int] = (),
) -> list[str]:
    """Return a warning if the data show little spatial correlation, or otherwise one for each range that is too long.

    Correlation is little if the best of the fitted `thetas` (rows) has a log-likelihood hardly above that of
    independent errors. Only a Gaussian response is tested for that, from its sufficient `statistics` at those thetas. A
    free range phi is too long if its median over `thetas` exceeds half the sites' extent. Ranges whose indices are in
    `skipped` get no warning.
    """
    free = ", ".join(model.covariance.names[index] for index in coordinates.free)
    if isinstance(model, GaussianModel) and statistics and free:
        gain = statistics.loglik(model.n, model.standard_factor(None)).max() - _independent_loglik(model)
        if gain < _EVIDENCE_NATS:
            return [f"the data show little spatial correlation, so they do not determine {free}"]
    ranges = {index: np.median(thetas[:, index]) for index in coordinates.free[coordinates.ridges]}
    return [
        f"{(name := model.covariance.names[index])} ({phi * model.units[index]:.3g}) is long beside the region of the "
        f"sites, so the data do not determine {name}, sigma2 and the mean separately; predictions among the sites are "
        "hardly affected"
        for index, phi in ranges.items()
        if index not in skipped and phi > coordinates.scales.extent["phi"] / 2
    ]


def about_limits(model: SpatialModel, coordinates: Coordinates, thetas: np.ndarray, engine: str) -> list[str]:
    """Warn of each limit, of the domain or of the engine's network, at which the draws `thetas` pile up."""
    warning_texts = []
    for parameter, side in np.argwhere(coordinates.near_limits(thetas) > _PILED_UP_SHARE):
        network = limiting_engine(model, coordinates, parameter, side, engine)
        if network or is_domain_limit(coordinates, parameter, side):
            warning_texts.append(limit_warning(model, coordinates, parameter, side, network))
    return warning_texts


def _worst_diagnostics(draws: np.ndarray) -> tuple[float, float]:
    """Return the least bulk ESS and the largest R-hat among draws (chains, draws) or (chains, draws, quantities)."""
    columns = np.moveaxis(np.atleast_3d(draws), 2, 0)
    return np.min([bulk_ess(x) for x in columns], initial=np.inf), np.max([rhat(x) for x in columns], initial=0)


def field_diagnostics(traces: np.ndarray) -> str:
    """Return the summary's line with the worst ESS and R-hat of a latent field.

    `traces` is (chains, draws, quantities). The quantities are the field at a few sites, and last its sd over all
    sites.
    """
    ess, worst_rhat = _worst_diagnostics(traces)
    return (
        f"The field, at {traces.shape[2] - 1} sites from its lowest to its highest and in its spread: least bulk ESS "
        f"{ess:.0f}, largest R-hat {worst_rhat:.3f}."
    )


def about_mixing(draws: dict[str, np.ndarray]) -> list[str]:
    """Warn of the quantities whose ESS is too low or R-hat too high. Of a vector's entries, the worst counts."""
    poor = []
    for name, values in draws.items():
        ess, worst_rhat = _worst_diagnostics(values)
        if not (ess >= _LEAST_ESS and worst_rhat <= _MOST_RHAT):
            poor.append(f"{name} (ESS {ess:.0f}, R-hat {worst_rhat:.3f})")
    if not poor:
        return []
    return [
        f"the chains are too short or have not mixed for {', '.join(poor)}; ask for more draws, until ESS is at least "
        f"{_LEAST_ESS} and R-hat at most {_MOST_RHAT}"
    ]


def about_repeats(repeats: int) -> list[str]:
    """Return a line for the summary if the chains were run again, `repeats` times, because they mixed slowly.

    The run that is kept may have mixed well by chance, so the line says that its diagnostics may be too good.
    """
    if not repeats:
        return []
    runs = "first run" if repeats == 1 else f"first {repeats} runs"
    return [f"The {runs} of the chains mixed slowly, so the run was repeated. Its ESS and R-hat may flatter it."]


def about_check(check: Check) -> list[str]:
    """Warn if an uncorrected network failed its test against exact Vecchia."""
    if check.passed:
        return []
    return [
        f'uncorrected, engine "{check.method}" is {check.error:.2g} nats from exact Vecchia, where at most '
        f"{TOLERANCE} passes; use correct=True"
    ]


def about_modes(model: SpatialModel, modes: np.ndarray, thetas: np.ndarray) -> list[str]:
    """Warn if the posterior draws `thetas` are split among separate modes. `modes` holds each mode's theta as a row.

    The modes are compared on one range parameter, that in which they differ most, and each draw is assigned to the
    nearest. A mode counts only if that range is over a factor of 2 from the next mode's, and it has at least 1% of the
    draws.
    """
    if len(modes) < 2:
        return []
    ranges = model.covariance.ranges
    index = ranges[np.ptp(np.log(modes[:, ranges]), axis=0).argmax()]
    phis = np.sort(modes[:, index])
    phis = phis[np.append(True, phis[1:] > 2 * phis[:-1])]
    nearest = np.abs(np.log(thetas[:, [index]] / phis)).argmin(axis=1)
    groups = [thetas[nearest == k, index] * model.units[index] for k in range(len(phis))]
    labels = [f"{np.median(phi):.3g} ({len(phi) / len(thetas):.0%})" for phi in groups if len(phi) >= len(thetas) / 100]
    if len(labels) < 2:
        return []
    return [
        f"the posterior has separate modes, near {model.covariance.names[index]} = {' and '.join(labels)}; read it "
        "from its densities and not its means, and try more neighbours or covariates"
    ]
