"""What `ablink predict` needs to know of a saved result."""

from typing import NamedTuple

import numpy as np

from ablink._cli.columns import METADATA_KEY, Roles
from ablink._cli.location import CRS_KEY
from ablink._data.classes import indicator_names
from ablink._data.grid import axis_names
from ablink._data.inputs import Names
from ablink._results.result import Result


class Saved(NamedTuple):
    """`design_names` are those by which the result matches the columns of X, if it has any."""

    roles: Roles
    sites: np.ndarray
    lonlat: bool
    crs: str | None
    design_names: Names


def saved_in(result: Result) -> Saved:
    """The roles are as `ablink fit` stored them, or come from the names that a result made in Python has."""
    layout = result._model.layout
    coords, covariates, lonlat = layout.rows.coords, layout.covariates, layout.rows.lonlat
    try:
        roles = Roles(**result.metadata[METADATA_KEY])
    except (KeyError, TypeError):
        origin = {label: name for name, levels in covariates.levels.items() for label in indicator_names(name, levels)}
        sources = dict.fromkeys(origin.get(name, name) for name in result.beta_names[layout.intercept :])
        own = coords.names or axis_names(coords.values.shape[1], lonlat)
        roles = Roles(list(own), "", list(sources), dict(covariates.levels))
    crs = result.metadata.get(CRS_KEY)
    return Saved(roles, coords.values, lonlat, crs if isinstance(crs, str) else None, covariates.names)
