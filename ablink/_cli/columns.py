"""Which of a file's columns play which part in a model. This is stored with a fit, and read back to predict."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ablink._cli.cells import Cells
from ablink._cli.reading import plain_name
from ablink._support.errors import listed, warn
from ablink._support.limits import MAX_COVARIATES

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
            for label in ([f"{name}={level}" for level in self.levels[name][1:]] if name in self.levels else [name])
        ]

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
    sheet, forced = cells.sheet, set(map(plain_name, categorical))
    covariates = covariates + [name for name in categorical if plain_name(name) not in map(plain_name, covariates)]
    if len({sheet.index(name) for name in (*coords, value)}) <= len(coords):
        raise ValueError("--coords and --value must name different columns")
    classes = {
        name: cells.classes(name)
        for name in covariates
        if plain_name(name) in forced or cells.is_text(sheet.index(name))
    }
    complete = np.ones(len(sheet.lines), bool)
    for name in (*coords, value, *covariates):
        if name in classes:
            complete &= np.array([level is not None for level in classes[name]], bool)
        else:
            complete &= ~np.isnan(cells.numbers(name, ", or pass --categorical" if name in covariates else ""))
    rows = np.flatnonzero(complete)
    if len(rows) == 0:
        raise ValueError(f"{sheet.path} has no row with a value in every column in use")
    levels = {name: sorted({str(column[row]) for row in rows}) for name, column in classes.items()}
    for name, found in levels.items():
        if alike := [level for level in found if sum(plain_name(level) == plain_name(other) for other in found) > 1]:
            warn(f"column {name} has levels that differ only in spelling ({listed(alike)}), and count as different")
        if not 2 <= len(found) <= MAX_COVARIATES:
            raise ValueError(
                f"column {name} holds text with {len(found)} levels, and a covariate needs 2 to {MAX_COVARIATES}"
            )
    return Roles(coords, value, covariates, levels), rows


def with_lines(message: str, lines: Sequence[int]) -> str:
    """A message about an array's rows, reworded for the file's lines."""

    def reworded(match: re.Match[str]) -> str:
        return "lines " + ", ".join(str(lines[int(row)]) for row in match[1].split(", ")) + (match[2] or "")

    return re.sub(r"rows (\d+(?:, \d+)*)( and \d+ more)? \(counted from 0\)", reworded, message)


@contextmanager
def speaking_of_lines(lines: Sequence[int]) -> Iterator[None]:
    """Within this block, errors and warnings name the file's lines and not the arrays' rows."""
    show = warnings.showwarning
    warnings.showwarning = lambda message, *rest, **more: show(with_lines(str(message), lines), *rest, **more)
    try:
        yield
    except ValueError as error:
        raise ValueError(with_lines(str(error), lines)) from error
    finally:
        warnings.showwarning = show
