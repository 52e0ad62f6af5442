"""The package's requirements are open above, and the pins agree with them."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parent.parent
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
EXTRAS = SETTINGS["project"]["optional-dependencies"]
GROUPS = [SETTINGS["build-system"]["requires"], SETTINGS["project"]["dependencies"], *EXTRAS.values()]
REQUIREMENTS = [Requirement(line) for group in GROUPS for line in group if not line.startswith("ablink[")]


def test_requirements_have_a_lower_bound_and_no_other():
    assert [each for each in REQUIREMENTS if [bound.operator for bound in each.specifier] != [">="]] == []


def test_all_holds_every_extra_for_users():
    (everything,) = EXTRAS["all"]
    assert Requirement(everything).extras == set(EXTRAS) - {"all", "bench", "test"}


@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13"])
def test_each_requirement_has_a_pin_that_meets_it(python):
    lines = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
    environment = {"python_version": python, "python_full_version": f"{python}.0"}
    pinned = {}
    for pin in (Requirement(line) for line in lines if not line.startswith("#")):
        (exactly,) = pin.specifier
        if pin.marker is None or pin.marker.evaluate(environment):
            pinned[pin.name] = exactly.version
    unmet = [each for each in REQUIREMENTS if pinned.get(canonicalize_name(each.name), "0") not in each.specifier]
    assert not unmet, "run make pins"


@pytest.mark.parametrize(("function", "dtype"), [(np.exp, float), (np.log, float), (np.square, complex)])
def test_numpy_rounds_alike_wherever_arrays_lie(function, dtype):
    """Equal draws need this. Before 2.0.2, NumPy took adjacent arrays to overlap, and left its SIMD loops for them.

    The loops round differently for exp and log with AVX-512, and for complex squares with AVX2 too.
    """
    values = np.random.default_rng(0).random(4096).view(dtype)
    first, adjacent, apart = np.split(np.tile(values, 3), 3)
    assert_array_equal(function(first, out=adjacent), function(first, out=apart))
