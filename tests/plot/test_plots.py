import dataclasses
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import groupacv_jax as gacv
from groupacv_jax import plot, problems
from groupacv_jax._search.compare import Row

matplotlib.use("agg")
COSTS = np.array([1.0, 0.1, 0.01])
STATISTIC = gacv.Mean(problems.monomial(powers=(3, 2, 1)).covariance)
PAIRS = gacv.MLBLUE(STATISTIC, COSTS, ((2,), (1, 2), (0,), (0, 1)))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def plan_of(estimator, counts, evaluations, variance=1.0):
    """A plan with the given counts, which costs no compiling."""
    counts, evaluations, variance = map(np.array, (counts, evaluations, variance))
    return gacv.Plan(
        counts=counts,
        evaluations=evaluations,
        variance=variance,
        cost=evaluations @ np.asarray(estimator.costs),
        relaxed_counts=counts,
        relaxed_variance=variance,
        objective=variance.sum(),
        lower_bound=None,
        ok=np.True_,
        status=gacv.Status.ok,
        estimator=estimator,
    )


PLAN = plan_of(PAIRS, [4500, 200, 0, 30], [30, 230, 4700])


def texts(artists):
    return [artist.get_text() for artist in artists if artist.get_text()]


def dots(ax):
    return [list(line.get_xdata()) for line in ax.lines if line.get_marker() == "o"]


def assert_legible(ax):
    """The axes are labelled, nothing is cut off, and no two texts collide."""
    figure = ax.figure
    figure.draw_without_rendering()
    drawn, page = figure.get_tightbbox(), figure.bbox_inches.padded(0.01)
    assert page.contains(*drawn.min) and page.contains(*drawn.max)
    assert ax.get_xlabel()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max) for box in boxes)


def test_plan_shows_the_groups_in_use_and_where_the_cost_goes():
    _, given = pyplot.subplots()
    ax = plot.plan(PLAN, names=["fine", "mid", "rough"], ax=given)
    assert ax is given
    assert dots(ax) == [[0, 1], [1, 2], [2]]
    assert texts(ax.get_xticklabels()) == ["fine", "mid", "rough"]
    assert texts(ax.get_yticklabels()) == ["30", "200", "4,500"]
    assert texts(ax.child_axes[0].get_yticklabels()) == ["33%", "22%", "45%"]
    assert texts(ax.texts) == ["30%\n30", "23%\n230", "47%\n4,700"]


def test_plan_splits_shared_samples_into_fresh_ones():
    nested = gacv.NestedGroupACV(STATISTIC, COSTS, ((0, 1), (1, 2), (2,)))
    ax = plot.plan(plan_of(nested, [5, 20, 100], [5, 20, 100]))
    assert dots(ax) == [[0, 1, 2], [1, 2], [2]]
    assert texts(ax.get_yticklabels()) == ["5", "15", "80"]


def test_a_relaxed_plans_traces_are_not_drawn():
    ax = plot.plan(plan_of(PAIRS, [1e-12, 0.25, 1e-11, 1.5], [1.5, 1.75, 0.25]))
    assert dots(ax) == [[0, 1], [1, 2]]
    assert texts(ax.get_yticklabels()) == ["1.5", "0.25"]


def test_a_plan_for_a_subclass_shows_its_groups():
    class Single(gacv.AbstractEstimator):
        groups, costs, num_counts = ((0, 2),), (1.0, 0.1, 0.01), 1

        def covariance(self, counts):
            return np.eye(2) / counts[0]

        def evaluations(self, counts):
            return counts[0] * np.array([1, 0, 1])

    ax = plot.plan(plan_of(Single(), [7], [7, 0, 7]))
    assert (dots(ax), ax.get_ylabel()) == ([[0, 2]], "Group")


@pytest.mark.parametrize("size", [1, 12])
def test_one_model_and_twelve_are_legible(size):
    ensemble = problems.monomial(powers=range(30 + size, 30, -1), costs=0.3 ** np.arange(size))
    groups = [tuple(range(k, size)) for k in range(size)]
    counts = 4 ** np.arange(size)
    estimator = gacv.MLBLUE(gacv.Mean(ensemble.covariance), ensemble.costs, groups)
    names = [f"mesh level {k}" for k in range(size)]
    assert_legible(plot.plan(plan_of(estimator, counts, counts.cumsum()), names=names))
    assert_legible(plot.correlations(ensemble.covariance, ensemble.costs, names=names))
    assert_legible(plot.recursion_tree(range(size - 1), names=names))
    assert_legible(plot.recursion_tree([0] * (size - 1)))


def test_correlations_of_negative_close_and_constant_models():
    rho = np.array([[1, -0.5, 0.99997, 0], [-0.5, 1, -0.5, 0], [0.99997, -0.5, 1, 0], [0] * 4])
    scale = np.array([1e-10, 1, 1e10, 0])
    ax = plot.correlations(rho * np.outer(scale, scale), [2, 0.5, 0.25, 1e-6])
    assert texts(ax.texts)[:3] == ["1", "−.500", "1 −\n3e-5"]
    assert len(ax.texts) == 9
    assert ax.images[0].get_array()[0, 1] == pytest.approx(0.75)
    assert texts(ax.child_axes[0].get_yticklabels()) == ["2", "0.5", "0.25", "1e-06"]


