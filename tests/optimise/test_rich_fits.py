"""Estimates of richer covariances, the neighbours that follow them, and joint prediction."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ablink
from ablink import Matern
from ablink._covariance.coordinates import Coordinates
from ablink._covariance.matern import correlation_table
from ablink._covariance.steps import LocalCoordinates
from ablink._optimise import fisher_scoring, pilot
from ablink._results import joint
from ablink.kernels.selection import most_telling
from tests import naive
from tests.cases import KINDS, case
from tests.conftest import simulated as simulated_plain

ROTATED, RNG = Matern(anisotropy="rotated"), np.random.default_rng(0)
COORDS, TIMES = RNG.random((700, 2)), RNG.random(700)
TWO_SCALES = {
    "phi_1": 0.02,
    "nu_1": 1.5,
    "r_1": 0.3,
    "phi_2": 0.3,
    "nu_2": 1.5,
    "r_2": 0.6,
    "ratio_2": 0.3,
    "angle_2": 35,
}


def simulated(seed=1, **model):
    return ablink.simulate(COORDS, m=30, seed=seed, **model)


@pytest.mark.parametrize("kind", ["rotated 3-D", "rotated sphere", "vertical", "errors and repeats", "replicates"])
def test_an_estimate_is_a_maximum_and_its_errors_are_the_curvatures(kind):
    data = case(kind, 200)
    gp, held = data.gp(m=10), {"nu": data.parameters["nu"], "r": data.parameters["r"]}
    fit = gp.fit(fixed=held)
    assert (
        fit.converged
        and fit.loglik == pytest.approx(gp.loglik(**fit.params))
        and fit.loglik > gp.loglik(**data.parameters)
    )
    assert fit.bic == pytest.approx(fit.aic + len(data.parameters) * (np.log(len(data.y)) - 2))
    estimate = {name: value for name, value in fit.params.items() if name != "beta"}
    free, errors = [name for name in estimate if name not in held], fit.stderr

    def score(**changes):
        return np.array([gp.score(**estimate | changes)[name] * errors[name] for name in free])

    rows = [score(**{name: estimate[name] - 1e-3 * errors[name]}) - score() for name in free]
    covariance = np.linalg.inv(np.array(rows) / 1e-3)
    assert score() @ covariance @ score() < 1e-3
    assert_allclose(np.diag(covariance), 1, atol=0.1)


def test_two_scales_are_found_whichever_way_they_are_written():
    y = simulated(covariance=Matern() + ROTATED, **TWO_SCALES)
    one, other = (
        ablink.GP(COORDS, y, covariance=form, m=15).fit(fixed={"nu": 1.5})
        for form in (Matern() + ROTATED, ROTATED + Matern())
    )
    for name in ("phi_1", "phi_2", "ratio_2", "angle_2"):
        assert abs(one.params[name] - TWO_SCALES[name]) < 3 * one.stderr[name]
        assert other.params[name[:-1] + "21"[name[-1] == "2"]] == pytest.approx(one.params[name], rel=0.01)


def test_terms_are_numbered_from_the_shortest_unless_told_apart():
    two = {name: value for name, value in TWO_SCALES.items() if name[:3] not in ("rat", "ang")}
    gp = ablink.GP(COORDS, simulated(covariance=Matern() + Matern(), **two), covariance=Matern() + Matern(), m=15)
    free, told = gp.fit(fixed={"nu": 1.5}).params, gp.fit(fixed={"nu": 1.5, "phi_1": 0.3}).params
    assert free["phi_1"] < 0.05 < free["phi_2"] and told["phi_2"] < 0.05 and told["nu_1"] == told["nu_2"] == 1.5
    assert gp.score(**{name: two[name] for name in two if name[:2] != "nu"}, nu=1.5)["nu"] == pytest.approx(
        gp.score(**two)["nu_1"] + gp.score(**two)["nu_2"]
    )


@pytest.mark.parametrize(
    ("field", "model", "fixed", "warning_text"),
    [
        (lambda: simulated(phi=0.1, nu=1.5, r=1), {}, {"nu": 1}, "r is at the upper edge"),
        (
            lambda: (
                np.tile(simulated(phi=0.1, nu=1, r=1)[:70], 10)
                + 0.1 * np.tile([1, -1], 350) * np.repeat([1, -1] * 5, 70)
            ),
            {"coords": np.tile(COORDS[:70], (10, 1)), "time": np.repeat(np.arange(10), 70)},
            {"nu": 1},
            "phi_time is at the upper edge",
        ),
        (
            lambda: simulated(phi=0.1, nu=0.5, r=0.9),
            {"covariance": Matern() + Matern()},
            {"nu_1": 0.5, "nu_2": 8, "phi_2": 50},
            "do not need term 2",
        ),
    ],
    ids=["no nugget", "an endless range", "a term too many"],
)
def test_edges_are_reached_in_few_steps(field, model, fixed, warning_text, monkeypatch):
    monkeypatch.setattr(fisher_scoring, "MAX_STEPS", 12)
    with pytest.warns(ablink.ABlinkWarning, match=warning_text):
        fit = ablink.GP(**{"coords": COORDS} | model, y=field(), m=15).fit(fixed=fixed)
    assert fit.converged and sum(np.isnan(error).any() for error in fit.stderr.values()) == 1


@pytest.mark.filterwarnings("ignore::ablink.ABlinkWarning")
@pytest.mark.parametrize("form", [ROTATED, Matern() + Matern()], ids=str)
def test_copied_rows_leave_the_other_parameters_at_their_maximum(form):
    """They make the likelihood steep at the nugget's floor, which must neither stall the search nor bend the shares."""
    y = simulated(covariance=Matern() + Matern(), phi_1=0.02, phi_2=0.3, r_1=0.15, r_2=0.85, nu=1)
    gp = ablink.GP(COORDS[np.r_[:700, :100]], y[np.r_[:700, :100]], covariance=form, m=15)
    fit = gp.fit(fixed={"nu": 0.7})
    top = {name: value for name, value in fit.params.items() if name not in ("beta", "sigma2")}
    assert fit.converged and sum(top[name] for name in top if name.split("_")[0] == "r") > 1 - 1e-9
    for step in (-0.02, 0.02):
        moves = [{name: top[name] * (1 + step)} for name in top if name.startswith("phi")]
        if "r_1" in top:
            moves.append({"r_1": top["r_1"] + step, "r_2": top["r_2"] - step})
        assert all(gp.loglik(**top | move) < fit.loglik + 1e-3 for move in moves)


