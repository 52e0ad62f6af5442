"""What kind of thing the response is, and the checks on it that follow."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ablink._data.arrays import as_array, rows_where
from ablink._data.classes import class_label
from ablink._data.covariates import classes_in, labels_in
from ablink._data.families import FAMILIES, Binomial, Family
from ablink._data.inputs import as_choice, as_response, shown
from ablink._data.rows import Rows
from ablink._data.transforms import TRANSFORMS, Scale, Transform
from ablink._support.errors import listed

_LARGEST_COUNT = 1e12
_DENIAL = re.compile(r"-|nein|neg(ative)?|absen(t|ce)|fail(ure|ed)?|miss(ed|ing)?|no[nt]?([ _-].*)?|un\w+ed|non\w+")


def _refuse(faulty: np.ndarray, fault: str, advice: str) -> None:
    if faulty.any():
        raise ValueError(f"y {fault} in {rows_where(faulty)}; {advice}")


def _column(data: Any) -> Any:
    return data if np.ndim(data) != 2 or np.shape(data)[1] != 1 else as_array(data, "y")[:, 0]


def _words_in(data: Any) -> list[str]:
    """The classes, if they are not just numbers: in a pandas column's own order, or else with any denial first."""
    found = classes_in(data, "y") if np.ndim(data) == 1 else None
    if not found or all(label.isdecimal() for label in found):
        return []
    if getattr(kind := getattr(data, "dtype", None), "ordered", False):
        return [label for label in map(class_label, kind.categories) if label in found]  # type: ignore[union-attr]
    return sorted(found, key=lambda own: (not _DENIAL.fullmatch(own.casefold()), own.casefold(), own))


@dataclass(frozen=True)
class Response:
    """Plainly Gaussian, unless it has a family or a transform. Presence may come as two `classes`, absence first."""

    family: Family | None = None
    transform: Transform | None = None
    classes: tuple[str, ...] = ()

    @classmethod
    def named(cls, family: Any = None, transform: Any = None) -> "Response":
        if family is not None and as_choice(family, "family", ("gaussian", *FAMILIES)) == "gaussian":
            family = None
        if family is not None and transform is not None:
            raise ValueError(f'family="{family}" has a link of its own, so it takes no transform; give only one')
        if transform is not None:
            return cls(transform=TRANSFORMS[as_choice(transform, "transform", TRANSFORMS)])
        return cls(FAMILIES[family] if family else None)

    @property
    def scale(self) -> Scale | None:
        """On which the model is Gaussian, unless that is the data's own."""
        return self.family.link if self.family else self.transform

    @property
    def is_binomial(self) -> bool:
        return isinstance(self.family, Binomial)

    def __str__(self) -> str:
        """As `GP` takes it."""
        return "".join(f'{key}="{name}"' for key, name in self.names().items())

    def names(self) -> dict[str, str]:
        """The arguments that `named` takes, but for those that are None."""
        return {key: own.name for key, own in (("family", self.family), ("transform", self.transform)) if own}

    def legend(self) -> list[str]:
        """For a summary."""
        if self.transform:
            return [f"Transform: {self.transform.name}. Parameters are on that scale, and all else is on the data's."]
        if self.family is None:
            return []
        success = f"; a success is {shown(self.classes[1])}, against {shown(self.classes[0])}" if self.classes else ""
        return [f"Family: {self.family.name}, with a {self.family.link.name} link{success}."]

    def check_columns(self, columns: Mapping[str, Any]) -> None:
        if self.family and columns["errors"] is not None:
            raise ValueError(f"with {self}, the family says how readings vary, so they cannot have errors")
        for column in ("trials", "exposure"):
            if columns.get(column) is not None and not (self.family and self.family.column == column):
                suited = " or ".join(f'family="{name}"' for name, own in FAMILIES.items() if own.column == column)
                raise ValueError(f"only a model with {suited} takes {column}")

    def with_classes_of(self, data: Any) -> "Response":
        if not (self.is_binomial and (words := _words_in(_column(data)))):
            return self
        if len(words) != 2:
            raise ValueError(
                f"presence needs two classes, but y has {len(words)} ({listed([shown(own) for own in words], 5)})"
            )
        return replace(self, classes=tuple(words))

    def values(self, data: Any, count: int) -> np.ndarray:
        """As numbers, which may be any."""
        if self.classes and _words_in(data := _column(data)):
            labels = np.array(labels_in(data, "y"))
            _refuse(~np.isin(labels, self.classes), f"is neither of {listed(self.classes)}", "drop or mend those rows")
            data = labels == self.classes[1]
        return as_response(data, count, varying=False)

    def check_values(self, y: np.ndarray, sizes: np.ndarray) -> None:
        """That each is possible."""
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
        """The response of a model."""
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
