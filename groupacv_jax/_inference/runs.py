"""`Runs`: the one object through which values become moments and estimates."""

import collections
import copy
import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._core.errors import InputError, OnlyInPython
from .._core.inputs import Numbers, Precision
from .._estimators.base import AbstractSampled, Block, sample_blocks
from .._estimators.grouped import MLBLUE
from .._statistics.argument import StatisticLike, read_definition
from .._statistics.base import AbstractStatistic, Known
from .._statistics.definition import AbstractDefinition, Limits
from .._statistics.observed import Fitted, Observed, Pattern, regressions
from .bounded import Bounds
from .columns import exported
from .design import Design, Ids
from .doubts import Doubt, notes, of_bounds, of_clusters, of_fit, of_surprises
from .errors import Fit
from .intervals import Asymmetry, interval
from .linearisation import Featured, Linearisation
from .pooled import Pooled
from .record import record_of
from .result import Estimate, to_estimate
from .rows import Census, Rows, Source
from .summed import weighted_fit
from .weighting import Weighting

#: Targets help to estimate each other only if model 0 ran this often per entry of all models.
_RUNS_PER_ENTRY = 3
#: There must also be no more entries than this.
_MOST_JOINT_ENTRIES = 64
#: This many of the finest levels are never bounded, since a rate needs their own means.
_EXACT_LEVELS = 3
#: Values that are mostly one number have said little until this many others have been seen.
_LEAST_EVENTS = 5

_quietly = np.errstate(over="ignore", invalid="ignore")