def test_only_a_range_that_may_be_endless_is_stepped_in_a_power():
    """Where the data fix a range in time, the ridge along which that in space runs to infinity is straight in logs."""
    model = ablink.GP(COORDS, TIMES, time=TIMES)._data
    coordinates = Coordinates.of(model.covariance, model.structure.scales, np.full(4, np.nan))
    local_coordinates = LocalCoordinates(coordinates, coordinates.values(np.array([[5.0, 0.5, 0.9, 0.01]]))[0])
    firm, faint = (
        coordinates.thetas(local_coordinates.straightened(information * np.eye(4))(np.array([[0.5, 0, 0, -0.5]])))[0]
        for information in (1000, 0.1)
    )
    assert firm[[0, 3]] == pytest.approx([5 * np.exp(0.5), 0.01]) and faint[3] > 0.0105


def test_neighbours_are_the_nearest_in_the_pilots_metric():
    truth = {"phi": 0.3, "nu": 1, "r": 0.95, "phi_time": 0.02}
    gp = ablink.GP(COORDS[:300], simulated(time=TIMES, **truth)[:300], time=TIMES[:300], m=8)
    guide = dict(zip(gp._model.covariance.names, gp._model.structure.guide * gp._model.units, strict=True))
    assert 0.02 < guide["phi_time"] / guide["phi"] < 0.2
    scaled = np.column_stack([COORDS / guide["phi"], TIMES / guide["phi_time"]])[:300]
    assert_array_equal(gp.order, naive.maxmin_order(scaled, TIMES[:300]))
    assert_array_equal(gp.neighbors, naive.neighbors(scaled, TIMES[:300], gp.order, 8))
    assert_array_equal(gp.with_values(TIMES[:300]).neighbors, gp.neighbors)


