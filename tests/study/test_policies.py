"""Policies on given moments, with no runner, sampler or values."""

import dataclasses
import types

import numpy as np
import pytest

import groupacv_jax as gacv
from groupacv_jax._sampling.counts import EARLIER, Stream, by_group, pilot_of, runs_in
from groupacv_jax._store.manifest import Stage
from groupacv_jax._study.adaptive import Adaptive, KnownMoments
from groupacv_jax._study.pilot import Pilot
from groupacv_jax._study.planner import Planner
from groupacv_jax._study.policy import Situation
from groupacv_jax._study.request import StudyRequest
from groupacv_jax._study.shortlist import shortlist
from groupacv_jax._study.unbiased import Unbiased

COSTS = np.array([1.0, 0.1, 0.01])
COVARIANCE = 1 + np.diag([0.01, 0.01, 0.2])


def situation(costs=COSTS, covariance=COVARIANCE, free=None, **request):
    def evidence_of(counts):
        moments = lambda *_, **__: gacv.Mean(covariance)  # noqa: E731
        return types.SimpleNamespace(moments=moments, few_events=False, runs_to_join=0)

    request = StudyRequest(**request).checked(len(costs), costs, (), "double")
    return Situation(
        request=request,
        costs=costs,
        counts={},
        spent=0.0,
        evidence_of=evidence_of,
        stage=Stage({}, {}),
        free=free or {},
        completable=bool(free),
    )


def rounds_of(policy, s):
    chosen = policy.first_round(s)
    while chosen is not None:
        stage = dataclasses.replace(
            s.stage, rounds=[*s.stage.rounds, chosen.counts], finished=chosen.last
        )
        s = dataclasses.replace(
            s, counts=chosen.counts, spent=s.cost_with(chosen.counts), stage=stage
        )
        chosen = policy.next_round(s)
    return s.stage.rounds


def variance(counts):
    estimator, sizes = gacv.MLBLUE(gacv.Mean(COVARIANCE), COSTS), by_group(counts)
    return float(estimator.variance([sizes[group] for group in estimator.groups]))


def best(budget):
    estimator = gacv.MLBLUE(gacv.Mean(COVARIANCE), COSTS)
    return float(gacv.allocate(estimator, budget=budget, paid=np.zeros(7)).variance)


@pytest.mark.parametrize("budget", [100.0, 3000.0])
def test_rounds_only_add_runs_and_end_near_the_best_plan(budget):
    rounds = rounds_of(Adaptive(Pilot()), situation(budget=budget))
    runs = np.array([runs_in(counts, 3) for counts in rounds])
    spent = runs @ COSTS
    assert np.all(np.diff(runs, axis=0) >= 0) and len(rounds) <= 6
    assert np.all(spent[1:] <= 4.001 * spent[:-1]) and 0.99 * budget < spent[-1] <= budget + 1e-9
    assert variance(rounds[-1]) < 1.15 * best(budget)


def test_known_moments_take_one_round_which_is_the_best_plan():
    nothing, counts = rounds_of(KnownMoments(gacv.Mean(COVARIANCE)), situation(budget=100.0))
    assert not nothing and variance(counts) == pytest.approx(best(100.0), rel=1e-3)


def test_an_unbiased_study_s_last_round_is_on_samples_of_its_own():
    pilot, whole = rounds_of(Unbiased(Pilot(later_runs=1)), situation(budget=100.0))
    last = {stream: n for stream, n in whole.items() if stream not in pilot}
    assert pilot.items() <= whole.items()
    assert not {stream.source for stream in last} & {stream.source for stream in pilot}
    assert variance(last) < 1.05 * best(100.0 - runs_in(pilot, 3) @ COSTS)


@pytest.mark.parametrize("limits", [{"min_evaluations": {0: 59}}, {"max_evaluations": {1: 7}}])
def test_the_pilot_leaves_room_for_the_limits(limits):
    s = situation(budget=60.0, **limits)
    runs = runs_in(Adaptive(Pilot()).first_round(s).counts, 3)
    least, most = s.request.limits(3)
    assert runs.min() >= 4 and np.all(runs <= most) and np.maximum(runs, least) @ COSTS <= 60


