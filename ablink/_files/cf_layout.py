"""Lays a NetCDF file's variables out as the rows of a table, whether they lie on a grid, at stations or on tracks.

A "step" is one index along a dimension. In the ragged arrays of the Climate and Forecast (CF) conventions, one
dimension is "nested in" another, its "parent": each reading, say, belongs to one station.
"""

import math
from collections.abc import Iterable

import numpy as np

from ablink._files.cf import Variable


class SamplingGeometry:
    """Describes how the dimensions of a NetCDF file nest within each other.

    In a ragged array, each step of one dimension (a reading) belongs to a step of its parent (a station, track or
    profile). A link variable says which: it counts each parent's readings, or gives each reading's parent.
    """

    def __init__(self, variables: Iterable[Variable]) -> None:
        variables = list(variables)
        self.sizes = {dim: size for variable in variables for dim, size in variable.sizes.items()}
        self.links: dict[str, Variable] = {}
        self._parents: dict[str, str] = {}
        for variable in variables:
            if len(variable.dims) == 1 and variable.is_numeric:
                child = variable.text("sample_dimension") or variable.dims[0]
                parent = variable.text("instance_dimension") or variable.dims[0]
                if {child, parent} <= self.sizes.keys() and child not in self._lineage(parent):
                    self.links[child], self._parents[child] = variable, parent

    def _lineage(self, dim: str) -> list[str]:
        """Return a dimension, its parent, that one's parent, and so on."""
        return [dim, *self._lineage(self._parents[dim])] if dim in self._parents else [dim]

    def reach(self, dims: Iterable[str]) -> list[str]:
        """Return these dimensions together with all that they are nested in, as readings are in stations."""
        return list(dict.fromkeys(ancestor for dim in dims for ancestor in self._lineage(dim)))

    def innermost(self, dims: Iterable[str]) -> list[str]:
        """Return `dims` without the dimensions in which another of `dims` is nested.

        Of stations and their readings, only the readings remain. A table has a row for each combination of steps along
        the dimensions that are returned.
        """
        dims = list(dict.fromkeys(dims))
        ancestors = {ancestor for dim in dims for ancestor in self._lineage(dim)[1:]}
        return [dim for dim in dims if dim not in ancestors]

    def _parent_steps(self, dim: str) -> np.ndarray:
        """Return, for each step of the nested dimension `dim`, the index of the parent's step that it belongs to.

        The index is -1 for a step that the file has reserved but not yet used.
        """
        link, size, parent = self.links[dim], self.sizes[dim], self._parents[dim]
        numbers = np.ma.masked_invalid(link.numbers())
        if link.dims == (dim,):
            if np.any(np.ma.filled((numbers < 0) | (numbers >= self.sizes[parent]), False)):
                raise ValueError(
                    f"{link.title} is damaged: {link.name} must count the {self.sizes[parent]:,} steps along {parent} "
                    f"from 0, but runs from {numbers.min()} to {numbers.max()}"
                )
            return np.ma.filled(numbers.astype(np.int64), -1)
        counts = np.ma.filled(numbers, 0).astype(np.float64)
        if np.any(counts < 0) or counts.sum() > size:
            raise ValueError(
                f"{link.title} is damaged: the counts in {link.name} must share out the {size:,} steps along {dim}, "
                f"but they add up to {counts.sum():,.0f} and the least is {counts.min():,.0f}"
            )
        steps = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
        return np.pad(steps, (0, size - len(steps)), constant_values=-1)

    def rows(self, dims: list[str]) -> "ObservationRows":
        """Return the layout of a table with a row for each combination of steps along `dims`, the last varying fastest.

        No dimension in `dims` may be nested in another of them; see `innermost`.
        """
        steps: dict[str, np.ndarray] = {}
        shape = []
        for axis, dim in enumerate(dims):
            chain, lineage = [np.arange(self.sizes[dim])], self._lineage(dim)
            for child in lineage[:-1]:
                chain.append(self._parent_steps(child)[chain[-1]])
                chain = [index[chain[-1] >= 0] for index in chain]
            shape.append(len(chain[0]))
            along_axis = [-1 if other == axis else 1 for other in range(len(dims))]
            steps |= {name: index.reshape(along_axis) for name, index in zip(lineage, chain, strict=True)}
        return ObservationRows(shape, steps)


class ObservationRows:
    """Maps the rows of a table to indices along the dimensions of the NetCDF file that it is made from.

    The rows are the flattened elements of an array of this `shape`. `steps` maps a dimension's name to an array that
    broadcasts to `shape`, and holds each row's index along that dimension.
    """

    def __init__(self, shape: list[int], steps: dict[str, np.ndarray]) -> None:
        self._shape, self._steps = shape, steps
        self.count = math.prod(shape)

    def spread(self, variable: Variable, values: np.ndarray) -> np.ndarray:
        """Return a flat array with the variable's value for each row, from `values`, which has the variable's shape."""
        cells = np.zeros((), np.int64)
        for dim, size in variable.sizes.items():
            cells = cells * size + self._steps.get(dim, 0)
        return values.ravel()[np.broadcast_to(cells, self._shape).ravel()]
