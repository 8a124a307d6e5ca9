import concurrent.futures
import multiprocessing
import os
import pickle
import socket
import subprocess
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import groupacv_jax as gacv


def test_threads_and_batch_sizes_change_nothing(problem, run, watch):
    expected = run()
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        result = run(executor=pool)
    assert (result.value, result.standard_error) == (expected.value, expected.standard_error)
    watched = watch()
    assert run(watched.models, batch_size=20).value == expected.value
    assert set(watched.sizes[2]) == {1, 16}
    singly = [gacv.per_sample(lambda x, power=power: x[0] ** power) for power in (5, 4, 3)]
    assert run(singly).value == pytest.approx(expected.value, rel=1e-10)


def test_processes_and_dask_give_the_same_value_in_the_callers_precision(problem, run, tmp_path):
    distributed = pytest.importorskip("distributed")
    third = jnp.asarray(1 / 3)
    models = [lambda x: 3 * third * jnp.asarray(x)[:, 0] ** 5, *problem.models[1:]]
    expected = run(models).value
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=spawn) as pool:
        assert run(models, executor=pool).value == expected
        with pytest.raises(gacv.FailedRunError, match="ZeroDivisionError") as caught:
            run([lambda x: 1 / 0, *models[1:]], executor=pool)
        assert "Traceback" in caught.value.__notes__[0]
        with pytest.raises(concurrent.futures.BrokenExecutor):
            run([lambda x: os._exit(1), *models[1:]], executor=pool, store=tmp_path)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(1, scheduler_kwargs=http, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert run(models, executor=client).value == expected


def test_a_larger_budget_extends_the_same_samples(run, watch):
    small, large = watch(), watch()
    run(small.models, pilot=10)
    run(large.models, pilot=10, budget=600.0)
    assert set(small.inputs[2]) <= set(large.inputs[2])


def test_models_may_write_to_their_inputs_or_need_jax_arrays(problem, run):
    kinds = []

    def writes(x):
        x **= 3
        return x

    def needs_jax(x):
        kinds.append(isinstance(x, jax.Array))
        return x.at[:, 0].get() ** 4

    result = run([lambda x: (x**5).squeeze().tolist(), needs_jax, writes])
    assert kinds.count(False) == 1
    assert result.value == pytest.approx(run().value, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: x.sum(), "per_sample"),
        (lambda x: np.hstack([x, x]), "has 2 output"),
        (lambda x: None, "must return real numbers"),
        (lambda x: x * 1j, "must return real numbers"),
        (lambda x: x[:, :, None], r"shape \(16, 1, 1\)"),
    ],
)
def test_values_of_the_wrong_form_name_their_model(problem, run, model, message):
    with pytest.raises(ValueError, match=rf"models\[1\].*{message}"):
        run([problem.models[0], model, problem.models[2]], on_failure="skip")


def test_memory_does_not_grow_with_the_runs(run):
    def peak(budget):
        tracemalloc.start()
        result = run(costs=[1, 0.1, 1e-5], budget=budget)
        top = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return top, result.evaluations[2]

    run()
    top, runs = peak(300.0)
    assert runs > 300_000 and top < 8 * runs / 2


class Clock:
    """Time that passes only when a model says so."""

    now = 0.0

    def model(self, function, call, run, first):
        seen = set()

        def timed(x):
            self.now += call + run * len(x) + first * (len(x) not in seen)
            seen.add(len(x))
            return function(x)

        return timed


@pytest.mark.parametrize("known", [False, True])
def test_measured_costs_leave_out_compiling_and_the_overhead_of_a_call(
    problem, run, watch, monkeypatch, tmp_path, known
):
    clock = Clock()
    monkeypatch.setattr("groupacv_jax._study.worker.time.perf_counter", lambda: clock.now)
    times = [(0, 1.0, 30), (0, 0.1, 30), (2e-3, 1e-4, 30)]
    watched = watch([clock.model(m, *t) for m, t in zip(problem.models, times, strict=True)])
    options = {"costs": None, "budget": 100.0, "store": tmp_path}
    options["statistic"] = gacv.Mean(problem.covariance) if known else gacv.Mean
    result = run(watched.models, **options)
    costs = np.asarray(result.plan.estimator.costs)
    assert costs == pytest.approx([1.0, 0.1, 1e-4], rel=0.1)
    assert watched.runs == result.evaluations.tolist()
    assert 99 < result.cost == pytest.approx(watched.runs @ costs) and result.cost <= 100
    again = run(watched.models, **options)
    assert (again.value, again.cost) == (result.value, result.cost)
    assert watched.runs == result.evaluations.tolist()


def test_a_pilot_that_outlasts_the_budget_still_gives_its_estimate(problem, run, monkeypatch):
    clock = Clock()
    monkeypatch.setattr("groupacv_jax._study.worker.time.perf_counter", lambda: clock.now)
    models = [clock.model(model, 0, 1.0, 0) for model in problem.models]
    with pytest.warns(UserWarning, match="more than the budget of 10 s"):
        assert run(models, costs=None, budget=10.0).evaluations.tolist() == [6, 6, 6]


