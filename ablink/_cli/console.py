"""Prints the commands' output: results on standard output, and everything else on standard error."""

import io
import json
import math
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

from ablink._cli.wording import with_options
from ablink._results.result import Result


@contextmanager
def forgiving_streams() -> Iterator[None]:
    """Within this block, printing does not fail if there is no console, or if its encoding lacks a character.

    Such a character is printed as an escape sequence.
    """
    with ExitStack() as stack:
        for stream, redirect in ((sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr)):
            if stream is None:
                stack.enter_context(redirect(io.StringIO()))
            elif isinstance(stream, io.TextIOWrapper):
                stack.callback(_set_errors, stream, stream.errors)
                _set_errors(stream, "backslashreplace")
        yield


def _set_errors(stream: io.TextIOWrapper, errors: str | None) -> None:
    with suppress(OSError):  # it flushes, and a failure to write is reported where it happens
        stream.reconfigure(errors=errors)


def tell(message: str) -> None:
    """Print a message for the user on standard error."""
    print(message, file=sys.stderr, flush=True)


def warning_printer() -> Callable[..., None]:
    """Return a replacement for `warnings.showwarning` that prints each warning once.

    A command may predict twice, for its scores and for its plot, and so repeat a warning with another count or
    percentage. Warnings that differ only in that way count as the same.
    """
    shown: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (gist := re.sub(r"^[\d,]+ of |\d+% of ", "", str(message))) not in shown:
            shown.add(gist)
            tell(f"\rwarning: {message}" if sys.stderr.isatty() else f"warning: {message}")

    return show


def _strict(value: Any) -> Any:
    """Return a number or a nested dict with None in place of NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(report: dict[str, Any]) -> None:
    """Print a report as valid JSON, in which numbers that are not finite are null."""
    print(json.dumps(_strict(report), indent=2))


def print_summary(result: Result) -> None:
    """Print a result's summary, with Python's arguments reworded as command-line options.

    Its warnings are left out, since they were printed when they arose.
    """
    lines = [line for line in result.summary().splitlines() if not line.startswith("Warning: ")]
    print(with_options("\n".join(lines)))


def print_scores(scores: dict[str, float]) -> None:
    """Print the scores of held-out predictions on one line. `scores` also has the number of rows, as "n"."""
    errors = ", ".join(f"{name.upper()} {scores[name]:.4g}" for name in ("rmse", "mae", "crps"))
    errors += f", log score {scores['log_score']:.4g}" + (f", Brier {scores['brier']:.4g}" if "brier" in scores else "")
    intervals = f"interval score {scores['interval_score']:.4g}, 95% coverage {scores['coverage']:.3f}"
    groups = f" in {scores['groups']:,} groups" if scores.get("groups", 0) > 1 else ""
    print(f"Held out {scores['n']:,} rows{groups}: {errors}, {intervals}")
