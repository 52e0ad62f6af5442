"""Extracts from a saved result what `ablink predict` needs in order to read its targets."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ablink._cli.columns import METADATA_KEY, ROW_ROLES, Roles
from ablink._cli.location import CRS_KEY, UNIT_KEY
from ablink._data.classes import source_names
from ablink._data.data_frames import Names
from ablink._data.grid import axis_names
from ablink._results.result import Result


class Saved(NamedTuple):
    """The facts about a saved result's data that its targets must match.

    Attributes:
        roles: The names of the fit's columns.
        sites: The fit's coordinates, (rows, axes).
        lonlat: Whether those are longitudes and latitudes.
        crs: Their coordinate reference system, if it is known.
        design_names: The names by which the result matches the columns of X, if it has any.
        labels: The labels of its replicates.
        metres: The length of a unit of planar coordinates that have no `crs`, if it is known.
    """

    roles: Roles
    sites: np.ndarray
    lonlat: bool
    crs: str | None
    design_names: Names
    labels: tuple[str, ...]
    metres: float | None


def saved_in(result: Result) -> Saved:
    """Return the facts about a result's data that its targets must match.

    The roles are those that `ablink fit` stored. For a result made in Python, they come from its own names.
    """
    structure = result._model.structure
    rows, covariates = structure.rows, structure.covariates
    coords, lonlat = rows.coords, rows.lonlat
    try:
        roles = Roles(**result.metadata[METADATA_KEY])
    except (KeyError, TypeError):
        sources = source_names(result.beta_names[structure.intercept :], covariates.levels)
        axes = coords.names or axis_names(coords.values.shape[1], lonlat)
        roles = Roles(list(axes), "", sources, dict(covariates.levels))
    columns: dict[str, Any] = {
        role: None if getattr(rows, role) is None else getattr(roles, role) or role for role in ROW_ROLES
    }
    roles = replace(roles, **columns, dated=rows.dated)
    crs = result.metadata.get(CRS_KEY)
    crs = crs if isinstance(crs, str) else None
    return Saved(roles, coords.values, lonlat, crs, covariates.names, rows.labels, result.metadata.get(UNIT_KEY))
