"""Declares, parses and checks the options that several commands share."""

import argparse
from collections.abc import Collection, Sequence
from pathlib import Path

from ablink._data.dates import ORDERS
from ablink._files.cells import Cells
from ablink._files.formats import read_table
from ablink._files.source import path_and_parts
from ablink._files.table import Request, plain_name
from ablink._files.text import DELIMITERS

_DECIMALS = {"point": ".", "comma": ","}


def number(text: str) -> float:
    """Parse a number, which may have the Unicode minus sign that is pasted from a typeset page."""
    return float(text.replace("\u2212", "-"))


def numbers(text: str) -> list[float]:
    """Parse an argument of numbers separated by spaces, as `with_numbers_joined` makes from an option's values."""
    return [number(word) for word in text.split() or [text]]


def _is_number(word: str) -> bool:
    try:
        number(word)
    except ValueError:
        return False
    return True


def with_numbers_joined(words: Sequence[str], option: str) -> list[str]:
    """Return the command's arguments, with the numbers that follow `option` joined into one.

    If argparse were told that the option takes several values, it would take a file's name after them as one more.
    """
    joined: list[str] = []
    for word in words:
        if joined[-2:-1] == [option] and _is_number(word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def count_or_auto(text: str) -> int | str:
    """Parse an option that is a whole number or the word auto."""
    try:
        return "auto" if text.strip().lower() == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a whole number or auto, not {text!r}") from None


def setting(text: str) -> tuple[str, str]:
    """Parse NAME=VALUE into the name and the value's text."""
    name, equals, value = text.partition("=")
    if not (equals and name.strip()):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def add_repeatable(command: argparse.ArgumentParser, option: str, purpose: str, metavar: str = "NAME=VALUE") -> None:
    """Add an option that may be given many times, and whose value is a list of (name, value) pairs."""
    command.add_argument(option, type=setting, action="append", default=[], metavar=metavar, help=purpose)


def add_file_options(command: argparse.ArgumentParser) -> None:
    """Add the options that `fit` and `predict` share: --crs, --raster, --json and those for reading a file."""
    command.add_argument("--crs", help="the coordinates' system, such as EPSG:28992, if no file states it")
    add_repeatable(command, "--raster", "a covariate; repeatable", "NAME=FILE")
    group = command.add_argument_group("reading the file (each is detected unless given)")
    group.add_argument("--delimiter", choices=DELIMITERS, help="what separates the fields")
    group.add_argument("--decimal", choices=_DECIMALS, help="the decimal mark")
    group.add_argument("--date-order", choices=ORDERS, help="of day, month and year; ymd also reads 20321127 as a date")
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--missing", action="append", default=[], metavar="CODE", help="also means missing; repeatable")
    command.add_argument("--json", action="store_true", help="print the result as JSON")


def open_cells(
    arguments: argparse.Namespace,
    wanted: Sequence[str],
    unless_located: Sequence[str] = (),
    supplied: Collection[str] = (),
) -> Cells:
    """Read the command's input file, and return it as `Cells`: a table whose columns can be parsed on demand.

    Each string in `wanted` is a comma-separated list of the columns to read. The file need not have a column that
    --raster gives, or whose name, as normalised by `plain_name`, is in `supplied`. The columns in `unless_located` are
    wanted only if the file's format does not itself define coordinates.
    """
    supplied = {*supplied, *(plain_name(name) for name, _ in arguments.raster)}
    lists = [",".join(piece for piece in text.split(",") if plain_name(piece) not in supplied) for text in wanted]
    request = Request(lists, unless_located, arguments.delimiter, arguments.encoding, arguments.missing)
    table = read_table(arguments.file, request)
    return Cells(table, _DECIMALS.get(arguments.decimal), arguments.missing, arguments.date_order)


def check_distinct(
    arguments: argparse.Namespace, inputs: Sequence[Path | None], outputs: Sequence[Path | None]
) -> None:
    """Raise if one of `outputs` would overwrite one of `inputs`, the command's file, a raster or another output."""
    files = [arguments.file, *(file for _, file in arguments.raster)]
    taken = [path.resolve() for path in (*inputs, *(path_and_parts(file)[0] for file in files if file)) if path]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise ValueError(f"writing {path} would overwrite another file of this command; choose another name")
        taken.append(path.resolve())
