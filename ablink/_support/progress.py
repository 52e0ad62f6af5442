"""Progress bars, on standard error."""

from typing import Any


class _Silent:
    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return lambda *_, **__: None


def progress_bar(shown: bool, total: int, description: str, unit: str, delay: float = 0.0) -> Any:
    """A tqdm bar that appears after `delay` seconds, or a stand-in that costs no import."""
    if not shown:
        return _Silent()
    from tqdm import tqdm

    return tqdm(total=total, desc=description, unit=unit, delay=delay, leave=False)