def test_the_progress_bar_shows_on_request_only(run, capsys):
    run()
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    assert "cost/s" in capsys.readouterr().err


def failing(model, low, high, how):
    def broken(x):
        bad = (low < x[:, 0]) & (x[:, 0] < high)
        if how == "raise" and bad.any():
            raise ArithmeticError("diverged")
        return np.where(bad, np.nan if how == "raise" else float(how), model(x))

    return broken


@pytest.mark.parametrize("how", ["raise", "nan", "inf"])
def test_a_failed_run_stops_the_study_and_names_itself(problem, run, how):
    models = [*problem.models[:2], failing(problem.models[2], 0.5, 0.51, how)]
    with pytest.raises(gacv.FailedRunError, match="Model 2 failed on the input") as caught:
        run(models)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.model == 2 and 0.5 < error.input[0] < 0.51
    assert repr(float(error.input[0])) in str(error)
    assert ("diverged" if how == "raise" else f"returned {how}") in str(error)
    assert isinstance(caught.value.__cause__, ArithmeticError) == (how == "raise")


@pytest.mark.parametrize("known", [False, True])
def test_skipped_runs_are_counted_with_a_warning(problem, run, watch, known):
    statistic = gacv.Mean(problem.covariance) if known else gacv.Mean
    values = []
    for how in ("raise", "nan"):
        watched = watch(
            [problem.models[0], failing(problem.models[1], 0.5, 0.52, how), *problem.models[2:]]
        )
        with pytest.warns(UserWarning, match="can bias the result"):
            result = run(watched.models, on_failure="skip", statistic=statistic)
        failed = sum(0.5 < x < 0.52 for x in set(watched.inputs[1]))
        assert result.failures.tolist() == [0, failed, 0] and "skipped" in repr(result)
        assert abs(result.value - 1 / 6) < 4 * result.standard_error
        values.append(result.value)
    assert values[0] == values[1]


@pytest.mark.parametrize(
    ("broken", "error"), [(0, "Too many runs failed"), (2, "Model 2 failed on the input")]
)
def test_a_model_that_always_fails_cannot_be_skipped(problem, run, broken, error):
    models = list(problem.models)
    models[broken] = failing(models[broken], 0, 1, "raise")
    with pytest.raises((ValueError, gacv.FailedRunError), match=error):
        run(models, on_failure="skip")


SERVER = """
import functools, socket, sys, umbridge
from aiohttp import web

class Power(umbridge.Model):
    def get_input_sizes(self, config): return [1, 1]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        if config["power"] < 0:
            raise ArithmeticError
        return [[parameters[0][0] ** config["power"] + parameters[1][0]]]

# serve_models would listen on every interface.
listening = socket.create_server(("127.0.0.1", 0))
run_app = web.run_app
web.run_app = lambda app, port: run_app(app, sock=listening, print=None)
print(listening.getsockname()[1], flush=True)
umbridge.serve_models([Power("power")])
"""


@pytest.fixture
def server(monkeypatch):
    pytest.importorskip("umbridge")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    command = [sys.executable, "-c", SERVER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield f"http://127.0.0.1:{int(process.stdout.readline())}"
        finally:
            process.kill()


def test_a_umbridge_server_gives_the_values_of_the_same_model_here(run, server):
    def sampler(key, n):
        return jax.random.uniform(key, (n, 2))

    local = [lambda x, power=power: x[:, 0] ** power + x[:, 1] for power in (5, 4, 3)]
    remote = [gacv.umbridge_model(server, "power", config={"power": power}) for power in (5, 4)]
    remote[1] = pickle.loads(pickle.dumps(remote[1]))
    result = run([*remote, local[2]], sampler, budget=15.0)
    assert result.value == pytest.approx(run(local, sampler, budget=15.0).value, rel=1e-10)
    assert remote[0](np.array([[2.0, 1.0]])).tolist() == [33.0]
    crashing = gacv.umbridge_model(server, "power", config={"power": -1})
    with pytest.raises(gacv.FailedRunError, match="Model 0 failed"):
        run([crashing, *local[1:]], sampler)
    with pytest.raises(gacv.FailedRunError, match="takes 2 numbers a sample"):
        run([*remote, remote[1]])
    with pytest.raises(ValueError, match=r"has only \['power'\]"):
        gacv.umbridge_model(server, "forward")


def test_a_missing_server_or_extra_is_named(monkeypatch):
    pytest.importorskip("umbridge")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ConnectionError, match="No UM-Bridge server answers"):
            gacv.umbridge_model(url, "power")
        monkeypatch.setitem(sys.modules, "umbridge", None)
        with pytest.raises(ImportError, match=r"groupacv-jax\[umbridge\]"):
            gacv.umbridge_model(url, "power")
