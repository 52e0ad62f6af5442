"""The one place where users' arrays and options are checked."""

import operator
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ablink._support.errors import listed
from ablink._support.limits import MAX_COVARIATES, MAX_SITES

Names = tuple[str, ...] | None
Seed = int | np.random.Generator | np.random.SeedSequence | None

_LARGEST = 1e100  # squares and their sums must stay finite


class Columns(NamedTuple):
    """A float64 matrix of our own, with its columns' names if it came with any.

    `levels` lists the classes of each column that became indicator columns; the first is the baseline.
    """

    values: np.ndarray
    names: Names
    levels: dict[str, list[str]] = {}  # noqa: RUF012  (never changed in place)


class NamedMatrix:
    """As much of a data frame as `GP` needs in order to keep the names."""

    def __init__(self, values: np.ndarray, columns: list[str]) -> None:
        self.values, self.columns = values, columns

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.values


def _names_of(data: Any) -> Names:
    """Labels count as names if any is text, since plain numbers are only a frame's default."""
    labels: list[Any] = list(data.columns) if hasattr(data, "columns") else [getattr(data, "name", None)]
    return tuple(map(str, labels)) if any(isinstance(label, str) and label for label in labels) else None


def _selected(frame: Any, names: tuple[str, ...]) -> Any:
    labels = {str(label): label for label in frame.columns}
    return frame[[labels[name] for name in names]]


def as_floats(data: Any, what: str) -> np.ndarray:
    """A C-ordered float64 copy, with every value finite."""
    try:
        if isinstance(data, np.ma.MaskedArray):
            raw = np.where(np.ma.getmaskarray(data), np.nan, data.data)
        elif hasattr(data, "isna") and np.asarray(data.isna()).any():  # pandas' NA has no float
            raw = np.where(np.asarray(data.isna()), np.nan, data.to_numpy(dtype=object))
        else:
            raw = np.asarray(data)
        if raw.dtype.kind in "cMmV":
            raise TypeError(f"its type is {raw.dtype}")
        array = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        advice = "; turn a text column into indicator columns" if what == "X" else ""
        raise ValueError(f"{what} must be a rectangular array of real numbers ({error}){advice}") from None
    if not (usable := np.abs(array) < _LARGEST).all():
        rows = np.flatnonzero(~np.atleast_1d(usable).reshape(len(np.atleast_1d(array)), -1).all(axis=1))
        fault = f"values beyond {_LARGEST:g}" if np.isfinite(array).all() else "NaN, infinite or masked values"
        raise ValueError(
            f"{what} has {fault} in rows {listed(rows.tolist())} (counted from 0); drop or mend those rows"
        )
    return array


def as_coords(data: Any, lonlat: bool) -> Columns:
    coords = as_floats(data, "coords")
    if coords.ndim == 1:
        coords = coords[:, None]
    if coords.ndim != 2 or not 1 <= coords.shape[1] <= 3:
        advice = "; it looks transposed, so pass coords.T" if coords.ndim == 2 and len(coords) <= 3 else ""
        raise ValueError(f"coords must have shape (n, 1 to 3), one row for each site, not {coords.shape}{advice}")
    if len(coords) > MAX_SITES:
        raise ValueError(f"{len(coords):,} sites are past the limit of {MAX_SITES:,}")
    if lonlat:
        if coords.shape[1] != 2:
            raise ValueError(f"with lonlat=True, coords must be (longitude, latitude), not {coords.shape[1]} columns")
        if len(rows := np.flatnonzero(np.abs(coords[:, 1]) > 90)):
            raise ValueError(
                f"latitude is beyond 90 degrees in rows {listed(rows.tolist())} (counted from 0): are the columns "
                "swapped, or not in degrees? They must be longitude, then latitude"
            )
    return Columns(coords, _names_of(data))