class Runs:
    """Some runs, and all that can be learnt from them, in bounded memory and in any order.

    `moments` gives what to plan with, `pooled`, `weighted` or `best` a `Fit`, and `estimate` the
    user's result from a fit. Only `estimate` warns. Nothing is compiled for a new number of runs.

    Args:
        statistic: As `estimate` takes it. If it holds moments, its features stay as they were
            fitted then, so that a plan's weights suit them: `weighted` needs such an object.
        source: The runs, which are read several times.
        models: How many models there are.
        shape: That of a run's outputs.
        known_means: As for `estimate`. With moments, they are in the statistic.
        known_variances: Likewise.
        design: What is known of the samples. By default they are independent, and no more.
        levels: Whether the cheap models' own means are wanted too, output by output.
        pilot: For runs with `Design.exact` chances, the earlier ones that fix the bounds and lines.
        output_names: The outputs' names, if they have any.

    Attributes:
        definition: What is estimated.
        known: (models, targets), with NaN where a cheap model's value is not known.
        counts: The values of each model.
        sizes: For each set of models, the samples on which just those gave values.
    """

    def __init__(
        self,
        statistic: StatisticLike,
        source: Source,
        models: int,
        shape: tuple[int, ...],
        *,
        known_means: Known = None,
        known_variances: Known = None,
        design: Design | None = None,
        levels: bool = False,
        pilot: "Runs | None" = None,
        output_names: tuple[str, ...] | None = None,
    ) -> None:
        definition = read_definition(statistic, known_means, known_variances).named(output_names)
        self._moments = statistic if isinstance(statistic, AbstractStatistic) else None
        if self._moments is not None:
            _check_moments(self._moments, definition, models, int(np.prod(shape)))
        self.definition, self.models = definition.for_outputs(shape), models
        self._knowns = {"known_means": known_means, "known_variances": known_variances}
        self.known = self.definition.known(models, known_means, known_variances)
        self._design, self._surrogates = design or Design(), None
        self._levels, self._pilot = levels, pilot
        if pilot is not None and pilot.bounds:
            source = functools.partial(pilot.bounds.source, source)
        self._census = Census(source, models, self.definition.outputs)
        self.counts, self.sizes = self._census.counts, dict(sorted(self._census.sizes.items()))

    @property
    def runs_to_join(self) -> float:
        """The runs of model 0 from which the targets help each other. It is infinite if never."""
        entries = self.models * self.definition.targets
        joinable = self.definition.linear and entries <= _MOST_JOINT_ENTRIES
        return _RUNS_PER_ENTRY * entries if joinable else np.inf

    @property
    def few_events(self) -> bool:
        """Whether model 0 and some cheap model have given hardly anything but one value each."""

        return self._has_few(0, _LEAST_EVENTS) and any(
            self._has_few(model, _LEAST_EVENTS) for model in range(1, self.models)
        )

    def _has_few(self, model: int, events: int) -> bool:
        values = self.observed.of(model)[:, 0]
        if not len(values):
            return False
        usual = np.partition(values, len(values) // 2, axis=0)[len(values) // 2]
        others = np.count_nonzero((values != usual).any(axis=1))
        return bool(others < min(events, len(values) - others))

    @functools.cached_property
    def observed(self) -> Observed:
        return self._census.observed()

    @functools.cached_property
    def bounds(self) -> Bounds:
        fixed = np.any(~np.isnan(self.known), axis=1)
        fixed |= self._pilot is not None
        fixed[: _EXACT_LEVELS * self._levels] = True
        weighted = self._design.chances is not None
        return Bounds(self._census, self.observed, fixed, self.definition.straight, weighted)

    @property
    def _bounded(self) -> Source:
        return self.bounds.source if self.bounds else self._census.source

    @functools.cached_property
    def lines(self) -> Fitted:
        """How each model predicts model 0, as `regressions` gives it."""
        return regressions(self._census.observed(self._bounded) if self.bounds else self.observed)

    def column(self, model: int) -> tuple[Ids, Float[np.ndarray, "samples outputs"], np.ndarray]:
        """A model's samples in order, its bounded values there, and one over their chances."""
        own = [
            (x.ids, x.values[:, x.models.index(model)])
            for x in self._bounded()
            if model in x.models
        ]
        ids, values = map(np.concatenate, zip(*own, strict=True))  # pyright: ignore
        order, chances = np.argsort(ids), self._design.chances
        return (
            ids[order],
            values[order],
            1 / chances(ids[order], model) if chances else np.ones(len(ids)),
        )

    def share_of_error(self, ids: Ids) -> float:
        """The largest share that these samples have in any target's `pooled` variance."""
        variance, total = self.pooled.variance, 0
        for rows, links in self._linearisation.changes():
            if (own := np.isin(rows.ids, ids)).any():  # pyright: ignore
                total += np.sum(sum(link.shares[own] for link in links) ** 2, axis=0)
        return float(np.max(total / np.where(variance > 0, variance, np.inf)))

    @functools.cached_property
    def _linearisation(self) -> Linearisation:
        least = 2 if self.definition.linear and not self.definition.pairwise else 3
        if self.counts[0] < least:
            raise InputError(
                "Model 0 has {runs} value(s), and an error bar from the values alone needs at "
                "least {least}. Run it on more samples, add the pilot's rows, or give the "
                "moments{example}.",
                runs=self.counts[0],
                least=least,
                example=OnlyInPython(", as in statistic=Mean(covariance)"),
            )
        source, observed = self._census.source, self.observed
        if self.bounds:
            source, observed = self.bounds.source, self._census.observed(self.bounds.source)
        joint = np.count_nonzero(self.counts) * self.runs_to_join <= self.models * self.counts[0]
        width = self.definition.targets if joint and not self._levels else 1
        design, weighting = self._design, None
        if self._is_whole_pool:
            # The cheap models have nothing left to tell.
            source = functools.partial(_of_model_0, source)
            design = Design(pool=design.pool)
        elif design.chances is not None:
            weighting = Weighting(source, design, self.sizes)
            observed.evenly = weighting.evenly
        earlier = self._pilot and self._pilot._linearisation
        definition = (earlier.definition if earlier else self.definition).adapted(observed)
        origin = None
        if earlier is not None:
            # Any constant is unbiased. This one is right for the many runs far from the tail.
            centre = np.median(self._pilot.observed.of(0)[:, 0], axis=0, keepdims=True)  # pyright: ignore
            origin = definition.features(centre, 0)[0]
        rest = width, design, weighting, self._levels, origin
        return Linearisation(definition, source, observed, self.known, *rest)

    @property
    def _is_whole_pool(self) -> bool:
        return self.counts[0] == self._design.pool

    @_quietly
    def moments(
        self,
        costs: Numbers | None = None,
        *,
        precision: Precision = "double",
        separable: bool = True,
        shares: np.ndarray | None = None,
    ) -> AbstractStatistic:
        """Cautious moments to plan with, fitted to all runs, whatever their holes.

        The result is a `Mean`, `Variance` or `MeanAndVariance` for those classes, with the known
        values in it. If model 0 has not varied at all, its variance is a stand-in.

        Args:
            costs: Among models with as many runs, the cheaper are taken as the predictors.
            precision: That of the result.
            separable: Whether the result may know nothing across targets, as `Mean.per_output`.
            shares: A factor on what the cheaper models leave of each model, as in `shares_left`.
        """
        first, factors = self._linearisation.covariances(costs, shares)
        options = {"precision": precision, "separable": separable} | self._knowns
        return self._linearisation.definition.holding(first, factors, **options)

    @functools.cached_property
    @_quietly
    def pooled(self) -> Fit:
        """The fit to all runs, with weights fitted to those same runs and a jackknife error."""
        fit = self._linearisation.fit(self.bounds.trimmed)
        if self._is_whole_pool:
            exact = fit.limits._replace(unseen=0 * fit.limits.unseen)
            return fit._replace(
                variance=0 * fit.variance, freedom=fit.freedom + np.inf, limits=exact
            )
        if self._design.chances is not None and fit.limits.proportion.any():
            fit = fit._replace(limits=self._within_curve(fit))
        if self._clusters is not None:
            # An event that no run showed may fill whole clusters.
            runs = np.full(len(fit.value), float(self._clusters))
            fit = fit._replace(limits=fit.limits._replace(runs=runs))
        # A proportion's interval allows for few events, once it is known to be a proportion.
        counted = fit.limits.proportion & ((fit.limits.unseen == 0) | (not self.definition.smooth))
        return fit._replace(sparse=not counted.all() and self._has_few(0, 2 * _LEAST_EVENTS))

    def _within_curve(self, fit: Fit) -> Limits:
        """Few chosen runs bound an unseen event loosely, but a commoner one bounds it too."""
        ends = interval(
            fit.value, fit.variance**0.5, fit.freedom, Asymmetry(fit.skew, fit.limits), 0.9999
        )
        low, high = self.definition.within_curve(*ends)
        own = fit.limits
        return own._replace(low=np.maximum(low, own.low), high=np.minimum(high, own.high))

    @functools.cached_property
    def _clusters(self) -> int | None:
        """How many clusters model 0 ran in, if the rows have any."""
        if self._design.clusters is None:
            return None
        assert self._design.units is not None
        fine = (rows for rows in self._census.source() if 0 in rows.models)
        units = np.concatenate([self._design.units(rows.ids) for rows in fine])  # pyright: ignore
        return len(np.unique(units[units >= 0])) + int(np.count_nonzero(units < 0))

    @property
    def shares_left(self) -> np.ndarray:
        """For each model, the share of its residual's variance that Sobol points leave."""
        _ = self.pooled
        return self._linearisation.shares_left

    @property
    @_quietly
    def fitted(self) -> Pooled:
        """The regressions behind `pooled`."""
        return self._linearisation.pooled

    @_quietly
    def combination(self, weights: Float[np.ndarray, "outputs models"]) -> Fit:
        """As `pooled`, for weighted sums of the means of `levels`."""
        aimed = copy.copy(self._linearisation)
        aimed.pooled = self.fitted.combination(weights)
        fit = aimed.fit(self.bounds.trimmed)
        # The finest level's few runs say little of what the sums can be.
        plain = fit.limits._replace(unseen=0 * fit.limits.unseen, proportion=fit.value > np.inf)
        return fit._replace(limits=plain)

    @property
    def source(self) -> Source:
        return self._census.source

    @property
    def on_points(self) -> bool:
        return self._design.points

    @property
    def learnt(self) -> bool:
        """Whether surrogates are in use."""
        return bool(self._linearisation.surrogates)

    @functools.cached_property
    def _adapted(self) -> AbstractDefinition:
        return self.definition.adapted(self.observed)

    @_quietly
    def weighted(
        self, estimator: AbstractSampled, counts: Numbers, pilot: "Runs | None" = None
    ) -> Fit:
        """The fit with a plan's own weights, which is exactly unbiased in the features' means.

        This object must be made from `estimator.statistic`. Each of `sample_blocks(estimator,
        counts)` is the rows with its models and its label, which numbers the blocks that have those
        same models from 0. A sample on which a model failed is left out, so that differences still
        cancel. If the moments are from a `pilot`, its bounds and surrogates are used as they are.
        """
        seen, blocks = collections.Counter[Pattern](), dict[Hashable, Block]()
        for block in sample_blocks(estimator, counts):
            blocks[block.models, seen[block.models]] = block
            seen[block.models] += 1
        source, freedom = self._census.source, np.inf
        if pilot is not None:
            source = functools.partial(pilot.bounds.source, source) if pilot.bounds else source
            learnt, freedom = pilot._linearisation.surrogates, max(pilot.counts[0] - self.models, 1)
            self._surrogates = learnt and learnt.for_samples(self._design)
        return weighted_fit(
            self._adapted,
            Featured(self._adapted, source, self._surrogates),
            estimator,
            np.asarray(counts),
            blocks,
            lambda rows: (rows.models, rows.label),
            freedom=freedom,
            design=self._design,
        )

    @_quietly
    def best(self, groups: tuple[Pattern, ...] = (), *, trusted: bool = True) -> Fit:
        """The best fit to runs with any holes: by the moments if there are any, and else `pooled`.

        Calls with the same `groups` share a compiled program. If `trusted`, the variance is the one
        that the moments predict, unless the samples refute it.
        """
        if self._moments is None:
            return self.pooled
        sizes = {ran: n for ran, n in self.sizes.items() if n >= self._moments.least_samples}
        if not any(0 in ran for ran in sizes):
            raise InputError(
                "Too few runs of {model 0} have a value: a mean needs one, and a variance two with "
                "the same other models. Run more samples."
            )
        groups += tuple(ran for ran in sizes if ran not in groups)
        return weighted_fit(
            self._adapted,
            Featured(self._adapted, self._census.source),
            MLBLUE(self._moments, np.ones(self.models), groups),
            np.array([sizes.get(group, 0) for group in groups]),
            {ran: Block(sizes[ran], (k,), ran) for k, ran in enumerate(groups) if ran in sizes},
            lambda rows: rows.models,
            trusted=trusted,
            design=self._design,
        )

    def estimate(self, fit: Fit, costs: Numbers | None = None, **fields: Any) -> Estimate:
        """The user's result, with a warning for whatever is doubtful in it.

        Args:
            fit: From `pooled`, `weighted` or `best`.
            costs: Those of one run of each model, for `Estimate.explain`.
            **fields: `Estimate`'s `cost`, `failures`, `plan`, `reached` and `models`, which are
                `None` by default, and `evaluations`, which is `counts` by default.
        """
        fields = {"evaluations": self.counts, "cost": None, "failures": None, "plan": None} | fields
        fields["design"] = "sobol" if self._design.points else "random"
        fields["importance"] = self._design.chances is not None
        doubts: list[Doubt] = []
        if "pooled" in vars(self):
            definition, observed = self._linearisation.definition, self.observed
            self._surrogates = self._linearisation.surrogates
            if not self._is_whole_pool:
                doubts = of_bounds(self.bounds, self.counts, fields.get("models"), definition)
                doubts += self._doubts_of_design(fields.get("models"))
        else:
            definition, observed = self._adapted, self.observed
        fields["_notes"] = (
            *notes(self._design, definition, self._clusters),
            *fields.get("_notes", ()),
        )
        fields["surrogate"] = bool(self._surrogates) or fields.get("surrogate", False)
        fields["_record"] = record_of(self, costs, fields.get("models"))
        if self._design.inputs is not None:
            doubts += definition.doubts_of_inputs(self._some_inputs)
        return to_estimate(fit, definition, doubts + of_fit(fit, definition, observed), **fields)

    def _doubts_of_design(self, names: Any) -> list[Doubt]:
        design, fitted = self._design, self._linearisation
        doubts = [] if self._clusters is None else of_clusters(self._clusters)
        if design.chances is not None and self.definition.calibrated and len(fitted.links[0]) > 1:
            doubts += of_surprises(
                fitted.definition, self._bounded, design, fitted.links[0][0], names
            )
        return doubts

    def table(self, names: Sequence[str] | None) -> dict[str, np.ndarray]:
        """The runs, with their units and chances, in a form that `combine` takes."""
        shape = self.definition.output_shape
        return exported(self._census.source, self._design, self.models, shape, names)

    def _some_inputs(self) -> tuple[np.ndarray, np.ndarray]:
        assert self._design.inputs is not None
        fine = (rows for rows in self._census.source() if rows.models[0] == 0)
        pieces = [(rows.ids[:1024], rows.values[:1024, 0]) for rows in itertools.islice(fine, 4)]  # pyright: ignore
        ids, values = map(np.concatenate, zip(*pieces, strict=True))
        return self._design.inputs(ids), values


def _of_model_0(source: Source) -> Iterator[Rows]:
    for rows in source():
        if 0 in rows.models:
            yield rows._replace(models=(0,), values=rows.values[:, :1])


def _check_moments(
    statistic: AbstractStatistic, definition: AbstractDefinition, models: int, outputs: int
) -> None:
    if (models, outputs) != (statistic.num_models, definition.outputs):
        raise InputError(
            "{values} has {models} models with {outputs} output(s), but {statistic} has {held} "
            "with {width}. Give both for the same models.",
            models=models,
            outputs=outputs,
            held=statistic.num_models,
            width=definition.outputs,
        )
