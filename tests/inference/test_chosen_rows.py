"""`combine` on rows with chances, in clusters, and from a finite pool."""

import numpy as np
import pandas as pd
import pytest

import groupacv_jax as gacv


def topics(seed, count=40, whole=True):
    """Topics of unequal size, of which a third are labelled."""
    rng = np.random.default_rng(seed)
    topic = np.repeat(np.arange(count), rng.integers(2, 25, count))
    quality, slip = rng.normal(size=(2, count))[:, topic] + 0.5 * rng.normal(size=(2, len(topic)))
    ran = topic % 3 == 0 if whole else rng.random(len(topic)) < 1 / 3
    frame = {"topic": [f"t{x}" for x in topic], "human": np.where(ran, quality, np.nan)}
    return pd.DataFrame(frame | {"judge": quality + 0.5 * slip}), quality


def test_one_column_has_the_textbook_estimates():
    rng = np.random.default_rng(0)
    y, chances = rng.normal(size=400), rng.uniform(0.2, 1, 400)
    table = np.where(ran := rng.random(400) < chances, y, np.nan)[:, None]

    w, mean = 1 / chances[ran], np.average(y[ran], weights=1 / chances[ran])
    shares = w * (y[ran] - mean) / w.sum()
    for finite, left in ((False, 1), (True, 1 - chances[ran])):
        result = gacv.combine(table, chances=chances, finite=finite)
        assert result.value == pytest.approx(mean)
        assert result.standard_error**2 == pytest.approx(np.sum(left * shares**2), rel=0.02)

    plain = y[ran].var(ddof=1) * (1 / ran.sum() - 1 / 400)
    assert gacv.combine(table, finite=True).standard_error ** 2 == pytest.approx(plain)


def test_clusters_have_the_error_of_deleting_each():
    frame, y = topics(0)
    result = gacv.combine(y[:, None], cluster_by=frame["topic"])
    without = np.array([y[frame["topic"] != x].mean() for x in frame["topic"].unique()])
    assert result.value == pytest.approx(y.mean())
    assert result.standard_error**2 == pytest.approx(39 / 40 * np.sum((without - y.mean()) ** 2))


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("finite", [True, False])
def test_intervals_on_clusters_hold_and_are_not_too_wide(whole, finite):
    errors = []
    for seed in range(60):
        frame, y = topics(seed, whole=whole)
        result = gacv.combine(frame, cluster_by="topic", finite=finite)
        errors.append(np.array([result.value, *result.interval()]) - finite * y.mean())
    error, low, high = np.transpose(errors)
    assert np.mean((low < 0) & (high > 0)) >= 0.85
    assert np.median(high - low) < 1.5 * 3.92 * np.sqrt(np.mean(error**2))


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (gacv.Mean, 1.0),
        (gacv.Variance, 2.0),
        (gacv.Quantile(0.5), 0.45494),
        (gacv.Probability(above=1), 0.31731),
    ],
)
def test_chances_undo_a_choice_that_no_line_can(statistic, truth):
    rng = np.random.default_rng(1)
    z = rng.normal(size=30_000)
    chances = np.c_[np.where(z > 0.5, 0.5, 0.04), np.where(z > 0, 1, 0.3), np.ones(len(z))]
    table = np.where(rng.random((len(z), 1)) < chances, np.c_[z**2, abs(z), z], np.nan)
    result = gacv.combine(table, statistic, chances=chances)
    assert abs(result.value - truth) < 3.5 * result.standard_error < 0.3 * truth


def test_a_judge_with_stray_holes_still_helps():
    rng = np.random.default_rng(2)
    y, chances = rng.normal(size=3000), rng.uniform(0.05, 0.2, 3000)
    table = np.c_[np.where(rng.random(3000) < chances, y, np.nan), y + 0.1 * rng.normal(size=3000)]
    table[rng.random(3000) < 0.02, 1] = np.nan
    assert gacv.combine(table, chances=chances).standard_error < 0.03


@pytest.mark.parametrize("statistic", [gacv.Mean, gacv.Probability(above=1), gacv.CVaR(0.9)])
def test_a_whole_pool_has_no_error(statistic):
    frame, y = topics(0)
    frame["human"], frame.loc[::2, "judge"] = y, np.nan
    result = gacv.combine(frame, statistic, cluster_by="topic", finite=True)
    assert result.standard_error == 0 and result.interval() == (result.value, result.value)
    assert result.value == pytest.approx(gacv.combine(y[:, None], statistic).value)


def test_rows_without_any_run_count_in_the_pool():
    frame = pd.DataFrame({"human": np.r_[np.arange(30.0) % 7, np.full(30, np.nan)], "chance": 0.5})
    result = gacv.combine(frame, chances="chance", finite=True)
    assert result.standard_error**2 == pytest.approx(frame["human"].var() / 60)


def test_clusters_that_were_not_named_or_are_few_get_a_warning():
    frame = topics(0)[0]
    with pytest.warns(UserWarning, match="go with the column 'topic'"):
        gacv.combine(frame)
    gacv.combine(topics(0, whole=False)[0])
    with pytest.warns(UserWarning, match="only 4 cluster"):
        gacv.combine(topics(0, count=12)[0], cluster_by="topic")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"chances": np.r_[0, np.ones(9)]}, "has 0 for model 0 in row 0"),
        ({"chances": np.r_[np.ones(9), 1.5]}, "has 1.5 for model 0 in row 9"),
        ({"chances": np.r_[1, np.nan, np.ones(8)]}, "has nothing for model 0 in row 1"),
        ({"chances": np.ones(7)}, "there are 10 rows"),
        ({"cluster_by": "topic"}, "no named columns"),
        ({"cluster_by": [1, 2]}, "there are 10 rows"),
        ({"finite": 600}, "True or False"),
        ({"finite": True, "statistic": gacv.Mean(np.eye(2))}, "Leave the moments out"),
    ],
)
def test_a_bad_design_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        gacv.combine(np.random.default_rng(0).normal(size=(10, 2)), **options)
