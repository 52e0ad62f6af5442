"""Reads a NetCDF variable's values, masked and scaled as its Climate and Forecast (CF) attributes say.

"Packed" values are those in the file, before `scale_factor` and `add_offset` are applied. A "window" is a part of a
variable, given as a slice for each of some dimensions, by name.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ablink._files.raster import check_size
from ablink._files.source import unreadable_as_error
from ablink._support.limits import check_memory

# What the netCDF library leaves in cells that were never written. Its guide says to assume none for bytes.
_SIGNED_FILLS = {"i2": -(2**15) + 1, "i4": -(2**31) + 1, "i8": -(2**63) + 2}
_DEFAULT_FILLS = _SIGNED_FILLS | {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}
_DEFAULT_FLOAT_FILL = 9.969209968386869e36
_BYTES_PER_CHUNK = 4000  # that HDF5 allocates for each chunk in a read, however small the chunk
_VERTICAL_NAMES = {"z", "depth", "height", "altitude", "alt", "pressure", "pres", "air_pressure", "sea_water_pressure"}


class Variable:
    """One variable of a NetCDF file. No value is read until it is asked for.

    `title` names the file in messages, and `stored` is the undecoded xarray variable. `sizes` maps each dimension to
    its length. An array of characters counts as an array of strings, so its last dimension is left out.
    """

    def __init__(self, title: str, name: str, stored: Any) -> None:
        self.title, self.name, self._stored = title, name, stored
        self.attrs: dict[str, Any] = dict(stored.attrs)
        self._is_characters = stored.dtype == "S1" and stored.ndim > 0 and stored.dims != (name,)
        self.dims: tuple[str, ...] = stored.dims[:-1] if self._is_characters else stored.dims
        self.sizes: dict[str, int] = {dim: stored.sizes[dim] for dim in self.dims}
        self.chunks: dict[str, int] = dict(zip(stored.dims, stored.encoding.get("chunksizes") or (), strict=False))
        self.is_numeric = stored.dtype.kind in "iuf" and self.text("dtype") != "bool"

    def text(self, attribute: str) -> str:
        """Return one of the variable's attributes as text, which is empty if it has no such attribute."""
        return str(self.attrs.get(attribute, "")).strip()

    @property
    def varying(self) -> set[str]:
        """The variable's dimensions whose length is not 1."""
        return {dim for dim, size in self.sizes.items() if size != 1}

    @property
    def is_axis(self) -> bool:
        """Whether the variable is what CF calls a coordinate variable: one that is named as its only dimension."""
        return self.dims == (self.name,)

    @property
    def is_time(self) -> bool:
        """Whether the variable holds times. `Times` is the name that the WRF model uses."""
        named = self.name.lower() in ("time", "times") or self.text("standard_name") == "time"
        return named or self.text("axis") == "T" or " since " in self.text("units").lower()

    @property
    def is_vertical(self) -> bool:
        """Whether the variable's name or attributes mark it as a height, depth or pressure."""
        named = not _VERTICAL_NAMES.isdisjoint((self.name.lower(), self.text("standard_name")))
        return named or self.text("axis") == "Z" or "positive" in self.attrs

    def _read(self, window: Mapping[str, slice] | None) -> np.ndarray:
        """Return the raw values in a `window`, or all of them if it is None, without masking or scaling.

        A small file can declare an array of any size, so the memory that is needed is checked first.
        """
        part = self._stored.isel(window or {})
        title = f"{self.name} in {self.title}"
        check_size(title, math.prod(part.shape[: len(self.dims)]), 0)
        size = 2 * part.dtype.itemsize * (math.prod(part.shape) + math.prod(self.chunks.values()))
        if self.chunks:
            size += _BYTES_PER_CHUNK * math.prod(-(-part.sizes[dim] // step) for dim, step in self.chunks.items())
        check_memory(size, f"reading {title}", "save a part of it, in chunks of moderate size")
        with unreadable_as_error(self.title, "NetCDF"):
            return np.asarray(part.values)

    def numbers(self, window: Mapping[str, slice] | None = None) -> np.ndarray:
        """Return the variable's scaled values within a `window`, as an array that is masked where they are missing.

        xarray's own decoding is not used, since it masks neither values outside the valid range nor cells that were
        never written.
        """
        stored = self._read(window)
        stored = stored.astype(stored.dtype.newbyteorder("="), copy=False)
        packed = stored.view(self._meant_type(stored.dtype))
        values = packed
        scale, offset = self._attribute("scale_factor"), self._attribute("add_offset")
        if len(scale) or len(offset):
            values = packed.astype(np.float64) * (*scale, 1)[0] + (*offset, 0)[0]

        def as_packed(numbers: np.ndarray) -> np.ndarray:
            """Cast an attribute's numbers to the packed values' precision or signedness, so that the two compare."""
            if packed.dtype.kind == "f":
                with np.errstate(over="ignore"):
                    return numbers.astype(packed.dtype)
            has_other_sign = packed.dtype != stored.dtype and numbers.dtype.kind != "f"
            return numbers.astype(packed.dtype) if has_other_sign else numbers

        absent = np.zeros(packed.shape, bool)
        for code in (*as_packed(self._attribute("_FillValue")), *as_packed(self._attribute("missing_value"))):
            absent |= packed == code
        lowest, highest = self._valid_range()
        for limit, is_beyond in ((lowest, np.less), (highest, np.greater)):
            if len(limit):
                # Limits are in the packed units, unless they are floats and the packed values are not.
                unpacked = limit.dtype.kind == "f" and packed.dtype.kind != "f"
                absent |= is_beyond(values if unpacked else packed, as_packed(limit)[0])
        if stored.dtype.kind == "f":
            absent |= stored.astype(np.float64) >= _DEFAULT_FLOAT_FILL
        elif "_FillValue" not in self.attrs and (fill := _DEFAULT_FILLS.get(stored.dtype.str[1:])):
            # A stated range of packed values has already settled whether the default fill is data.
            has_range = all(len(limit) and limit.dtype.kind != "f" for limit in (lowest, highest))
            absent |= (stored == fill) & (not has_range)
        return np.ma.array(values, mask=absent)

    def floats(self, window: Mapping[str, slice] | None = None) -> np.ndarray:
        """Return the variable's values in double precision, with NaN where they are missing."""
        return np.ma.filled(self.numbers(window).astype(np.float64), np.nan)

    def _attribute(self, name: str) -> np.ndarray:
        """Return an attribute's numbers, even if they were saved as text, or an empty array if it has none."""
        with suppress(ValueError, TypeError):
            numbers = np.ravel(self.attrs.get(name, []))
            return numbers if numbers.dtype.kind in "iuf" else numbers.astype(np.float64)
        return np.empty(0)

    def _valid_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest valid value, each as an array that is empty if it is not stated."""
        if self.is_axis:  # CF allows it no missing values, and its range often outlives a change of convention
            return np.empty(0), np.empty(0)
        both = self._attribute("valid_range")
        return (both[:1], both[1:]) if len(both) == 2 else (self._attribute("valid_min"), self._attribute("valid_max"))

    def _meant_type(self, stored: np.dtype) -> np.dtype:
        """Return the dtype as which to interpret values that the file holds in the dtype `stored`.

        The two differ at most in whether integers are signed. Classic NetCDF has only signed integers, so attributes
        say which are meant as unsigned.
        """
        kind = {"true": "u", "false": "i"}.get(self.text("_Unsigned").lower())
        lowest, highest = self._valid_range()
        if kind is None and stored == np.int8 and highest.dtype.kind != "f" and any(highest > 127):
            kind = None if any(lowest < 0) else "u"
        return np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored

    def texts(self) -> np.ndarray:
        """Return the values of a variable that is not numeric, as an array of `str` objects."""
        cells = self._read(None)
        if self._is_characters:
            length = cells.shape[-1]
            cells = np.ascontiguousarray(cells).view(f"S{length}") if length else np.full(cells.shape[:-1], "")
        elif self.text("dtype") == "bool":
            cells = cells.astype(bool)
        encoding = self.text("_Encoding") or "utf-8"
        with unreadable_as_error(self.title, "NetCDF"):
            texts = [cell.decode(encoding, "replace") if isinstance(cell, bytes) else str(cell) for cell in cells.flat]
        return np.array(texts, object).reshape(tuple(self.sizes.values()))
