"""Assigns a file's columns to their roles in a model. The roles are stored with a fit, and read back to predict.

A role is what a column is used for: a coordinate, the response, a covariate, or one of the `ROW_ROLES`, which are time,
replicates, errors, trials and exposure. `cells` is a file's table, with methods that read a column as numbers, dates or
classes.
"""

from dataclasses import asdict, dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ablink._data.classes import encoded_names, levels_of
from ablink._data.rows import COLUMNS
from ablink._files.cells import Cells
from ablink._files.table import plain_name
from ablink._support.errors import listed

METADATA_KEY = "columns"
MEASURES = ("errors", "trials", "exposure")  # these describe an observation, and not the field
ROW_ROLES = COLUMNS  # time, replicates and the `MEASURES`: each an option, a field of `Roles` and an argument of `GP`


class Inputs(NamedTuple):
    """A file's rows as the arrays that a model takes, with NaN, NaT or None where a value is missing.

    `coords` is (rows, axes) and `X` is (rows, covariates). `columns` holds an array for each of the `ROW_ROLES` in use.
    """

    coords: np.ndarray
    X: np.ndarray
    columns: dict[str, Any]

    def at(self, rows: np.ndarray) -> "Inputs":
        """Return the inputs of these rows, which are given as indices or as a mask."""
        return Inputs(self.coords[rows], self.X[rows], {role: values[rows] for role, values in self.columns.items()})

    @property
    def complete(self) -> np.ndarray:
        """A mask of the rows that have no missing value."""
        gaps = np.isnan(self.coords).any(axis=1) | np.isnan(self.X).any(axis=1)
        for values in self.columns.values():
            gaps |= ~values.astype(bool) if values.dtype == object else np.isnan(values)
        return ~gaps


def _labels(cells: Cells, name: str) -> np.ndarray:
    """Return a column as labels of replicates, without any "T00:00:00", so that a date and its midnight match."""
    labels = cells.classes(name)
    days = {label: label and label.removesuffix("T00:00:00") for label in set(labels)}
    return np.array([days[label] for label in labels], object)


@dataclass(frozen=True)
class Roles:
    """The names of the columns that hold a model's coordinates, response (`value`), covariates, time and so on.

    `levels` lists each categorical covariate's classes; the first is the baseline. `dated` says whether the time column
    holds dates and not plain numbers. `date_order`, such as "dmy", is the order of day, month and year in the fit's
    dates, as found in its file or given by an option.
    """

    coords: list[str]
    value: str
    covariates: list[str]
    levels: dict[str, list[str]]
    time: str | None = None
    errors: str | None = None
    replicates: str | None = None
    dated: bool = False
    date_order: str | None = None
    trials: str | None = None
    exposure: str | None = None

    def to_metadata(self) -> dict[str, Any]:
        """Return the roles as an entry for a result's `metadata`."""
        return {METADATA_KEY: asdict(self)}

    @property
    def design_names(self) -> list[str]:
        """The names of X's columns, in which each categorical covariate has become its indicators."""
        return encoded_names(self.covariates, self.levels)

    @property
    def row_columns(self) -> dict[str, str]:
        """The name of the column for each of the `ROW_ROLES` that has one."""
        return {role: name for role in ROW_ROLES if (name := getattr(self, role))}

    @property
    def height(self) -> str | None:
        """The name of the third coordinate's column, if there is one."""
        return self.coords[2] if len(self.coords) > 2 else None

    @property
    def beside_plane(self) -> list[str]:
        """The names of the columns, other than covariates, for which a 2-D grid of targets has no values.

        They are the third coordinate and the columns of the `ROW_ROLES`, where the fit has them.
        """
        return [*self.coords[2:], *self.row_columns.values()]

    def is_in(self, role: str, name: str) -> bool:
        """Return whether the column `name` is the one that has this role, which is one of the `ROW_ROLES`."""
        return role in self.row_columns and plain_name(self.row_columns[role]) == plain_name(name)

    def renamed(self, coords: list[str], covariates: list[str], **columns: Any) -> "Roles":
        """Return a copy of the roles with the columns' names replaced by those that another file uses.

        `coords` and `covariates` list new names in the fit's order, and `columns` gives new names by role, such as
        time="date". If `covariates` is empty, the covariates keep their names, except that one which is also a
        coordinate or has another role takes that column's new name.
        """
        for option, new, old in (
            ("--coords", coords, self.coords),
            ("--covariates", covariates or self.covariates, self.covariates),
        ):
            if len(new) != len(old):
                raise ValueError(f"{option} must name {len(old)} columns, as the fit has ({listed(old) or 'none'})")
        moved = dict(zip(map(plain_name, self.coords), coords, strict=True))
        moved |= {plain_name(name): columns[role] for role, name in self.row_columns.items() if role in columns}
        covariates = covariates or [moved.get(plain_name(name), name) for name in self.covariates]
        pairs = zip(self.covariates, covariates, strict=True)
        levels = {new: self.levels[old] for old, new in pairs if old in self.levels}
        return replace(self, coords=coords, covariates=covariates, levels=levels, **columns)

    def _column(self, cells: Cells, role: str, name: str) -> np.ndarray:
        if role == "replicates":
            return _labels(cells, name)
        if role == "time" and self.dated:
            return cells.dates(name, self.date_order).values
        return cells.numbers(name, "; the fit's times are plain numbers" if role == "time" else "")

    def read(self, cells: Cells, rows: np.ndarray) -> Inputs:
        """Return the model's inputs at these `rows` of a file, with categorical covariates as indicators."""
        # These come first, so that a covariate that is also the time is known as dates.
        columns = {role: self._column(cells, role, name)[rows] for role, name in self.row_columns.items()}
        blocks = [
            cells.indicators(name, self.levels[name], rows) if name in self.levels else cells.numbers(name)[rows]
            for name in self.covariates
        ]
        coords = np.column_stack([cells.numbers(name)[rows] for name in self.coords])
        return Inputs(coords, np.column_stack([np.empty((len(rows), 0)), *blocks]), columns)


