"""The anchored network over the whole domain, and on every kind of data that it serves, against the exact engine."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ablink
from ablink._networks import anchored, anchors
from ablink._networks.bins import SiteTraits
from ablink._vecchia.statistics import SufficientStatistics
from tests import naive
from tests.cases import case
from tests.conftest import TRUTH, pattern, simulated

N = 1000
FORMAT_1 = Path(__file__).parents[1] / "stored" / "anchored-v1.h5"


def parts(gp, parameters):
    model = gp._model
    return (
        model.structure.engines.network("anchored"),
        model.readings,
        model.covariance.standard(parameters, model.units),
    )


def exact_share(gp, parameters):
    engine, readings, theta = parts(gp, parameters)
    return engine.exact_share(readings, theta)


def error(gp, parameters):
    with warnings.catch_warnings(action="error"):
        return gp.loglik(**parameters, engine="anchored") - gp.loglik(**parameters)


def data(kind):
    """A model of a field drawn from its parameters, and those."""
    rng, options, theta = np.random.default_rng(0), {}, dict(TRUTH)
    coords = rng.random((N, 3 if kind == "vertical" else 2))
    if "repeats" in kind:
        coords = np.repeat(coords, rng.geometric(0.5, N), axis=0)
    if "errors" in kind:
        options["errors"] = 0.5 * rng.lognormal(0, 0.7 * ("equal" not in kind), len(coords))
        theta["sigma2"] = 2.0
    if "rotated" in kind:
        options["covariance"], theta = ablink.Matern(anisotropy="rotated"), theta | {"ratio": 0.3, "angle": 60}
    if kind == "vertical":
        options["covariance"], theta = ablink.Matern(anisotropy="vertical"), theta | {"phi": 0.3, "phi_z": 0.05}
    if "time" in kind:
        options["time"], theta = 100 * rng.random(len(coords)), theta | {"phi": 0.15, "phi_time": 40}
    return ablink.GP(coords, ablink.simulate(coords, **options, **theta, m=30, seed=rng), **options), theta


@pytest.fixture(scope="module")
def plain():
    return ablink.GP(*simulated(N)[:2])


def drawn(plain, phi, nu, r):
    theta = {"phi": phi, "nu": nu, "r": r}
    return plain.with_values(ablink.simulate(simulated(N)[0], **theta, m=30, seed=0)), theta


@pytest.mark.parametrize(
    "corner",
    [(1, 0.22, 0.96), (0.1, 0.1, 1), (1e4, 0.5, 1), (0.05, 1.5, 1), (0.03, 8, 0.9), (0.1, 1, 0), (1e-30, 8, 1),
     (1e30, 1, 0.5)],
)  # fmt: skip
def test_the_network_serves_the_corners(plain, corner):
    gp, theta = drawn(plain, *corner)
    assert 0 < abs(error(gp, theta)) < 1.5 and exact_share(gp, theta) < 0.1


@pytest.mark.parametrize("corner", [(0.03, 5, 1), (0.2, 3, 1), (1e9, 0.1, 1)], ids=["doubted", "tiny variance", "long"])
def test_sites_that_it_cannot_serve_are_solved_exactly(plain, corner):
    gp, theta = drawn(plain, *corner)
    assert abs(error(gp, theta)) < 1.5 and exact_share(gp, theta) > 0.5


def test_without_its_doubt_it_would_be_far_off(plain, monkeypatch):
    monkeypatch.setattr(anchored, "_MOST_SITE_DIVERGENCE", np.inf)
    assert abs(error(*drawn(plain, 0.03, 5, 1))) > 5


def test_a_singular_model_is_singular_for_the_network_too(plain):
    assert plain.loglik(phi=5, nu=8, r=1, engine="anchored") == -np.inf
    with pytest.raises(ValueError, match="singular"):
        plain.kriging_weights(phi=5, nu=8, r=1, engine="anchored")


@pytest.mark.parametrize(
    "kind", ["repeats", "errors", "equal errors", "errors repeats", "rotated", "vertical", "rotated time errors"]
)
def test_the_network_serves_each_kind_of_data(kind):
    gp, theta = data(kind)
    assert 0 < abs(error(gp, theta)) < 1.5 and exact_share(gp, theta) < 0.1
    (weights, logs), (exact_weights, exact_logs) = (
        gp.kriging_weights(**theta, engine=name) for name in ("anchored", "exact")
    )
    assert 0 < np.std(weights - exact_weights) < 0.005 and np.std(logs - exact_logs) < 0.02


@pytest.mark.kernels
def test_with_errors_the_likelihood_is_the_sum_over_its_own_weights():
    gp, theta = data("errors")
    summed = naive.vecchia_loglik(gp._model.y, gp.neighbors, *gp.kriging_weights(**theta, engine="anchored"), 2.0)
    assert gp.loglik(**theta, beta=[0], engine="anchored") == pytest.approx(summed, abs=0.01)


@pytest.mark.parametrize("kind", ["rotated sphere", "height", "time on a line", "errors and repeats"])
def test_a_few_sites_on_any_frame(kind):
    own = case(kind)
    assert 0 < abs(error(own.gp(), own.parameters)) < 0.5


def test_sites_whose_noise_is_too_uneven_are_solved_exactly():
    coords, y, _ = simulated(400)
    gp, theta = ablink.GP(coords, y, errors=np.arange(400) % 2 * 0.5), TRUTH | {"r": 1, "sigma2": 1}
    assert abs(error(gp, theta)) < 0.5 and exact_share(gp, theta) > 0.9


def test_next_to_no_variance_is_left_to_exact_solves():
    coords, y, _ = simulated(100)
    assert exact_share(ablink.GP(coords, y, errors=np.zeros(100)), TRUTH | {"sigma2": 1e-13}) == 1


def test_sites_in_tiny_clumps_are_solved_exactly():
    rng = np.random.default_rng(0)
    gp = ablink.GP(np.repeat(rng.random((20, 2)), 20, axis=0) + 1e-5 * rng.random((400, 2)), rng.normal(size=400))
    assert abs(error(gp, TRUTH)) < 1.5 and exact_share(gp, TRUTH) > 0.4


@pytest.mark.parametrize("trials", [True, False])
def test_sites_unlike_any_in_the_training_are_caught_by_trials(monkeypatch, trials):
    if not trials:
        monkeypatch.setattr(anchors, "_MOST_TRIAL_ERROR", np.inf)
    rng = np.random.default_rng(0)
    gp = ablink.GP(pattern("gridded", 400, rng), rng.normal(size=400), time=rng.random(400))
    theta = {"phi": 1e-4, "nu": 1, "r": 0, "phi_time": 1e-9}  # far from the shape that chose the neighbours
    assert (abs(error(gp, theta)) < 1.5) == trials


def test_scales_in_a_metric_are_those_of_the_moved_sites(plain):
    sites, metric = plain._model.structure.panels[0].sites, np.array([[2.0, 1.0], [-0.2, 0.5]])
    moved = sites.points[:, :2] @ metric.T
    full = sites.neighbors[:, -1] >= 0
    distances = np.sort(np.linalg.norm(moved[sites.neighbors] - moved[:, None], axis=2))[full, :8]
    scales = np.sqrt(np.mean(distances**2, axis=1))
    assert np.abs(np.log(SiteTraits.of(sites, metric).scales[full] / scales)).max() <= 1 / 12


@pytest.fixture
def solves(monkeypatch):
    """Grows with each set of anchors that is solved."""
    calls, bound = [], anchored.AnchoredEngine._bound
    monkeypatch.setattr(anchored.AnchoredEngine, "_bound", lambda *given: calls.append(1) or bound(*given))
    return calls


def test_a_value_does_not_depend_on_earlier_calls_and_one_shape_is_solved_once(solves):
    gp, theta = data("rotated time errors")
    alike = theta | {"phi": 1.1 * theta["phi"], "phi_time": 1.1 * theta["phi_time"], "nu": 2, "r": 0.925, "sigma2": 4}
    asked = [theta, alike, theta | {"angle": 70}, theta | {"r": 0.6}, theta]
    values = [gp.loglik(**own, engine="anchored") for own in asked]
    assert values[0] == values[-1] and len(solves) == 4
    assert_allclose(values, [gp.loglik(**own) for own in asked], atol=1.5)
    thetas = np.array([parts(gp, own)[2] for own in asked[:3]])
    together = gp._model.whiten("anchored", thetas).log_det
    assert_allclose(together, [gp._model.whiten("anchored", own[None]).log_det[0] for own in thetas], atol=1e-3)


def test_bound_near_a_theta_it_is_smooth_and_solves_nothing_more(solves):
    gp, parameters = data("rotated time errors")
    engine, readings, theta = parts(gp, parameters)
    near = engine.bind_near(readings, theta)
    assert_array_equal(near(theta[None])[1], engine.bind(readings)(theta[None])[1])
    thetas = theta * (1 + 0.1 * np.linspace(-1, 1, 21)[:, None] * (-1) ** np.arange(len(theta)))
    errors = SufficientStatistics.from_sums(*near(thetas)).log_det - gp._model.whiten("exact", thetas).log_det
    assert len(solves) == 2 and np.abs(np.diff(errors, 3)).max() < 0.02


def test_bound_near_a_theta_it_still_gives_up_far_from_there(plain):
    gp, far = drawn(plain, 0.02, 7, 1)
    engine, readings, theta = parts(gp, TRUTH)
    thetas = parts(gp, far)[2][None]
    assert_allclose(engine.bind_near(readings, theta)(thetas)[0], gp._model.whiten("exact", thetas).log_det, atol=10)


@pytest.mark.parametrize(
    ("kind", "enough"),
    [("rotated", ["ratio", "angle"]), ("time on a line", ["phi", "phi_time"]), ("errors", ["r", "sigma2"])],
)
def test_uncorrected_it_serves_only_a_fixed_shape(kind, enough):
    own = case(kind)
    gp = own.gp()
    assert len(gp._model.structure.engines.network("anchored").box) == len(gp._model.covariance.names)
    for free in enough:
        check = gp.fit(
            fixed={name: value for name, value in own.parameters.items() if name != free}, correct=False
        ).check
        assert check.method == "exact" and "uncorrected" in check.fallback
    check = gp.fit(fixed={name: own.parameters[name] for name in enough}, correct=False).check
    assert check.method == "anchored" and not check.fallback


def test_a_network_of_format_1_keeps_to_what_it_knows():
    coords, y, _ = simulated(200)
    with pytest.warns(ablink.ABlinkWarning, match="nu = 5 is outside the range"):
        ablink.GP(coords, y, m=6, networks=FORMAT_1).loglik(**TRUTH | {"nu": 5}, engine="anchored")
    with pytest.warns(ablink.ABlinkWarning, match="format 1 serves one isotropic term"):
        ablink.GP(coords, y, m=6, networks=FORMAT_1, errors=0.1 + 0 * y).loglik(**TRUTH, sigma2=1, engine="anchored")
    rows = np.append(np.arange(200), [3] * 5)
    pooled = ablink.GP(coords[rows], y[rows] + np.linspace(0, 0.1, 205), m=6, networks=FORMAT_1)
    assert exact_share(pooled, TRUTH) >= np.mean(~pooled._model.structure.engines.single) > 0
