"""One Matérn term of a covariance: its parameters, and the metric M for which its correlation is K_nu(|M offset|).

A stem is a parameter's name without the term's number, such as "phi" or "angle".
"""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np

from ablink._covariance import rotation
from ablink._data.frame import Frame
from ablink.kernels.matern import rough_variogram

PLAIN_STEMS = ("phi", "nu", "r")  # every term has these, and an isotropic one has no others
ROUND_SHAPE = {"ratio": 1.0, "ratio_z": 1.0, "angle": 0.0, "dip": 0.0, "roll": 0.0}


class Term:
    """A Matérn term on one frame. Its methods take `values` (count, len(stems)) in the frame's units.

    Attributes:
        stems: Its parameters' names without the term's number, beginning with phi, nu and r.
        index: Each stem's place among the `stems`.
        shape: The slice of `stems` that holds its ratios and angles.
        separate_axes: The frame's axis for each range that has an axis to itself: phi_z and phi_time.
        axis_pairs: The pairs of axes (a, b) in which the anisotropy can change. With u = M offset, the derivative of
            |u|^2 with respect to any range, ratio or angle is a linear combination of |u|^2 and the products u_a u_b.
    """

    def __init__(self, anisotropy: str | None, frame: Frame) -> None:
        self.anisotropy, self._frame = anisotropy, frame
        self.separate_axes = dict(frame.separate_axes)
        if anisotropy == "vertical" and "phi_z" not in self.separate_axes:
            raise ValueError('anisotropy="vertical" needs a third coordinate, a height or depth')
        if anisotropy != "vertical" and not frame.lonlat:
            self.separate_axes.pop("phi_z", None)  # a third axis in the same unit as the others
        self._spatial_axes = len(frame.units) - len(self.separate_axes)
        self._rotated_axes = (2 if frame.lonlat else self._spatial_axes) if anisotropy == "rotated" else 0
        if self._rotated_axes == 1:
            raise ValueError('anisotropy="rotated" needs two or three coordinates, and these sites have one')
        if self._rotated_axes and frame.compass is None and frame.lonlat:
            raise ValueError(
                'the sites span more than a hemisphere, so no one direction holds for all; drop anisotropy="rotated"'
            )
        shape = rotation.STEMS.get(self._rotated_axes, ())
        self.stems = (*PLAIN_STEMS, *shape, *self.separate_axes)
        self.index = {stem: k for k, stem in enumerate(self.stems)}
        self.shape = slice(len(PLAIN_STEMS), len(PLAIN_STEMS) + len(shape))
        self.axis_pairs = list(combinations_with_replacement(range(self._rotated_axes), 2))[1:]
        self.axis_pairs += [(axis, axis) for axis in self.separate_axes.values()]
        self._range_columns = [self.index[stem] for stem in ("phi",) * self._spatial_axes + tuple(self.separate_axes)]
        self._axis_units = (frame.units[: self._spatial_axes] / frame.unit).tolist() + [1.0] * len(self.separate_axes)
        self._unrotated_metric = np.diag(self._axis_units)

    @property
    def rotated(self) -> bool:
        return self._rotated_axes > 0

    def row(self, values: Mapping[str, float]) -> list[float]:
        """Return the `values`, which are keyed by stem, as a list in the order of `stems`.

        A missing phi_z or phi_time takes the value of phi, a missing ratio is 1, and a missing angle is 0.
        """
        return [values.get(stem, ROUND_SHAPE.get(stem, values["phi"])) for stem in self.stems]

    def mean_ranges(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return the term's ranges by stem, with phi replaced by the geometric mean of its ranges in space."""
        roundness = float(np.exp(self.log_mean_axis_ratio(np.array([self.row(values)]))).ravel()[0])
        return {"phi": values["phi"] * roundness} | {stem: values[stem] for stem in self.separate_axes}

    def unit(self, stem: str) -> float:
        """Return the value, in the user's units, of a parameter that is 1 in the frame's."""
        return float(self._frame.units[self.separate_axes.get(stem, 0)]) if stem.startswith("phi") else 1.0

    def metrics(self, values: np.ndarray) -> np.ndarray:
        """Return the matrices (count, axes, axes) that turn an offset into one whose length is the Matérn's d / phi."""
        metrics = self._unrotated_metric / values.take(self._range_columns, axis=1)[:, :, None]
        if self.rotated:
            shapes, rotated_axes, compass = values[:, self.shape], self._rotated_axes, self._frame.compass
            if compass is not None:
                metrics[:, :3, :3] = compass / values[:, self.index["phi"], None, None]
            scaled_axes = rotation.axes(shapes) / rotation.lengths(shapes)[:, :, None]
            metrics[:, :rotated_axes] = np.einsum("tij,tjk->tik", scaled_axes, metrics[:, :rotated_axes])
        return metrics

    def stretches(self, values: list[float]) -> tuple[float, float]:
        """Return a lower and an upper bound on |M offset| / |offset|, for the metric M at one row of `values`."""
        factors = [unit / values[column] for unit, column in zip(self._axis_units, self._range_columns, strict=True)]
        return min(factors), max(factors) / min([1.0, *values[self.shape][0:3:2]])

    def log_mean_axis_ratio(self, values: np.ndarray) -> np.ndarray | float:
        """Return log(g / phi), where g is the geometric mean of the term's ranges in space. It is 0 unless rotated."""
        return np.log(rotation.lengths(values[:, self.shape])).mean(axis=1) if self.rotated else 0.0

    def log_signal(self, values: np.ndarray, spacing: Mapping[str, float]) -> np.ndarray:
        """Return roughly log(1 - K) for each row of `values`, where K is the correlation between typical neighbours.

        `spacing` is the typical distance between neighbours along the axes of each range, by the range's name.
        """
        named = dict(zip(self.stems, values.T, strict=True))
        scaled_spacing = spacing["phi"] / (named["phi"] * np.exp(self.log_mean_axis_ratio(values)))
        for stem in self.separate_axes:
            scaled_spacing = np.hypot(scaled_spacing, spacing[stem] / named[stem])
        return np.log(rough_variogram(np.clip(scaled_spacing, 1e-30, 1e30), named["nu"]))
