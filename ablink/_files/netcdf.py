"""Reads and writes NetCDF by the Climate and Forecast (CF) conventions.

One dimension is "nested in" another if each of its entries belongs to one entry of the other, as readings belong to
stations. A "map" is an xarray dataset of predictions.
"""

import errno
import io
import math
import traceback
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ablink._data.grid import Grid
from ablink._files.cf import Variable
from ablink._files.cf_axes import CFCoordinates, coordinate_kind
from ablink._files.cf_layout import SamplingGeometry
from ablink._files.cf_steps import Steps, several_steps
from ablink._files.cf_systems import Location
from ablink._files.cf_times import values_of
from ablink._files.crs import System, system_of
from ablink._files.raster import Raster, check_axes, check_size, valid_cells
from ablink._files.source import Source, unreadable_as_error
from ablink._files.table import Column, Request, Table, plain_name
from ablink._support.atomic import write_bytes
from ablink._support.errors import listed, require, warn

_UNIT_NAMES = {"metre": "m", "kilometre": "km", "US survey foot": "US_survey_foot", "foot": "ft"}


class NetCDF:
    """An open NetCDF file, whose variables can be read as a table or as a raster.

    The data may lie on a rectangular or curvilinear grid, at stations or along tracks. `names` lists the numeric
    variables of data that have x and y coordinates.
    """

    def __init__(self, title: str, variables: list[Variable], attrs: dict[str, Any]) -> None:
        declared = [str(attrs.get("coordinates", "")), *(variable.text("coordinates") for variable in variables)]
        self._declared = {*" ".join(declared).split(), *(variable.name for variable in variables if variable.is_axis)}
        variables = sorted(variables, key=lambda variable: variable.name in self._declared)
        self._title, self._variables = title, {variable.name: variable for variable in variables}
        self._features = " ".join([str(attrs.get("featureType", "")), *(v.text("cf_role") for v in variables)]).lower()
        self._layout = SamplingGeometry(variables)
        self._coordinates = CFCoordinates(self._variables, self._reach)
        if not (pairs := list(self._coordinates.pairs(None).values())):
            if {"lon", "lat"} <= {coordinate_kind(variable) for variable in variables if not variable.dims}:
                raise ValueError(f"{title} holds a single station or profile; join several in one file")
            raise ValueError(
                f"{title} has no coordinates that CF marks as x and y, or as longitude and latitude; its "
                f"variables are {listed(list(self._variables), 30) or 'none'}"
            )
        not_data = self._declared | self._coordinates.bounds | {link.name for link in self._layout.links.values()}
        not_data |= {axes[0].name for axes in pairs[0]}
        located = [
            variable
            for variable in variables
            if variable.is_numeric and variable.name not in not_data and coordinate_kind(variable) not in ("lon", "lat")
            if self._coordinates.pairs(variable)
        ]
        if not located:
            raise ValueError(f"{title} has no variable over {pairs[0][0][0].name} and {pairs[0][1][0].name}")
        # A staggered grid has several pairs of axes. The variables over its first pair come first.
        planes = [x[0].varying | y[0].varying for x, y in pairs]
        self._main = [v.name for v in located if any(plane <= self._reach(v) for plane in planes)]
        self.names = list(dict.fromkeys([*self._main, *(variable.name for variable in located)]))

    def _reach(self, variable: Variable) -> set[str]:
        """Return a variable's dimensions, together with those that they are nested in."""
        return set(self._layout.reach(variable.dims))

    def _varying_reach(self, variable: Variable) -> set[str]:
        """Return the dimensions that `_reach` gives for a variable, without those of length 1."""
        return {dim for dim in self._reach(variable) if self._layout.sizes[dim] != 1}

    def raster(self, name: str) -> Raster:
        """Return a NetCDF variable as a raster of one band, of which only the axes are read now."""
        variable = self._variables[name]
        location = self._coordinates.locate(variable)
        plane = _grid_dimensions(location)
        if plane:
            check_axes(self._title, *(variable.sizes[dim] for dim in plane))
        if not plane or not (regular := _grid(location.read(), location.system)):
            raise ValueError(f"{self._title} is not on a grid with an axis each for x and y; regrid it first")
        x, y = plane
        for dim in variable.dims:
            if dim in variable.varying - {x, y}:
                raise several_steps(self._title, dim, variable.sizes[dim])

        def read(bands: list[int], rows: slice, columns: slice) -> np.ndarray:
            values = variable.numbers({y: rows, x: columns})
            order = sorted(range(values.ndim), key=lambda axis: {y: 1, x: 2}.get(variable.dims[axis], 0))
            return values.transpose(order).reshape(1, rows.stop - rows.start, columns.stop - columns.start)

        block = variable.chunks.get(y, 1), variable.chunks.get(x, 1)
        return Raster(self._title, [name], *regular, location.system, read, block)

    def _leading(self, names: list[str], named: set[str]) -> list[Variable]:
        """Return the variables, among `names`, whose dimensions determine the table's rows.

        They are those that the user `named`, apart from times. If there are none, they are the variables with the
        fewest dimensions, preferring those that vary along every dimension of what the user did name. Each dimension
        beyond those of x and y would oblige the user to name a variable for it.
        """
        variables = [self._variables[name] for name in names]
        if in_use := [variable for variable in variables if variable.name in named and not variable.is_time]:
            return in_use
        variables = [variable for variable in variables if variable.name in self._main] or variables
        variables = [variable for variable in variables if not variable.is_time] or variables
        asked = {dim for name in named for dim in self._variables[name].varying}
        variables = [variable for variable in variables if asked <= self._reach(variable)] or variables
        fewest = min(map(self._varying_reach, variables), key=len)
        return [variable for variable in variables if self._varying_reach(variable) == fewest]

    def _is_beside(self, variable: Variable, plane: list[str]) -> bool:
        """Return whether some variable of data spans both the dimensions of `variable` and those of x and y, `plane`.

        Dimensions of length 1 are ignored.
        """
        dims = variable.varying | {dim for dim in plane if self._layout.sizes[dim] != 1}
        return any(dims <= self._reach(self._variables[name]) for name in self.names)

    def table(self, names: list[str], request: Request) -> Table:
        """Return the file as a table, with a row for each grid cell that has a value, or for each reading.

        The variables `names` become the table's first columns, in that order, so the user may refer to them by number.
        """
        layout, variables = self._layout, self._variables
        named = {name for name in variables if plain_name(name) in request.names}
        named |= {name for number, name in enumerate(names, 1) if str(number) in request.names}
        leading = self._leading(names, named)
        fullest = max(leading, key=lambda variable: len(self._varying_reach(variable)))
        location = self._coordinates.locate(fullest, named)
        x, y = location.x, location.y
        plane = layout.reach([*x.dims, *y.dims])
        # Targets may use no more than the stations' heights, and still want a row for each time.
        named_variables = [variable for name, variable in variables.items() if name in named]
        labels = [variable for variable in named_variables if self._is_beside(variable, plane)]
        further = [dim for variable in (*leading, *labels) for dim in variable.dims if dim not in plane]
        dims = layout.innermost([*further, *fullest.dims, *plane])
        reach = layout.reach(dims)
        fitting = [variable for variable in variables.values() if variable.varying <= set(reach)]
        steps = Steps(self._title, layout, fitting, self._declared, self.names, named, self._features)
        steps.check_further([dim for dim in reach if dim not in plane])

        extras = [
            variable.name
            for variable in fitting
            if variable.name not in (*self.names, x.name, y.name)
            if variable.name in named or (variable.dims and set(variable.dims) <= set(reach))
        ]
        names = [name for name in names if name not in (x.name, y.name)]
        check_size(self._title, math.prod(layout.sizes[dim] or 1 for dim in dims), len(names) + len(extras))
        rows, axes = layout.rows(dims), location.read()
        sites = [rows.spread(x, axes[0]), rows.spread(y, axes[1])]
        if not _grid_dimensions(location):
            steps.check_moving(location, sites, are_targets=bool(request.unless_located))

        def column(name: str) -> Column:
            variable = variables[name]
            if variable not in fitting:  # it stays, empty, so that the other columns keep their numbers
                return np.full(rows.count, np.nan)
            values = rows.spread(variable, values_of(variable, warn if name in named else lambda doubt: None))
            return values.tolist() if values.dtype == object else values

        is_raster = len({*x.dims, *y.dims}) > 1
        measured = [name for name in names if not variables[name].is_time] or names
        measured = [name for name in measured if name in self._main] or measured
        table = Table(
            self._title,
            [*names, *extras, x.name, y.name],
            [*map(column, names + extras), *sites],
            np.arange(rows.count) + 1,
            "cell" if is_raster else "row",
            coords=(x.name, y.name),
            system=location.system,
            value=measured[0] if len(measured) == 1 else None,
        )
        if not is_raster:
            return table
        is_one_map = _grid_dimensions(location) and rows.count == axes[0].size * axes[1].size
        regular = _grid(axes, location.system) if is_one_map else None
        values = [names.index(variable.name) for variable in leading if variable.name in names]
        return valid_cells(replace(table, grid=regular and regular[0]), values)


