"""`ablink fit` reads a file of observations, fits a model, and prints, scores, plots or saves the result."""

import argparse
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ablink._cli import console
from ablink._cli.columns import ROW_ROLES, Roles, assign_roles
from ablink._cli.location import CRS_KEY, UNIT_KEY, add_rasters, file_system, one_system, open_rasters, sites_of
from ablink._cli.options import check_distinct, open_cells
from ablink._cli.wording import speaking_of
from ablink._covariance.forms import ANISOTROPIES, MOST_TERMS, Form, form_of
from ablink._data.data_frames import NamedMatrix
from ablink._files.cells import Cells
from ablink._files.crs import System, system_of
from ablink._files.table import Table, plain_name
from ablink._models.gp import GP
from ablink._results.result import Result
from ablink._support.atomic import check_writable, write_bytes
from ablink._support.errors import listed, require


def _groups(cells: Cells, name: str, rows: np.ndarray) -> np.ndarray:
    """Return a group number for each of `rows`, where rows with the same label in the column `name` form a group.

    Groups are numbered from 0 in order of first appearance, and a row whose label is missing gets -1.
    """
    labels = cells.classes(cells.table.label(name))
    numbers: dict[str | None, int] = {None: -1}
    groups = np.array([numbers.setdefault(labels[row], len(numbers) - 1) for row in rows.tolist()])
    if groups.max() < 1:
        raise ValueError(f"--holdout-by needs at least two groups, and {name} has {groups.max() + 1}")
    return groups


def _held_out(share: float | None, groups: np.ndarray, roles: Roles, X: np.ndarray) -> np.ndarray:
    """Return a mask of the rows to hold out for validation, which are those in a fraction `share` of the groups.

    `groups` holds each row's group number, and the chosen numbers are evenly spaced from 0. A group is not held out if
    that would leave a class of a categorical covariate in `X` with no row to fit. With a `share` of None, no row is
    held out.
    """
    if share is None:
        return np.zeros(len(X), bool)
    if not 0 < share < 1:
        raise ValueError(f"--holdout must lie between 0 and 1, such as 0.1, not {share:g}")
    # A group is held out when the running total of shares reaches a whole number; 1e-9 allows for rounding.
    due = np.floor(np.arange(-1, groups.max() + 1) * share + 1e-9)
    held = np.append(np.diff(due) > 0, False)  # by group; the last entry serves -1, the rows that have none
    for name, levels in roles.levels.items():
        indicators = X[:, [roles.design_names.index(f"{name}={level}") for level in levels[1:]]] > 0
        for members in (~indicators.any(axis=1), *indicators.T):
            if held[groups[members]].all():
                held[groups[members.argmax()]] = False
    if not held.any():
        raise ValueError("nothing can be held out, since each of the chosen groups has all the rows of a class")
    return held[groups]


def _covariance(scales: int | None, anisotropy: str, auto: bool) -> Form | str:
    """Return the `covariance` argument of `GP` that --scales, --anisotropy and --auto ask for."""
    words = [word.strip().lower() for word in anisotropy.split(",")]
    if auto:
        if scales is not None or words != ["none"]:
            raise ValueError("--auto chooses the scales and their anisotropy, so leave out --scales and --anisotropy")
        return "auto"
    if unknown := [word for word in words if word not in (*ANISOTROPIES, "none")]:
        raise ValueError(f"--anisotropy takes {listed(ANISOTROPIES)} or none, or a list of them, not {unknown[0]!r}")
    count = len(words) if scales is None else scales
    if not 1 <= count <= MOST_TERMS:
        raise ValueError(f"a model can have 1 to {MOST_TERMS} scales, not {count}")
    if len(words) not in (1, count):
        raise ValueError(f"--anisotropy lists {len(words)} terms, but --scales is {count}; leave --scales out")
    return form_of([None if word == "none" else word for word in words] * (count // len(words)))


def _check_plot(path: Path) -> None:
    """Raise now, before the fit, if a plot could not be drawn or written to this path."""
    require("matplotlib", "plot").use("Agg")
    formats = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"cannot tell the format of {path}; end its name with .png, .pdf or .svg")
    check_writable(path)


def _save_report(result: Result, label: str, path: Path, reworded: Callable[[object], str]) -> None:
    """Write a result's one-page report to an image file, with its summary passed through `reworded`."""
    from ablink import plot

    figure, image = plot.report(result, label=label), io.BytesIO()
    for summary in figure.subfigs[0].texts:
        summary.set_text(reworded(summary.get_text()))
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=110)
    write_bytes(path, image.getvalue())


