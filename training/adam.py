"""Adam, run in the eigenbasis of each layer's gradient covariances.

Plain Adam scales each weight alone, and stalls where the loss's stiff directions mix many weights, as they do
here. Rotating first is the SOAP method (Vyas and others, arXiv 2409.11321).
"""

import numpy as np

from training.mlp import Layers

_MOMENTUM, _MEMORY = 0.95, 0.99
_OBSERVE_EVERY, _ROTATE_EVERY = 2, 40


def falling_rate(peak: float, progress: float) -> float:
    """A short rise to `peak`, then a straight fall to zero as `progress` goes from 0 to 1."""
    return peak * min(progress / 0.01 + 0.01, 1 - progress)


class Adam:
    """Updates `layers` in place. Everything needed to resume is in `state`, as named arrays."""

    def __init__(self, layers: Layers) -> None:
        self.layers = layers
        self.state: dict[str, np.ndarray] = {"steps": np.zeros((), np.int64)}
        for index, layer in enumerate(layers):
            self.state |= {f"layer{index}": layer, f"mean{index}": 0 * layer, f"square{index}": 0 * layer}
            for side, size in enumerate(layer.shape):
                self.state[f"covariance{index}_{side}"] = np.zeros((size, size), layer.dtype)
                self.state[f"basis{index}_{side}"] = np.eye(size, dtype=layer.dtype)

    def step(self, gradients: Layers, rate: float) -> None:
        state = self.state
        done = int(state["steps"])
        state["steps"] += 1
        rate *= (1 - _MEMORY ** (done + 1)) ** 0.5 / (1 - _MOMENTUM ** (done + 1))
        for index, (layer, gradient) in enumerate(zip(self.layers, gradients, strict=True)):
            mean, square = state[f"mean{index}"], state[f"square{index}"]
            left, right = state[f"basis{index}_0"], state[f"basis{index}_1"]
            if done % _OBSERVE_EVERY == 0:
                for side, factor in enumerate((gradient, gradient.T)):
                    covariance = state[f"covariance{index}_{side}"]
                    covariance += (1 - _MEMORY) * (factor @ factor.T - covariance)
            if done % _ROTATE_EVERY == 0:
                unrotated = left @ mean @ right.T
                for side, basis in enumerate((left, right)):
                    covariance = state[f"covariance{index}_{side}"].astype(np.float64)
                    if not np.isfinite(covariance).all():
                        raise ValueError("the training diverged, so nothing was written; lower --rate")
                    basis[:] = np.linalg.eigh(covariance)[1]
                mean[:] = left.T @ unrotated @ right
            rotated = left.T @ gradient @ right
            mean += (1 - _MOMENTUM) * (rotated - mean)
            square += (1 - _MEMORY) * (rotated * rotated - square)
            # After a rotation, a direction can inherit a far smaller square than its own; the clip bounds its step.
            layer -= left @ (rate * np.clip(mean / (np.sqrt(square) + 1e-12), -1, 1)) @ right.T
