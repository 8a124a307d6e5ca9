"""Waves, looks and pools: studies whose runs do not all have the same chance."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import groupacv_jax as gacv
from groupacv_jax._sampling.choices import scale_for, systematic
from groupacv_jax._study.stored import StoredRuns

NORMAL = gacv.Inputs([stats.norm()] * 3)
MODELS = {
    "fine": lambda z: z[:, 0] + 0.05 * z[:, 1],
    "medium": lambda z: 2 * z[:, 0] + 1,
    "coarse": lambda z: z[:, 0] + 0.2 * z[:, 2],
}
COSTS = [1, 0.1, 0.01]
SPREAD = np.hypot(1, 0.05)
RARE = gacv.Probability(above=SPREAD * stats.norm.isf(0.002))


def study(statistic=RARE, key=0, models=MODELS, **options):
    options = {"budget": 100, "costs": COSTS} | options
    return gacv.estimate(models, NORMAL, statistic=statistic, key=key, **options)


def scores(results, truth):
    """The share of the intervals that hold, their median width, and the mean error over its own."""
    value, low, high = np.transpose([(x.value, *x.interval()) for x in results])
    bias = (value.mean() - truth) / (value.std() / len(value) ** 0.5)
    return np.mean((low <= truth) & (truth <= high)), np.median(high - low), abs(bias)


def test_systematic_sampling_has_its_size_and_its_chances():
    sizes = np.random.default_rng(0).lognormal(0, 2, 40)
    chances = np.minimum(scale_for(sizes, 12) * sizes, 1)
    drawn = [systematic(chances, np.argsort(sizes), u) for u in (np.arange(1000) + 0.5) / 1000]
    assert {len(x) for x in drawn} == {12} and (chances == 1).any()
    np.testing.assert_allclose(
        np.bincount(np.concatenate(drawn), minlength=40) / 1000, chances, atol=2e-3
    )


@pytest.mark.parametrize(
    ("statistic", "truth", "widest"),
    [
        (RARE, 0.002, 0.002),
        (gacv.Probability(below=-SPREAD * stats.norm.isf(0.002)), 0.002, 0.002),
        (gacv.Quantile(0.99), SPREAD * stats.norm.isf(0.01), 0.3),
        (gacv.CVaR(0.99), SPREAD * stats.norm.pdf(stats.norm.isf(0.01)) / 0.01, 0.25),
    ],
)
def test_a_far_tail_gets_a_narrow_interval_that_holds(statistic, truth, widest):
    results = [study(statistic, key) for key in range(10)]
    held, width, bias = scores(results, truth)
    assert held >= 0.8 and width < widest and bias < 4
    assert all(x.importance and 95 < x.cost <= 100 for x in results)
    assert "assumes" in repr(results[0])


def test_an_unbiased_study_takes_its_value_from_one_wave(tmp_path):
    results = [study(key=key, unbiased=True) for key in range(10)]
    held, width, bias = scores(results, 0.002)
    assert held >= 0.8 and width < 0.003 and bias < 4 and results[0].importance
    stored = [study(unbiased=True, store=tmp_path).value for _ in range(2)]
    assert stored == pytest.approx([results[0].value] * 2)


@pytest.mark.parametrize("in_a_list", [False, True])
def test_a_curve_follows_the_tail(in_a_list):
    truth = np.array([0.1, 0.01, 1e-3, 1e-12])
    curve = gacv.Probability(above=SPREAD * stats.norm.isf(truth))
    with pytest.warns(UserWarning, match="hardly reached"):
        result = study([curve] if in_a_list else curve, budget=200)
    low, high = map(np.ravel, result.interval(0.999))
    assert np.all((low <= truth) & (truth <= high)) and np.all(low[:3] > truth[:3] / 3)
    assert low[3] == 0 and high[3] < 5 * truth[2]


def test_a_threshold_beyond_a_cap_is_looked_for_at_the_cap():
    capped = [MODELS["fine"], lambda z: np.minimum(MODELS["coarse"](z), 2.3)]
    result = study(models=capped, costs=[1, 0.01])
    low, high = result.interval(0.99)
    runs = result.runs()
    assert np.sum((runs["model_1"] == 2.3) & ~np.isnan(runs["model_0"])) >= 10 and result.surrogate
    # On random inputs, that many runs would at best bound the probability by this.
    alone = 1 - 0.01 ** (1 / result.evaluations[0])
    assert 0 < low < 0.002 < high < alone / 2


def test_a_plain_sampler_has_waves_only_if_asked():
    def sampler(key, n):
        return NORMAL(key, n)

    options = {"costs": COSTS, "budget": 100, "statistic": RARE, "key": 0}
    for surrogate in (None, True):
        result = gacv.estimate(MODELS, sampler, importance=True, surrogate=surrogate, **options)
        assert result.importance and abs(result.value - 0.002) < 3 * result.standard_error < 0.003


def test_a_target_is_reached_within_the_limits():
    result = study(budget=None, relative_error=0.08, max_evaluations={"coarse": 10_000})
    assert result.reached and result.evaluations[2] <= 10_000
    assert result.value == pytest.approx(0.002, rel=0.3)


def test_a_failure_that_no_cheap_model_sees_widens_the_interval():
    blind = MODELS | {"fine": lambda z: np.where(z[:, 1] > 1.9, 9, z[:, 0])}
    found = []
    for key in range(6):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            low, high = study(models=blind, key=key).interval()
        if any("saw no danger" in str(x.message) for x in said):
            found.append(low < stats.norm.sf(1.9) + 0.002 < high)
    assert found and all(found)


def test_ask_and_tell_with_a_store_give_the_same_result(tmp_path):
    options = {"costs": COSTS, "budget": 100, "statistic": RARE, "key": 0, "store": tmp_path}
    inputs = {}
    while True:
        with gacv.Study(MODELS, NORMAL, **options) as own:
            if own.done:
                result = own.result()
                break
            for batch in own.ask():
                half = slice(None, None, 2)
                for sample, z in zip(batch.samples[:50], batch.inputs, strict=False):
                    np.testing.assert_array_equal(inputs.setdefault(sample, z), z)
                values = MODELS[batch.model](batch.inputs)
                own.tell(batch.model, batch.samples[half], values[half])
                own.tell(batch.model, batch.samples[::-1], values[::-1])
    assert result.value == pytest.approx(study().value, rel=1e-9)
    assert StoredRuns(tmp_path).estimate(RARE, None).value == pytest.approx(result.value, rel=1e-9)

    more = study(budget=250, store=tmp_path)
    assert np.all(more.evaluations > result.evaluations) and more.cost <= 250
    assert more.standard_error < result.standard_error
    # The chosen runs lie three standard deviations out, and must not pass for random ones.
    mean = study(gacv.Mean, budget=300, store=tmp_path)
    assert abs(mean.value) < 4 * mean.standard_error < 0.2

    (tmp_path / "choice.1.npz").unlink()
    with pytest.raises(ValueError, match=r"lacks choice\.1\.npz"):
        study(store=tmp_path)


def test_the_runs_keep_their_chances():
    result = study()
    runs = pd.DataFrame(result.runs())
    assert runs["fine"].mean() > 0.5
    again = gacv.combine(runs, RARE)
    assert again.value == pytest.approx(result.value, rel=1e-6)
    assert again.standard_error == pytest.approx(result.standard_error, rel=0.1)
    for earlier in (gacv.combine(runs), study(gacv.Mean, key=1, runs=runs)):
        assert abs(earlier.value) < 4 * earlier.standard_error < 0.3


def test_skipped_failures_leave_the_weights_right():
    flaky = {
        k: lambda z, f=f: np.where(z[:, 1] * 1e4 % 1 < 0.1, np.nan, f(z)) for k, f in MODELS.items()
    }
    flaky["fine"] = lambda z: np.where(z[:, 2] * 1e4 % 1 < 0.1, np.nan, MODELS["fine"](z))
    with pytest.warns(UserWarning, match="failed and were skipped"):
        result = study(models=flaky, on_failure="skip")
    assert abs(result.value - 0.002) < 3 * result.standard_error < 0.0015


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"statistic": gacv.Mean}, "not about a tail"),
        ({"min_evaluations": {0: 30}}, "min_evaluations"),
        ({"importance": "yes"}, "True, False or None"),
    ],
)
def test_importance_that_cannot_be_honoured_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        study(**{"importance": True} | options)


def saturating(key, **options):
    def sampler(key, n):
        return stats.lomax(4).ppf(stats.norm.cdf(NORMAL(key, n)[:, 0]))

    models = [lambda x: x, lambda x: np.minimum(x, 2)]
    return gacv.estimate(models, sampler, costs=[1, 0.01], budget=100, key=key, **options)


def test_a_study_looks_where_a_cheap_model_saturates(tmp_path):
    held, width, bias = scores([saturating(key) for key in range(20)], 1 / 3)
    assert held >= 0.8 and width < 0.05 and bias < 3
    assert saturating(0, store=tmp_path).value == saturating(0, store=tmp_path).value
    assert StoredRuns(tmp_path).estimate(gacv.Mean, None).value == pytest.approx(
        saturating(0).value
    )
    with pytest.warns(UserWarning, match="stops at 2"):
        saturating(0, importance=False)


def test_a_study_looks_where_a_cheap_model_goes_wild():
    models = [
        lambda z: z[:, 0] + 20 * (z[:, 2] > 2.3),
        lambda z: np.where(z[:, 2] > 2.3, -999, z[:, 0] + 0.1 * z[:, 1]),
    ]
    results = [study(gacv.Mean, key, models, costs=[1, 0.01]) for key in range(8)]
    held, width, _ = scores(results, 20 * stats.norm.sf(2.3))
    assert held >= 0.75 and width < 0.4


@pytest.fixture(scope="module")
def pool():
    rng = np.random.default_rng(0)
    quality = rng.normal(size=600)
    return pd.DataFrame(
        {
            "text": [f"item {i}" for i in range(600)],
            "label": quality,
            "judge": quality + 0.5 * rng.normal(size=600),
        }
    )


def label(pool, key=0, seen=None, **options):
    def human(rows):
        if seen is not None:
            seen.extend(rows["text"])
        return rows["label"].to_numpy()

    models = {"human": human, "judge": lambda rows: rows["judge"].to_numpy()}
    return gacv.estimate(models, gacv.Inputs.from_pool(pool), costs=[1, 0.02], key=key, **options)


def test_half_of_a_pool_has_the_error_of_drawing_without_replacement(pool):
    seen = []
    result = label(pool, seen=seen, budget=312)
    assert len(set(seen)) == len(seen) == result.evaluations[0] == 300
    residual = pool["label"].std() * np.sqrt(1 - pool["label"].corr(pool["judge"]) ** 2)
    assert result.standard_error == pytest.approx(residual * np.sqrt(1 / 300 - 1 / 600), rel=0.15)
    assert abs(result.value - pool["label"].mean()) < 3 * result.standard_error
    assert gacv.combine(result.runs()).standard_error == pytest.approx(result.standard_error)


def test_a_study_pays_no_more_than_the_whole_pool(pool):
    whole = label(pool, budget=1e6)
    assert (whole.cost, whole.standard_error) == (600, 0)
    assert whole.interval() == pytest.approx((pool["label"].mean(),) * 2)
    tight = label(pool, target_error=1e-6)
    assert tight.reached and tight.standard_error == 0 and tight.cost <= 612
    loose = label(pool, target_error=0.02)
    assert loose.reached and loose.cost < 450


def test_a_pool_is_labelled_where_the_judge_is_in_doubt(pool):
    statistic, seen = gacv.Probability(above=1.5), []
    with warnings.catch_warnings(action="ignore"):
        results = [
            label(pool, key, seen if not key else None, budget=150, statistic=statistic)
            for key in range(20)
        ]
    held, width, bias = scores(results, np.mean(pool["label"] > 1.5))
    assert held >= 0.8 and width < 0.05 and bias < 3
    assert results[0].importance and len(set(seen)) == len(seen)


def test_what_a_pool_cannot_serve_is_refused(pool):
    for options in ({"design": "sobol"}, {"unbiased": True}, {"surrogate": True}):
        with pytest.raises(ValueError, match="pool"):
            label(pool, budget=100, **options)
    with pytest.raises(ValueError, match="pool"):
        gacv.sobol_indices([np.sum], gacv.Inputs.from_pool(np.eye(4)), costs=[1], budget=99, key=0)
    with pytest.raises(ValueError, match="give their numbers"):
        gacv.Inputs.from_pool(["a", "b", "c"])