def _grid_dimensions(location: Location) -> tuple[str, str] | None:
    """Return the names of x's dimension and y's, or None unless each varies along just one and the two differ."""
    x_dims, y_dims = location.x.varying, location.y.varying
    return (min(x_dims), min(y_dims)) if len(x_dims) == len(y_dims) == 1 and x_dims != y_dims else None


def _grid(axes: list[np.ndarray], system: System | None) -> tuple[Grid, tuple[bool, bool]] | None:
    """Return the `Grid` with the `axes` [x, y], and a pair of flags for whether x and y decrease in the file.

    The result is None unless each axis has several values and is strictly monotonic.
    """
    x, y = (axis.ravel() for axis in axes)
    if system and system.lonlat:
        x = np.unwrap(x, period=360)
    if not all(len(axis) > 1 and (np.all(np.diff(axis) > 0) or np.all(np.diff(axis) < 0)) for axis in (x, y)):
        return None
    steps = [float(np.ptp(axis)) / (len(axis) - 1) for axis in (x, y)]
    return Grid([np.sort(x), np.sort(y)], steps), (bool(x[0] > x[-1]), bool(y[0] > y[-1]))


def _open_store(source: Source, path: Path) -> Any:
    """Open a NetCDF file as an xarray backend store, which neither decodes nor loads its variables.

    `xarray.open_dataset` is avoided because it loads axes and text, however large they are.
    """
    backends = require("xarray", "netcdf").backends
    if not source.head.startswith(b"CDF"):
        require("h5netcdf", "netcdf")
        return backends.H5NetCDFStore.open(str(path), phony_dims="sort")
    store = backends.ScipyDataStore(str(path), mmap=True)  # or else SciPy reads every variable whole
    try:
        store.get_dimensions()
    except Exception as error:
        # SciPy's half-open file would otherwise warn of its memory map whenever the traceback is collected.
        with warnings.catch_warnings(action="ignore"):
            traceback.clear_frames(error.__traceback__)
        if isinstance(error, OSError) and error.errno == errno.ENOMEM:
            size = f"{source.size / 1e9:,.1f} GB"
            raise MemoryError(f"opening {source.title} needs about {size}; convert it to NetCDF-4") from None
        raise
    return store


