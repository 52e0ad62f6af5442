"""Reads and writes NetCDF by the CF conventions."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ablink._data.grid import Grid
from ablink._files.cf import ANGLES, LENGTHS, is_axis, unpacked, values_of
from ablink._files.crs import System, could_be_degrees, system_of
from ablink._files.raster import Raster, check_size, valid_cells
from ablink._files.source import Source, unreadable_as_error
from ablink._files.table import Column, Request, Table, plain_name
from ablink._support.atomic import write_bytes
from ablink._support.errors import listed, require

_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")
_UNIT_NAMES = {"metre": "m", "kilometre": "km", "US survey foot": "US_survey_foot", "foot": "ft"}


class NetCDF:
    """A file's variables over its x and y, which may be a grid's axes, a curved grid or a list of stations."""

    def __init__(self, title: str, dataset: Any) -> None:
        self._title, self._dataset = title, dataset
        self._x, self._y = self._find_axes()
        self._plane = {*dataset[self._x].dims, *dataset[self._y].dims}
        bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
        self.names = [
            name
            for name, variable in dataset.data_vars.items()
            if self._plane <= set(variable.dims) and variable.dtype.kind in "iuf" and name not in bounds
            if name not in (self._x, self._y) and not any(is_axis(variable, words) for words in ANGLES)
        ]
        if not self.names:
            raise ValueError(f"{title} has no variable over {self._x} and {self._y}")

    def _find_axes(self) -> tuple[str, str]:
        """A grid's own axes come first. But without a CRS, longitude and latitude say more than x and y."""
        variables = [self._dataset[name] for name in self._dataset.variables if self._dataset[name].ndim]
        variables.sort(key=lambda variable: variable.name not in variable.dims)
        pairs = [
            [next((variable for variable in variables if is_axis(variable, words)), None) for words in pair]
            for pair in (ANGLES, LENGTHS)
        ]
        found = [(x, y) for x, y in pairs if x is not None and y is not None]
        if not found:
            raise ValueError(
                f"{self._title} has no coordinates that CF marks as x and y, or as longitude and latitude; its "
                f"variables are {listed(list(self._dataset.variables), 30) or 'none'}"
            )
        x, y = min(found, key=lambda pair: pair[0].name not in pair[0].dims)
        return x.name, y.name

    def _mapping(self, name: str) -> str | None:
        """The CRS of a variable, as WKT."""
        named = str(self._dataset[name].attrs.get("grid_mapping", "")).partition(":")[0]
        key = next((key for key in (named, "spatial_ref", "crs") if key in self._dataset.variables), None)
        about = self._dataset[key].attrs if key else {}
        if wkt := about.get("crs_wkt") or about.get("spatial_ref"):
            return str(wkt)
        if about.get("grid_mapping_name", "latitude_longitude") == "latitude_longitude":
            return None
        pyproj = require("pyproj", "netcdf")
        with unreadable_as_error(f"the grid mapping of {self._title}"):
            return pyproj.CRS.from_cf(about).to_wkt()

    def _coordinates(self, name: str) -> tuple[list[np.ndarray], System | None]:
        """The x and y of a variable, in the units of its system."""
        variables = [self._dataset[axis] for axis in (self._x, self._y)]
        with unreadable_as_error(self._title, "NetCDF"):
            axes = [np.ma.filled(unpacked(variable).astype(np.float64), np.nan) for variable in variables]
        system = system_of(self._mapping(name), self._title)
        degrees = all(map(is_axis, variables, ANGLES)) and could_be_degrees(axes[0].reshape(-1, 1))
        if degrees and not (system and system.lonlat):
            return axes, System(None, True, self._title)
        if system and not system.lonlat and variables[0].attrs.get("units") in _KILOMETRES:
            metres = require("pyproj", "netcdf").CRS(system.crs).axis_info[0].unit_conversion_factor
            axes = [axis * (1000 / metres) for axis in axes]
        return axes, system

    def _grid(self, axes: list[np.ndarray], system: System | None) -> tuple[Grid, tuple[bool, bool]] | None:
        """With whether each axis falls in the file; None unless x and y are the ordered axes of a grid."""
        if len(self._plane) != 2 or any(axis.ndim != 1 or len(axis) < 2 for axis in axes):
            return None
        x, y = axes
        if system and system.lonlat:
            x = np.unwrap(x, period=360)
        if not all(np.all(np.diff(axis) > 0) or np.all(np.diff(axis) < 0) for axis in (x, y)):
            return None
        steps = [float(np.ptp(axis)) / (len(axis) - 1) for axis in (x, y)]
        return Grid([np.sort(x), np.sort(y)], steps), (bool(x[0] > x[-1]), bool(y[0] > y[-1]))

    def _other_dimensions(self, names: list[str], allowed: set[str] | None) -> list[str]:
        """Those beside x's and y's. Steps along one are never pooled unless the user names it."""
        others = dict.fromkeys(dim for name in names for dim in self._dataset[name].dims if dim not in self._plane)
        for dimension in others:
            if (size := self._dataset.sizes[dimension]) != 1 and plain_name(dimension) not in (allowed or ()):
                raise ValueError(
                    f"{self._title} has {size} steps along {dimension}; save one of them, as xarray's isel or ncks does"
                    + ("" if allowed is None else f", or name it, as in --time {dimension}")
                )
        return list(others)

    def raster(self, name: str) -> Raster:
        axes, system = self._coordinates(name)
        if (found := self._grid(axes, system)) is None:
            raise ValueError(f"{self._title} is not on a grid with an axis each for x and y; regrid it first")
        (x,), (y,) = self._dataset[self._x].dims, self._dataset[self._y].dims
        variable = self._dataset[name].variable.isel(dict.fromkeys(self._other_dimensions([name], None), 0))

        def read(band: int, rows: slice, columns: slice) -> np.ndarray:
            with unreadable_as_error(self._title, "NetCDF"):
                return unpacked(variable.isel({y: rows, x: columns}).transpose(y, x))

        return Raster(self._title, [name], *found, system, read)

    def table(self, names: list[str], request: Request) -> Table:
        """A row for each valid cell or station. `names` are the variables that the user's numbers count."""
        dataset, numbered = self._dataset, dict(enumerate(names, 1))
        used = [name for k, name in numbered.items() if {plain_name(name), str(k)} & request.names]
        flat = [name for name in names if math.prod(dataset[name].shape) == self._cells(self._plane)]
        leading = used or flat or names
        others = self._other_dimensions(leading, request.names)
        dims = list(dict.fromkeys([*others, *dataset[leading[0]].dims]))
        sizes = {dim: dataset.sizes[dim] for dim in dims}
        # Variables that do not fit these rows stay as empty columns, so that the others keep their numbers.
        extras = [name for name in dataset.variables if name not in (*self.names, self._x, self._y)]
        extras = [name for name in extras if dataset[name].ndim and set(dataset[name].dims) <= set(dims)]
        check_size(self._title, self._cells(dims), len(names) + len(extras))

        def spread(name: str, values: np.ndarray | None = None) -> Any:
            own = dataset[name].variable
            own = own.isel({dim: 0 for dim in own.dims if dim not in dims and own.sizes[dim] == 1})
            if not set(own.dims) <= set(dims):
                return np.full(self._cells(dims), np.nan)
            with unreadable_as_error(self._title, "NetCDF"):
                values = values_of(own) if values is None else values
            cells = type(own)(own.dims, np.arange(own.size).reshape(own.shape)).set_dims(sizes).values.ravel()
            return values.ravel()[cells].tolist() if values.dtype == object else values.ravel()[cells]

        axes, system = self._coordinates(leading[0])
        columns: list[Column] = [*map(spread, names + extras), *map(spread, (self._x, self._y), axes)]
        found = self._grid(axes, system) if self._cells(others) == 1 else None
        table = Table(
            self._title,
            [*names, *extras, self._x, self._y],
            columns,
            np.arange(self._cells(dims)) + 1,
            "cell" if len(self._plane) == 2 else "row",
            coords=(self._x, self._y),
            system=system,
            value=names[0] if len(names) == 1 else None,
        )
        if len(self._plane) != 2:
            return table
        return valid_cells(replace(table, grid=found and found[0]), list(map(names.index, leading)))

    def _cells(self, dims: Any) -> int:
        return math.prod(self._dataset.sizes[dim] for dim in dims)