def _coords_and_value(table: Table, arguments: argparse.Namespace) -> tuple[list[str], str]:
    """Return the names of the coordinates' columns, and the name of the response's column.

    They come from --coords and --value, or else from the file, if its format says which columns they are.
    """
    rasters = [name for name, _ in arguments.raster]
    coords = table.split(arguments.coords, rasters) or list(table.coords[:2])
    value = arguments.value or table.value
    if not coords or not value:
        option = "--value" if coords else "--coords"
        raise ValueError(f"{option} is needed for {table.title}; {table.listing}")
    if clashes := [name for name in rasters if plain_name(name) in map(plain_name, (*coords[:2], value))]:
        raise ValueError(f"--raster gives a covariate, but {clashes[0]} is a coordinate or the value; rename it")
    return coords, table.label(value)


def _has_labels(arguments: argparse.Namespace, cells: Cells, value: str) -> bool:
    """Return whether the response is binomial and its column holds text, such as yes and no."""
    return arguments.family == "binomial" and cells.is_text(cells.table.index(value))


def _observations(arguments: argparse.Namespace) -> tuple[Cells, Roles, np.ndarray, System | None]:
    """Read the file of observations, and add a column for each --raster.

    Returns its cells, its columns' roles, the indices of its complete rows, and its coordinate system if that is known.
    """
    stated = [System(None, True, "--lonlat") if arguments.lonlat else None, system_of(arguments.crs, "--crs")]
    columns = {role: name for role in ROW_ROLES if (name := getattr(arguments, role).strip())}
    wanted = [arguments.coords, arguments.value, arguments.covariates, arguments.categorical, *columns.values()]
    cells = open_cells(arguments, [*wanted, arguments.holdout_by])
    coords, value = _coords_and_value(cells.table, arguments)
    with open_rasters(arguments.raster) as rasters:
        sites = sites_of(cells, coords[:2])
        system = one_system([*stated, file_system(cells, coords)], rasters, sites)
        add_rasters(cells, rasters, sites, bool(system and system.lonlat))
    covariates, categorical = cells.table.split(arguments.covariates), cells.table.split(arguments.categorical)
    covariates += [name for name in rasters if plain_name(name) not in map(plain_name, covariates)]
    columns = {role: cells.table.label(name) for role, name in columns.items()}
    labelled = _has_labels(arguments, cells, value)
    return cells, *assign_roles(cells, coords, value, covariates, categorical, labelled, **columns), system


def run(arguments: argparse.Namespace) -> None:
    """Run `ablink fit`. The outputs' paths are checked first, so that a mistake in one does not waste a fit."""
    check_distinct(arguments, [arguments.networks], [arguments.out, arguments.plot])
    covariance = _covariance(arguments.scales, arguments.anisotropy, arguments.auto)
    if arguments.out:
        check_writable(arguments.out)
    if arguments.plot:
        _check_plot(arguments.plot)
    cells, roles, rows, system = _observations(arguments)
    table, lonlat = cells.table, bool(system and system.lonlat)
    if dropped := len(table.places) - len(rows):
        console.tell(f"Dropped {dropped:,} of {len(table.places):,} {table.rows_word} with missing values.")
    read: Any = cells.classes if _has_labels(arguments, cells, roles.value) else cells.numbers
    inputs, y = roles.read(cells, rows), np.asarray(read(roles.value))[rows]
    by, share = arguments.holdout_by.strip(), arguments.holdout
    groups = _groups(cells, by, rows) if by else np.arange(len(rows))
    held = _held_out(0.1 if by and share is None else share, groups, roles, inputs.X)

    with speaking_of(table, rows[~held]):
        coords, X, columns = inputs.at(~held)
        sites, covariates = NamedMatrix(coords, roles.coords), NamedMatrix(X, roles.design_names)
        model = {"covariance": covariance, "m": arguments.m, "lonlat": lonlat, "networks": arguments.networks}
        response = {"family": arguments.family, "transform": arguments.transform}
        gp = GP(sites, y[~held], covariates, **columns, **model, **response)
        options = {"engine": arguments.engine, "fixed": dict(arguments.fix)}
        sampling = {"draws": arguments.draws, "chains": arguments.chains, "seed": arguments.seed}
        result = gp.fit(**options) if arguments.mle else gp.sample(**options, **sampling, progress=not arguments.quiet)
    result.metadata.update(roles.to_metadata())
    if system and system.crs:
        result.metadata[CRS_KEY] = system.crs
    elif system and system.metres:
        result.metadata[UNIT_KEY] = system.metres
    if arguments.out:
        result.save(arguments.out)

    report: dict[str, Any] = result.to_dict() | {"dropped": dropped}
    if held.any():
        with speaking_of(table, rows[held]):
            coords, X, columns = inputs.at(held)
            prediction = result.predict(coords, X, **columns, progress=not arguments.quiet)
            report["holdout"] = {"n": int(held.sum())} | prediction.scores(y[held])
        if by:
            report["holdout"]["groups"] = len(np.unique(groups[held]))
    if arguments.json:
        console.print_json(report)
    else:
        console.print_summary(result)
        if held.any():
            console.print_scores(report["holdout"])
    if arguments.plot:
        with speaking_of(table, rows[~held]) as reworded:
            _save_report(result, roles.value, arguments.plot, reworded)
