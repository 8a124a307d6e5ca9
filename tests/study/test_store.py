import concurrent.futures
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import groupacv_jax as gacv


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def same(one, other):
    return (one.value, one.standard_error, one.cost) == (
        other.value,
        other.standard_error,
        other.cost,
    )


def interrupt_after(calls):
    counter = itertools.count()

    def before(model, inputs):
        if next(counter) == calls:
            raise KeyboardInterrupt

    return before


@pytest.fixture(params=["pooled", "unbiased", "moments"])
def method(request, problem):
    options = {
        "unbiased": {"unbiased": True},
        "moments": {"statistic": gacv.Mean(problem.covariance)},
    }
    return options.get(request.param, {})


def test_an_interrupted_study_resumes_to_the_same_value_and_repeats_nothing(
    run, watch, tmp_path, method
):
    whole = watch()
    expected = run(whole.models, **method)
    calls = sum(map(len, whole.sizes.values()))
    for stop in (0, 1, 7, calls // 3, calls // 2, calls - 1):
        watched, store = watch(before=interrupt_after(stop)), tmp_path / "new" / str(stop)
        with pytest.raises(KeyboardInterrupt):
            run(watched.models, store=store, **method)
        assert same(run(watched.models, store=store, **method), expected)
        assert watched.sizes == whole.sizes
    before = contents(store)
    assert same(run(watched.models, store=str(store), **method), expected)
    assert watched.sizes == whole.sizes and contents(store) == before


KILLED = """
import os, signal, sys, jax
jax.config.update("jax_enable_x64", True)
import groupacv_jax as gacv

problem = gacv.problems.monomial(powers=(5, 4, 3))
replace, writes = os.replace, []

def die_while_writing(draft, file):
    writes.append(file)
    if len(writes) == 15:
        os.truncate(draft, 10)
        os.kill(os.getpid(), signal.SIGKILL)
    replace(draft, file)

os.replace = die_while_writing
gacv.estimate(
    problem.models, problem.sampler, costs=[1, 0.1, 0.01], budget=60.0, key=jax.random.key(0),
    store=sys.argv[1],
)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_process_loses_only_the_batch_in_hand(run, watch, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(gacv.__file__).parents[1])}
    process = subprocess.run([sys.executable, "-c", KILLED, tmp_path], env=environment, check=False)
    assert process.returncode == -signal.SIGKILL
    saved = len(list(tmp_path.rglob("*.npz")))
    whole, resumed = watch(), watch()
    assert same(run(resumed.models, store=tmp_path), run(whole.models))
    assert 10 < saved == sum(map(len, whole.sizes.values())) - sum(map(len, resumed.sizes.values()))


def test_a_larger_budget_tops_the_study_up(problem, run, watch, tmp_path, method):
    watched = watch()
    first = run(watched.models, store=tmp_path, **method)
    for budget in (60.5, 400.0):
        result = run(watched.models, store=tmp_path, budget=budget, **method)
        assert watched.repeats == 0 and watched.runs == result.evaluations.tolist()
        assert budget - 0.1 < result.cost <= budget
    assert result.standard_error < first.standard_error
    assert abs(result.value - 1 / 6) < 4 * result.standard_error
    assert same(run(watched.models, store=tmp_path, **method), first)
    with pytest.raises(ValueError, match=r"budget is 100, but .* cost (399|400)"):
        run(watched.models, store=tmp_path, budget=100.0, **method)
    assert watched.runs == result.evaluations.tolist()


def test_a_budget_typed_too_large_can_be_lowered(run, watch, tmp_path):
    watched = watch(before=interrupt_after(30))
    with pytest.raises(KeyboardInterrupt):
        run(watched.models, store=tmp_path, budget=400.0, pilot=10)
    result = run(watched.models, store=tmp_path, pilot=10)
    assert watched.repeats == 0 and watched.runs == result.evaluations.tolist()


@pytest.mark.parametrize("workers", [0, 3])
def test_a_mended_model_repeats_only_its_failed_runs(problem, run, watch, tmp_path, workers):
    expected, failed = run(), []

    def broken(x):
        bad = (x[:, 0] > 0.5) & (x[:, 0] < 0.51)
        failed.extend(x[bad, 0])
        return np.where(bad, np.nan, problem.models[2](x))

    first, second = watch([*problem.models[:2], broken]), watch()
    stopped = pytest.raises(gacv.FailedRunError, match="All finished runs are kept")
    with concurrent.futures.ThreadPoolExecutor(3) as pool, stopped:
        run(first.models, store=tmp_path, executor=pool if workers else None)
    assert same(run(second.models, store=tmp_path), expected)
    repeated = np.add(first.runs, second.runs) - expected.evaluations
    assert repeated.tolist() == [0, 0, len(failed)]


def test_skipped_runs_stay_skipped_until_asked_for_again(problem, run, watch, tmp_path):
    def broken(x):
        if x[0] > 0.9:
            raise ArithmeticError
        return x[0] ** 5

    mended = watch()
    with pytest.warns(UserWarning, match="skipped"):
        first = run(
            [gacv.per_sample(broken), *problem.models[1:]], store=tmp_path, on_failure="skip"
        )
    with pytest.warns(UserWarning, match="skipped"):
        assert same(run(mended.models, store=tmp_path, on_failure="skip"), first)
    result = run(mended.models, store=tmp_path)
    assert mended.runs == first.failures.tolist() and not result.failures.any()
    assert result.plan.counts.tolist() == first.plan.counts.tolist()
    assert result.plan.variance == pytest.approx(result.plan.estimator.variance(result.plan.counts))


@pytest.fixture
def store(run, tmp_path):
    run(store=tmp_path / "store")
    return tmp_path / "store"


def test_a_store_from_another_study_is_refused_and_untouched(problem, run, store):
    before = contents(store)
    for options, cause in [
        ({"seed": 1}, "key"),
        ({"costs": [1, 0.2, 0.01]}, "costs"),
        ({"costs": None}, "costs"),
        ({"models": problem.models[:2], "costs": [1, 0.1]}, "models"),
        ({"statistic": gacv.Variance}, "statistic"),
        ({"unbiased": True}, "method"),
        ({"sampler": lambda key, n: 1.001 * problem.sampler(key, n)}, "sampler"),
        ({"sampler": lambda key, n: jax.random.uniform(key, (n, 2))}, "sampler"),
    ]:
        with pytest.raises(ValueError, match=f"belongs to another study: its {cause}"):
            run(store=store, **options)
        assert contents(store) == before


def test_what_is_no_store_of_this_version_is_refused_and_untouched(run, store):
    file = store / "study.json"
    manifest = json.loads(file.read_text())
    for text, message in [
        (json.dumps(manifest | {"version": 2}), "Upgrade"),
        (json.dumps(manifest | {"stages": [{"paid": 3}]}), "damaged"),
        ('{"format": "groupacv-jax st', "damaged"),
        ("[]", "damaged"),
    ]:
        file.write_text(text)
        before = contents(store)
        with pytest.raises(ValueError, match=message):
            run(store=store)
        assert contents(store) == before
    for path in (file, store / "pilot"):
        with pytest.raises(ValueError, match="is no store"):
            run(store=path)
    assert contents(store) == before


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_damaged_batches_are_run_again_and_never_unpickled(run, watch, store, tmp_path):
    cut, pickled, flipped = (store / "pilot" / f"model0-{i}-{i + 1}.npz" for i in range(3))
    cut.write_bytes(cut.read_bytes()[:100])
    np.savez(pickled, values=np.array([[Trap(tmp_path / "ran")]]), seconds=0.0, warm=True)
    with np.load(flipped) as arrays:
        value = arrays["values"].tobytes()
    flipped.write_bytes(flipped.read_bytes().replace(value, bytes(8)))
    watched = watch()
    with pytest.warns(UserWarning, match="is damaged"):
        assert same(run(watched.models, store=store), run())
    assert watched.runs == [3, 0, 0] and not (tmp_path / "ran").exists()


def test_a_version_1_store_opens(problem, run, watch, tmp_path):
    """The archive is a finished study, written by release 0.1. It must never be remade."""
    shutil.unpack_archive(Path(__file__).with_name("store-v1.zip"), tmp_path)
    watched = watch()
    result = run(watched.models, store=tmp_path, budget=12.0, pilot=8)
    assert watched.runs == [0, 0, 0] and 11.9 < result.cost <= 12
    assert abs(result.value - 1 / 6) < 4 * result.standard_error
    # Its inputs must be drawn as they were, or a model's new runs would not match the others'.
    for file in tmp_path.rglob("model1-*"):
        file.unlink()
    again = run(watched.models, store=tmp_path, budget=12.0, pilot=8)
    assert again.value == pytest.approx(result.value, rel=1e-10) and watched.runs[1] > 8