@contextmanager
def open_netcdf(source: Source) -> Iterator[NetCDF]:
    """Open a NetCDF file, of which nothing but the header is read until it is needed."""
    title = source.title
    if source.head.startswith(b"CDF\x05"):
        raise ValueError(
            f"{title} is NetCDF in the 64-bit data format (CDF-5), which ablink does not read; convert it to NetCDF-4, "
            "as with nccopy -k nc4"
        )
    with source.on_disk() as path:
        with unreadable_as_error(title, "NetCDF"):
            store = _open_store(source, path)
        with closing(store):
            with unreadable_as_error(title, "NetCDF"):
                stored, attrs = store.get_variables(), dict(store.get_attrs())
            yield NetCDF(title, [Variable(title, name, variable) for name, variable in stored.items()], attrs)


def _with_rotated_axes(dataset: Any, crs: Any) -> Any:
    """Return the dataset with its axes lon and lat renamed rlon and rlat, as CF names them about a rotated pole.

    The true longitude and latitude, computed from the pyproj `crs`, are added as the coordinates lon and lat.
    """
    true_attrs = {name: dataset[name].attrs.copy() for name in ("lon", "lat")}
    dataset = dataset.rename(lon="rlon", lat="rlat")
    rlat, rlon = require("xarray", "netcdf").broadcast(dataset["rlat"], dataset["rlon"])
    unrotate = require("pyproj", "netcdf").Transformer.from_crs(crs, crs.source_crs, always_xy=True)
    places = unrotate.transform(rlon.values, rlat.values)
    for (name, attrs), values in zip(true_attrs.items(), places, strict=True):
        rotated = {"standard_name": f"grid_{attrs['standard_name']}", "units": "degrees", "axis": attrs.pop("axis")}
        dataset[f"r{name}"].attrs = rotated
        dataset.coords[name] = rlon.dims, values, attrs
    return dataset