@pytest.mark.kernels
@pytest.mark.kernels
@pytest.mark.parametrize(("axes", "m", "most"), [(2, 5, 40), (3, 12, 17), (5, 7, 32), (2, 30, 60)])
@pytest.mark.parametrize("in_turn", [True, False])
def test_each_neighbour_chosen_tells_most_beyond_those_before(axes, m, most, in_turn):
    rng, nus, sills, noise = np.random.default_rng(axes * m), (0.4, 1.7), np.array([0.3, 0.6]), 0.05
    points, metrics = rng.random((70, axes)), rng.normal(size=(2, axes, axes))
    candidates, found = rng.integers(-1, 60, (10, 45), dtype=np.int32), np.empty((10, m), np.int32)
    table = correlation_table(nus, [(1e-9, np.inf)] * 2)
    most_telling(points, points[60:], candidates, most, metrics, *table, sills, noise, in_turn, found)
    terms = zip(metrics, nus, sills, strict=True)
    cov = sum(sill * naive.matern(naive.cdist(points @ own.T, points @ own.T), 1, nu) for own, nu, sill in terms)
    cov += noise * np.eye(70)
    for target, own, listed in zip(range(60, 70), found, candidates, strict=True):

        def left(given, target=target):
            return cov[target, target] - cov[target, given] @ np.linalg.solve(
                cov[np.ix_(given, given)], cov[given, target]
            )

        pool, chosen = list(dict.fromkeys(listed[listed >= 0].tolist()))[:most], own[own >= 0].tolist()
        assert set(chosen) <= set(pool) and len(set(chosen)) == len(chosen) == min(m, len(pool))
        for k in range(m if len(pool) > m else 0):
            before = chosen[:k] if in_turn else []
            best = min(left([*before, j]) for j in pool if j not in chosen[:k])
            assert left([*before, chosen[k]]) == pytest.approx(best, rel=1e-6)


@pytest.mark.filterwarnings("ignore::ablink.ABlinkWarning")
def test_stations_with_lasting_offsets_are_predicted_nearly_as_by_the_dense_model():
    """The 30 most correlated rows are all of the target's own day, and would leave three times the dense model's sd."""
    coords, days, form = np.tile(COORDS[:80], (12, 1)), np.repeat(np.arange(12.0), 80), Matern() + Matern()
    truth = {"phi_1": 0.02, "phi_time_1": 100, "r_1": 0.2, "phi_2": 1.0, "phi_time_2": 0.3, "r_2": 0.79, "nu": 0.9}
    y, held = ablink.simulate(coords, time=days, covariance=form, **truth, seed=0), np.arange(960) % 49 == 0
    gp = ablink.GP(coords[~held], y[~held], time=days[~held], covariance=form, m=15)
    fit = gp.fit(fixed=truth | {"sigma2": 1, "beta": 0})
    ours, dense = (fit.predict(coords[held], time=days[held], m=m) for m in (None, 940))
    assert np.mean(ours.sd / dense.sd) < 1.2


@pytest.mark.filterwarnings("ignore::ablink.ABlinkWarning")
def test_known_errors_count_as_noise_when_neighbours_are_chosen():
    form, shape = Matern() + Matern(), {"phi_1": 0.05, "phi_time_1": 1, "phi_2": 0.5, "phi_time_2": 0.1, "nu": 2}
    y, found = simulated(phi=0.1, nu=1, r=0.5), []
    for errors, sigma2 in ((1e-6, 1.0), (0.5**0.5, 0.5)):  # one covariance, with its noise as a nugget or as errors
        gp = ablink.GP(COORDS, y, time=TIMES, errors=np.full(700, errors), covariance=form, m=8)
        values = shape | {"r_1": 0.25 / sigma2, "r_2": 0.25 / sigma2, "sigma2": sigma2}
        gp._model = pilot.guided_by(gp._data, gp._theta(values, None))
        predictor, rows, X = gp.fit(fixed=values)._prepare(COORDS + 0.01, None, None, False, time=TIMES)
        found.append((gp.neighbors, predictor.neighbors(predictor.targets(rows, X))))
    for one, other in zip(*found, strict=True):
        assert np.mean(one == other) > 0.99


