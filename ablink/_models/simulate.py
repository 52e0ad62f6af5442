"""Simulates a Matérn Gaussian process from given parameters, with no data, by Vecchia's approximation."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ablink._covariance.covariance import Covariance
from ablink._covariance.forms import Form, as_form
from ablink._covariance.kernel import Kernels
from ablink._covariance.parameters import checked
from ablink._data.options import Seed, as_count, as_generator
from ablink._data.rows import Rows
from ablink._likelihoods.structure import frame_and_places
from ablink._results.simulation import FieldSimulator


def simulate(
    coords: ArrayLike,
    *,
    covariance: Form | None = None,
    time: Any = None,
    errors: ArrayLike | None = None,
    replicates: Any = None,
    sigma2: float = 1.0,
    m: int = 80,
    lonlat: bool = False,
    seed: Seed = None,
    **parameters: float,
) -> np.ndarray:
    """One zero-mean field at `coords`, (n,), from Vecchia's approximation with `m` neighbours.

    `parameters` are the covariance's, such as `phi`, `nu` and `r`. The other arguments are as for `GP`.
    """
    form, sigma2, m, rng = as_form(covariance), checked("sigma2", sigma2), as_count(m, "m"), as_generator(seed)
    rows = Rows.of(coords, bool(lonlat), time=time, errors=errors, replicates=replicates)
    if len(rows) == 0:
        return np.empty(0)
    frame, _ = frame_and_places(rows, form, np.empty((len(rows), 0)))
    model = Covariance(form, frame)
    kernel = Kernels(model, model.standard(parameters, model.units(1.0))[None]).tabulated(0, frame.tolerance)
    fields = FieldSimulator(
        frame, frame.points(rows.coords.values, rows.time), rows.codes, m, None if model.isotropic else kernel
    )
    latent, error_variances = fields.draw(kernel, 1, rng)[:, 0], 0 if rows.errors is None else rows.errors**2 / sigma2
    return sigma2**0.5 * (latent + np.sqrt(kernel.nugget + error_variances) * rng.normal(size=len(latent)))