def _with_crs(dataset: Any, text: str) -> Any:
    """Return the dataset with the coordinate system `text`, a code or WKT, recorded as its CF grid mapping.

    Projected axes get that system's units, and axes about a rotated pole are renamed.
    """
    crs = require("pyproj", "netcdf").CRS.from_user_input(text)
    if not crs.is_geographic:
        axis = crs.axis_info[0]
        for name in {"x", "y"} & set(dataset.coords):
            dataset[name].attrs["units"] = _UNIT_NAMES.get(axis.unit_name, f"{axis.unit_conversion_factor} m")
    elif (system := system_of(text, "the map")) and system.is_rotated:
        dataset = _with_rotated_axes(dataset, crs)
    for layer in dataset.data_vars.values():
        layer.attrs["grid_mapping"] = "crs"
    mapping = {"crs_wkt": crs.to_wkt()}
    # pyproj warns of what CF's own attributes lose, and fails on a parameter that is left out. The WKT keeps all.
    with warnings.catch_warnings(action="ignore"), suppress(KeyError):
        mapping = crs.to_cf()
    return dataset.assign(crs=((), 0, mapping))


def write_netcdf(path: Path, dataset: Any, crs: str | None) -> None:
    """Write an xarray dataset as NetCDF-4. It is built in memory first, since HDF5 can crash when a write fails."""
    layers = list(dataset.data_vars)
    if crs:
        dataset = _with_crs(dataset, crs)
    beside = " ".join(name for name in dataset.coords if name not in dataset.dims)
    image = io.BytesIO()
    with require("h5netcdf", "netcdf").File(image, "w") as file:
        file.attrs.update(dataset.attrs)
        file.dimensions = dict(dataset.sizes)
        for name, variable in dataset.variables.items():
            fill = np.nan if name in layers else None
            values = variable.values.astype(h5py.string_dtype()) if variable.dtype.kind in "OU" else variable.values
            stored = file.create_variable(name, variable.dims, values.dtype, data=values, fillvalue=fill)
            stored.attrs.update(variable.attrs | ({"coordinates": beside} if beside and name in layers else {}))
    write_bytes(path, image.getvalue())