def test_tree_puts_children_right_of_parents_and_lists_what_is_left_out():
    estimator = gacv.GMF(STATISTIC, COSTS, [2, 0])
    ax = plot.recursion_tree(estimator)
    depths = {text.get_text(): text.get_position()[0] for text in ax.texts if text.get_text()}
    assert depths == {"0": 0, "2": 1, "1": 2}
    ax = plot.recursion_tree(plan_of(estimator, [1, 0, 2000], [1, 0, 2000]), names=list("abc"))
    assert texts(ax.texts) == ["a\n1 run", "c\n2,000 runs"]
    assert ax.get_xlabel().endswith("Left out: b")


def test_variance_against_budget_draws_the_chosen_target_and_monte_carlo():
    ensemble = problems.multi_output(costs=2 * COSTS)
    estimator = gacv.MLBLUE(gacv.Mean(ensemble.covariance, outputs=2), ensemble.costs)

    def planner(budget):
        return plan_of(estimator, [1] * 7, [4, 4, 4], [1 / budget, 0.001 / budget])

    ax = plot.variance_against_budget({"ours": planner}, [100, 10], target=1)
    assert texts(ax.get_legend().texts) == ["Monte Carlo", "ours"]
    assert_allclose(ax.lines[0].get_ydata(), ensemble.covariance[1, 1] / np.array([5, 50]))
    assert_allclose(ax.lines[1].get_xydata(), [[10, 1e-4], [100, 1e-5]])
    assert_legible(ax)
    ax = plot.variance_against_budget({"ours": planner, "other": lambda _: PLAN}, [10])
    assert texts(ax.get_legend().texts) == ["ours", "other"]


def test_an_estimator_is_planned_at_each_budget():
    ax = plot.variance_against_budget(gacv.MLBLUE(gacv.Mean([[3.0]]), [2.0]), [11, 100])
    assert texts(ax.get_legend().texts) == ["Monte Carlo", "MLBLUE"]
    assert_allclose(ax.lines[1].get_ydata(), [3 / 5, 3 / 50])


def test_comparison_ranks_the_rows_and_marks_the_floor():
    gains = {"mlmc": 0.5, "acvis": np.nan, "mlblue": 40.0}
    rows = [
        Row(name, 1 / gain, gain, 50 / gain, None, (), PLAN if gain > 0 else None, None)
        for name, gain in gains.items()
    ]
    ax = plot.comparison(rows)
    assert texts(ax.get_yticklabels()) == ["mlblue", "mlmc", "acvis"]
    assert texts(ax.child_axes[0].get_yticklabels()) == ["40×", "0.5×", "no plan"]
    assert [bar.get_width() for bar in ax.patches] == [40, 0.5, 0]
    assert [mark[0, 0] for mark in ax.collections[0].get_segments() if len(mark)] == [50, 50]
    assert_legible(ax)


@pytest.mark.parametrize("log", [False, True])
def test_histogram_accounts_for_every_scenario(log):
    series = {"a": [0.7, 1 + 1e-13, 1.3, 2.9, np.nan], "b": [1.1, np.inf]}
    ax = plot.ratio_histogram(series, log=log)
    assert [patch.get_data().values.sum() for patch in ax.patches[::2]] == [4, 1]
    assert texts(ax.get_legend().texts) == [
        "a: 50% above 1, 1 not shown",
        "b: 100% above 1, 1 not shown",
    ]
    assert_legible(ax)
    assert_legible(plot.ratio_histogram(np.ones(3), log=log))


FAILED = dataclasses.replace(PLAN, cost=np.nan, status=gacv.Status.bad_costs)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.plan(PAIRS), "`plan` must be a Plan"),
        (lambda: plot.plan(dataclasses.replace(PLAN, cost=np.ones(2))), "batch of plans"),
        (lambda: plot.plan(FAILED), "nothing to draw. The costs must be positive"),
        (lambda: plot.plan(PLAN, names=["a"]), "`names` must list one name"),
        (lambda: plot.correlations(np.eye(4), [1, 1]), "one output's covariance"),
        (lambda: plot.correlations([[1, 2], [2, 1]], [1, 1]), "beyond ±1"),
        (lambda: plot.correlations(np.eye(2), [1, 0]), "`costs` must be positive"),
        (lambda: plot.recursion_tree(PLAN), "MLBLUE, which has no recursion tree"),
        (lambda: plot.recursion_tree([2, 1]), "no tree"),
        (lambda: plot.recursion_tree([0, 7]), "no tree"),
        (lambda: plot.variance_against_budget(PAIRS, 100), "`budgets` must list"),
        (lambda: plot.variance_against_budget({}, [1]), "`estimators` is empty"),
        (lambda: plot.variance_against_budget([PAIRS], [1]), "dictionary of these"),
        (lambda: plot.variance_against_budget(lambda _: PLAN, [1], target=1), "`target` must"),
        (lambda: plot.comparison(PLAN), "what `compare` returns"),
        (lambda: plot.ratio_histogram([np.nan]), "at least one of them finite"),
        (lambda: plot.ratio_histogram({"a": [-1.0]}), r"`ratios`\['a'\] must hold one positive"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_import_works_and_a_plot_names_the_extra():
    script = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from groupacv_jax import plot\n"
        "print('imported'); plot.ratio_histogram([1.0])"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.strip() == "imported"
    assert "ImportError: Plots need matplotlib" in run.stderr
    assert "groupacv-jax[plot]" in run.stderr
