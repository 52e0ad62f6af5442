"""Builds the constant columns that options of `ablink predict` give, such as one time for all the targets.

A column's plain name is its name with case and spacing normalised. A role is what a column is used for, and the
`ROW_ROLES` are time, replicates, errors, trials and exposure. Each has an option, such as --time, whose text is either
a column's name or a constant.
"""

import argparse
import math
from contextlib import suppress

import numpy as np

from ablink._cli import console
from ablink._cli.columns import MEASURES, ROW_ROLES, Roles
from ablink._cli.options import number
from ablink._cli.saved import Saved
from ablink._data.classes import class_label, level_codes
from ablink._data.dates import Dates, looks_like_date
from ablink._files.cells import Cells
from ablink._files.dates import read_dates
from ablink._files.numerals import looks_numeric
from ablink._files.table import Column, Table, iso_texts, plain_name
from ablink._support.errors import listed

Settings = dict[str, str]
"""The text of each value, by its column's plain name."""


def settings_of(arguments: argparse.Namespace, roles: Roles) -> Settings:
    """Return the text of each VALUE in the options --set NAME=VALUE, keyed by the plain name of its column.

    NAME is the column's own name, or a word for its role, such as time or height.
    """
    words = {"z": roles.height, "height": roles.height, "replicate": roles.replicates}
    columns = roles.row_columns | {word: name for word, name in words.items() if name}
    columns |= {plain_name(name): name for name in roles.covariates + roles.beside_plane}
    return {plain_name(columns.get(plain_name(name), name)): value for name, value in arguments.set}


def role_options(arguments: argparse.Namespace, saved: Saved) -> tuple[dict[str, str], dict[str, str]]:
    """Return the texts of --time, --errors and the other roles' options, as two dicts keyed by role.

    The first holds the texts that are names of columns, and the second those that may be constants. Once the file is
    open, `names_column` decides whether a text in the second names a column after all.
    """
    names: dict[str, str] = {}
    values: dict[str, str] = {}
    supplied = {plain_name(name) for name, _ in arguments.raster + arguments.set}
    for role in ROW_ROLES:
        if not (text := getattr(arguments, role).strip()):
            continue
        if role not in MEASURES and role not in saved.roles.row_columns:
            raise ValueError(
                f"the fit has no {role}, so the targets cannot have any; fit with --{role}, or leave it out"
            )
        like_value = looks_numeric(text) or looks_like_date(text) or class_label(text) in saved.labels
        is_value = plain_name(text) not in supplied and (like_value or not arguments.file)
        (values if is_value else names)[role] = text
    return names, values


def names_column(table: Table, role: str, text: str) -> bool:
    """Return whether the `text` of the option for `role` refers to a column of the table, and so is not a constant.

    It does if it is a column's name or, unless the table is a grid, a column's position counted from 1.
    """
    if table.has(text):
        return True
    if table.grid or not (text.isdecimal() and 1 <= int(text) <= len(table.names)):
        return False
    console.tell(f"Taking --{role} {text} as the column {table.label(text)}; for a value, use --set {role}={text}.")
    return True


def tell_if_assumed(dates: Dates, name: str) -> None:
    """Tell the user if the order of day, month and year in the column `name` was ambiguous, so the fit's was used."""
    if dates.assumed:
        console.tell(f"Reading the dates in {name} in the fit's order, {dates.order}; --date-order changes that.")


def _constant(name: str, value: str, cells: Cells, roles: Roles) -> Column:
    """Return a column that repeats `value` for every row of `cells`, as a class, a date or a number by its role."""
    count = len(cells.table.places)
    if name in roles.levels and class_label(value) not in level_codes(roles.levels[name]):
        raise ValueError(f"{name}={value} is a level that the fit did not see; it saw {listed(roles.levels[name], 30)}")
    if not value:
        raise ValueError(f"--set {name} needs a value")
    if name in roles.levels or roles.is_in("replicates", name):
        return [value] * count
    if roles.dated and roles.is_in("time", name):
        dates = read_dates([value], lambda _: f"{name}={value}", cells.date_order, roles.date_order)
        tell_if_assumed(dates, name)
        return iso_texts(dates.values) * count
    constant = math.nan
    with suppress(ValueError):
        constant = number(value)
    if not math.isfinite(constant) or (constant < 0 and roles.is_in("errors", name)):
        raise ValueError(f"--set {name} needs a number{' of at least 0' if constant < 0 else ''}, not {value!r}")
    return np.full(count, constant)


def add_constants(cells: Cells, roles: Roles, names: list[str], settings: Settings) -> None:
    """Add a constant column to `cells` for each of `names` that has a value in `settings`.

    Raises if the targets are a grid and one of `names` has neither such a value nor an existing column.
    """
    for name in names:
        if (value := settings.get(plain_name(name))) is not None:
            cells.add(name, _constant(name, value, cells, roles))
        elif cells.table.grid and not cells.table.has(name):
            role = next((role for role in ("time", "replicates") if roles.is_in(role, name)), None)
            what = f"{role} column" if role else "third coordinate" if name == roles.height else "covariate"
            raster = "" if role else f" --raster {name}=FILE,"
            if roles.is_in("exposure", name):
                what, raster = "exposure", f" --latent for the rate,{raster}"
            raise ValueError(
                f"a grid has no values of the {what} {name}; give a file of sites,{raster} or --set {name}=VALUE"
            )
