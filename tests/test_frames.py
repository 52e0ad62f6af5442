"""What users bring as frames, tables and labelled arrays."""

import numpy as np
import pytest

import ablink
from ablink._data.classes import class_label, level_codes, levels_of

pytestmark = pytest.mark.filterwarnings("error::ablink.ABlinkWarning")


@pytest.mark.parametrize(
    ("values", "label"),
    [
        ([2, 2.0, np.float32(2), "2", "2.0", " 2,00"], "2"),
        (["lo\u0308ss", "l\u00f6ss", "l\u00f6ss".encode()], "l\u00f6ss"),
        ([" sandy \u00a0loam\t"], "sandy loam"),
        (["2.000"], "2.000"),
        ([2.5, "2.5"], "2.5"),
    ],
)
def test_one_label_for_each_class(values, label):
    assert {class_label(value) for value in values} == {label}


def test_levels_stored_in_another_unicode_form_still_match():
    assert level_codes(["clay", "lo\u0308ss"])[class_label("l\u00f6ss")] == 1


@pytest.mark.parametrize("pair", [("Clay", "clay"), ("clay", "clay."), ("1", "1."), ("wet sand", "wet-sand")])
def test_levels_that_differ_only_in_spelling_warn(pair):
    with pytest.warns(ablink.ABlinkWarning, match=rf"soil .* only in spelling \({pair[0]}, {pair[1]}\)"):
        assert levels_of("soil", [*pair, "peat", *pair]) == sorted([*pair, "peat"])


def test_real_levels_do_not_warn():
    levels = ["A", "A+", "A-", "A*", "1.5", "15", "1-5", "1 5", "-15", ".5", "5", "<5", ">5"]
    assert levels_of("grade", levels) == sorted(levels)


@pytest.mark.parametrize("count", [1, 101])
def test_too_few_or_too_many_levels(count):
    with pytest.raises(ValueError, match=f"soil .* {count} levels.*needs 2 to 100"):
        levels_of("soil", [f"type {k}" for k in range(count)])
