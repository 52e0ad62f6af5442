"""One term of a covariance on one frame: its parameters, and the metric that they define."""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np

from ablink._covariance import rotation
from ablink._data.frame import Frame
from ablink.kernels.matern import rough_variogram


class Term:
    """Its methods take `values` (count, len(stems)) in the frame's units.

    Attributes:
        stems: Its parameters' names, without its number.
        shape: Where its ratios and angles are among them.
        own_axes: The frame's axis for each range but phi.
        axis_pairs: The products of two scaled offsets that, with their whole square, span the metric's derivatives.
    """

    def __init__(self, anisotropy: str | None, frame: Frame) -> None:
        self.anisotropy, self._frame = anisotropy, frame
        self.own_axes = dict(frame.own_axes)
        if anisotropy == "vertical" and "phi_z" not in self.own_axes:
            raise ValueError('anisotropy="vertical" needs a third coordinate, a height or depth')
        if anisotropy != "vertical" and not frame.lonlat:
            self.own_axes.pop("phi_z", None)  # a third axis in the same unit as the others
        self._spatial = len(frame.units) - len(self.own_axes)
        self._turned = (2 if frame.lonlat else self._spatial) if anisotropy == "rotated" else 0
        if self._turned == 1:
            raise ValueError('anisotropy="rotated" needs two or three coordinates, and these sites have one')
        if self._turned and frame.compass is None and frame.lonlat:
            raise ValueError(
                'the sites span more than a hemisphere, so no one direction holds for all; drop anisotropy="rotated"'
            )
        shape = rotation.STEMS.get(self._turned, ())
        self.stems = ("phi", "nu", "r", *shape, *self.own_axes)
        self.shape = slice(3, 3 + len(shape))
        self.axis_pairs = list(combinations_with_replacement(range(self._turned), 2))[1:]
        self.axis_pairs += [(axis, axis) for axis in self.own_axes.values()]
        self._axis_ranges = [0] * self._spatial + list(range(self.shape.stop, len(self.stems)))
        self._stretches = (frame.units[: self._spatial] / frame.unit).tolist() + [1.0] * len(self.own_axes)
        self._unturned = np.diag(self._stretches)

    @property
    def rotated(self) -> bool:
        return self._turned > 0

    def named(self, values: np.ndarray) -> dict[str, float]:
        """From one row, or a theta that begins with it."""
        return dict(zip(self.stems, values.tolist(), strict=False))

    def unit(self, stem: str) -> float:
        """The user's value of a parameter that is 1 here."""
        return float(self._frame.units[self.own_axes.get(stem, 0)]) if stem.startswith("phi") else 1.0

    def metrics(self, values: np.ndarray) -> np.ndarray:
        """Matrices (count, axes, axes) that turn an offset into one whose length is the Matérn's d / phi."""
        metrics = self._unturned / values.take(self._axis_ranges, axis=1)[:, :, None]
        if self.rotated:
            shapes, turned, compass = values[:, self.shape], self._turned, self._frame.compass
            if compass is not None:
                metrics[:, :3, :3] = compass / values[:, :1, None]
            turns = rotation.axes(shapes) / rotation.lengths(shapes)[:, :, None]
            metrics[:, :turned] = np.einsum("tij,tjk->tik", turns, metrics[:, :turned])
        return metrics

    def stretches(self, values: list[float]) -> tuple[float, float]:
        """For one row of values, bounds on the factor by which its metric lengthens an offset."""
        factors = [stretch / values[column] for stretch, column in zip(self._stretches, self._axis_ranges, strict=True)]
        return min(factors), max(factors) / min([1.0, *values[self.shape][0:3:2]])

    def log_thinness(self, values: np.ndarray) -> np.ndarray | float:
        """The log of the geometric mean of its ranges in space, less that of phi."""
        return np.log(rotation.lengths(values[:, self.shape])).mean(axis=1) if self.rotated else 0.0

    def log_signal(self, values: np.ndarray, spacing: Mapping[str, float]) -> np.ndarray:
        """Roughly, the log of the share of its variance that separates typical neighbours."""
        apart = spacing["phi"] / (values[:, 0] * np.exp(self.log_thinness(values)))
        for column, stem in enumerate(self.own_axes, self.shape.stop):
            apart = np.hypot(apart, spacing[stem] / values[:, column])
        return np.log(rough_variogram(np.clip(apart, 1e-30, 1e30), values[:, 1]))
