"""The checked columns that say where, when and how each row was observed or is to be predicted: all but y and X."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ablink._data.arrays import as_floats, rows_where
from ablink._data.classes import class_label
from ablink._data.data_frames import Columns
from ablink._data.inputs import as_coords, as_targets, warn_if_degrees
from ablink._data.times import as_cells, as_times, date_text, days_of, distinct_cells, is_missing, moment_of

COLUMNS = ("time", "errors", "replicates", "trials", "exposure")


def _one_per_row(values: np.ndarray, what: str, count: int) -> np.ndarray:
    """Return a vector of `count` values. A single value stands for every row."""
    if values.ndim == 0:
        return np.full(count, values)
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(f"the lengths differ: {what} has shape {values.shape}, and coords has {count} rows")
    return values.ravel()


def _as_errors(data: Any, count: int) -> np.ndarray:
    errors = _one_per_row(as_floats(data, "errors"), "errors", count)
    if (errors < 0).any():
        raise ValueError(f"errors are standard deviations, but they are negative in {rows_where(errors < 0)}")
    return errors


def _as_sizes(data: Any, what: str, count: int, allow_zero: bool) -> np.ndarray | None:
    """Return checked trials or exposures for `count` rows, or None if `data` is None. `what` says which they are.

    `allow_zero` is for sites to predict, where a size of 0 simply gives a count of 0. An observation with a size of 0
    is refused, since it would carry no information.
    """
    if data is None:
        return None
    sizes = _one_per_row(as_floats(data, what), what, count)
    too_small = sizes < 0 if allow_zero else sizes <= 0
    if (faulty := too_small | ((sizes % 1 != 0) & (what == "trials"))).any():
        least, sign = (0, "zero or positive") if allow_zero else (1, "positive")
        rule = f"whole numbers of at least {least}" if what == "trials" else sign
        raise ValueError(f"{what} must be {rule}, and is not in {rows_where(faulty)}; drop or mend those rows")
    return sizes


def _label(cell: Any) -> str:
    """Return the text that names a cell's replicate or group, which is empty if the cell is missing."""
    if is_missing(cell):
        return ""
    if isinstance(cell, str) or hasattr(cell, "start_time") or (moment := moment_of(cell)) is None:
        return class_label(cell)  # a pandas Period prints as its year or month
    days = float(days_of(moment))
    return date_text(days) if isinstance(moment, np.datetime64) else f"{class_label(days)} days"


def _canonical_label(label: str) -> str:
    """Return a form of the label that is the same for all ways to write one date."""
    moment = moment_of(label) if label[4:5] == "-" else None
    return label if moment is None else _label(moment)


def coded_labels(data: Any, what: str, count: int, known: Sequence[str] = ()) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each row's replicate or group as an integer, and the tuple of labels that those integers index.

    The tuple starts with the `known` labels, and any new ones follow in sorted order. `data` holds one label for each
    of `count` rows, or one for all, and `what` names it in errors.
    """
    distinct, index = distinct_cells(_one_per_row(as_cells(data, what), what, count), what)
    names = [_label(cell) for cell in distinct]
    if (missing := np.array([not name for name in names], bool)[index]).any():
        raise ValueError(f"{what} has no label in {rows_where(missing)}; drop or mend those rows")
    labels: dict[str, str] = {}
    for label in (*known, *sorted(names)):
        labels.setdefault(_canonical_label(label), label)
    codes = {meaning: code for code, meaning in enumerate(labels)}
    return np.array([codes[_canonical_label(name)] for name in names], np.int64)[index], tuple(labels.values())


@dataclass(frozen=True)
class Rows:
    """The coordinates and optional columns of some observations or targets, in the user's order and units.

    `time` is in days since 1970 if it is `dated`. `errors` are known standard deviations. `replicates` holds each row's
    index among the `labels`.
    """

    coords: Columns
    lonlat: bool
    time: np.ndarray | None = None
    dated: bool = False
    errors: np.ndarray | None = None
    replicates: np.ndarray | None = None
    labels: tuple[str, ...] = ()
    trials: np.ndarray | None = None
    exposure: np.ndarray | None = None

    @classmethod
    def of(cls, coords: Any, lonlat: bool, **columns: Any) -> "Rows":
        """Return the checked rows of a model's observations. `columns` are any of `COLUMNS`."""
        sites = as_coords(coords, lonlat)
        if not lonlat:
            warn_if_degrees(sites)
        return cls._checked(sites, lonlat, (), **columns)

    @classmethod
    def _checked(
        cls, coords: Columns, lonlat: bool, known: Sequence[str], *, time: Any = None, errors: Any = None,
        replicates: Any = None, trials: Any = None, exposure: Any = None, are_targets: bool = False,
    ) -> "Rows":  # fmt: skip
        count = len(coords.values)
        times, dated = (None, False) if time is None else as_times(time)
        codes, labels = (None, ()) if replicates is None else coded_labels(replicates, "replicates", count, known)
        return cls(
            coords,
            lonlat,
            None if times is None else _one_per_row(times, "time", count),
            dated,
            None if errors is None else _as_errors(errors, count),
            codes,
            labels,
            _as_sizes(trials, "trials", count, allow_zero=are_targets),
            _as_sizes(exposure, "exposure", count, allow_zero=are_targets),
        )

    def targets(self, coords: Any, latent: bool, **columns: Any) -> "Rows":
        """Return the checked `Rows` of the sites to predict, when this object holds the model's observations.

        The new sites must have times, replicates and exposures if the observations do, except that a prediction of the
        `latent` field needs no exposure. Their `labels` begin with the observations' labels, so replicate indices
        agree.
        """
        located = Columns(as_targets(coords, self.coords, self.lonlat), None)
        for name in ("time", "replicates"):
            if getattr(self, name) is None and columns.get(name) is not None:
                raise ValueError(f"the model has no {name}, so the targets cannot have any; give {name}= to GP")
        for name in ("time", "replicates") if latent else ("time", "replicates", "exposure"):
            if getattr(self, name) is not None and columns.get(name) is None and len(located.values):
                raise ValueError(f"the model has {name}, so {name}= must give the targets' too: one value, or one each")
        new = self._checked(located, self.lonlat, self.labels, **columns, are_targets=True)
        if new.time is not None and len(new) and new.dated != self.dated:
            wanted, given = ("dates", "numbers") if self.dated else ("numbers", "dates")
            raise ValueError(f"the model's times are {wanted}, but the targets' are {given}; give time= as {wanted}")
        return new

    def take(self, rows: np.ndarray) -> "Rows":
        """Return the rows at these indices."""
        taken: dict[str, Any] = {name: column[rows] for name in COLUMNS if (column := getattr(self, name)) is not None}
        return replace(self, coords=self.coords._replace(values=self.coords.values[rows]), **taken)

    def __len__(self) -> int:
        return len(self.coords.values)

    @property
    def sizes(self) -> np.ndarray:
        """Each row's trials or exposure, or ones if there are neither."""
        return next((column for column in (self.trials, self.exposure) if column is not None), np.ones(len(self)))

    @property
    def traits(self) -> list[np.ndarray]:
        """Whichever of the errors, trials and exposure were given. Rows at one place can differ in these."""
        return [column for column in (self.errors, self.trials, self.exposure) if column is not None]

    @property
    def codes(self) -> np.ndarray:
        """Each row's replicate as an index, which is 0 if there are no replicates."""
        return np.zeros(len(self), np.int64) if self.replicates is None else self.replicates
