"""Trains the anchored network: one for all patterns of sites and the whole range of the parameters."""

from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ablink._engines.anchored import network_inputs
from ablink._engines.mlp import Perceptron
from ablink._engines.networks import Networks, Ranges
from ablink._support.atomic import replacing
from training import anchors, mlp
from training.adam import Adam, falling_rate
from training.checkpoint import checkpoint_path, remaining_epochs
from training.divergence import Anchored, Neighborhoods, best_coefficients, mean_form
from training.workers import Report, run_tasks

_STEPS_PER_EPOCH = 1000
_SHARE_SAMPLED = 1 / 16  # of the neighbourhoods, at each parameter value
_HELD_OUT = 0.1
# Bounds on log(scale / phi), log nu and logit r. Of the training, these shares go to the whole range, to where most
# data are, and to smooth fields there, whose weights are the hardest to mix.
_REGIONS = np.array(
    [
        [[-np.inf, np.inf]] * 3,
        [np.log([0.02, 8]), np.log([0.3, 4]), [-1.5, 5.5]],
        [np.log([0.05, 3]), np.log([1, 4]), [-1, 4]],
    ]
)
_REGION_SHARES = (0.35, 0.3, 0.35)


@dataclass(frozen=True)
class Recipe:
    seed: int = 0
    layers: tuple[int, ...] = field(default=(48, 48, 48), metadata={"help": "hidden widths"})
    anchors: int = field(default=32, metadata={"help": "exact solves for each site"})
    directions: int = field(default=22, metadata={"help": "mixes of their weights that are kept"})
    variance_anchors: int = field(default=8, metadata={"help": "how many of them the log-variance mixes"})
    candidates: int = field(default=320, metadata={"help": "to choose the anchors from"})
    m: tuple[int, ...] = field(default=(10, 20, 30, 30, 30, 30, 45, 60), metadata={"help": "neighbours; repeats count"})
    ratio: tuple[float, float] = field(default=(2e-5, 300.0), metadata={"help": "a site's scale over phi"})
    nu: tuple[float, float] = (0.2, 4.0)
    r: tuple[float, float] = (0.05, 1 - 1e-6)
    neighborhoods: int = field(default=1280, metadata={"help": "for each entry of m"})
    thetas: int = field(default=8000, metadata={"help": "parameter values to train on"})
    epochs: int = field(default=80, metadata={"help": f"of {_STEPS_PER_EPOCH} steps"})
    batch: int = 256
    rate: float = field(default=0.004, metadata={"help": "peak learning rate"})

    def __post_init__(self) -> None:
        if not max(self.variance_anchors, self.directions) <= self.anchors <= self.candidates:
            raise ValueError("anchors must be at least directions and variance_anchors, and at most candidates")
        if self.r[1] >= 1:
            raise ValueError("r must stay below 1, since the network takes its logit")


