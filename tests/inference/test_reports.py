"""What a result offers for a report: tables, functions of it, an explanation and its runs."""

import dataclasses
import pickle
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import groupacv_jax as gacv
from groupacv_jax._inference import record


def named_runs(rows=1000, paired=60):
    z = np.random.default_rng(0).normal(size=(3, rows))
    fine = {"lift": 10 + z[0, :paired], "drag <N>": 2 + 0.5 * (z[0] + z[1])[:paired]}
    return {"fine": fine, "coarse": {"drag <N>": z[0] + z[1] + 0.2 * z[2], "lift": z[0] - z[2] / 5}}


def as_array(runs):
    table = np.full((len(runs["coarse"]["lift"]), 2, 2), np.nan)
    for model, own in enumerate(runs.values()):
        table[: len(own["lift"]), model] = np.column_stack([own["lift"], own["drag <N>"]])
    return table


@pytest.mark.parametrize("form", ["dicts", "frames", "levels"])
def test_outputs_are_matched_by_name_and_keep_model_0_s_order(form):
    runs = named_runs()
    given = runs if form == "dicts" else {name: pd.DataFrame(x) for name, x in runs.items()}
    given = pd.concat(given, axis=1, names=["model", "output"]) if form == "levels" else given
    result = gacv.combine(given)
    assert result.targets == ("mean of lift", "mean of drag <N>")
    np.testing.assert_allclose(result.value, gacv.combine(as_array(runs)).value)


def test_other_names_are_refused_unless_they_only_head_a_table():
    runs = named_runs()
    other = dict(zip("ab", reversed(runs["coarse"].values()), strict=True))
    with pytest.raises(ValueError, match=r"values\['coarse'\] has the outputs 'a', 'b'"):
        gacv.combine(runs | {"coarse": other})
    by_place = gacv.combine({"fine": pd.DataFrame(runs["fine"]), "coarse": pd.DataFrame(other)})
    np.testing.assert_allclose(by_place.value, gacv.combine(runs).value)


def test_a_frame_and_a_notebook_show_the_same_numbers():
    plain = gacv.combine(named_runs(), [gacv.Mean, gacv.Quantile(0.8)])
    result = dataclasses.replace(plain, bias=np.full((2, 2), 0.25), _notes=("a <note>",))
    frame = result.to_frame(0.9)
    assert tuple(frame.index) == result.targets
    np.testing.assert_array_equal(
        frame[["lower", "upper"]].T, np.reshape(result.interval(0.9), (2, 4))
    )
    np.testing.assert_allclose(frame["total_error"], np.hypot(frame["standard_error"], 0.25))
    assert "a <note>" in frame.attrs["notes"]
    page = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>")
    rows = [[cell.text for cell in row] for row in page.findall("table/tbody/tr")]
    assert [(row[0], row[-1]) for row in rows] == [(name, "0.25") for name in result.targets]
    np.testing.assert_allclose([float(row[1]) for row in rows], frame["value"], atol=0.01)
    assert "a <note>" in page.find("p").itertext()


def test_a_difference_has_the_error_of_the_paired_differences():
    table = as_array(named_runs())[:60, :1]
    result = dataclasses.replace(gacv.combine(table), bias=np.array([0.1, 0.2]))
    derived = result.derive(lambda value: {"gap": value[0] - value[1]})
    gaps = table[:, 0, 0] - table[:, 0, 1]
    assert derived.targets == ("gap",)
    assert derived.value == pytest.approx(gaps.mean())
    assert derived.standard_error == pytest.approx(gaps.std(ddof=1) / 60**0.5)
    assert derived.bias == pytest.approx(0.3)
    plain = dataclasses.replace(derived, bias=None)
    assert plain.interval() == pytest.approx(gacv.combine(gaps[:, None]).interval())


def test_what_is_left_of_a_shared_error_has_the_freedom_of_model_0_s_runs():
    z = np.random.default_rng(0).normal(size=(3, 300, 1))
    fine = z[0] + 0.01 * np.hstack([z[1], z[2]])
    result = gacv.combine({"fine": fine[:8], "coarse": np.hstack([z[0], z[0]])})
    assert result.degrees_of_freedom.min() > 50
    assert result.derive(jnp.diff).degrees_of_freedom < 8


