"""However a model's sites are split, the shards' sums add up to the whole model's, bit for bit."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ablink
from ablink._likelihoods.sharded_model import ShardedModel
from ablink._support.summation import ROOT, leaves, subtotals, total
from ablink._surrogates.subsample_sums import stored_sums
from ablink._vecchia.packed import PackedPlaces, kernel_batches

PLAIN = {"phi": 0.1, "nu": 1.2, "r": 0.7}
RICH = {"phi_1": 0.05, "phi_2": 0.3, "ratio_1": 0.4, "angle_1": 30, "nu": 0.9, "r_1": 0.3, "r_2": 0.5, "phi_time": 0.4}


class HeldHere:
    """Stands for two workers that hold every other shard."""

    def __init__(self, model, count):
        whole = model.as_shard()
        self.shards = [pickle.loads(pickle.dumps(whole.cut(run))) for run in whole.split(count)]

    def map(self, function):
        return [function(self.shards[1::2]), function(self.shards[::2])]


def model_and_thetas(kind):
    rng = np.random.default_rng(0)
    index, options = np.arange(3000), {}
    if "repeats" in kind:
        index = np.append(index, rng.integers(1000, size=700))
    if "replicates" in kind:  # two alike, many small ones, and one of a single row
        parts = [index, index, *(index[k : 2 * k + 1] for k in range(45))]
        index, options["replicates"] = np.concatenate(parts), np.repeat(np.arange(47), list(map(len, parts)))
    coords, time, errors = rng.random((3000, 2))[index], rng.random(3000)[index], rng.random(3000)[index]
    if "errors" in kind:
        options["errors"] = errors if "replicates" in kind else rng.random(len(index))
    if "rich" in kind:
        options |= {"covariance": ablink.Matern("rotated") + ablink.Matern(), "time": time}
    gp = ablink.GP(coords, *rng.normal(size=(2, len(index))), m=30 if kind == "plain" else 9, **options)
    theta = gp._theta(RICH if "rich" in kind else PLAIN, 1.5)
    model = gp._data.on(gp._data.structure.guided(theta))
    model.structure.exact.tasks = [
        (k, slice(start, min(start + 400, panel.sites.n)))
        for k, panel in enumerate(model.panels)
        for start in range(0, panel.sites.n, 400)
    ]
    return model, theta * np.array([[1], [0.9], [1.1]])


def all_sums(model, thetas):
    places = np.arange(model.panels[-1].span.stop)
    places = places[(places % 7 == 0) | (places <= 900)]  # whole chunks are left out too
    whitened, slopes = model.differentiate(thetas[0])
    whitened = *whitened, *model.whiten("exact", thetas), *model.whiten("exact", thetas[:1])
    return [*whitened, *slopes, *stored_sums(model, places, thetas, np.arange(3.0))]


@pytest.mark.parametrize(
    "kind", ["plain", "repeats", "errors", "errors repeats", "replicates", "rich replicates errors repeats"]
)
def test_shards_give_the_same_bits(kind):
    model, thetas = model_and_thetas(kind)
    expected = all_sums(model, thetas)
    assert all(np.isfinite(part).all() for part in expected)
    for count in (1, 3, 1000):
        held = HeldHere(model, count)
        assert min(count, 5) <= len(held.shards) <= count
        for got, wanted in zip(all_sums(ShardedModel(model, held), thetas), expected, strict=True):
            assert_array_equal(got, wanted)


def test_a_singular_model_is_singular_in_shards():
    model, _ = model_and_thetas("plain")
    sharded, theta = ShardedModel(model, HeldHere(model, 3)), np.array([50.0, 7.0, 1.0])
    assert sharded.whiten("exact", theta[None]).log_det == sharded.differentiate(theta)[0].log_det == np.inf


def test_stored_sums_cover_each_place_once():
    model, thetas = model_and_thetas("replicates")
    probes, places = np.split(np.random.default_rng(0).permutation(model.n), [200])
    tables = kernel_batches(model.covariance, thetas[:1], model.structure.exact.distance_range)
    (values,) = PackedPlaces(model.structure.exact, model.readings, places).whitened(tables)
    logs, form = stored_sums(model, probes, thetas[:1], np.zeros(1))
    assert_allclose(logs, values[-1].sum(), rtol=1e-12)
    assert_allclose(form.ravel(), (values[:-1] @ values[:-1].T).ravel(), rtol=1e-10)


def test_a_shard_holds_little_more_than_its_share():
    model, _ = model_and_thetas("plain")
    (whole,), quarters = (HeldHere(model, count).shards for count in (1, 4))
    assert max(len(pickle.dumps(shard)) for shard in quarters) < 0.4 * len(pickle.dumps(whole))


@pytest.mark.parametrize("count", [1, 2, 7, 100])
def test_a_sum_ignores_who_adds_what(count):
    rng = np.random.default_rng(0)
    terms = [(value,) for value in rng.normal(size=count) * 10 ** rng.uniform(-8, 8, count)]
    shares = np.array_split(rng.permutation(count), 3)
    parts = [subtotals((leaves(count)[k], terms[k]) for k in share) for share in shares]
    assert subtotals(node for part in parts for node in part.items()) == {ROOT: total(terms)}
    assert_allclose(total(terms), np.sum(terms), rtol=1e-12)
