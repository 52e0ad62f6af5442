"""Which of a file's columns play which part in a model. This is stored with a fit, and read back to predict."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ablink._data.classes import indicator_names, levels_of
from ablink._files.cells import Cells
from ablink._files.table import Table, plain_name
from ablink._support.errors import listed

METADATA_KEY = "columns"


@dataclass(frozen=True)
class Roles:
    """`levels` lists each text covariate's classes; the first is the baseline."""

    coords: list[str]
    value: str
    covariates: list[str]
    levels: dict[str, list[str]]

    def to_metadata(self) -> dict[str, Any]:
        return {METADATA_KEY: asdict(self)}

    @property
    def design_names(self) -> list[str]:
        return [
            label
            for name in self.covariates
            for label in (indicator_names(name, self.levels[name]) if name in self.levels else [name])
        ]

    def renamed(self, coords: list[str], covariates: list[str]) -> "Roles":
        """Under another file's names. Unless `covariates` are given too, one that is a coordinate follows it."""
        for option, new, old in (("--coords", coords, self.coords), ("--covariates", covariates, self.covariates)):
            if len(new) != len(old) and (new or old is self.coords):
                raise ValueError(f"{option} must name {len(old)} columns, as the fit has ({listed(old) or 'none'})")
        axes = dict(zip(map(plain_name, self.coords), coords, strict=True))
        covariates = covariates or [axes.get(plain_name(name), name) for name in self.covariates]
        pairs = zip(self.covariates, covariates, strict=True)
        return Roles(
            coords, self.value, covariates, {new: self.levels[old] for old, new in pairs if old in self.levels}
        )

    def read(self, cells: Cells, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates and covariates of `rows`, with NaN where they are missing."""
        blocks = [
            cells.indicators(name, self.levels[name], rows) if name in self.levels else cells.numbers(name)[rows]
            for name in self.covariates
        ]
        coords = np.column_stack([cells.numbers(name)[rows] for name in self.coords])
        return coords, np.column_stack([np.empty((len(rows), 0)), *blocks])


def assign_roles(
    cells: Cells, coords: list[str], value: str, covariates: list[str], categorical: list[str]
) -> tuple[Roles, np.ndarray]:
    """The roles, and the rows that have all of them."""
    table, forced = cells.table, set(map(plain_name, categorical))
    covariates = covariates + [name for name in categorical if plain_name(name) not in map(plain_name, covariates)]
    if len({table.index(name) for name in (*coords, value)}) <= len(coords):
        raise ValueError("--coords and --value must name different columns")
    classes = {
        name: cells.classes(name)
        for name in covariates
        if plain_name(name) in forced or cells.is_text(table.index(name))
    }
    complete = np.ones(len(table.places), bool)
    if len(complete) == 0:
        raise ValueError(f"{table.title} has no {table.rows_word}")
    for name in (*coords, value, *covariates):
        if name in classes:
            complete &= np.array([level is not None for level in classes[name]], bool)
        else:
            complete &= ~np.isnan(cells.numbers(name, ", or pass --categorical" if name in covariates else ""))
        if not complete.any():
            raise ValueError(f"{table.title} has no row with a value in {name} and in every other column in use")
    rows = np.flatnonzero(complete)
    levels = {name: levels_of(name, (str(column[row]) for row in rows)) for name, column in classes.items()}
    return Roles(coords, value, covariates, levels), rows


@contextmanager
def speaking_of(table: Table, rows: np.ndarray) -> Iterator[None]:
    """Within this block, errors and warnings about arrays of these rows name the file's lines, features or cells."""

    def in_file(match: re.Match[str]) -> str:
        places = ", ".join(str(table.places[rows[int(row)]]) for row in match[1].split(", "))
        return f"{table.unit}s {places}{match[2] or ''}"

    def reworded(message: object) -> str:
        return re.sub(r"rows (\d+(?:, \d+)*)( and \d+ more)? \(counted from 0\)", in_file, str(message))

    show = warnings.showwarning
    warnings.showwarning = lambda message, *rest, **more: show(reworded(message), *rest, **more)
    try:
        yield
    except ValueError as error:
        raise ValueError(reworded(error)) from error
    finally:
        warnings.showwarning = show