def assign_roles(
    cells: Cells,
    coords: list[str],
    value: str,
    covariates: list[str],
    categorical: list[str],
    labelled: bool = False,
    **columns: Any,
) -> tuple[Roles, np.ndarray]:
    """Check the columns that a user named, and return their `Roles` and the indices of the rows that are complete.

    `columns` gives a column's name for each of the `ROW_ROLES` in use. `labelled` says that the response is text.
    """
    table, forced = cells.table, set(map(plain_name, categorical))
    covariates = covariates + [name for name in categorical if plain_name(name) not in map(plain_name, covariates)]
    options = dict.fromkeys(map(table.index, coords), "--coords")
    if len(options) < len(coords):
        raise ValueError("--coords must name different columns")
    for role, name in {"value": value, **columns}.items():
        other = options.setdefault(table.index(name), f"--{role}")
        if other != f"--{role}":
            raise ValueError(f"{other} and --{role} must name different columns")
    complete = np.ones(len(table.places), bool)
    if len(complete) == 0:
        raise ValueError(f"{table.title} has no {table.rows_word}")
    dates = cells.dates(columns["time"]) if "time" in columns and cells.holds_dates(columns["time"]) else None
    classes = {
        name: cells.classes(name)
        for name in covariates
        if plain_name(name) in forced
        or (options.get(table.index(name)) != "--time" and cells.is_text(table.index(name)))
    }
    for name in (*coords, value, *columns.values(), *covariates):
        if name in classes or options.get(table.index(name)) == "--replicates" or (labelled and name == value):
            complete &= np.array([level is not None for level in cells.classes(name)], bool)
        else:
            complete &= ~np.isnan(cells.numbers(name, ", or pass --categorical" if name in covariates else ""))
            if name == value or name in covariates:
                cells.warn_of_dropped_limits(name)
        if not complete.any():
            raise ValueError(f"{table.title} has no row with a value in {name} and in every other column in use")
    rows = np.flatnonzero(complete)
    levels = {name: levels_of(name, map(str, compress(column, complete))) for name, column in classes.items()}
    roles = Roles(coords, value, covariates, levels, **columns)
    if dates:
        roles = replace(roles, dated=True, date_order=dates.order)
    return roles, rows