@contextmanager
def open_netcdf(source: Source) -> Iterator[NetCDF]:
    xarray = require("xarray", "netcdf")
    engine = "scipy" if source.head.startswith(b"CDF") else require("h5netcdf", "netcdf").__name__
    options = {"mmap": False} if engine == "scipy" else {"phony_dims": "sort"}
    with source.on_disk() as path:
        with unreadable_as_error(source.title, "NetCDF"):
            dataset = xarray.open_dataset(
                path, engine=engine, mask_and_scale=False, decode_times=False, decode_timedelta=False, **options
            )
        with dataset:
            yield NetCDF(source.title, dataset)


def _with_crs(dataset: Any, text: str) -> Any:
    crs = require("pyproj", "netcdf").CRS.from_user_input(text)
    if not crs.is_geographic:
        axis = crs.axis_info[0]
        for name in {"x", "y"} & set(dataset.coords):
            dataset[name].attrs["units"] = _UNIT_NAMES.get(axis.unit_name, f"{axis.unit_conversion_factor} m")
    for layer in dataset.data_vars.values():
        layer.attrs["grid_mapping"] = "crs"
    with warnings.catch_warnings(action="ignore"):  # of what CF's own attributes lose, and crs_wkt keeps
        return dataset.assign(crs=((), 0, crs.to_cf()))


def write_netcdf(path: Path, dataset: Any, crs: str | None) -> None:
    """In memory first, since HDF5 can crash when a write fails."""
    layers = list(dataset.data_vars)
    beside = " ".join(name for name in dataset.coords if name not in dataset.dims)
    if crs:
        dataset = _with_crs(dataset, crs)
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
