"""The kind of response (Gaussian, transformed, or from a family), and the checks on y that each kind needs."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ablink._data.arrays import as_array, rows_where
from ablink._data.classes import class_label
from ablink._data.covariates import classes_in, labels_in
from ablink._data.families import FAMILIES, Binomial, Family
from ablink._data.inputs import as_response
from ablink._data.options import as_choice, shown
from ablink._data.rows import Rows
from ablink._data.transforms import TRANSFORMS, Scale, Transform
from ablink._support.errors import listed

_LARGEST_COUNT = 1e12
# Class labels that mean absence or failure, such as "no", "negative" or "undetected".
_ABSENCE_WORD = re.compile(
    r"-|nein|neg(ative)?|absen(t|ce)|fail(ure|ed)?|miss(ed|ing)?|no[nt]?([ _-].*)?|un\w+ed|non\w+"
)


def _refuse(faulty: np.ndarray, fault: str, advice: str) -> None:
    """Raise a `ValueError` that names the `faulty` rows of y, if there are any."""
    if faulty.any():
        raise ValueError(f"y {fault} in {rows_where(faulty)}; {advice}")


def _flattened_column(data: Any) -> Any:
    return data if np.ndim(data) != 2 or np.shape(data)[1] != 1 else as_array(data, "y")[:, 0]


def _class_words(data: Any) -> list[str]:
    """Return the distinct class labels in the response `data`, or [] if it holds only numbers.

    An ordered pandas categorical keeps its own order. Otherwise the labels are sorted, with any that means absence,
    such as "no" or "negative", first.
    """
    labels = classes_in(data, "y") if np.ndim(data) == 1 else None
    if not labels or all(label.isdecimal() for label in labels):
        return []
    if getattr(dtype := getattr(data, "dtype", None), "ordered", False):
        return [label for label in map(class_label, dtype.categories) if label in labels]  # type: ignore[union-attr]
    return sorted(labels, key=lambda word: (not _ABSENCE_WORD.fullmatch(word.casefold()), word.casefold(), word))


@dataclass(frozen=True)
class Response:
    """The kind of a model's response, which is Gaussian unless it has a family or a transform.

    A binomial response may be given as two `classes`, absence first.
    """

    family: Family | None = None
    transform: Transform | None = None
    classes: tuple[str, ...] = ()

    @classmethod
    def named(cls, family: Any = None, transform: Any = None) -> "Response":
        """Return the kind of response that `GP`'s arguments `family` and `transform` ask for."""
        if family is not None and as_choice(family, "family", ("gaussian", *FAMILIES)) == "gaussian":
            family = None
        if family is not None and transform is not None:
            raise ValueError(f'family="{family}" has a link of its own, so it takes no transform; give only one')
        if transform is not None:
            return cls(transform=TRANSFORMS[as_choice(transform, "transform", TRANSFORMS)])
        return cls(FAMILIES[family] if family else None)

    @property
    def scale(self) -> Scale | None:
        """The link or transform on whose scale the field is Gaussian, or None if that is the data's scale."""
        return self.family.link if self.family else self.transform

    @property
    def is_binomial(self) -> bool:
        return isinstance(self.family, Binomial)

    def __str__(self) -> str:
        """Return the argument as `GP` takes it, such as family="poisson"."""
        return "".join(f'{key}="{name}"' for key, name in self.names().items())

    def names(self) -> dict[str, str]:
        """Return the arguments from which `named` makes this response, without those that are None."""
        return {key: choice.name for key, choice in (("family", self.family), ("transform", self.transform)) if choice}

    def legend(self) -> list[str]:
        """Return the lines that describe the family or transform in a summary."""
        if self.transform:
            return [f"Transform: {self.transform.name}. Parameters are on that scale, and all else is on the data's."]
        if self.family is None:
            return []
        success = f"; a success is {shown(self.classes[1])}, against {shown(self.classes[0])}" if self.classes else ""
        return [f"Family: {self.family.name}, with a {self.family.link.name} link{success}."]

    def check_columns(self, columns: Mapping[str, Any]) -> None:
        """Raise a `ValueError` if errors, trials or exposure are given but do not suit this response."""
        if self.family and columns["errors"] is not None:
            raise ValueError(f"with {self}, the family says how readings vary, so they cannot have errors")
        for column in ("trials", "exposure"):
            if columns.get(column) is not None and not (self.family and self.family.column == column):
                suited = " or ".join(f'family="{name}"' for name, family in FAMILIES.items() if family.column == column)
                raise ValueError(f"only a model with {suited} takes {column}")

    def with_classes_of(self, data: Any) -> "Response":
        """Return a copy whose `classes` are the two labels in `data`, such as "no" and "yes".

        If the family is not binomial, or `data` holds numbers, this response is returned unchanged.
        """
        if not (self.is_binomial and (words := _class_words(_flattened_column(data)))):
            return self
        if len(words) != 2:
            raise ValueError(
                f"presence needs two classes, but y has {len(words)} ({listed([shown(word) for word in words], 5)})"
            )
        return replace(self, classes=tuple(words))

    def values(self, data: Any, count: int) -> np.ndarray:
        """Return y as `count` finite numbers, with classes coded as 0 and 1. Their range is not checked."""
        if self.classes and _class_words(data := _flattened_column(data)):
            labels = np.array(labels_in(data, "y"))
            _refuse(~np.isin(labels, self.classes), f"is neither of {listed(self.classes)}", "drop or mend those rows")
            data = labels == self.classes[1]
        return as_response(data, count, varying=False)

    def check_values(self, y: np.ndarray, sizes: np.ndarray) -> None:
        """Raise a `ValueError` if any value is impossible under the family or transform."""
        if self.transform:
            _refuse(y < 0, "is negative", f"{self} is for amounts, so mend those rows, or leave it out")
            _refuse((y == 0) & (self.transform.floor < 0), "is zero", 'a zero has no log, so use "log1p" or "sqrt"')
        if self.family:
            _refuse(y < 0, "is negative", f"{self} needs counts")
            hint = (
                "give the successes and trials=, not their ratio"
                if self.is_binomial
                else ("give counts and exposure=, not rates; or for amounts use transform=")
            )
            _refuse(y % 1 != 0, "is not a whole number", hint)
            _refuse(y > _LARGEST_COUNT, f"is beyond {_LARGEST_COUNT:g}", 'use transform="log" for such counts')
            if self.is_binomial:
                _refuse(y > sizes, "has more successes than trials", "give each row's trials=, which is 1 by default")

    def observed(self, data: Any, rows: Rows) -> np.ndarray:
        """Return the checked y for fitting a model: every value must be possible, and they must vary."""
        y = self.values(data, len(rows))
        self.check_values(y, rows.sizes)
        if self.family is None:
            return as_response(y, len(rows))
        if not y.any():
            raise ValueError("y is all zeros, so there is no variation to model")
        if self.is_binomial and (y == rows.sizes).all():
            raise ValueError("every trial in y is a success, so there is no variation to model")
        return y


GAUSSIAN = Response()
