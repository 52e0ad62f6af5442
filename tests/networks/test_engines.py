import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ablink
from ablink._networks.mlp import Perceptron, tiled, untiled
from tests import naive
from tests.conftest import TRUTH, pattern, simulated

SETTINGS = [(0.01, 1.0, 0.4), (0.05, 2.0, 0.75), (0.1, 1.5, 0.9)]


@pytest.mark.kernels
@pytest.mark.parametrize(("activation", "function"), [("relu", lambda x: np.maximum(x, 0)), ("tanh", np.tanh)])
def test_forward_pass(activation, function):
    rng = np.random.default_rng(0)
    layers, inputs = [rng.normal(size=shape) for shape in ((8, 13), (14, 6), (7, 3))], rng.normal(size=(45, 7))
    expected = function(function(inputs @ layers[0][1:] + layers[0][0]) @ layers[1][1:] + layers[1][0])
    expected = expected @ layers[2][1:] + layers[2][0]
    assert_allclose(untiled(Perceptron(layers, activation)(tiled(inputs)), 45), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.kernels
@pytest.mark.parametrize("engine", ["anchored", "original"])
def test_a_network_likelihood_is_the_sum_over_its_own_weights(engine):
    rng = np.random.default_rng(0)
    coords = pattern("duplicated", 1500, rng) + 1e-9 * rng.normal(size=(1500, 2))
    y, X, beta = rng.normal(size=1500), rng.normal(size=(1500, 4)), np.array([0.1, 0.2, -0.1, 0.3])
    gp, theta = ablink.GP(coords, y, X, intercept=False), {"phi": 0.03, "nu": 1.2, "r": 0.8}
    with warnings.catch_warnings(action="error"):
        weights, log_variances = gp.kriging_weights(**theta, engine=engine)
    assert np.all(weights[gp.neighbors < 0] == 0)
    summed = naive.vecchia_loglik(y - X @ beta, gp.neighbors, weights, log_variances, 1.5)
    assert gp.loglik(**theta, sigma2=1.5, beta=beta, engine=engine) == pytest.approx(summed, abs=0.01)
    # Sites that all but repeat are solved exactly, and the others are not.
    errors = np.abs(weights - gp.kriging_weights(**theta)[0]).max(axis=1)
    repeated = np.all(np.abs(coords - coords[gp.neighbors[:, 0]]) < 1e-7, axis=1)
    assert errors[repeated].max() < 1e-12 < np.median(errors[~repeated])


@pytest.mark.parametrize(("phi", "nu", "r"), SETTINGS)
def test_networks_on_the_papers_settings(phi, nu, r):
    theta = {"phi": phi, "nu": nu, "r": r}
    gp = ablink.GP(*simulated(7625, seed=11, **theta))
    exact = gp.loglik(**theta)
    assert 0 < abs(gp.loglik(**theta, engine="anchored") - exact) < 3
    assert 0 < abs(gp.loglik(**theta, engine="original") - exact) < 40
    ours, theirs = (gp.kriging_weights(**theta, engine=engine)[0] for engine in ("original", "exact"))
    assert min(np.corrcoef(ours[:, j], theirs[:, j])[0, 1] ** 2 for j in range(3)) > 0.95


@pytest.mark.parametrize(
    ("kind", "dimensions", "m"),
    [("uniform", 1, 10), ("uniform", 3, 60), ("clustered", 2, 20), ("gridded", 2, 30), ("tracks", 2, 45)],
)
def test_anchored_serves_other_geometries(kind, dimensions, m):
    coords = pattern(kind, 1600, np.random.default_rng(2), dimensions)
    gp = ablink.GP(coords, ablink.simulate(coords, **TRUTH, m=40, seed=0), m=m)
    assert abs(gp.loglik(**TRUTH, engine="anchored") - gp.loglik(**TRUTH)) < 3


def test_original_is_continuous_across_its_bands(gp):
    for edge in (0.38, 0.52, 0.58, 0.62, 0.78, 0.82, 0.88, 0.92, 0.94, 0.96):
        below, above = (gp.loglik(phi=0.05, nu=1, r=edge + step, engine="original") for step in (-1e-7, 1e-7))
        assert abs(above - below) < 0.01


@pytest.mark.parametrize(
    ("engine", "change"),
    [("anchored", {"nu": 5}), ("anchored", {"r": 0.01}), ("anchored", {"phi": 1e5}), ("original", {"phi": 3})],
)
def test_beyond_its_range_a_network_warns_and_is_exact(gp, engine, change):
    theta = TRUTH | change
    if engine == "anchored":  # the shipped one has no limits
        gp = ablink.GP(*simulated(200), m=6, networks=Path(__file__).parents[1] / "stored" / "anchored-v2.h5")
    with pytest.warns(ablink.ABlinkWarning, match=f"{next(iter(change))} = .* outside the range") as caught:
        assert gp.loglik(**theta, engine=engine) == gp.loglik(**theta)
        assert_array_equal(gp.kriging_weights(**theta, engine=engine)[0], gp.kriging_weights(**theta)[0])
    assert caught[0].filename == __file__


@pytest.mark.kernels
def test_a_few_sites_beyond_the_range_are_solved_quietly():
    coords, y, X = simulated(1200)
    coords[0], coords[1:51] = 1e4, coords[1] + 1e-8 * np.random.default_rng(0).random((50, 2))
    gp = ablink.GP(coords, y, X)
    with warnings.catch_warnings(action="error"):
        assert gp.loglik(**TRUTH, engine="anchored") == pytest.approx(gp.loglik(**TRUTH), abs=3)


@pytest.mark.parametrize("options", [{"m": 20}, {"lonlat": True}])
def test_original_names_the_other_engines(options):
    with pytest.raises(ValueError, match=r"anchored.*exact"):
        ablink.GP(*simulated(100), **options).loglik(**TRUTH, engine="original")


@pytest.mark.parametrize("engine", ["exact", "anchored", "original"])
def test_with_values_equals_a_new_model(engine):
    coords, y, X = simulated(1500)
    parent, other = ablink.GP(coords, y, X), np.cos(9 * coords[:, 0]) + y
    before = parent.loglik(**TRUTH, engine=engine)
    for _ in range(2):  # the second child uses what the first one kept
        child = parent.with_values(other)
        assert child.loglik(**TRUTH, engine=engine) == ablink.GP(coords, other, X).loglik(**TRUTH, engine=engine)
    assert parent.loglik(**TRUTH, engine=engine) == before


def test_anchor_weights_are_kept_only_once_asked_for():
    gp = ablink.GP(*simulated(600))
    gp.loglik(**TRUTH, engine="anchored")
    engine = gp._model.structure.engines["anchored"]
    assert not engine._last.kept
    gp.with_values(np.arange(600)).loglik(**TRUTH, engine="anchored")
    assert engine._last.kept


@pytest.mark.parametrize("m", [5, 70])
def test_an_untrained_m_warns_and_is_exact(m):
    gp = ablink.GP(*simulated(200), m=m)
    with pytest.warns(ablink.ABlinkWarning, match=f"m = {m} is outside"):
        assert gp.loglik(**TRUTH, engine="anchored") == gp.loglik(**TRUTH)


def test_anchored_is_finite_over_its_whole_range():
    gp, rng = ablink.GP(*simulated(300)), np.random.default_rng(0)
    ends = np.array([[1e-9, 0.1, 1e-9], [1e9, 8, 1 - 1e-10]])
    low, high = np.log(ends / (1 - ends * [0, 0, 1]))
    odds = np.exp(low + (high - low) * rng.beta(0.3, 0.3, (2000, 3)))  # crowded towards the corners
    thetas = odds / (1 + odds * [0, 0, 1])
    assert np.isfinite(gp._model.whiten("anchored", thetas).loglik(300)).all()