def draw_thetas(recipe: Recipe, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of (scale / phi, nu, r)."""
    whole = np.array([np.log(recipe.ratio), np.log(recipe.nu), logit(recipe.r)])
    regions = np.clip(_REGIONS, whole[:, :1], whole[:, 1:])
    low, high = rng.choice(regions, count, p=_REGION_SHARES).transpose(2, 0, 1)
    drawn = rng.uniform(low, high, size=(count, 3))
    return np.column_stack([np.exp(drawn[:, :2]), expit(drawn[:, 2])])


def _forms(pools: list[Anchored], thetas: np.ndarray, robust: bool, rng: np.random.Generator) -> list[np.ndarray]:
    """The weights' and the log-variance's form at each theta, each from its own sample of sites."""
    forms = []
    for theta in thetas:
        samples = [rng.permutation(len(pool.weights))[: 1 + int(_SHARE_SAMPLED * len(pool.weights))] for pool in pools]
        heads = zip(*(pool.factors(theta, rows) for pool, rows in zip(pools, samples, strict=True)), strict=True)
        forms.append([mean_form(list(factors), robust) for factors in heads])
    return [np.array(head) for head in zip(*forms, strict=True)]


def prepare(recipe: Recipe) -> dict[str, Any]:
    """The anchors, the bases, and the forms to train on and to validate with."""
    rng = np.random.default_rng([recipe.seed, 0])

    def draw_pools() -> list[Neighborhoods]:
        return [Neighborhoods.draw(recipe.neighborhoods * recipe.m.count(m), m, rng) for m in sorted(set(recipe.m))]

    pools, candidates = draw_pools(), draw_thetas(recipe, recipe.candidates, rng)
    trials = draw_thetas(recipe, recipe.candidates, rng)
    trial_forms, _ = _forms([Anchored(pool, candidates) for pool in pools], trials, False, rng)
    chosen = candidates[anchors.choose(trial_forms, recipe.anchors)]

    data: dict[str, Any] = {"anchors": chosen}
    for part, count in (("train", recipe.thetas), ("fresh", 1 + int(_HELD_OUT * recipe.thetas))):
        data[f"{part}_thetas"] = thetas = draw_thetas(recipe, count, rng)
        solved = [Anchored(pool, chosen) for pool in (pools if part == "train" else draw_pools())]
        weights, variances = _forms(solved, thetas, part == "train", rng)
        if part == "train":
            used = np.array(anchors.choose(variances[: recipe.candidates], recipe.variance_anchors, always=(0,)))
            mixes = anchors.best_subspace(weights, recipe.directions)
            data["weight_basis"] = anchors.mixing_basis(weights, mixes)
            data["variance_basis"] = anchors.mixing_basis(variances, np.eye(1 + recipe.anchors)[used])
        data[f"{part}_weights"] = anchors.in_basis(weights, data["weight_basis"])
        data[f"{part}_variances"] = anchors.in_basis(variances, data["variance_basis"])
    return data


def divergences(outputs: np.ndarray, variances: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's divergence per site, and its gradient for the network's outputs.

    A coefficient is one output times the exponential of another. That gate lets the network shrink a direction
    by orders of magnitude where the loss punishes it.
    """
    raw, log_gates = np.split(outputs, 2, axis=1)
    gates = np.exp(log_gates)
    coefficients = raw * gates
    losses, slopes = np.zeros(len(outputs)), []
    for forms, head in zip((variances, weights), np.split(coefficients, [variances.shape[1] - 1], axis=1), strict=True):
        z = np.column_stack([-np.ones(len(head)), head])
        pulled = (forms @ z[:, :, None])[:, :, 0]
        losses += np.sum(pulled * z, axis=1)
        slopes.append(2 * pulled[:, 1:])
    slope = np.hstack(slopes)
    return losses, np.hstack([slope * gates, slope * coefficients])


def batch_loss(outputs: np.ndarray, variances: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean fourth root of the divergence, so that the hardest corners do not take all the effort."""
    losses, slope = divergences(outputs, variances, weights)
    padded = np.abs(losses) + anchors.FLOOR
    return 4 * float(np.mean(padded**0.25)), slope * (padded**-0.75 / len(padded))[:, None]


def _inputs(recipe: Recipe, thetas: np.ndarray) -> np.ndarray:
    at_unit_scale = np.column_stack([1 / thetas[:, 0], thetas[:, 1:]])
    return network_inputs(at_unit_scale, np.ones(1), recipe.ratio)[:, 0, :, 0].astype(np.float64)


def _train(recipe: Recipe, folder: Path, report: Report) -> Networks:
    prepared = checkpoint_path(folder, "forms", recipe)
    if not prepared.exists():
        with replacing(prepared) as scratch:
            np.savez(scratch, **prepare(recipe))
    with np.load(prepared) as saved:
        data = dict(saved)

    inputs, variances, weights = (
        _inputs(recipe, data["train_thetas"]),
        data["train_variances"],
        data["train_weights"],
    )
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0) + 1e-6
    inputs = (inputs - centre) / spread
    sizes = inputs.shape[1], *recipe.layers, 2 * (variances.shape[1] + weights.shape[1] - 2)
    adam = Adam(mlp.initial_layers(sizes, np.random.default_rng([recipe.seed, 1]), np.float64))
    for epoch in remaining_epochs(checkpoint_path(folder, "mixer", recipe), adam.state, recipe.epochs):
        report(epoch)
        batches = np.random.default_rng([recipe.seed, 2, epoch]).integers(
            len(inputs), size=(_STEPS_PER_EPOCH, recipe.batch)
        )
        for step, rows in enumerate(batches):
            activations = mlp.forward(adam.layers, "tanh", inputs[rows])
            _, slope = batch_loss(activations[-1], variances[rows], weights[rows])
            rate = falling_rate(recipe.rate, (epoch + step / _STEPS_PER_EPOCH) / recipe.epochs)
            adam.step(mlp.backward(adam.layers, "tanh", activations, slope), rate)
    report(recipe.epochs)

    layers = mlp.absorb_input_scaling(adam.layers, centre, spread)
    # The typical site stays well inside the range, so that nearly all the others are within it too.
    margin = min(15.0, (recipe.ratio[1] / recipe.ratio[0]) ** 0.25)
    spacing = recipe.ratio[0] * min(margin, 2.5), recipe.ratio[1] / margin
    return Networks(
        engine="anchored",
        ranges=Ranges(spacing=spacing, site=recipe.ratio, nu=recipe.nu, r=recipe.r),
        perceptrons={"mixer": Perceptron(layers, "tanh")},
        arrays={name: data[name] for name in ("anchors", "weight_basis", "variance_basis")},
        seed=recipe.seed,
        recipe=asdict(recipe),
        validation=_validate(recipe, layers, data),
    )


def _validate(recipe: Recipe, layers: mlp.Layers, data: dict[str, Any]) -> dict[str, Any]:
    """Quantiles, over fresh parameter values, of the mean divergence per site on fresh neighbourhoods."""
    forms = data["fresh_variances"], data["fresh_weights"]
    outputs = mlp.forward(layers, "tanh", _inputs(recipe, data["fresh_thetas"]))[-1]
    best = np.hstack([best_coefficients(head) for head in forms])
    quantiles = [0.25, 0.5, 0.75, 0.95]
    reached = np.quantile(divergences(outputs, *forms)[0], quantiles).tolist()
    return {
        "worst_loss": reached[-1],
        "quantiles": quantiles,
        "divergence": reached,
        "best_reachable": np.quantile(divergences(np.hstack([best, 0 * best]), *forms)[0], quantiles).tolist(),
    }


def train(recipe: Recipe, folder: Path, jobs: int) -> Networks:
    return run_tasks([partial(_train, recipe, folder)], jobs, recipe.epochs)[0]
