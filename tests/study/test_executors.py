"""Process pools and Dask, with real processes. Clusters listen on loopback only."""

import concurrent.futures
import multiprocessing
import os
import signal
import time
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import groupacv_jax as gacv


def spawned(**options):
    context = multiprocessing.get_context("spawn")
    return concurrent.futures.ProcessPoolExecutor(1, mp_context=context, **options)


def fatal(model, bad):
    """The model, but for a process that ends on the inputs `bad`."""

    def dies(x):
        if np.isin(x[:, 0], bad).any():
            os.kill(os.getpid(), signal.SIGKILL)
        return model(x)

    return dies


def as_nan(model, bad):
    return lambda x: np.where(np.isin(x[:, 0], bad), np.nan, model(x))


@pytest.fixture
def late(problem, run, watch):
    """An input of the cheapest model that lies within a large batch, after the first round."""
    watched = watch()
    run(watched.models)
    return watched.inputs[2][-200]


@pytest.mark.slow
def test_a_pool_gives_the_same_value_and_traces_a_run_that_kills_it(problem, run, late, tmp_path):
    third = jnp.asarray(1 / 3)
    models = [lambda x: 3 * third * jnp.asarray(x)[:, 0] ** 5, *problem.models[1:]]
    deadly = [*models[:2], fatal(models[2], late)]
    with spawned() as pool:
        assert run(models, executor=pool).value == run(models).value
        with pytest.raises(gacv.FailedRunError, match="ZeroDivisionError") as caught:
            run([lambda x: 1 / 0, *models[1:]], executor=pool)
        assert "Traceback" in caught.value.__notes__[0]

        with pytest.raises(gacv.FailedRunError, match=r"killed its worker.*signal 9") as caught:
            run(deadly, executor=pool, store=tmp_path)
        assert (caught.value.model, caught.value.input.tolist()) == (2, [late])
        assert isinstance(caught.value, concurrent.futures.BrokenExecutor)

        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            result = run(deadly, executor=pool, on_failure="skip")
            expected = run([*models[:2], as_nan(models[2], late)], on_failure="skip")
    assert "cannot be used again" in str(said[0].message)
    assert result.failures.tolist() == [0, 0, 1] and result.value == expected.value


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_pool_that_forks_gets_a_warning_before_it_starts(run):
    context = multiprocessing.get_context("fork")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        # Warnings are errors here.
        with pytest.raises(UserWarning, match="by fork, which can hang"):
            run(executor=pool)
        assert not pool._processes


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    import dask

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 4}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    # By default Dask lets a batch kill four workers, each of which takes seconds to replace.
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(1, silence_logs=50, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_dask_gives_the_same_value_and_is_sent_a_model_once(problem, run, client, monkeypatch):
    from distributed.comm import tcp

    sent, to_frames = [], tcp.to_frames

    async def counted(*arguments, **options):
        frames = await to_frames(*arguments, **options)
        sent.extend(memoryview(frame).nbytes for frame in frames)
        return frames

    monkeypatch.setattr(tcp, "to_frames", counted)
    table, third = np.random.default_rng(0).random(2**20), jnp.asarray(1 / 3)
    models = [lambda x: 3 * third * jnp.asarray(x)[:, 0] ** 5 + table[0], *problem.models[1:]]
    assert run(models, executor=client).value == run(models).value
    # It goes to the scheduler, which is in this process, and from there to the worker.
    assert table.nbytes < sum(sent) < 2.5 * table.nbytes
    assert not any(name.startswith("groupacv") for name in client.cluster.scheduler.worker_plugins)


def test_dask_keeps_the_batches_in_flight_when_a_run_fails(problem, run, watch, client, tmp_path):
    watched, log = watch(), tmp_path / "log"
    run(watched.models)
    bad = watched.inputs[0][2]

    def slow(x):
        time.sleep(0.1 if bad in x else 0.4)
        with log.open("a") as file:
            file.write("run\n" * len(x))
        return np.where(x[:, 0] == bad, np.nan, x[:, 0] ** 5)

    with pytest.raises(gacv.FailedRunError, match="returned nan"):
        run([slow, *problem.models[1:]], executor=client.get_executor(), store=tmp_path / "store")
    time.sleep(0.5)
    kept = len(list((tmp_path / "store").rglob("model0-*")))
    assert 4 <= kept == len(log.read_text().split()) <= 12


@pytest.mark.slow
def test_dask_traces_and_skips_a_run_that_kills_its_worker(problem, run, client, late):
    with pytest.warns(UserWarning, match="skipped"):
        models = [*problem.models[:2], fatal(problem.models[2], late)]
        result = run(models, executor=client, on_failure="skip")
        expected = run([*models[:2], as_nan(problem.models[2], late)], on_failure="skip")
    assert result.failures.tolist() == [0, 0, 1] and result.value == expected.value
