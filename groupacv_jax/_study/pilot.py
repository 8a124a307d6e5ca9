"""The first round: which models run together to show how they relate, and on how many samples."""

import math

import numpy as np

from .._core.errors import InputError
from .._inference.regression import SPARE_SAMPLES
from .._statistics.observed import Pattern
from .inputs import Stream
from .manifest import Counts, Stage
from .planner import Planner
from .request import StudyRequest, study_groups
from .study import SLACK, Study, by_group, pilot_of, with_pilot

#: The usual least size for a mean, and for a statistic that rests on higher moments or on tails.
_FOR_A_MEAN, _FOR_OTHERS = 20, 40
#: The share of the budget for a pilot, and for its cheap models, which may turn out to be useless.
_SHARE, _CHEAP_SHARE = 1 / 3, 0.15
#: The share for the cheap models in a pilot that grows only to see rare events. Models that are too
#: dear to fit in it seldom agree well enough on those to repay their runs.
CHEAP_SHARE_FOR_EVENTS = 0.05
#: The share for a pilot of up to twice the size that can be fitted, which skewed values need.
_SHARE_FOR_SKEW = 0.45
#: The share for a pilot that is only just large enough to fit, and for one that is then discarded.
_SHARE_TO_FIT, _SHARE_TO_FIT_UNBIASED = 2 / 3, 1 / 2
#: Models that together cost at most this share of model 0 are always in the pilot. Dearer ones must
#: first be seen to have a chance, if they would take more than `_CHEAP_SHARE` of the budget.
_NEARLY_FREE = 0.15
#: A small pilot can make a model look as if the cheaper ones explained it, and then it never runs
#: again. So the models below the first share of model 0's cost run together on up to so many
#: samples, for up to the second share of the budget.
_CHEAP, _CHEAP_SAMPLES, _CHEAP_SAMPLES_SHARE = 0.25, 25, 0.09


def least_pilot(models: int) -> int:
    """With fewer samples the models would seem to predict each other exactly."""
    return max(models + 1, 3)


def _enough_to_fit(models: int) -> int:
    """With fewer samples, the fitted weights' own error is most of model 0's share."""
    return models + SPARE_SAMPLES + 1


def shared_samples(sizes: dict[Pattern, int], models: Pattern) -> int:
    return sum(size for group, size in sizes.items() if set(models) <= set(group))


def first_round(study: Study, request: StudyRequest, stage: Stage) -> Counts:
    """What the store holds, and the pilot."""
    paid, options = stage.paid, study.options
    (ran, done), models = pilot_of(paid), study.models
    if options.held is not None:
        counts = paid
    elif options.pilot is not None:
        counts = with_pilot(paid, models, max(options.pilot, done))
    else:
        counts = _default_pilot(study, request, paid, models)
        cheap = tuple(sorted({*ran, *_nearly_free(study.costs)}))
        if _too_dear(study, request, paid, counts, cheap):
            counts = _default_pilot(study, request, paid, cheap)
        else:
            counts = _with_cheap_samples(study, request, counts)
    _check_budget(study, request, stage, counts)
    return counts


def _nearly_free(costs: np.ndarray) -> Pattern:
    """Model 0, the cheapest other one, and more while they add little to its cost."""
    order = 1 + np.argsort(costs[1:], kind="stable")
    count = np.count_nonzero(np.cumsum(costs[order]) <= _NEARLY_FREE * costs[0])
    return (0, *order[: max(count, 1)].tolist())


def _with_cheap_samples(study: Study, request: StudyRequest, counts: Counts) -> Counts:
    costs = study.costs
    cheap = tuple(np.flatnonzero(costs <= _CHEAP * costs[0]).tolist())
    if request.budget is None or study.options.unbiased or cheap not in study_groups(len(costs)):
        return counts
    lacking = _CHEAP_SAMPLES - shared_samples(by_group(counts) + study.free, cheap)
    share = min(
        _CHEAP_SAMPLES_SHARE * request.budget, (request.budget - study.cost_with(counts)) / 2
    )
    size = int(min(lacking, share / costs[list(cheap)].sum()))
    more = counts | {Stream(cheap): counts.get(Stream(cheap), 0) + size}
    return more if size > 0 and len(cheap) > 1 and _allowed(study, request, more) else counts


def _allowed(study: Study, request: StudyRequest, counts: Counts) -> bool:
    """Whether the study can have these samples within its budget and limits."""
    runs = study.evaluations - study.runs_in(study.counts) + study.runs_in(counts)
    affordable = request.least_cost(runs, study.costs) <= request.budget
    return affordable and bool(np.all(runs <= request.limits(len(runs))[1]))


def _too_dear(
    study: Study, request: StudyRequest, paid: Counts, counts: Counts, cheap: Pattern
) -> bool:
    """Whether the pilot in `counts` should begin with the `cheap` models alone."""
    if request.budget is None or study.options.unbiased or study.options.earlier is not None:
        return False
    fewer = with_pilot(paid, cheap, pilot_of(counts)[1])
    dear = study.cost_with(counts) - study.cost_with(fewer)
    beyond = study.cost_with(counts) > request.budget * SLACK
    return beyond or (dear > _CHEAP_SHARE * request.budget and request.target is None)