def test_units_and_row_order_change_no_neighbour():
    y, rows = (
        simulated(covariance=ROTATED, time=TIMES, phi=0.3, nu=1, r=0.9, ratio=0.3, angle=120, phi_time=0.5),
        RNG.permutation(700),
    )
    plain = ablink.GP(COORDS, y, covariance=ROTATED, time=TIMES, m=10)
    changed = ablink.GP(
        1e4 * COORDS[rows] + 7e6, 50 * y[rows], covariance=ROTATED, time=86400 * TIMES[rows] + 1e9, m=10
    )
    assert_array_equal(np.append(rows, -1)[changed.neighbors], plain.neighbors[rows])
    a, b = plain.fit().params, changed.fit().params
    assert_allclose(
        [b["phi"] / 1e4, b["phi_time"] / 86400, b["angle"]], [a["phi"], a["phi_time"], a["angle"]], rtol=1e-3
    )


def test_all_neighbours_need_no_pilot():
    gp = case("rotated").gp(m=29)
    gp.loglik(**case("rotated").parameters)
    assert gp._model.pilot is None


@pytest.mark.parametrize("kind", KINDS)
def test_results_of_every_kind_are_stored_whole(kind, tmp_path):
    data = case(kind)
    gp = data.gp(m=1000 if kind in ("everything", "mixed 3-D") else 5)
    fit = gp.fit(fixed=data.parameters)
    fit.save(tmp_path / "fit.h5")
    for loaded in (ablink.load(tmp_path / "fit.h5"), pickle.loads(pickle.dumps(fit))):
        assert (loaded.summary(), loaded.covariance, loaded.m) == (fit.summary(), data.options["covariance"], fit.m)
        for call in (lambda own: own.predict(X=np.zeros(6), **data.targets, joint=True), lambda own: own.loo()):
            assert_allclose(call(loaded).interval(), call(fit).interval(), rtol=1e-12)


def test_executors_change_nothing():
    data = case("mixed 3-D")
    gp, held = data.gp(), {name: value for name, value in data.parameters.items() if name != "phi_time_2"}
    options = {"fixed": held, "draws": 20, "chains": 2, "seed": 0, "progress": False}
    with ThreadPoolExecutor(2) as pool:
        (fit,), remote = ablink.fit_many([gp], fixed=held, executor=pool), gp.sample(**options, executor=pool)
        means = [
            remote.predict(X=np.zeros(6), **data.targets, m=5, joint=True, executor=own).mean for own in (pool, None)
        ]
    assert fit.loglik == gp.fit(fixed=held).loglik
    assert_array_equal(remote.draws["phi_time_2"], gp.sample(**options).draws["phi_time_2"])
    assert_array_equal(*means)


@pytest.fixture(scope="module")
def gap():
    """A field of two scales on a grid with a hole, and its dense prediction there."""
    cells = np.array([(x, y) for x in range(30) for y in range(30)], float)
    parameters = {"phi_1": 1, "nu_1": 1.5, "r_1": 0.3, "phi_2": 8, "nu_2": 1.5, "r_2": 0.69, "sigma2": 1}
    cov, hole = naive.row_covariance({"coords": cells}, parameters), np.hypot(*(cells - 14.3).T) < 10
    y, ones = np.linalg.cholesky(cov) @ np.random.default_rng(0).normal(size=900), np.ones((900, 1))
    mean, spread = naive.kriged(
        cov[~hole][:, ~hole], cov[~hole][:, hole], cov[hole][:, hole], ones[~hole], y[~hole], ones[hole]
    )
    fit = ablink.GP(cells[~hole], y[~hole], covariance=Matern() + Matern(), m=15).fit(fixed=parameters)
    return fit, cells[hole], mean, np.sqrt(np.diag(spread))