def as_targets(data: Any, like: Columns, lonlat: bool) -> np.ndarray:
    """New sites with the same columns as `like`. There may be none, or a single one as a plain pair."""
    dimensions, names = like.values.shape[1], _names_of(data)
    if like.names and names and names != like.names and hasattr(data, "columns"):
        if set(like.names) <= set(names):
            data = _selected(data, like.names)
        elif any(new != old and new in like.names for new, old in zip(names, like.names, strict=False)):
            raise ValueError(f"coords has the columns {listed(names)}, but the model's are {listed(like.names)}")
    coords = as_floats(data, "coords")
    if coords.ndim == 1 and len(coords) in (0, dimensions):
        coords = coords.reshape(-1, dimensions)
    coords = as_coords(coords, lonlat).values
    if coords.shape[1] != dimensions:
        raise ValueError(f"coords has shape {coords.shape}, but the model's sites have {dimensions} coordinates each")
    return coords


def as_response(data: Any, rows: int, *, varying: bool = True) -> np.ndarray:
    y = as_floats(data, "y")
    if y.ndim == 2 and y.shape[1] == 1:
        y = y.ravel()
    if y.ndim != 1:
        raise ValueError(f"y must have shape (n,) or (n, 1), not {y.shape}")
    if len(y) != rows:
        raise ValueError(f"the lengths differ: y has {len(y)} rows and coords has {rows}")
    if varying and np.ptp(y) <= 4 * np.spacing(np.abs(y).max()):
        raise ValueError(f"y is constant (every value is {y[0]:g}), so there is no variation to model")
    return y


def as_covariates(data: Any, rows: int) -> Columns:
    if data is None:
        return Columns(np.empty((rows, 0)), None)
    X = as_floats(data, "X")
    if X.ndim == 1:
        X = X[:, None]
    if X.ndim != 2:
        raise ValueError(f"X must have shape (n, covariates), not {X.shape}")
    if len(X) != rows:
        raise ValueError(f"the lengths differ: X has {len(X)} rows and coords has {rows}")
    if X.shape[1] > MAX_COVARIATES:
        raise ValueError(
            f"X has {X.shape[1]} covariates, past the limit of {MAX_COVARIATES}: they would take about "
            f"{100 * X.size / 1e9:,.2f} GB, and {X.size * X.shape[1]:.0e} operations in every likelihood"
        )
    names = _names_of(data)
    if names and len(set(names)) < len(names):
        raise ValueError(f"X's column names must differ, but they are {listed(names)}")
    return Columns(X, names)


def as_new_covariates(data: Any, like: Columns, rows: int) -> np.ndarray:
    """Covariates at new sites, matched to `like` by name if both have names."""
    count = like.values.shape[1]
    if rows == 0:
        return np.empty((0, count))
    if data is None and count:
        wanted = listed(like.names) if like.names else f"{count} of them"
        raise ValueError(f"the model has covariates ({wanted}), so X must give them at the new sites too")
    if like.names and (names := _names_of(data)) and names != like.names:
        if missing := [name for name in like.names if name not in names]:
            raise ValueError(f"X lacks the covariates {listed(missing)}; its columns are {listed(names)}")
        data = _selected(data, like.names)
    if rows == 1 and np.ndim(data) < 2 and data is not None:
        data = as_floats(data, "X").reshape(1, -1)
    X = as_covariates(data, rows).values
    if X.shape[1] != count:
        raise ValueError(f"X has {X.shape[1]} covariates, but the model has {count}")
    return X


def as_coefficients(data: Any, count: int) -> np.ndarray:
    beta = np.atleast_1d(as_floats(data, "beta"))
    if beta.shape != (count,):
        raise ValueError(f"beta must list {count} coefficients, any intercept first, not shape {beta.shape}")
    return beta


def as_count(value: Any, name: str, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        count = least - 1
    if count < least or isinstance(value, bool):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return count


def as_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
    return value


def as_probability(value: Any, name: str) -> np.ndarray:
    probability = as_floats(value, name)
    if not np.all((probability > 0) & (probability < 1)):
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.95, not {value!r}")
    return probability


def as_generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be None, a whole number from 0, or a NumPy Generator, not {seed!r}") from None