def test_a_derived_interval_leans_as_its_source_does():
    result = gacv.combine(as_array(named_runs())[:, :, 0], gacv.Probability(above=11.3))
    assert result.derive(lambda p: 1 - p).interval()[0] == pytest.approx(1 - result.interval()[1])


def test_functions_that_the_delta_method_does_not_suit():
    result = gacv.combine(named_runs())
    with pytest.warns(UserWarning, match="far from linear"):
        result.derive(lambda value: (value[0] - result.value[0]) ** 2)
    with pytest.raises(ValueError, match="NaN or infinite"):
        result.derive(lambda value: jnp.log(-value))
    with pytest.raises(ValueError, match=r"jax\.numpy"):
        result.derive(np.log)
    with pytest.raises(ValueError, match="covariance"):
        dataclasses.replace(result, covariance=None).derive(jnp.sum)


def test_an_explanation_agrees_with_the_formulas_for_two_models():
    z, (n, m), rho2 = np.random.default_rng(1).normal(size=(2, 20_000)), (2000, 20_000), 0.9
    runs = {"fine": z[0, :n], "coarse": z[0] + z[1] * (1 / rho2 - 1) ** 0.5}
    found = pickle.loads(pickle.dumps(gacv.combine(runs))).explain()
    parts = np.array([(1 - rho2) / n, rho2 / m])
    assert found.gain[0] == pytest.approx(1 / n / parts.sum(), rel=0.1)
    np.testing.assert_allclose(found.error_shares[:, 0], parts / parts.sum(), atol=0.03)
    assert found.loss_without[1, 0] == pytest.approx(1 / n / parts.sum(), rel=0.1)
    assert found.doubled_error[0] == pytest.approx(found.standard_error[0] / 2**0.5)
    page = ElementTree.fromstring(f"<div>{found._repr_html_()}</div>")
    assert "coarse" in repr(found) and "coarse" in page.itertext()


@pytest.mark.slow
def test_with_costs_an_explanation_plans_again():
    z, rho2, costs = np.random.default_rng(1).normal(size=(2, 20_000)), 0.9, np.array([1, 0.01])
    runs = {"fine": z[0, :2000], "coarse": z[0] + z[1] * (1 / rho2 - 1) ** 0.5}
    found, spent = gacv.combine(runs, costs=costs).explain(), 2200
    least = np.sqrt([1 - rho2, rho2] * costs).sum() ** 2
    np.testing.assert_allclose(found.cost_shares, [2000 / spent, 200 / spent])
    assert found.loss_without[1, 0] == pytest.approx(1 / least, rel=0.1)
    assert found.doubled_error[0] == pytest.approx((least / 2 / spent) ** 0.5, rel=0.05)


def test_a_result_gives_its_runs_back():
    result = gacv.combine(named_runs(), gacv.StandardDeviation())
    again = gacv.combine(pickle.loads(pickle.dumps(result)).runs(), gacv.StandardDeviation())
    assert again.targets == result.targets
    np.testing.assert_allclose(again.value, result.value)


def test_jit_never_hands_one_result_the_runs_of_another():
    one, other = gacv.combine(named_runs()), gacv.combine(named_runs(paired=50))
    assert jax.tree.structure(one) == jax.tree.structure(other)
    with pytest.raises(ValueError, match="JAX has rebuilt it"):
        jax.tree.map(lambda x: x, other).runs()


def test_only_the_latest_results_keep_many_runs(monkeypatch):
    monkeypatch.setattr(record, "MOST_COPIED", 100)
    monkeypatch.setattr(record, "MOST_KEPT", 2)
    first, *_, last = [gacv.combine(named_runs()) for _ in range(3)]
    assert len(last.runs()["coarse"]["lift"]) == 1000
    for result in (first, pickle.loads(pickle.dumps(last))):
        with pytest.raises(ValueError, match="no longer has its runs"):
            result.runs()
