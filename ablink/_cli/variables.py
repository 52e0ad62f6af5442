"""From a table's columns to a model's arrays, in the same way for fitting and predicting."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from ablink._atomic import StrPath
from ablink._cli.table import ReadOptions, Table, read_table
from ablink._errors import listed, warn
from ablink._limits import MAX_COVARIATES


class Covariate(TypedDict):
    """Plain JSON, to be stored with a fit. `levels` is None for a number; otherwise the first is the baseline."""

    name: str
    levels: list[str] | None


class Observations(NamedTuple):
    """The complete rows, with their lines in the file, and how many others were dropped."""

    coords: np.ndarray
    y: np.ndarray
    X: np.ndarray
    X_names: list[str]
    encoding: list[Covariate]
    lines: np.ndarray
    dropped: int


class Targets(NamedTuple):
    """All rows; those that are not `complete` hold NaN."""

    coords: np.ndarray
    X: np.ndarray
    complete: np.ndarray
    table: Table


def design_names(encoding: Sequence[Covariate]) -> list[str]:
    names = []
    for covariate in encoding:
        name, levels = covariate["name"], covariate["levels"]
        names += [name] if levels is None else [f"{name}={level}" for level in levels[1:]]
    return names


def _sorted_levels(name: str, labels: np.ndarray) -> list[str]:
    levels = sorted(set(labels))
    if not 2 <= len(levels) <= MAX_COVARIATES:
        raise ValueError(
            f"column {name!r} has {len(levels)} levels in the complete rows ({listed(levels, 3)}); "
            f"a categorical covariate needs 2 to {MAX_COVARIATES}"
        )
    folded = [level.casefold().rstrip(".") for level in levels]
    if alike := [level for level, key in zip(levels, folded, strict=True) if folded.count(key) > 1]:
        warn(f"column {name!r} has levels that differ only in case or a full stop, and are kept apart: {listed(alike)}")
    return sorted(levels, key=int) if all(level.removeprefix("-").isdecimal() for level in levels) else levels


def _indicators(labels: np.ndarray, levels: Sequence[str]) -> np.ndarray:
    indicators = (labels[:, None] == np.array(levels[1:], object)).astype(float)
    indicators[labels == ""] = np.nan
    return indicators


def read_observations(
    path: StrPath,
    coords: Sequence[str],
    value: str,
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    options: ReadOptions | None = None,
) -> Observations:
    """What `fit` needs. A `categorical` column is a covariate whether or not `covariates` lists it."""
    table = read_table(path, [*coords, value, *covariates, *categorical], options)
    required = [table.index(name) for name in (*coords, value)]
    forced = [table.index(name) for name in categorical]
    names = {table.index(name): name for name in (*covariates, *categorical)}
    if len(set(required)) < len(required) or required[-1] in names:
        raise ValueError("--coords must name different columns, and --value one that is used for nothing else")
    numbers = {column: table.numbers(column) for column in required}
    labels = {}
    for column in names:
        if column in forced or table.holds_text(column, 100_000):
            labels[column] = np.array(table.labels(column), object)
        elif column not in numbers:
            numbers[column] = table.numbers(column, "; if the column holds classes, name it in --categorical")
    present = {k: ~np.isnan(own) for k, own in numbers.items()} | {k: own != "" for k, own in labels.items()}
    complete = np.all(list(present.values()), axis=0)
    if not complete.any():
        empty = [table.names[column] for column in present if not present[column].any()]
        raise ValueError(f"{path} has no row with a value in {listed(empty) or 'every column in use'}")

    encoding, blocks = [], [np.empty((complete.sum(), 0))]
    for column, name in names.items():
        levels = _sorted_levels(name, labels[column][complete]) if column in labels else None
        encoding.append(Covariate(name=name, levels=levels))
        blocks.append(_indicators(labels[column][complete], levels) if levels else numbers[column][complete])
    *axes, y = (numbers[column][complete] for column in required)
    X, dropped = np.column_stack(blocks), int((~complete).sum())
    return Observations(np.column_stack(axes), y, X, design_names(encoding), encoding, table.lines[complete], dropped)


def read_targets(
    path: StrPath, coords: Sequence[str], encoding: Sequence[Covariate] = (), options: ReadOptions | None = None
) -> Targets:
    """What `predict` needs, with the covariates encoded as they were in the fit."""
    table = read_table(path, [*coords, *(covariate["name"] for covariate in encoding)], options)
    sites = np.column_stack([table.numbers(table.index(name)) for name in coords])
    blocks = [np.empty((len(sites), 0))]
    for covariate in encoding:
        column, levels = table.index(covariate["name"]), covariate["levels"]
        if levels is None:
            blocks.append(table.numbers(column))
            continue
        labels = table.labels(column)
        if unseen := set(labels) - {"", *levels}:
            row = next(row for row, label in enumerate(labels) if label in unseen)
            raise ValueError(
                f"{table.locate(column, row)} is a level unseen in the fit, which had {listed(levels, 30)}"
            )
        blocks.append(_indicators(np.array(labels, object), levels))
    X = np.column_stack(blocks)
    return Targets(sites, X, ~(np.isnan(sites).any(axis=1) | np.isnan(X).any(axis=1)), table)