@pytest.mark.kernels
def test_a_joint_prediction_fills_a_gap_more_like_the_dense_one(gap, monkeypatch):
    fit, targets, mean, sd = gap
    alone, together = fit.predict(targets), fit.predict(targets, joint=True)
    errors = [np.sqrt(np.mean(((own.mean - mean) / sd) ** 2)) for own in (alone, together)]
    assert errors[1] < errors[0] / 2
    assert_allclose(together.sd, sd, rtol=0.05)
    rows = np.append(RNG.permutation(len(targets)), [3, 3])
    assert_array_equal(fit.predict(targets[rows], joint=True).mean, together.mean[rows])
    monkeypatch.setattr(joint, "_SMALL_COEFFICIENT", 0.0)
    assert_allclose(together.sd, fit.predict(targets, joint=True).sd, rtol=0.005)


def test_a_joint_prediction_with_all_neighbours_is_the_dense_one():
    data = case("everything")
    fit, (mean, cov) = data.gp().fit(fixed=data.parameters), data.dense_prediction(np.zeros(6), False)
    predictor, rows, X = fit._prepare(X=np.zeros(6), m=None, latent=False, **data.targets)
    predictor.m = 40  # the data of a replicate and all the targets
    moments = predictor.joint_moments(predictor.targets(rows, X), False, False)
    assert_allclose(moments[:2], [mean, np.sqrt(np.diag(cov))], atol=1e-7)


def test_networks_give_way_to_exact():
    data = case("two scales")
    with pytest.warns(ablink.ABlinkWarning, match="serve one term"):
        assert data.gp().loglik(**data.parameters, engine="anchored") == data.gp().loglik(**data.parameters)
    with warnings.catch_warnings(action="ignore"):
        for run in (data.gp().fit, data.gp().sample):
            check = run(fixed=data.parameters, correct=False).check
            assert check.method == "exact" and "one term" in check.fallback


