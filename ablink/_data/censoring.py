"""Values that are known only to lie beyond a detection limit, such as <0.5 or ND: how to tell them, and what to do."""

import re
from typing import Any

import numpy as np

from ablink._data.arrays import as_array, rows_where
from ablink._data.options import shown

SUBSTITUTION = "write a number for each, such as half of a lower limit or an upper limit itself"

# How laboratories report a value beyond a detection limit.
_SIGN = r"(?:=?[<>]=?|[\u2264-\u2267\u2a7d\u2a7e\uff1c\uff1e]|&[lg]t;|[lg]\.?t\.?|(?:less|greater) than|below|above)"
_AMOUNT = r"[-+]?[.,]?\d[\d.,]*(?:e[-+]?\d+)?(?:[^\d.,]\D{0,12}(?:(?<=[a-z/^])[-\d]+[a-z]{0,2})?)?"  # and any unit
_LIMIT = (
    r"(?:l\.? ?o\.? ?[dqr]\.?|[milp]?[dqr]\.?l\.?|l?l[dq]|[lu]loq|[bn]g"
    r"|(?:the )?(?:detection|(?:detection |reporting )?limit(?: of detection)?))"
)
_UNMEASURED = (
    r"(?:[<>]|n[./ ]{0,2}[dnq]\.?|[ab][./ ]{0,2}[dqr][./ ]{0,2}l\.?|b[./]?d\.?|[ab]lo?[dq]|t|tr\.?|traces?|tntc"
    r"|(?:not?|non|un)[- ]?detect[a-z]*)"
)
_CENSORED_FORMS = (
    rf"{_SIGN} ?{_AMOUNT}",  # <0.5
    rf"(?:{_UNMEASURED}|{_SIGN}? ?{_LIMIT})(?: ?[(\[]?{_SIGN}? ?{_AMOUNT})?",  # ND, <LOD, ND (<0.5)
    r"< ?[a-z]{2,4}",  # a limit by its initials in any language
    r"[.,]?\d[\d.,]* ?(?:uj?|<)",  # 0.5 U, for undetected
)
_CENSORED = re.compile(rf"[(\[]?(?:{'|'.join(_CENSORED_FORMS)})[)\]]?", re.IGNORECASE)


def is_censored(cell: str) -> bool:
    """Whether a cell gives a detection limit in place of a value, as <0.5, >100, <LOD, ND and BDL do."""
    return bool(_CENSORED.fullmatch(" ".join(cell.split())))


def censoring_advice(binomial: str) -> str:
    """Return the part of an error message that says what to do about censored values.

    `binomial` is the text by which the user asks for the binomial family, which differs between Python and the command
    line.
    """
    return (
        f"Dropping these rows would bias the map, since they hold its lowest or highest values. Instead, {SUBSTITUTION}"
        ", and see whether another choice changes the map; or map the chance of passing the limit, from a column of 0 "
        f"and 1 with {binomial}"
    )


def refuse_censored(data: Any, what: str, hint: str = "") -> None:
    """Raise a `ValueError` if any value in `data` is text for a censored value, such as "<0.5" or "ND".

    `what` names the data in the message, and `hint` is added at its end.
    """
    values = as_array(data, what)
    if values.dtype.kind not in "OSTU":
        return
    cells = [cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in values.ravel().tolist()]
    limits = set(filter(is_censored, {cell for cell in cells if isinstance(cell, str)}))
    censored = np.array([isinstance(cell, str) and cell in limits for cell in cells])
    if limits:
        advice = censoring_advice('family="binomial"')
        raise ValueError(
            f"{what} has {shown(cells[censored.argmax()])} or the like in {rows_where(censored.reshape(values.shape))}"
            f", which marks a value beyond a detection limit, and ablink cannot model that. {advice}{hint}"
        )
