"""A multi-layer perceptron with explicit gradients.

A layer is one matrix (1 + inputs, outputs), whose first row is the bias.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

Layers = list[np.ndarray]


def initial_layers(sizes: Sequence[int], rng: np.random.Generator, dtype: type = np.float32) -> Layers:
    """Random hidden layers that keep the activations' scale, and a last layer near zero."""
    layers: Layers = [
        np.vstack([np.zeros(outputs), rng.normal(0, inputs**-0.5, (inputs, outputs))]).astype(dtype)
        for inputs, outputs in pairwise(sizes)
    ]
    layers[-1] *= 0.01
    return layers


def forward(layers: Layers, activation: str, inputs: np.ndarray) -> list[np.ndarray]:
    """The inputs and every layer's outputs; the last layer is linear."""
    activations = [inputs]
    for layer in layers:
        sums = activations[-1] @ layer[1:]
        sums += layer[0]
        if layer is not layers[-1]:
            sums = np.tanh(sums, out=sums) if activation == "tanh" else np.maximum(sums, 0, out=sums)
        activations.append(sums)
    return activations


def backward(layers: Layers, activation: str, activations: list[np.ndarray], slope: np.ndarray) -> Layers:
    """The loss's gradient for each layer, from its gradient `slope` for the outputs."""
    gradients = []
    for depth in reversed(range(len(layers))):
        below = activations[depth]
        gradients.append(np.vstack([slope.sum(axis=0), below.T @ slope]))
        if depth > 0:
            slope = slope @ layers[depth][1:].T
            slope *= 1 - below * below if activation == "tanh" else below > 0
    return gradients[::-1]


def absorb_input_scaling(layers: Layers, centre: np.ndarray, spread: np.ndarray) -> Layers:
    """Layers that take raw inputs, from layers trained on (inputs - centre) / spread."""
    slopes = layers[0][1:] / spread[:, None]
    return [np.vstack([layers[0][0] - centre @ slopes, slopes]), *layers[1:]]
