"""Rewords the library's messages for the command line.

Python's arguments become options, and the indices of an array's rows become positions in the user's file.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ablink._files.table import Table

_OPTIONS = {
    ", or pass intercept=False": "",  # the commands have no such option
    'covariance="auto"': "--auto",
    r'covariance=Matern\("(\w+)"\)': r"--anisotropy \1",
    r"build a GP with the result's \.covariance and \.m": "then give the --anisotropy that it chose",
    r'\b(engine|family|transform|m)="(\w+)"': r"--\1 \2",
    r"\b(latent|lonlat)=True": r"--\1",
    r"\b(transform|trials|exposure)=(?=,? |$)": r"--\1",  # not a covariate's class, such as exposure=north
}


def with_options(text: str) -> str:
    """Return the text with Python's arguments written as options: `latent=True` becomes `--latent`."""
    for pattern, option in _OPTIONS.items():
        text = re.sub(pattern.replace(" ", r"\s"), option, text)  # the text may have been wrapped
    return text


@contextmanager
def speaking_of(table: Table, rows: np.ndarray) -> Iterator[Callable[[object], str]]:
    """Within this block, reword warnings and `ValueError`s so that they refer to the user's file and options.

    The arrays in use hold these `rows` of `table`. Where a message lists indices into those arrays, it gives the file's
    line, feature or cell numbers instead. Yields the function that does the rewording, for use on other text.
    """

    def in_file(match: re.Match[str]) -> str:
        places = ", ".join(str(table.places[rows[int(row)]]) for row in match[1].split(","))
        return f"{table.unit}s {places}{match[2] or ''}"

    def reworded(message: object) -> str:
        array_rows = r"rows\s(\d+(?:,\s\d+)*)(\sand\s\d+\smore)?\s\(counted\sfrom\s0\)"
        return re.sub(array_rows, in_file, with_options(str(message)))

    show = warnings.showwarning
    warnings.showwarning = lambda message, *rest, **more: show(reworded(message), *rest, **more)
    try:
        yield reworded
    except ValueError as error:
        raise ValueError(reworded(error)) from error
    finally:
        warnings.showwarning = show
