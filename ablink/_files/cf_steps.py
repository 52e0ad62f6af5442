"""Keeps data from several times or depths of a NetCDF file from being pooled into one map unless the user asks.

A "step" is one index along a dimension. A dimension's "labels" are the variables, such as time or depth, that tell its
steps apart. The user "names" a variable, or gives it a role, by passing it to an option such as --time or --coords.
"""

from dataclasses import dataclass

import numpy as np

from ablink._files.cf import Variable
from ablink._files.cf_axes import coordinate_kind
from ablink._files.cf_layout import SamplingGeometry
from ablink._files.cf_systems import Location
from ablink._support.errors import warn


def several_steps(title: str, dim: str, size: int, remedy: str = "") -> ValueError:
    """Return the error for a NetCDF dimension whose steps, such as times or depths, would be pooled into one map."""
    return ValueError(
        f"{title} has {size:,} steps along {dim}; save one of them, as xarray's isel or ncks does{remedy}"
    )


@dataclass(frozen=True)
class Steps:
    """Checks that the user has said what to do with each dimension of a NetCDF table other than x and y.

    Attributes:
        variables: The file's variables that have a value in each row of the table.
        declared: The names of the variables that the file declares to be coordinates.
        measured: The names of the variables that hold data.
        named: The names of the variables to which the user gave a role.
        features: The file's CF feature type and roles in lower case, such as "trajectory" or "timeseries_id".
    """

    title: str
    layout: SamplingGeometry
    variables: list[Variable]
    declared: set[str]
    measured: list[str]
    named: set[str]
    features: str

    def _could_label(self, variable: Variable) -> bool:
        """Return whether a variable is a time or a vertical coordinate, and so could label a dimension's steps.

        A variable of data with a name such as "pressure" could be a measurement. It counts as vertical only if its
        `axis` attribute is Z, or the file holds profiles.
        """
        is_marked = variable.text("axis") == "Z" or "profile" in self.features
        return variable.is_time or (variable.is_vertical and (is_marked or variable.name not in self.measured))

    def _labels(self, dim: str) -> list[Variable]:
        """Return the variables that tell the steps of `dim` apart: times first, and then declared coordinates.

        If any is a time, vertical coordinates are left out, since naming a depth would still pool the times.
        """
        along = [variable for variable in self.variables if dim in variable.dims]
        has_axis = any(variable.is_axis for variable in along)
        labels = [
            variable
            for variable in along
            if variable.is_axis or not coordinate_kind(variable)
            # Where a dimension has no axis of its own, files often fail to declare the time or depth along it.
            if variable.name in self.declared or (not has_axis and self._could_label(variable))
        ]
        labels.sort(key=lambda label: (not label.is_time, label.name not in self.declared, len(label.dims)))
        if not labels or not labels[0].is_time:
            return labels
        return [label for label in labels if label.is_time or (label.dims == (dim,) and not label.is_vertical)]

    def _is_named(self, dim: str) -> bool:
        """Return whether the user gave a role to a variable that tells this dimension's steps apart."""
        return any(label.name in self.named for label in self._labels(dim))

    def _is_time_axis(self, dim: str) -> bool:
        return dim.lower() == "time" or any(label.is_axis and label.is_time for label in self._labels(dim))

    def _error(self, dim: str, other_remedy: str = "") -> ValueError:
        """Return the error for pooling a dimension's steps, with the option that would tell them apart."""
        remedy = ""
        if labels := self._labels(dim):
            option = "--coords X,Y," if labels[0].is_vertical else "--time "
            remedy = f", or name it, as in {option}{labels[0].name}"
        return several_steps(self.title, dim, self.layout.sizes[dim], remedy + other_remedy)

    def check_further(self, dims: list[str]) -> None:
        """Raise `ValueError` if any of `dims` has several steps, and the user named no variable that tells them apart.

        `dims` are the table's dimensions along which x and y do not vary, such as time in a stack of grids.
        """
        for dim in dims:
            if self.layout.sizes[dim] != 1 and not self._is_named(dim):
                raise self._error(dim)

    def check_moving(self, location: Location, sites: list[np.ndarray], are_targets: bool) -> None:
        """Raise `ValueError` or warn if x and y vary with a time that the user did not name, as along a track.

        Ignoring that time treats all the rows as simultaneous. This is an error if each position occurs twice or more
        on average. Otherwise it is allowed silently if the rows `are_targets` of prediction. For observations it draws
        a warning, but on a track it is an error unless the user named x and y. A plain list of points that each have a
        time always passes.

        `sites` is [x, y], each with a value for every row.
        """
        x, y = location.x, location.y
        dims = [dim for dim in x.sizes | y.sizes if dim in x.varying | y.varying]
        time_axes = list(filter(self._is_time_axis, dims))
        timed = time_axes or [dim for dim in dims if any(label.is_time for label in self._labels(dim))]
        has_time = any(variable.is_time and variable.name in self.named for variable in self.variables)
        if not timed or any(map(self._is_named, timed)) or (has_time and not time_axes):
            return
        dim = timed[-1]
        is_series = "timeseries" in self.features and (len(dims) > 1 or dim in self.layout.links)
        is_track = bool(time_axes) or is_series or "trajectory" in self.features or len(dims) > 2
        if not is_track and len(dims) == 1:  # a list of points that each have a time, as in any table
            return
        places = sites[0] + 1j * sites[1]
        places = places[~np.isnan(places)]
        if 2 * len(np.unique(places)) <= len(places):
            raise self._error(dim)
        if are_targets:  # each gets a prediction of its own, so nothing is pooled
            return
        if is_track and not {x.name, y.name} <= self.named:  # what is not marked as a track may be a satellite's swath
            raise self._error(dim, f"; to take all the places as of one moment, pass --coords {x.name},{y.name}")
        warn(f"the {self.layout.sizes[dim]:,} steps along {dim} in {self.title} are taken as one moment; see --time")
