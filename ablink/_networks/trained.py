"""Trained networks, and the HDF5 file that holds them. The format is described in docs/formats.md."""

import functools
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ablink._networks.mlp import Perceptron
from ablink._support import hdf5
from ablink._support.atomic import StrPath

KIND, FORMAT_VERSION = "ablink networks", 2

Interval = tuple[float, float]


@dataclass(frozen=True)
class Ranges:
    """The intervals (low, high) that networks were trained on.

    A site's scale is the RMS distance to its first neighbours. `spacing` bounds the median scale divided by phi, and
    `site` bounds each site's own scale divided by phi.
    """

    spacing: Interval
    site: Interval
    nu: Interval
    r: Interval


@dataclass(frozen=True)
class Networks:
    """One engine's perceptrons, the arrays that go with them, and a record of their training."""

    engine: str
    ranges: Ranges
    perceptrons: dict[str, Perceptron]
    arrays: dict[str, np.ndarray]
    seed: int
    recipe: dict[str, Any]
    validation: dict[str, Any]

    def save(self, path: StrPath) -> None:
        """Write the networks to an HDF5 file, with their layers in single precision."""
        with hdf5.writing(path, KIND, FORMAT_VERSION) as file:
            file.attrs.update(engine=self.engine, seed=self.seed)
            file.attrs.update(recipe=json.dumps(self.recipe), validation=json.dumps(self.validation))
            file.create_group("ranges").attrs.update(asdict(self.ranges))
            for name, array in self.arrays.items():
                hdf5.write_array(file, f"arrays/{name}", array)
            for name, perceptron in self.perceptrons.items():
                member = file.create_group(f"perceptrons/{name}")
                sizes = [perceptron.inputs, *(layer.shape[1] for layer in perceptron.layers)]
                member.attrs.update(activation=perceptron.activation, sizes=sizes)
                for index, layer in enumerate(perceptron.layers):
                    hdf5.write_array(member, f"layer_{index}", layer.astype(np.float32))

    @classmethod
    def load(cls, path: StrPath) -> "Networks":
        """Read networks from a file that `save` wrote."""
        with hdf5.reading(path, KIND, FORMAT_VERSION) as file:
            ranges = Ranges(**{name: (float(low), float(high)) for name, (low, high) in file["ranges"].attrs.items()})
            return cls(
                engine=str(file.attrs["engine"]),
                ranges=ranges,
                perceptrons={name: _read_perceptron(member) for name, member in file["perceptrons"].items()},
                arrays={name: _read_finite(array) for name, array in file["arrays"].items()},
                seed=int(file.attrs["seed"]),
                recipe=json.loads(file.attrs["recipe"]),
                validation=json.loads(file.attrs["validation"]),
            )


def _read_finite(dataset: Any) -> np.ndarray:
    array = dataset[()]
    if not np.isfinite(array).all():
        raise ValueError(f"{dataset.name} holds NaN or infinity")
    return array


def _read_perceptron(group: Any) -> Perceptron:
    sizes = group.attrs["sizes"]
    layers = [_read_finite(group[f"layer_{index}"]) for index in range(len(sizes) - 1)]
    if [layer.shape for layer in layers] != list(zip(sizes[:-1] + 1, sizes[1:], strict=True)):
        raise ValueError(f"the layers of {group.name} do not have the sizes {sizes}")
    return Perceptron(layers, str(group.attrs["activation"]))


@functools.cache
def shipped_networks(engine: str) -> Networks:
    """Return the networks that come with ablink for the engine "original" or "anchored"."""
    package = Path(__file__).parent.parent
    # A wheel carries the weights inside the package; a clone has them beside it.
    folder = package / "weights" if (package / "weights").is_dir() else package.parent / "weights"
    return Networks.load(folder / f"{engine}.h5")
