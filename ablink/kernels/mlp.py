"""Runs the forward pass of a multi-layer perceptron in single precision, with one input to a SIMD lane.

Inputs and outputs are arrays (tiles, features, TILE), where a tile is a batch of TILE cases. The flat array
`parameters` holds the layers in turn. A layer is stored in blocks of four units, each of shape (1 + inputs, 4) with the
biases first. `sizes` gives the number of inputs, and then the layers' widths, rounded up to multiples of four.
"""

from typing import Any

import numpy as np

from ablink.kernels.jit import helper, kernel
from ablink.kernels.simd import LANES32, REGISTER_BYTES, exp32, fma, load, splat32, store, where_above

TILE = 2 * LANES32
LINEAR, RELU, TANH = range(3)


@helper
def _activate(x: Any, activation: int) -> Any:
    if activation == RELU:
        return where_above(x, splat32(0.0), x, splat32(0.0))
    if activation == TANH:
        return splat32(1.0) - splat32(2.0) / (exp32(x + x) + splat32(1.0))
    return x


@kernel
def forward(
    inputs: np.ndarray,
    parameters: np.ndarray,
    sizes: np.ndarray,
    activation: int,
    work: np.ndarray,
    outputs: np.ndarray,
) -> None:
    """Fill `outputs` with the perceptron's values at `inputs`. Every layer but the last has the `activation`.

    `work` is flat scratch space, of length (2 * the widest layer's width + 1) * TILE.
    """
    half = (work.shape[0] - TILE) // 2
    work = work[-np.int64(work.ctypes.data) % REGISTER_BYTES // 4 :]  # so that no vector straddles two cache lines
    for tile in range(inputs.shape[0]):
        for k in range(0, sizes[0] * TILE, LANES32):
            store(work, k, load(inputs, tile * sizes[0] * TILE + k))
        source, at = 0, 0
        for layer in range(1, sizes.shape[0]):
            target = half - source
            kind = activation if layer < sizes.shape[0] - 1 else LINEAR
            for unit in range(target, target + sizes[layer] * TILE, 4 * TILE):
                a0 = b0 = splat32(parameters[np.uint64(at)])
                a1 = b1 = splat32(parameters[np.uint64(at + 1)])
                a2 = b2 = splat32(parameters[np.uint64(at + 2)])
                a3 = b3 = splat32(parameters[np.uint64(at + 3)])
                at += 4
                for k in range(source, source + sizes[layer - 1] * TILE, TILE):
                    p, q = load(work, k), load(work, k + LANES32)
                    w = splat32(parameters[np.uint64(at)])  # unsigned, to skip the wrap-around test
                    a0, b0 = fma(w, p, a0), fma(w, q, b0)
                    w = splat32(parameters[np.uint64(at + 1)])
                    a1, b1 = fma(w, p, a1), fma(w, q, b1)
                    w = splat32(parameters[np.uint64(at + 2)])
                    a2, b2 = fma(w, p, a2), fma(w, q, b2)
                    w = splat32(parameters[np.uint64(at + 3)])
                    a3, b3 = fma(w, p, a3), fma(w, q, b3)
                    at += 4
                for k, sums in enumerate((a0, b0, a1, b1, a2, b2, a3, b3)):
                    store(work, unit + k * LANES32, _activate(sums, kind))
            source = target
        for k in range(0, outputs.shape[1] * TILE, LANES32):
            store(outputs, tile * outputs.shape[1] * TILE + k, load(work, source + k))
