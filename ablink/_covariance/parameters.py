"""The kinds of parameter that a covariance can have, with their domains."""

import math
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

from ablink._data.options import shown

NU_DOMAIN = (0.1, 8.0)


class Kind(Enum):
    RANGE, SMOOTHNESS, SHARE, RATIO, ANGLE, VARIANCE = range(6)


KINDS = {
    **dict.fromkeys(("phi", "phi_z", "phi_time"), Kind.RANGE),
    "nu": Kind.SMOOTHNESS,
    "r": Kind.SHARE,
    **dict.fromkeys(("ratio", "ratio_z"), Kind.RATIO),
    **dict.fromkeys(("angle", "dip", "roll"), Kind.ANGLE),
    "sigma2": Kind.VARIANCE,
}
_DOMAINS: dict[Kind, tuple[str, Callable[[float], bool]]] = {
    Kind.RANGE: ("{} > 0", lambda value: 0 < value < math.inf),
    Kind.SMOOTHNESS: (f"{NU_DOMAIN[0]} <= {{}} <= {NU_DOMAIN[1]:g}", lambda nu: NU_DOMAIN[0] <= nu <= NU_DOMAIN[1]),
    Kind.SHARE: ("0 <= {} <= 1", lambda value: 0 <= value <= 1),
    Kind.RATIO: ("0 < {} <= 1", lambda value: 0 < value <= 1),
    Kind.ANGLE: ("{} in degrees", math.isfinite),
    Kind.VARIANCE: ("{} > 0", lambda value: 0 < value < math.inf),
}


class Parameter(NamedTuple):
    """`stem` is the name without its term's number. sigma2 belongs to no term."""

    name: str
    stem: str
    kind: Kind
    term: int | None


def checked(stem: str, value: Any, name: str | None = None) -> float:
    """A parameter as a float, or a `ValueError` if it lies outside the model's domain."""
    (rule, holds), name = _DOMAINS[KINDS[stem]], name or stem
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one number, not {shown(value)}") from None
    if not holds(number):
        raise ValueError(f"{name} = {number:g} is outside the model's domain: {rule.format(name)}, and finite")
    return number
