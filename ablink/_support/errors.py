"""The package's warning and exceptions, and functions for messages and optional imports."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import FrameType, ModuleType

_PACKAGE = str(Path(__file__).parent.parent) + os.sep


class ABlinkWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


class Singular(ValueError):
    """A likelihood or posterior is zero wherever it was tried, as when the covariance matrix is singular."""


class BadKeywords(TypeError, ValueError):
    """The error for a call whose keyword arguments do not match the model's parameters.

    It is both a `ValueError` and a `TypeError`, which is what Python raises for any function's wrong keywords.
    """


def warn(message: str) -> None:
    """Issue an `ABlinkWarning` that points at the user's line, however deep it was raised."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ABlinkWarning, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this needs {module.partition(".")[0]}; in ablink\'s source folder, run: pip install ".[{extra}]"'
        ) from error


def listed(items: Sequence[object], most: int = 10) -> str:
    """Return the first `most` items joined by commas, and how many more there are, for a message."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"
