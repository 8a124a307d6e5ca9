import jax
import numpy as np
import pandas as pd
import pytest

import groupacv_jax as gacv
from benchmarks.intervals import ishigami, ishigami_indices, plain_ishigami
from groupacv_jax._running.sobol import _Columns
from groupacv_jax._statistics.sobol import SobolIndices

MODELS = [ishigami(7, 0.1), ishigami(6.65, 0.105), ishigami(8.4, 0.08)]
OPTIONS = {"costs": [1, 0.05, 0.01], "budget": 2000.0}


def sampler(key, n):
    return jax.random.uniform(key, (n, 3), minval=-np.pi, maxval=np.pi)


def test_ishigami_s_indices_are_held_and_every_run_is_counted():
    runs = np.zeros(3, int)

    def counted(index):
        def model(x):
            runs[index] += len(x)
            return MODELS[index](x)

        return model

    models, truth = [counted(index) for index in range(3)], ishigami_indices(7, 0.1)
    results = [
        gacv.sobol_indices(models, sampler, key=jax.random.key(s), **OPTIONS) for s in range(6)
    ]
    assert runs.tolist() == sum(result.evaluations for result in results).tolist()
    for result in results:
        assert 1990 < result.cost == pytest.approx(result.evaluations @ OPTIONS["costs"])
        assert result.cost <= 2000 and np.all(abs(result.value - truth) < 4 * result.standard_error)
    errors = np.array([result.value - truth for result in results])
    claimed = np.mean([result.standard_error**2 for result in results])
    assert 0.4 * claimed < np.mean(errors**2) < plain_ishigami(200) / 20
    assert "total index of input 2: " in repr(results[0])


def test_named_inputs_and_one_without_effect():
    def draw(key, n):
        z = jax.random.normal(key, (n, 3))
        return {"load": z[:, 0], "wall": z[:, 1:]}

    models = [lambda x, a=a: 1e6 + a * x["load"] + x["wall"][:, 0] for a in (2, 2.1, 2.5)]
    result = gacv.sobol_indices(models, draw, key=jax.random.key(0), **OPTIONS)
    assert result.value == pytest.approx(np.tile([0.8, 0.2, 0], (2, 1)), abs=0.04)
    assert result.targets[:3] == tuple(
        f"first-order index of {x}" for x in ("load", "wall[0]", "wall[1]")
    )


def test_a_frame_keeps_its_columns_and_types():
    frame = pd.DataFrame({"cells": [10, 20], "angle": [0.5, 0.25]})
    columns = _Columns(frame)
    assert columns.names == ("cells", "angle")
    pd.testing.assert_frame_equal(columns.inputs(columns.table(frame)), frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": gacv.Mean}, "statistic would have no effect"),
        ({"sampler": 3}, "sampler must be a function"),
        ({"sampler": lambda key, n: np.zeros(5)}, "a row for each sample"),
        ({"sampler": lambda key, n: np.random.default_rng(0).random((n, 3))}, "same inputs"),
        ({"costs": [1, 0.1]}, "costs has the wrong length"),
        ({"budget": 10.0}, "sample of sobol_indices is 5 runs"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gacv.sobol_indices(
            MODELS, key=jax.random.key(0), **({"sampler": sampler} | OPTIONS | options)
        )


def test_a_wavy_model_on_few_samples_is_not_taken_for_a_noisy_one():
    def warned(seed, noise):
        rng = np.random.default_rng(seed)
        a, b = rng.uniform(-np.pi, np.pi, (2, 40, 3))
        x = np.stack([a, b, *(np.where(pick, b, a) for pick in np.eye(3, dtype=bool))], axis=1)
        y = np.sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * np.sin(x[..., 1]) ** 2
        runs = np.hstack([a, b]), y + noise * rng.normal(size=y.shape)
        return bool(SobolIndices(("a", "b", "c")).doubts_of_inputs(lambda: runs))

    assert np.mean([warned(seed, 0) for seed in range(300)]) < 0.08
    assert np.mean([warned(seed, 2) for seed in range(100)]) > 0.7


def two_outputs(a, form):
    return lambda x: form({"lift": 2 * a * x[:, 0] + x[:, 1], "drag": a * x[:, 2]})


def test_named_outputs_are_matched_and_keep_their_names():
    def backwards(named):
        return dict(reversed(named.items()))

    models = [two_outputs(1, dict), two_outputs(1.1, backwards), two_outputs(1.3, pd.DataFrame)]
    result = gacv.sobol_indices(models, sampler, key=0, **OPTIONS)
    assert result.outputs == ("lift", "drag")
    assert pytest.approx(np.array([[0.8, 0.2, 0], [0, 0, 1]]), abs=0.04) == result.value[0].T
    assert result.targets[1] == "first-order index of input 0 for drag"
    assert "drag with input 2 from B" in result.runs()["model_0"]
    labels = gacv.plot.sobol_indices(result, output="lift").get_yticklabels()
    assert [label.get_text() for label in labels] == ["input 0", "input 1", "input 2"]


def test_frames_with_other_headings_go_by_their_places():
    def renamed(named):
        return pd.DataFrame(named).add_prefix("coarse ")

    def array(named):
        return np.column_stack([*named.values()])

    results = [
        gacv.sobol_indices(
            [two_outputs(1, fine), two_outputs(1.1, coarse)],
            sampler,
            costs=[1, 0.05],
            budget=500,
            key=0,
        )
        for fine, coarse in ((pd.DataFrame, renamed), (array, array))
    ]
    assert results[0].value == pytest.approx(results[1].value)


def test_a_masked_value_is_a_failed_run():
    models = [lambda x: np.ma.masked_greater(MODELS[0](x), 5), *MODELS[1:]]
    with pytest.raises(RuntimeError, match="Model 0 failed"):
        gacv.sobol_indices(models, sampler, key=0, **OPTIONS)
