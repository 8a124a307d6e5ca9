"""Studies of lists of statistics, on models that name their outputs."""

import jax
import numpy as np
import pandas as pd
import pytest

import groupacv_jax as gacv

LISTED = [gacv.Mean, gacv.StandardDeviation()]
OPTIONS = {"costs": [1, 0.02], "budget": 80.0, "key": 0, "statistic": LISTED}


def sampler(key, n):
    return jax.random.normal(key, (n, 3))


def fine(x):
    return {"lift": 1000 * x[..., 0], "drag": 5 + x[..., 1]}


def coarse(x):
    return {"drag": x[..., 1] + 0.2 * x[..., 2], "lift": 900 * x[..., 0] + 100 * x[..., 2]}


def as_array(model):
    return lambda x: np.column_stack([model(x)[name] for name in ("lift", "drag")])


@pytest.fixture(scope="module")
def unnamed():
    return gacv.estimate([as_array(fine), as_array(coarse)], sampler, **OPTIONS)


def test_names_go_by_model_0_and_stay_in_the_store_and_the_plan(unnamed, tmp_path):
    models = {"fine": gacv.per_sample(fine), "coarse": lambda x: pd.DataFrame(coarse(np.array(x)))}
    for _ in range(2):
        result = gacv.estimate(models, sampler, store=tmp_path / "runs", **OPTIONS)
        assert result.outputs == ("lift", "drag")
        np.testing.assert_allclose(result.value, unnamed.value)
    gacv.save_plan(result.plan, tmp_path / "plan.json")
    loaded = gacv.load_plan(tmp_path / "plan.json")
    assert "standard deviation of drag" in repr(loaded) and "fine, coarse" in repr(loaded)
    assert repr(loaded) == repr(result.plan)
    again = gacv.combine(result.runs(), LISTED)
    assert again.targets == result.targets
    np.testing.assert_allclose(again.value, result.value)


def test_a_study_is_told_names_in_any_order(unnamed):
    with gacv.Study(2, sampler, **OPTIONS) as study:
        first = study.ask()[-1]
        study.tell(1, first.samples[0], coarse(np.array(first.inputs[0])))
        with pytest.raises(ValueError, match="'moment'"):
            study.tell(1, first.samples[1], {"lift": 1.0, "moment": 2.0})
        while not study.done:
            for batch in study.ask():
                values = [fine, coarse][batch.model](np.array(batch.inputs))
                for _ in range(2):
                    study.tell(batch.model, batch.samples, values)
        np.testing.assert_allclose(study.result().value, unnamed.value)
        with pytest.raises(ValueError, match="order cannot be told"):
            study.tell(0, 0, [1.0, 2.0])


def test_a_plan_does_not_depend_on_the_outputs_units(unnamed):
    models = [lambda x, f=f: as_array(f)(x) * np.array([[1e-6, 1e3]]) for f in (fine, coarse)]
    rescaled = gacv.estimate(models, sampler, **OPTIONS)
    np.testing.assert_allclose(rescaled.evaluations, unnamed.evaluations, rtol=0.02)


def test_a_failure_names_its_output():
    models = [fine, lambda x: coarse(x) | {"lift": np.full(len(x), np.inf)}]
    with pytest.raises(gacv.FailedRunError, match="returned inf for 'lift'"):
        gacv.estimate(models, sampler, **OPTIONS)
    with pytest.raises(ValueError, match=r"'drag' of what models\[0\] gave has shape"):
        gacv.estimate([lambda x: fine(x) | {"drag": np.ones(7)}, coarse], sampler, **OPTIONS)


@pytest.mark.slow
def test_a_plan_s_outputs_are_matched_by_name_wherever_it_runs(unnamed):
    plan, models = gacv.estimate([fine, coarse], sampler, **OPTIONS).plan, [fine, coarse]
    arrays = [lambda x, f=f: jax.numpy.stack([f(x)["lift"], f(x)["drag"]], axis=1) for f in models]
    by_name, by_place = (gacv.run_plan(plan, x, sampler, key=1) for x in (models, arrays))
    np.testing.assert_allclose(by_name.value["drag"], by_place.value[:, 1])
    assert tuple(by_name.to_frame().index) == by_place.targets
    by_name, by_place = (gacv.estimate(x, sampler, plan=plan, key=1) for x in (models, arrays))
    np.testing.assert_allclose(by_name.value, by_place.value)
    # A pilot of dicts has JAX's order, which is not model 0's.
    x = np.random.default_rng(0).normal(size=(200, 3))
    moments = gacv.Mean.from_pilot({"fine": fine(x), "coarse": coarse(x)})
    result = gacv.estimate(models, sampler, **OPTIONS | {"statistic": moments})
    assert np.all(np.abs(result.value - [5, 0]) < 4 * result.standard_error)
    assert result.outputs == ("drag", "lift") and result.standard_error[0] < 1


@pytest.mark.slow
def test_an_output_that_no_model_helps_is_not_sacrificed_in_a_list():
    models = [as_array(fine), lambda x: np.column_stack([x[:, 0], x[:, 2]])]
    options = OPTIONS | {"budget": 1000.0}
    alone = gacv.estimate(models, sampler, **options | {"statistic": gacv.Mean})
    assert "the mean of output 1 has" in repr(alone)
    assert alone.standard_error[1] ** 2 > 2 / 1000
    listed = gacv.estimate(models, sampler, **options | {"statistic": [gacv.Mean]})
    assert "plain Monte Carlo" not in repr(listed)
    assert listed.evaluations[0] > 1000 / 1.1
    assert listed.standard_error[0, 0] ** 2 < 0.5 * 1000**2 / 1000
