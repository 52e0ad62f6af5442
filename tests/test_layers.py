"""Imports run one way, up the table in docs/architecture.md."""

import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "ablink"
LAYERS = re.findall(
    r"^\| `(\w+)(?:/|\.py)` \|", (PACKAGE.parent / "docs/architecture.md").read_text(encoding="utf-8"), re.M
)


@pytest.mark.parametrize(
    "path",
    [own for own in sorted(PACKAGE.iterdir()) if own.name[:2] != "__" and own.suffix != ".typed"],
    ids=lambda own: own.name,
)
def test_a_layer_imports_only_from_those_before_it(path):
    source = "".join(own.read_text(encoding="utf-8") for own in ([path] if path.is_file() else path.glob("*.py")))
    imported = set(re.findall(r"^ *(?:from|import) ablink(?:\.| import )(\w+)", source, re.M))
    assert imported <= set(LAYERS[: LAYERS.index(path.stem) + 1])
