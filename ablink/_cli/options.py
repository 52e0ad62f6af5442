"""The options that several commands share."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from ablink._cli.cells import Cells
from ablink._cli.reading import DELIMITERS, read_sheet

_DECIMALS = {"point": ".", "comma": ","}


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def add_file_options(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading the file (each is detected unless given)")
    group.add_argument("--delimiter", choices=DELIMITERS, help="what separates the fields")
    group.add_argument("--decimal", choices=_DECIMALS, help="the decimal mark")
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--missing", action="append", default=[], metavar="CODE", help="also means missing; repeatable")
    command.add_argument("--json", action="store_true", help="print the result as JSON")


def open_cells(arguments: argparse.Namespace, wanted: Sequence[str]) -> Cells:
    sheet = read_sheet(arguments.file, wanted, arguments.delimiter, arguments.encoding)
    return Cells(sheet, _DECIMALS.get(arguments.decimal), arguments.missing)


def check_distinct(inputs: Sequence[Path | None], outputs: Sequence[Path | None]) -> None:
    taken = [path.resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise ValueError(f"writing {path} would overwrite another file of this command; choose another name")
        taken.append(path.resolve())
