"""Whether the data reject one isotropic term, by score tests that take a single pass.

That pass is of a rotated term that is still round, and a second term that has no variance yet. The second's derivatives
for its variance, range and smoothness together stand for terms of many ranges.
"""

import math

import numpy as np

from ablink._choice.forms import can_rotate
from ablink._choice.points import Trial
from ablink._covariance.forms import Matern
from ablink._covariance.starts import from_terms
from ablink._engines.model import Model
from ablink._inference.profile import Point

_CLEARLY = 5.0  # nats, beyond what BIC asks
_SITES = 20_000
_TRACE, _SMOOTH = 1e-7, 1.5  # the second term's share and nu


def _gain(gradient: np.ndarray, information: np.ndarray, directions: list[int]) -> float:
    """What a Newton step along these would add to the log-likelihood."""
    sizes = np.sqrt(np.diag(information)[directions]) + 1e-300
    values, vectors = np.linalg.eigh(information[np.ix_(directions, directions)] / sizes / sizes[:, None])
    return float(np.sum(((gradient[directions] / sizes) @ vectors) ** 2 / np.maximum(values, 1e-9))) / 2


def about_the_default(trial: Trial) -> list[str]:
    model, top, layout = trial.model, trial.top, trial.model.layout
    held = ~np.isnan(top.coordinates.fixed)
    if not (isinstance(model, Model) and isinstance(top, Point) and layout.form == Matern()) or held[[0, 2]].any():
        return []
    own = model.covariance.terms[0].named(trial.theta)
    near = math.hypot(*(spacing / own[stem] for stem, spacing in layout.scales.spacing.items()))
    second = (
        own | {stem: own[stem] * min(near, 1) ** 0.75 for stem in layout.scales.spacing} | {"nu": _SMOOTH, "r": _TRACE}
    )
    richer = layout.with_form(Matern("rotated" if can_rotate(layout) else None) + Matern())
    richer.exact.sample_sites(_SITES)
    first = own | {"r": own["r"] * (1 - _TRACE)}
    whitened, slopes = model.on(richer).differentiate(from_terms(richer.covariance, [first, second], trial.theta))
    if not np.isfinite(whitened.log_det[0]):
        return []
    beta = whitened.best_beta()[0] if top.profile.fixed.beta is None else top.profile.fixed.beta
    sigma2 = model.standard_factor(None) or float(whitened.squares(beta)[0]) / model.n
    gradient, information = (own / richer.exact.scale_up for own in (slopes.gradient(sigma2, beta), slopes.information))

    # The directions are those of `kernels.gradient`: the nugget, each term's sill, nu and range, and the axes' pairs.
    term = richer.covariance.terms[0]
    turns = list(range(7, 7 + len(term.axis_pairs) - len(term.own_axes)))
    known = [0, 1, 3] if held[1] else [0, 1, 2, 3]
    known += range(7 + len(turns), 7 + len(term.axis_pairs))
    signs = [
        words
        for words, tested in (("a direction", turns), ("a second scale", [4, 5, 6]))
        if _gain(gradient, information, known + tested) - _gain(gradient, information, known)
        > len(tested) * math.log(model.n) / 2 + _CLEARLY
    ]
    if not signs:
        return []
    return [f'The data reject one isotropic term: they show {" and ".join(signs)}. Try covariance="auto".']
