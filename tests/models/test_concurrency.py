"""Threads, processes, executors and Dask all give the local result."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker
from numpy.testing import assert_array_equal

import ablink
from ablink._likelihoods import sharded_model
from ablink._support import worker_shards
from ablink._support.executors import run_tasks
from ablink._support.threads import parallel_map, thread_count
from ablink._surrogates import methods
from ablink._vecchia.shard import Shard
from tests.conftest import TRUTH, simulated

TARGETS = np.random.default_rng(0).random((40_000, 2))


def assert_same_draws(a, b):
    assert a.check == b.check
    for name in a.draws:
        assert_array_equal(a.draws[name], b.draws[name])


def logliks(gp):
    return [gp.loglik(**TRUTH, engine=engine) for engine in ("exact", "anchored", "original")]


def test_one_seed_on_one_thread(gp, posterior):
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert_same_draws(pickle.loads(pickle.dumps(gp)).sample(seed=0, progress=False), posterior)
    finally:
        numba.set_num_threads(threads)
    assert not np.array_equal(gp.sample(seed=1, progress=False).draws["phi"], posterior.draws["phi"])


def test_calls_from_several_threads(gp):
    fresh = ablink.GP(*simulated(2500))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(logliks, [fresh] * 12)) == [logliks(gp)] * 12


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_worker_processes(gp, posterior, start):
    expected = logliks(gp)
    with ProcessPoolExecutor(2, multiprocessing.get_context(start)) as pool:
        assert pool.submit(logliks, gp).result() == expected
        assert_same_draws(gp.sample(seed=0, progress=False, executor=pool), posterior)


def test_many_models_on_threads(gp):
    gps = [gp, gp.with_values(simulated(2500, seed=1)[1] + gp._model.y), ablink.GP(*simulated(400))]
    with ThreadPoolExecutor(2) as pool:
        fits = ablink.fit_many(gps, executor=pool, fixed={"nu": 1})
    assert [fit.loglik for fit in fits] == [each.fit(fixed={"nu": 1}).loglik for each in gps]
    with pytest.raises(ValueError, match=r"must be an ablink\.GP"):
        ablink.fit_many([3])


class CountsArrivals:
    arrivals = 0

    def __getstate__(self):
        return {"payload": 1}

    def __setstate__(self, state):
        CountsArrivals.arrivals += 1


def arrivals(shared, own):
    return CountsArrivals.arrivals


def test_shared_data_reaches_a_process_once():
    with ProcessPoolExecutor(1) as pool:
        assert set(run_tasks(arrivals, [(shared, k) for shared in [CountsArrivals()] for k in range(9)], pool)) == {1}


def die_once(marker, own):
    if own == 2 and not marker.exists():
        marker.touch()
        os._exit(1)
    return own * own


@pytest.fixture(scope="module")
def shared_client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(shared_client):
    shared_client.wait_for_workers(2, timeout=60)  # one that was killed is replaced
    return shared_client


@pytest.fixture
def sharding(monkeypatch):
    """Small models are split too, into several shards for each worker."""
    monkeypatch.setattr(sharded_model, "LEAST_SITES", 0)
    monkeypatch.setattr(sharded_model, "_MOST_SHARD_SITES", 700)


def assert_nothing_is_held(client):
    for _ in range(6000):
        if not any(client.run(lambda dask_worker: len(dask_worker.data)).values()):
            return
        time.sleep(0.01)
    raise AssertionError(client.has_what())


def held_counts(client):
    return sorted(sum("Parcel" in key for key in keys) for keys in client.has_what().values())


def test_sharded_runs_equal_local_ones(gp, fit, client, sharding, monkeypatch):
    options = {"seed": 0, "draws": 200, "progress": False}
    coords, y, X = simulated(2500)
    probed = ablink.GP(coords, y, X, errors=0.1 + 0.1 * coords[:, 0], m=10)
    monkeypatch.setattr(methods, "_MOST_SITES_FOR_ANCHORS", 0)
    local, structure = probed.sample(**options), gp._model.structure
    passes, total = set(), sharded_model.ShardedModel.total
    monkeypatch.setattr(
        sharded_model.ShardedModel, "total", lambda own, job: passes.add(job.func.__name__) or total(own, job)
    )
    remote, estimate = probed.sample(**options, executor=client), gp.fit(executor=client)
    assert passes == {"_likelihood_sums", "_slope_sums", "_design_point_sums"}
    assert_same_draws(pickle.loads(pickle.dumps(remote)), local)
    assert estimate.to_dict() == fit.to_dict()
    assert type(gp._model) is type(estimate._model) is sharded_model.GaussianModel and gp._model.structure is structure
    assert_nothing_is_held(client)


def test_a_sharded_model_leaves_the_rest_here(gp, client, sharding):
    thetas = np.array([[0.08, 1.1, 0.85], [0.1, 0.7, 0.5]])
    with sharded_model.shard_over_workers(gp._model, client) as (model, chain_executor):
        assert chain_executor is None and type(model.on(model.structure)) is sharded_model.GaussianModel
        assert_array_equal(model.whiten("anchored", thetas).factor, gp._model.whiten("anchored", thetas).factor)
        assert model.whiten("exact", thetas[:0]).factor.shape == (0, 3, 3)
        assert held_counts(client) == [0, 0]
        with ThreadPoolExecutor(2) as pool:
            both = list(pool.map(lambda own: own.whiten("exact", thetas).factor, [model, model, gp._model]))
        assert_array_equal(both, both[-1:] * 3)
        assert held_counts(client) == [2, 2]
        model.pilot, before = thetas[0], gp._model.pilot
    kept, gp._model.pilot = gp._model.pilot, before
    assert_array_equal(kept, thetas[0])


def test_small_models_and_plain_executors_are_not_sharded(gp, fit, client, monkeypatch):
    monkeypatch.setattr(Shard, "cut", None)
    with sharded_model.shard_over_workers(gp._model, client) as (model, chain_executor):
        assert model is gp._model and chain_executor is client
    monkeypatch.setattr(sharded_model, "LEAST_SITES", 0)
    with ThreadPoolExecutor(1) as pool:
        assert gp.fit(executor=pool).to_dict() == fit.to_dict()
    with pytest.raises(ValueError, match="executor must be"):
        gp.fit(executor=2)


def fail(error, _):
    raise error


def test_shards_are_released_after_an_error_or_ctrl_c(gp, client, sharding, monkeypatch):
    with (
        pytest.raises(KeyError, match="on a worker") as kept,
        sharded_model.shard_over_workers(gp._model, client) as (model, _),
    ):
        model.total(partial(fail, KeyError("on a worker")))
    assert_nothing_is_held(client)  # although the traceback is `kept`
    scatter, deliveries = client.scatter, []

    def interrupted(*arguments, **options):
        deliveries.append(scatter(*arguments, **options))
        if len(deliveries) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return deliveries[-1]

    monkeypatch.setattr(client, "scatter", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        gp.fit(executor=client)
    signal.signal(signal.SIGINT, handler)
    assert_nothing_is_held(client)
    del kept


def threads_in_use(_):
    return thread_count()


def test_shards_wait_for_a_worker_and_retry_a_failed_delivery(client, monkeypatch):
    failures, scatter = [OSError("unreachable"), KeyError("gone")], client.scatter
    answers, running = [{}], worker_shards._running
    monkeypatch.setattr(worker_shards, "_running", lambda client: answers.pop() if answers else running(client))
    monkeypatch.setattr(client, "scatter", lambda *a, **k: fail(failures.pop(), 0) if failures else scatter(*a, **k))
    held = worker_shards.WorkerShards(client, lambda _: range(5), int)
    assert sorted(map(len, held.map(list))) == [1, 1, 1, 2] and not failures and not answers
    assert held.map(threads_in_use) == [1] * 4
    held.release()
    failures += [OSError("unreachable")] * 6
    with pytest.raises(RuntimeError, match="6 times in a row"):
        held.map(list)


def stall_on(address, marker, pieces):
    while get_worker().address == address and not marker.exists():
        time.sleep(0.01)
    return pieces


def test_a_worker_that_stops_running_is_not_waited_for(client, monkeypatch, tmp_path):
    workers = client.scheduler_info(n_workers=-1)["workers"]
    stalled = min(workers)
    answers, later = [workers], workers | {stalled: workers[stalled] | {"status": "paused"}}
    monkeypatch.setattr(client, "scheduler_info", lambda **_: {"workers": answers.pop() if answers else later})
    monkeypatch.setattr(worker_shards, "_PATIENCE", 0.05)
    held = worker_shards.WorkerShards(client, lambda _: range(4), int)
    try:
        assert sorted(held.map(partial(stall_on, stalled, tmp_path / "go"))) == [[0], [1], [2], [3]]
    finally:
        (tmp_path / "go").touch()
        held.release()


def die_once_in_a_pass(marker, shard):
    if shard.origins[0] == 0:
        die_once(marker, 2)
    return sharded_model._slope_sums(np.array([0.08, 1.1, 0.85]), shard)


def test_a_lost_worker_loses_no_sites(gp, client, sharding, tmp_path):
    job, workers = partial(die_once_in_a_pass, tmp_path / "died"), set(client.nthreads())
    with sharded_model.shard_over_workers(gp._model, client) as (model, _):
        during = model.total(job)
        client.wait_for_workers(2, timeout=60)
        after = model.total(job)
        assert len(workers & set(client.nthreads())) == 1
        assert set(model._shards._homes.values()) == set(client.nthreads())  # the new worker took over a share
    for *remote, local in zip(during, after, gp._model.total(job), strict=True):
        assert_array_equal(remote, [local] * 2)
    assert_nothing_is_held(client)


def test_an_adaptive_cluster_grows_and_the_new_worker_gets_shards(monkeypatch):
    monkeypatch.setattr(sharded_model, "LEAST_SITES", 0)
    whole = ablink.GP(*simulated(2500))._model
    job = partial(sharded_model._slope_sums, np.array([0.08, 1.1, 0.85]))
    expected, deadline = whole.total(job), time.monotonic() + 60
    options = {"threads_per_worker": 1, "processes": False, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, protocol="tcp://", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=1, maximum=3, interval="10ms", target_duration="1ms", wait_count=10**6)
        with sharded_model.shard_over_workers(whole, client) as (model, _):
            while len(set(model._shards._homes.values())) < 3:  # more workers than the first cut had shards
                assert time.monotonic() < deadline, client.has_what()
                for remote, local in zip(model.total(job), expected, strict=True):
                    assert_array_equal(remote, local)


def test_dask_equals_the_local_run_and_survives_losing_a_worker(gp, posterior, client, tmp_path):
    gps = [gp, gp.with_values(simulated(2500, seed=1)[1] + gp._model.y)] * 2
    options = {"seed": 1, "draws": 300, "progress": False}
    assert_same_draws(gp.sample(seed=0, progress=False, executor=client), posterior)
    remote, local = (posterior.predict(TARGETS, TARGETS[:, 0], m=8, executor=e) for e in (client, None))
    assert_array_equal([remote.mean, remote.sd], [local.mean, local.sd])

    def kill_a_busy_worker():
        for _ in range(2000):
            if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                os.kill(pids[busy[0]], signal.SIGKILL)
                return busy[0]
            time.sleep(0.005)

    pids = client.run(os.getpid)
    with ThreadPoolExecutor(1) as pool:
        killed = pool.submit(kill_a_busy_worker)
        survived = ablink.sample_many(gps, executor=client, **options)
    assert killed.result() not in client.scheduler_info()["workers"] and killed.result() is not None
    for a, b in zip(survived, ablink.sample_many(gps, **options), strict=True):
        assert_same_draws(a, b)
    assert list(run_tasks(die_once, [(tmp_path / "died", k) for k in range(4)], client)) == [0, 1, 4, 9]


def test_an_error_on_a_pool_thread_reaches_the_caller():
    def fail_off_the_main_thread(item):
        time.sleep(0.01)
        if threading.current_thread().name.startswith("ablink") or numba.get_num_threads() == 1:
            raise KeyError(item)

    with pytest.raises(KeyError):
        parallel_map(fail_off_the_main_thread, range(200))


def test_ctrl_c_stops_a_long_run_and_leaves_the_old_file(tmp_path):
    np.savetxt(tmp_path / "in.csv", np.column_stack(simulated(3000)), delimiter=",", header="x,y,z,w")
    (tmp_path / "fit.h5").write_text("old")
    command = "fit in.csv --coords x,y --value z --engine exact --draws 1000000 --out fit.h5"
    with subprocess.Popen(
        [sys.executable, "-m", "ablink", *command.split()],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        seen = b""
        while b"Sampling" not in seen and process.poll() is None:
            seen += process.stderr.read1()
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.h5", "in.csv"]
    assert (tmp_path / "fit.h5").read_text() == "old"


def test_abandoned_work_on_threads_is_cancelled():
    started, release = [], threading.Event()

    def task(_, index):
        started.append(index)
        return release.wait(60) if index else True

    with ThreadPoolExecutor(1) as executor:
        results = run_tasks(task, [(None, index) for index in range(20)], executor)
        next(results)
        results.close()
        release.set()
    assert len(started) <= 2
