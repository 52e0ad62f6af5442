"""The library's messages in the command line's words."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ablink._files.table import Table

_OPTIONS = {
    ", or pass intercept=False": "",  # the commands have no such option
    'covariance="auto"': "--auto",
    r"build a GP with the result's \.covariance and \.m": "then give the --anisotropy that it chose",
    r'\b(family|transform|m)="(\w+)"': r"--\1 \2",
    r"\b(transform|trials|exposure)=(?=,? |$)": r"--\1",  # not a covariate's class, such as exposure=north
}


def with_options(text: str) -> str:
    for pattern, option in _OPTIONS.items():
        text = re.sub(pattern, option, text)
    return text


@contextmanager
def speaking_of(table: Table, rows: np.ndarray) -> Iterator[None]:
    """Within this block, errors and warnings about arrays of these rows name the file's lines, features or cells."""

    def in_file(match: re.Match[str]) -> str:
        places = ", ".join(str(table.places[rows[int(row)]]) for row in match[1].split(", "))
        return f"{table.unit}s {places}{match[2] or ''}"

    def reworded(message: object) -> str:
        return re.sub(r"rows (\d+(?:, \d+)*)( and \d+ more)? \(counted from 0\)", in_file, with_options(str(message)))

    show = warnings.showwarning
    warnings.showwarning = lambda message, *rest, **more: show(reworded(message), *rest, **more)
    try:
        yield
    except ValueError as error:
        raise ValueError(reworded(error)) from error
    finally:
        warnings.showwarning = show