def _default_pilot(study: Study, request: StudyRequest, paid: Counts, models: Pattern) -> Counts:
    """A pilot's cost grows with its size and the loss from a poor plan falls with it.

    So the best size grows as the square root of the budget.
    """
    runs, count, done = study.runs, len(models), pilot_of(paid)[1]
    free = shared_samples(study.free, models)
    if free >= _enough_to_fit(count):
        return with_pilot(paid, models, done)
    plain = runs.definition.linear and not runs.definition.pairwise
    to_join = runs.runs_to_join if runs.runs_to_join < np.inf else 0
    wanted = max(_FOR_A_MEAN if plain else _FOR_OTHERS, 3 * count, to_join)
    if request.target is not None:
        wanted *= 2
    elif len(models) < len(study.models):
        wanted = _enough_to_fit(count)
    else:
        wanted = max(wanted, 2 * math.sqrt(request.budget / study.costs.sum()))
    size = int(min(wanted - free, largest_pilot(study, request, paid, models)))
    others = study.free + by_group({} if study.options.unbiased else with_pilot(paid, (), 0))
    least = least_pilot(count) - shared_samples(others, (0,))
    return with_pilot(paid, models, max(size, done, least))


def largest_pilot(
    study: Study,
    request: StudyRequest,
    paid: Counts,
    models: Pattern,
    cheap_share: float = _CHEAP_SHARE,
) -> float:
    """The most samples that leave later rounds a choice, within the limits and the budget."""
    options, costs, done = study.options, study.costs, pilot_of(paid)[1]
    others = (
        study.evaluations - study.runs_in(study.counts) + study.runs_in(with_pilot(paid, (), 0))
    )
    most = np.min((request.limits(len(costs))[1] - others)[list(models)])
    most /= 2 if options.unbiased else 1
    if request.budget is None:
        return most
    price, fit = costs[list(models)].sum(), _enough_to_fit(len(models))
    affordable = request.budget / price
    usual = _SHARE * affordable
    if not options.unbiased:
        usual = max(usual, min(2 * (len(models) + SPARE_SAMPLES), _SHARE_FOR_SKEW * affordable))
    usual = min(usual, cheap_share * request.budget / max(price - costs[0], 1e-300))
    share = _SHARE_TO_FIT_UNBIASED if options.unbiased else _SHARE_TO_FIT
    left = (request.budget - study.cost_with(with_pilot(paid, models, done))) / price
    size = int(min(most, max(usual, min(fit, share * affordable)), done + _SHARE_TO_FIT * left))
    member, later = np.isin(study.models, models), options.later_runs * (np.arange(len(costs)) == 0)
    while (
        size > done and request.least_cost(others + size * member + later, costs) > request.budget
    ):
        size -= 1
    return size


def widened_pilot(study: Study, request: StudyRequest, planner: Planner) -> Counts | None:
    """The pilot with the models that it left out, unless they could not repay their runs in it.

    At best, the cheapest of them is as good as model 0 itself.
    """
    models, size = pilot_of(study.counts)
    counts = _default_pilot(study, request, study.counts, study.models)
    counts = with_pilot(counts, study.models, max(pilot_of(counts)[1], size))
    if not _allowed(study, request, counts):
        return None
    costs = study.costs.copy()
    absent = [model for model in study.models if model not in models]
    room, trial = request.budget - study.spent, pilot_of(counts)[1] * costs[absent].sum()
    costs[0] = min(costs[0], *costs[absent])
    paid = by_group(study.counts)
    at_best = Planner(request, planner.estimator.statistic, costs, paid, study.evaluations)
    better = at_best.within(room - trial).objective < planner.within(room).objective
    return _with_cheap_samples(study, request, counts) if better else None


def check_pilot_runs(study: Study) -> None:
    models, size = pilot_of(study.counts)
    failures, shared = study.runner.usage.failures, shared_samples(study.runs.sizes, models)
    if size and failures.any() and shared < least_pilot(len(models)):
        raise ValueError(
            f"Too many runs failed: all models succeeded on only {shared} of the pilot's {size} "
            f"samples, and {least_pilot(len(models))} are needed. The failures by model are "
            f"{failures.tolist()}. Mend the models, or raise pilot."
        )


def _check_budget(study: Study, request: StudyRequest, stage: Stage, counts: Counts) -> None:
    cost, budget, stages = study.cost_with(counts), request.budget, study.store.manifest.stages
    if budget is None or cost <= budget * SLACK or (study.timed and len(counts) <= 1):
        return
    # Revised costs must not strand the store. Its result comes with a warning.
    revised = any(other.request["costs"] != stage.request["costs"] for other in stages)
    if revised and not study.options.unbiased and study.cost_with(stage.paid) > budget:
        return
    raise InputError(
        "{budget} is {given:g}, but the pilot and the runs made so far cost {cost:.6g}. The budget "
        "counts them, so raise it, or give a new store.",
        given=budget,
        cost=cost,
    )