TWO = case("two scales")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Matern(anisotropy="sideways"), "unknown anisotropy"),
        (lambda: sum([Matern()] * 5), "up to 4 terms"),
        (lambda: TWO.gp(covariance="matern"), r"must be ablink\.Matern"),
        (lambda: TWO.gp(covariance=Matern(anisotropy="vertical")), "needs a third coordinate"),
        (lambda: ablink.GP(TIMES, TIMES, covariance=ROTATED), "two or three coordinates"),
        (lambda: ablink.GP(COORDS * (300, 60), TIMES, covariance=ROTATED, lonlat=True), "more than a hemisphere"),
        (lambda: TWO.gp(replicates=np.arange(30)), "only one site"),
        (lambda: TWO.gp().loglik(phi=1, nu=1, r=0.6), "add up to 1.2"),
        (lambda: TWO.gp().loglik(phi_1=1, nu=1, r=0.3), "needs a value for phi_2"),
        (lambda: TWO.gp().loglik(phi=1, nu=1, r=0.3, angle=3), "unknown name.*'angle'"),
        (lambda: TWO.gp().fit(fixed={"r_1": 1}), "leaves none"),
        (lambda: TWO.gp().sample(priors={"r_2": stats.uniform(2, 1)}), "r_2 has no mass"),
        (lambda: case("errors").gp().loglik(phi=1, nu=1, r=0.5), "sigma2, which does not factor out"),
        (lambda: case("errors").gp().kriging_weights(phi=1, nu=1, r=0.5), "sigma2"),
        (lambda: case("rotated").gp().score(phi=1, nu=1, r=0.5, ratio=2, angle=0), "ratio = 2 is outside"),
        (lambda: ablink.GP([0, 0, 1, 2], [1, 2, 0, 1]).score(phi=1, nu=1, r=1), "singular"),
    ],
)
def test_bad_models(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dip", [30, -30])
def test_a_fixed_tilt_leaves_the_angle_a_whole_turn(dip):
    coords, truth = (
        np.column_stack([COORDS, TIMES])[:200],
        {"phi": 0.8, "nu": 1, "r": 0.97, "ratio": 0.4, "ratio_z": 0.15, "roll": 0},
    )
    y = ablink.simulate(coords, covariance=ROTATED, **truth, angle=40, dip=30, seed=1)
    gp, angle = ablink.GP(coords, y, covariance=ROTATED, m=10), 40 if dip > 0 else 220
    fit = gp.fit(fixed={"nu": 1, "r": 0.97, "roll": 0, "dip": dip})
    assert (
        fit.loglik > gp.loglik(**truth, angle=angle, dip=dip)
        and abs(fit.params["angle"] - angle) < 3 * fit.stderr["angle"] < 30
    )
    posterior = gp.sample(fixed=truth | {"dip": dip}, draws=50, seed=0, progress=False)
    row = posterior.to_dict()["parameters"]["angle"]
    assert row["mean"] == pytest.approx(posterior.draws["angle"].mean()) and abs(row["mean"] - angle) < 3 * row["sd"]


def test_a_term_fixed_at_no_share_and_a_flat_parameter_are_not_at_two_edges():
    fit = TWO.gp().fit(fixed={"r_2": 0, "nu": 1})
    assert np.isnan(fit.stderr["phi_2"]) and "phi_2 is at" not in fit.summary()
    with pytest.warns(ablink.ABlinkWarning, match="do not determine phi: any value fits"):
        fit = case("rotated").gp().fit(fixed={"r": 0})
    assert np.isnan(fit.stderr["angle"])


def test_shares_that_add_up_to_one_leave_repeated_readings_no_noise():
    data = case("mixed 3-D")
    assert data.gp().loglik(**data.parameters | {"r_1": 0.7, "r_2": 0.2, "r_3": 0.1}) == -np.inf


def test_joint_targets_on_the_sites_of_a_smooth_field():
    coords, y = COORDS[:300], np.sin(COORDS[:300].sum(axis=1)) + 0.2 * np.random.default_rng(0).normal(size=300)
    fit = ablink.GP(coords, y).fit(fixed={"phi": 0.3, "nu": 8, "r": 0.8, "sigma2": 0.2})
    dense, alone, together = (fit.predict(coords, latent=True, **own) for own in ({"m": 300}, {}, {"joint": True}))
    errors = [np.sqrt(np.mean(((own.mean - dense.mean) / dense.sd) ** 2)) for own in (alone, together)]
    assert errors[1] < 1.5 * errors[0] and np.max(together.sd / dense.sd) < 1.5 * np.max(alone.sd / dense.sd)


def test_targets_far_in_time_or_height_draw_a_warning():
    data = case("everything")
    fit, targets = data.gp().fit(fixed=data.parameters), data.targets
    for change, question in (
        ({"time": 86400 * targets["time"]}, "times"),
        ({"coords": targets["coords"] * (1, 1, 3.28)}, "heights"),
    ):
        with pytest.warns(ablink.ABlinkWarning, match=f"are their {question} in other units"):
            fit.predict(X=np.zeros(6), **targets | change)


def test_a_large_pilot_estimates_its_sums_from_patches():
    gp = ablink.GP(*simulated_plain(4000))
    theta, model = np.array([[0.1, 1.1, 0.85]]), gp._model
    sampled = model.on(model.structure.guided(theta[0], sample_size=1000))
    whole, part = model.whiten("exact", theta), sampled.whiten("exact", theta)
    assert sum(span.stop - span.start for _, span in sampled.structure.exact.tasks) == 1024
    ours, all_found = (own.structure.panels[0].sites.neighbors for own in (sampled, model))
    assert np.sum(np.all(ours == all_found, axis=1)) in (1024, 1025)  # the first site has none either way
    assert sampled.structure.scales.spacing["phi"] == pytest.approx(model.structure.scales.spacing["phi"], rel=0.1)
    assert_allclose([part.log_det, part.squares()], [whole.log_det, whole.squares()], rtol=0.1)
    assert sampled.differentiate(theta[0])[0].log_det == pytest.approx(part.log_det)
