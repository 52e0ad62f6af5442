"""Writing CSV that programs read back exactly and spreadsheets open safely."""

import csv
import gzip
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ablink._atomic import StrPath, replacing
from ablink._cli.dialect import name_key
from ablink._cli.numerals import standard


def _inert(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    cell = cell.replace("\r", "\n")  # the csv module may leave a carriage return unquoted, which would split the row
    risky = cell.startswith(("\t", "\n")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and standard(cell, ".") is None else cell


def _spelled(values: np.ndarray) -> Iterator[str]:
    return ("" if math.isnan(value) else repr(value) for value in map(float, values))


def _distinct_names(inputs: Sequence[str], results: Iterable[str]) -> list[str]:
    """The results keep their names, since scripts rely on them; a clashing or repeated input gets a prefix."""
    reserved, names = set(map(name_key, results)), list[str]()
    taken = reserved | set(map(name_key, inputs))
    for name in inputs:
        if name_key(name) in reserved or name in names:
            while name_key(name) in taken:
                name = f"input_{name}"
            taken.add(name_key(name))
        names.append(name)
    return names


def write_csv(
    path: StrPath, inputs: Sequence[tuple[str, Iterable[str] | np.ndarray]], results: Mapping[str, np.ndarray]
) -> None:
    """The input columns, as text or arrays, then the results. NaN is an empty cell."""
    header = [*_distinct_names([name for name, _ in inputs], results), *results]
    columns = [cells for _, cells in inputs] + list(results.values())
    texts = [_spelled(cells) if isinstance(cells, np.ndarray) else map(_inert, cells) for cells in columns]
    with replacing(path) as scratch, scratch.open("wb") as file:
        # With no name, gzip's header does not record the scratch file's.
        stream = gzip.GzipFile("", "wb", 6, file, mtime=0) if Path(path).suffix.lower() == ".gz" else file
        with io.TextIOWrapper(stream, "utf-8", newline="") as text:
            writer = csv.writer(text, lineterminator="\n")
            writer.writerow(map(_inert, header))
            writer.writerows(zip(*texts, strict=True))