def test_cheap_models_are_compared_on_more_samples_than_a_small_pilot_has():
    runs = runs_in(Adaptive(Pilot()).first_round(situation(budget=20.0)).counts, 3)
    assert runs[1] == runs[2] > 2 * runs[0] and runs @ COSTS < 20 * 2 / 3


def test_a_pilot_of_many_dear_models_begins_with_the_cheap_ones():
    costs = np.append(np.linspace(1, 0.6, 10), [0.02, 0.01, 0.005])
    counts = Adaptive(Pilot()).first_round(situation(costs, budget=40.0)).counts
    assert pilot_of(counts)[0] == (0, 10, 11, 12) and runs_in(counts, 13) @ costs < 20


@pytest.mark.parametrize(("cost", "budget"), [(0.01, 40.0), (0.01, 15.0), (0.1, 40.0), (0.1, 1e3)])
def test_many_models_are_screened_for_a_small_share_of_the_budget(cost, budget):
    """Only the third of the cheap models follows model 0."""
    s, policy = situation(np.r_[1, [cost] * 29], budget=budget), Adaptive(Pilot())
    counts = policy.first_round(s).counts
    models, size = pilot_of(counts)
    table = np.random.default_rng(0).normal(size=(size, len(models), 1))
    table[:, 3] = 5 - table[:, 0] + 0.05 * table[:, 3]
    evidence = types.SimpleNamespace(
        sizes=by_group(counts), few_events=False, tables=lambda: [(Stream(models), None, table)]
    )
    s = dataclasses.replace(s, counts=counts, spent=s.cost_with(counts))
    s = dataclasses.replace(s, evidence_of=lambda _: evidence)
    runs = runs_in(Pilot().revised(s) or counts, 30)
    assert runs[3] == runs[0] >= 8 and runs[0] + cost * runs[1:].sum() < 0.75 * budget
    assert cost * runs[1:].sum() < 0.25 * budget


def test_a_shortlist_keeps_a_rough_model_that_is_far_cheaper_than_the_good_ones():
    z = np.random.default_rng(0).normal(size=(200, 8, 1))
    values = z[:, :1] + z * np.array([0, 0.4, 0.1, 0.3, 0.2, 0.5, 1, 2])[:, None]
    values[0, 2] = np.nan
    kept = shortlist(values, np.r_[1, [0.1] * 5, 0.001, 0.001], price=0.3015)
    assert np.flatnonzero(kept).tolist() == [0, 2, 4, 6, 7]


def test_earlier_costly_runs_are_completed_within_the_budget_and_replace_the_pilot():
    s = situation(budget=30.0, free={Stream((0,), EARLIER): 400})
    runs = runs_in(Adaptive(Pilot()).first_round(s).counts, 3)
    assert runs[0] == 0 and 20 < runs[1] < runs[2] == 400 and runs @ COSTS <= 15


def test_a_plan_s_last_change_is_not_spent_on_a_model_without_its_predictor(problem):
    """One lone run of model 1 would have all its runs fitted without model 2."""
    statistic, paid = gacv.Mean(problem.covariance), {(0, 1, 2): 7}
    planner = Planner(StudyRequest(), statistic, problem.costs, paid, np.full(3, 7))
    added = np.array([{(1,): 1, (2,): 400}.get(group, 0) for group in planner.groups])
    nested = dict(zip(planner.groups, planner.nested(added).tolist(), strict=True))
    assert {group: n for group, n in nested.items() if n} == {(1, 2): 1, (2,): 399}


def test_plans_of_many_models_hold_every_paid_group():
    paid = {(0, 10, 11, 12): 8, (0, 3, 5, 7, 9): 2, (12,): 100}
    planner = Planner(StudyRequest(), gacv.Mean(1 + np.eye(13)), np.ones(13), paid, 0)
    assert {g: n for g, n in zip(planner.groups, planner.paid, strict=True) if n} == paid
