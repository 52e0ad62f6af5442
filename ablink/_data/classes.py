"""Categorical covariates, such as soil type: one rule for their labels and indicators, in files and in data frames."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from ablink._data.censoring import is_censored
from ablink._data.options import clipped
from ablink._support.errors import listed, warn
from ablink._support.limits import MAX_COVARIATES

MISSING_WORDS = frozenset({"", "na", "nan", "n/a", "#n/a", "#na", "<na>", "null", "#nv", "#n/b", "#n/d"})

_WHOLE_NUMBER = re.compile(r"^(-?\d+)[.,]0{1,2}$")  # three zeros could be thousands
_MEASUREMENT = re.compile(r"\s*[<>$€£(]?\s*[-+]?\.?\d[\d.,]*([eE][-+]?\d+)?(\s+\D+|\s*[%°)]\D*)?\s*")
# Signs carry meaning, as in A+ and A-, and so does a mark before a digit, as in 1.5 and .5.
_STRAY_MARKS = re.compile(r"""[.,;:](?!\d)|[!?"'`\u2018-\u201d]|(?<=[^\W\d])[-_ ]+(?=[^\W\d])""")


def class_label(value: object) -> str:
    """Return a value as the text that names its class, with white space and Unicode normalised.

    Whole numbers lose their decimals, so 2, 2.0 and "2.0" are all "2".
    """
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    elif isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return _WHOLE_NUMBER.sub(r"\1", " ".join(unicodedata.normalize("NFC", str(value)).split()))


def are_classes(texts: Iterable[tuple[str, int]], is_number: Callable[[str], bool]) -> bool:
    """Whether a column of text should be read as categorical, which it is if most of its rows are words.

    `texts` pairs each distinct text that is not missing with its number of rows. A column of numbers with a few stray
    words, or of measurements such as "12 m", is not categorical, so that it is later refused as faulty numbers.

    Codes such as ND and T may mark either censored values or classes. They count as censored values if the column has
    more distinct numbers than distinct other words, or if it holds nothing but one code.
    """
    rows, distinct = Counter[str](), Counter[str]()
    for text, count in texts:
        if is_number(text):
            kind = "number"
        elif is_censored(text):
            kind = "limit" if re.search(r"[\d<>]", text) else "code"
        else:
            kind = "measurement" if _MEASUREMENT.fullmatch(text) else "word"
        rows[kind] += count
        distinct[kind] += 1
    numeric = rows["number"] + rows["measurement"]
    if distinct["number"] + distinct["measurement"] > distinct["word"] or distinct.total() == 1:
        return rows["word"] > numeric + rows["limit"] + rows["code"]
    return rows["word"] + rows["code"] > numeric


def _spelling(level: str) -> str:
    """Return a level without its case and stray punctuation, so that near-duplicate levels compare equal."""
    return _STRAY_MARKS.sub("", unicodedata.normalize("NFKC", level).casefold()).strip()


def levels_of(name: str, labels: Iterable[str]) -> list[str]:
    """Return the sorted distinct labels of the column `name`. The first is the baseline, which gets no indicator.

    Labels that differ only in case or punctuation give a warning, and too few or too many labels raise a `ValueError`.
    """
    levels = sorted(set(labels))
    if not 2 <= len(levels) <= MAX_COVARIATES:
        raise ValueError(
            f"column {name} holds classes with {len(levels)} levels ({clipped(listed(levels, 3))}), and a "
            f"covariate needs 2 to {MAX_COVARIATES}; leave it out, or regroup them"
        )
    counts = Counter(map(_spelling, levels))
    if alike := [level for level in levels if counts[_spelling(level)] > 1]:
        examples = clipped(listed(alike))
        warn(f"column {name} has levels that differ only in spelling ({examples}), and count as different")
    return levels


def level_codes(levels: Sequence[str]) -> dict[str, int]:
    """Return a dict from each of a fit's `levels` to its index.

    The keys are normalised by `class_label`, since an older saved file may hold the levels in another Unicode form.
    """
    return {class_label(level): code for code, level in enumerate(levels)}


def indicator_names(name: str, levels: Sequence[str]) -> list[str]:
    """Return the names of a categorical column's indicators, one for each level but the baseline."""
    return [f"{name}={level}" for level in levels[1:]]


def encoded_names(names: Sequence[str], levels: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the columns' names, with each categorical column replaced by its indicators."""
    return [label for name in names for label in (indicator_names(name, levels[name]) if name in levels else [name])]


def source_names(encoded: Sequence[str], levels: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the names of the columns before classes became indicators. This inverts `encoded_names`."""
    origin = {label: name for name in levels for label in indicator_names(name, levels[name])}
    return list(dict.fromkeys(origin.get(name, name) for name in encoded))
