from collections.abc import Iterator
from typing import Any

import numba
import pytest


@pytest.fixture(autouse=True, scope="session")
def two_threads() -> Iterator[None]:
    """As many as the peer is given."""
    numba.set_num_threads(2)
    yield


def pytest_terminal_summary(terminalreporter: Any) -> None:
    for report in terminalreporter.getreports("passed") + terminalreporter.getreports("failed"):
        for name, value in report.user_properties:
            terminalreporter.write_line(f"{report.head_line}: {name} = {value:.4g}")
