"""Any statistic as the mean of its influence values, with weights that are fitted to the runs.

The weights are those that are best for the influence values. They are applied to the features, and
`reduce` to the resulting means. The influence values depend on those means, so this is done twice:
first at model 0's own means, and then at the estimate which that gave.
"""

import collections
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from .._statistics.chain import chain_covariance
from .._statistics.definition import CHUNK_CELLS, OVERFLOW, AbstractDefinition, Means
from .._statistics.observed import Observed, Pattern, namespace, regressions
from .._statistics.regression import diagonal
from .._statistics.several import completed
from .._statistics.tally import Prior, Tally, by_block, count_runs, merge, places, pooled, square
from .clusters import ClusterTotals
from .convergence import step_prior
from .design import Design
from .errors import Fit, Part, Powers, UnitTotals, fit_of, quadratic
from .pooled import Change, Pooled, Weighted
from .rows import Features, Rows, Source
from .surrogates import FOLDS, Surrogates
from .ties import moved_jumps, tie_prior
from .weighting import Weighting

#: Halvings of a correction that gives impossible means, after which it is dropped.
_HALVINGS = 8
#: Features of up to this many numbers in all are computed once for all passes of a fit.
_CACHED_CELLS = 2**22
#: Up to this many Sobol points are hardly more even than independent ones, and are taken as such.
#: Their own scatter measures an error better than that between eight short sequences.
_FEW_POINTS = 64


class Featured:
    """The features of all runs, in pieces, as often as they are needed."""

    def __init__(
        self, definition: AbstractDefinition, source: Source, surrogates: Surrogates | None = None
    ) -> None:
        self._definition, self._source, self.surrogates = definition, source, surrogates
        self._kept: list[tuple[Rows, Features]] | None = None

    def __iter__(self) -> Iterator[tuple[Rows, Features]]:
        if self._kept is not None:
            yield from self._kept
            return
        definition, kept, cells, count = self._definition, [], 0, 0
        for rows in self._source():
            count = count or definition.features(rows.values[:1, 0], rows.models[0]).shape[-1]
            # Merging tallies costs as much as a few samples, so pieces must not be too short.
            step = max(CHUNK_CELLS // (len(rows.models) * definition.targets * count), 8)
            for start in range(0, len(rows.values), step):
                piece = slice(start, start + step)
                ids = None if rows.ids is None else rows.ids[piece]
                some = rows._replace(values=rows.values[piece], ids=ids)
                each = (
                    definition.features(some.values[:, k], m) for k, m in enumerate(rows.models)
                )
                features = np.stack(list(each), axis=1)
                if self.surrogates:
                    features = self.surrogates.subtracted(some, features)
                # A linear statistic's features take no work, and would only take memory.
                cheap = definition.linear and not self.surrogates
                cells += _CACHED_CELLS + 1 if cheap else features.size
                kept = [*kept, (some, features)] if cells <= _CACHED_CELLS else []
                yield some, features
        self._kept = kept or None


def projected(features: Features, jacobian: Means | None) -> Features:
    """The influence values. A linear statistic, which has no `jacobian`, keeps its features."""
    return (
        features if jacobian is None else np.einsum("smtf,tf->smt", features, jacobian)[..., None]
    )


def possible_means(definition: AbstractDefinition, plain: Any, correction: Any) -> Any:
    """Model 0's `plain` means plus the correction, or plus as much of it as gives possible means.

    Few runs can give means that nothing could have, such as a negative variance.
    """
    xp, step = namespace(plain, correction), 1.0
    steps = np.append(0.5 ** np.arange(_HALVINGS), 0)
    if xp is np and np.isfinite(definition.reduce(plain + correction)).all():
        return plain + correction
    finite = [xp.isfinite(definition.reduce(plain + step * correction)) for step in steps]
    # If none is, as after a run that gave NaN, the whole step is taken and the value is NaN.
    step = xp.asarray(steps, plain.dtype)[xp.argmax(xp.stack(finite), axis=0)]
    return plain + step[:, None] * correction


class Linearisation:
    """The runs of `source` at their pooled estimate. Blocks have this `width`.

    If the chances are `Design.exact`, the features are measured from an `origin` that was fixed.
    """

    def __init__(
        self,
        definition: AbstractDefinition,
        source: Source,
        observed: Observed,
        known: Float[np.ndarray, "models targets"],
        width: int,
        design: Design,
        weighting: Weighting | None = None,
        levels: bool = False,
        origin: Means | None = None,
    ) -> None:
        self.definition, self._observed, self._known = definition, observed, known
        self._featured, self._width, self._models = Featured(definition, source), width, len(known)
        self._design, self.surrogates, self._weighting = design, None, weighting
        self._calibrated = weighting is not None and definition.calibrated
        if weighting is not None:
            noise = regressions(observed)["noise"].sum(axis=1) if self._calibrated else None
            # No value may choose the predictor of an unbiased estimate.
            noise = (
                np.array([observed.count(m) for m in range(len(known))]) if design.exact else noise
            )
            self.links = weighting.links(np.flatnonzero(~np.isnan(known).any(axis=1)), noise)
        #: For each model, the share of its link's variance that Sobol points leave. `fit` sets it.
        self.shares_left = np.ones(self._models)
        self._levels, self._origin = levels, origin
        self._jumps = moved_jumps(observed)
        # A smooth process only smears a jump, which then no longer cancels between the models.
        smooth = design.surrogate and not self._jumps.any()
        if smooth and (surrogates := Surrogates(self._featured, design)):
            self._featured, self.surrogates = Featured(definition, source, surrogates), surrogates
        self.jacobian = None
        if definition.linear:
            self._linearise(None)
            return
        self._feature_means()
        self._linearise(self._own[0])
        self._linearise(self.means)

    def _feature_means(self) -> None:
        """The features' means on each set of models, and over all runs of each model."""
        totals, sizes = {}, {}
        for rows, features in self._featured:
            totals[rows.models] = totals.get(rows.models, 0) + features.sum(axis=0)
            sizes[rows.models] = sizes.get(rows.models, 0) + len(features)
        self._each = {ran: total / sizes[ran] for ran, total in totals.items()}
        own, runs = {}, {}
        for ran, total in totals.items():
            for model, part in zip(ran, total, strict=True):
                own[model], runs[model] = own.get(model, 0) + part, runs.get(model, 0) + sizes[ran]
        means = [own[m] / runs[m] if m in own else own[0] / runs[0] for m in range(self._models)]
        shape = self._models, self.definition.targets, means[0].shape[-1]
        if self._weighting is not None:
            #: For each model, the weighted means of the features of its link's models.
            self._by_link = self._weighted_means(self._weighting)
            plain, predictor = means[0], self.links[0][0]
            if self._calibrated and not self.definition.smooth:
                # Runs so near a threshold that an event was expected have reached it too.
                near = sum(x[ran.index(predictor)] for ran, x in totals.items() if 0 in ran)
                plain = (plain + near / runs[0]) / 2
            self._plain = np.broadcast_to(plain, shape[1:])
            means = [self._by_link.get(m, self._by_link[0])[-1] for m in range(self._models)]
        self._own = np.broadcast_to(np.stack(means), shape)

    def _weighted_means(self, weighting: Weighting) -> dict[int, np.ndarray]:
        totals, sizes = {}, {}
        for rows, features in self._featured:
            for model, w in weighting.of(rows).items():
                own = features[:, [rows.models.index(m) for m in self.links[model]]]
                totals[model] = totals.get(model, 0) + np.einsum("s,smtf->mtf", w, own)
                sizes[model] = sizes.get(model, 0) + w.sum()
        if (origin := self._origin) is None:
            return {model: total / sizes[model] for model, total in totals.items()}
        return {
            m: origin + (x - sizes[m] * origin) / weighting.expected(m) for m, x in totals.items()
        }

    def _numbers(self) -> Iterator[tuple[Rows, Float[np.ndarray, "samples blocks numbers"]]]:
        for rows, features in self._featured:
            yield rows, by_block(projected(features, self.jacobian), self._width)

    def _linearise(self, means: Means | None) -> None:
        definition, self.prior = self.definition, None
        if means is not None:
            self.jacobian = definition.checked_jacobian(means)
        if means is not None and not self._calibrated:
            self.prior = definition.prior(np.concatenate([means[None], self._own[1:]]))
        self.tallies = merge(Tally.of(x, rows.models, self._width) for rows, x in self._numbers())
        if not all(np.isfinite(tally.scatter).all() for tally in self.tallies):
            raise ValueError(OVERFLOW)
        self._runs = count_runs(self.tallies, self._models)
        if not (self._calibrated or (self.prior and self.prior.samples.all())):
            self.prior = completed(self.prior, self._ties(self._influence_tallies(), 0))
        self.__dict__.pop("pooled", None)

    @functools.cached_property
    def pooled(self) -> Pooled:
        if self._weighting is None:
            return Pooled(self.tallies, self._known, self.prior)
        tallies = self._weighting.tallies(self.links, self._numbers(), self._width)
        return Pooled(self.tallies, self._known, self.prior, Weighted(tallies, self._calibrated))

    def _influence_tallies(self) -> list[Tally]:
        if not self.definition.pairwise:
            return self.tallies
        own = {m: pooled(self.tallies, (m,)).mean for m in np.flatnonzero(self._runs).tolist()}
        return [
            tally.linearised(tally._replace(mean=np.hstack([own[m] for m in tally.models])))
            for tally in self.tallies
        ]

    def _ties(self, tallies: list[Tally], term: int) -> Prior | None:
        if self._levels:
            return step_prior(self._observed)
        cheap = sorted(np.flatnonzero(self._runs[1:]) + 1, key=lambda model: -self._runs[model])
        columns = {}
        for model in [*map(int, cheap), 0]:
            features = self.definition.features(self._observed.of(model)[:, 0], model)[:, None]
            values = projected(features, self.jacobian)[:, 0, :, term]
            columns[model] = values.reshape(len(values), -1, self._width)
        jumps = self.definition.at_means(self._jumps * (len(cheap) > 1)).reshape(-1, self._width)
        return tie_prior(columns, tallies, self._models, jumps)

    @property
    def means(self) -> Means:
        """Model 0's features' means, by the weights that were found for the influence values."""
        correction = np.zeros(self._own.shape[1:])
        for models, weights in self.pooled.links() if self._weighting else ():
            gaps = self._by_link[models[-1]] - self._own[list(models)]
            correction += np.einsum("tm,mtf->tf", weights[:, 0], gaps)
        for tally in () if self._weighting else self.tallies:
            gaps = self._each[tally.models] - self._own[list(tally.models)]
            weights = self.pooled.weights(tally.models)[:, 0]
            correction += tally.size * np.einsum("tm,mtf->tf", weights, gaps)
        return possible_means(self.definition, self._own[0], correction)

    def covariances(self, costs: Any, shares: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """Cautious covariances of the influence values, and of a pairwise term's first factor."""
        first = self._cautious(self._influence_tallies(), self.prior, costs, shares)
        if not self.definition.pairwise:
            return first, None
        factors = [tally.of_term(1) for tally in self.tallies]
        return first, self._cautious(factors, self._ties(factors, 1), costs, shares)

    def _cautious(
        self, tallies: list[Tally], prior: Prior | None, costs: Any, shares: Any
    ) -> np.ndarray:
        options = {"cautious": True, "prior": prior, "costs": costs, "shares": shares}
        covariance = chain_covariance(tallies, self._models, **options)[0]
        if not np.isfinite(covariance).all():
            raise ValueError(OVERFLOW)
        own = np.arange(self._width)
        if not diagonal(covariance)[:, own].any():
            # Only more of its runs can show whether model 0 varies.
            covariance[:, own, own] = diagonal(covariance).max() or 1
        return covariance

    def fit(self, trimmed: Float[np.ndarray, " outputs"]) -> Fit:
        """`trimmed` is the share of samples that the cheap models say nothing of."""
        definition, fitted, runs = self.definition, self.pooled, int(self._runs[0])
        own = pooled(self.tallies, (0,))
        spread = np.sqrt(diagonal(own.linearised().scatter).ravel().clip(0) / runs)
        if self.jacobian is None:
            fine = self._observed.of(0)[:, 0]
            others = np.count_nonzero((fine != 0) & (fine != 1), axis=0)
            limits = definition.limits_of_means(own.estimates(own).ravel(), others, runs)
            value = np.where(limits.proportion, fitted.value.clip(0, 1), fitted.value)
        else:
            means = self.means
            plain = self._own[0] if self._weighting is None else self._plain
            limits = definition.limits(means, self.jacobian, plain, runs)
            value = definition.ordered(definition.reduce(means))
        powers, parts = self._measured(spread / runs, spread**2 / max(runs - 1, 1))
        parts += self.surrogates.parts(len(value), self.jacobian) if self.surrogates else []
        if trimmed.any():
            # On those samples model 0 may be anywhere in its usual range.
            shares = (
                trimmed if definition.pointwise and len(trimmed) == len(value) else trimmed.max()
            )
            parts.append(Part((shares * spread) ** 2, np.inf, runs))
        if self._calibrated:
            parts.append(Part(self._unseen_variance(), np.inf, runs))
        products = [sums.products for sums in powers if sums.products is not None]
        return fit_of(value, parts, limits, sum(products) if products else None)

    def changes(self) -> Iterator[tuple[Rows, list[Change]]]:
        """Each sample's share in the error, link by link."""
        losses = self.surrogates.losses if self.surrogates else {}
        for rows, numbers in self._numbers():
            found = self.pooled.changes(
                rows.models, numbers, self._weighting and self._weighting.of(rows)
            )
            yield rows, [x._replace(shares=x.shares * losses.get(x.model, 1) ** 0.5) for x in found]

    def _drawn(self, rows: Rows, model: int) -> Any:
        """The chance that a model was run on these rows of a finite pool. It is otherwise zero."""
        design = self._design
        if design.pool is None:
            return 0.0
        if design.chances is None:
            return self._runs[model] / design.pool
        return design.chances(rows.ids, model)  # pyright: ignore

    def _measured(self, scale: np.ndarray, alone: np.ndarray) -> tuple[list[Powers], list[Part]]:
        """A part for each set of models, and others for the samples that depend on each other."""
        design = self._design
        each, apart = ({tally.models: Powers(scale) for tally in self.tallies} for _ in range(2))
        together, by_model = UnitTotals(), collections.defaultdict(UnitTotals)
        clusters = None
        if design.clusters is not None:
            clusters = ClusterTotals(design.clusters, len(scale), design.pool is not None)
        for rows, links in self.changes():
            units = None if design.units is None else design.units(rows.ids)  # pyright: ignore
            whole, left = np.zeros((2, len(rows.values), len(scale)))
            for link in links:
                shares, drawn = link.shares, link.part * self._drawn(rows, link.model)
                if design.pool is not None:
                    shares = shares * np.sqrt(1 - np.reshape(drawn, (-1, 1)))
                whole += shares
                if units is None:
                    continue
                within = units >= 0
                if clusters is not None:
                    clusters.add(link, units, drawn)
                elif link.support > _FEW_POINTS and within.any():
                    together.add(units[within], shares[within])
                    by_model[link.model].add(units[within], shares[within])
                else:
                    within = np.zeros_like(within)
                left += shares * ~within[:, None]
            each[rows.models].add(whole)
            if units is not None:
                apart[rows.models].add(left)
        raised, powers = self._raised(each, alone), apart if together or clusters else each
        # The samples of a fold share the error of its surrogate.
        most = FOLDS - 1 if self.surrogates else np.inf
        parts = [x.part(np.minimum(self.pooled.freedom(ran)[1], most)) for ran, x in powers.items()]
        parts = [
            x._replace(variance=x.variance + more) for x, more in zip(parts, raised, strict=True)
        ]
        if clusters is not None:
            sums, more = zip(*clusters.parts(scale, self.pooled.slopes_used), strict=True)
            return [*powers.values(), *sums], [*parts, *more]
        if not together:
            return list(powers.values()), parts
        for model, totals in by_model.items():
            if totals and np.any(varies := totals.squares > 0):
                share = totals.powers(scale).part(1).variance[varies] / totals.squares[varies]
                self.shares_left[model] = np.clip(share.mean(), 1e-12, 1)
        units = together.powers(scale)
        return [*powers.values(), units], [*parts, units.part(units.size - 1)]

    def _unseen_variance(self) -> Float[np.ndarray, " targets"]:
        """How much more than its few chosen runs showed model 0 is expected to add to the error."""
        assert self._weighting is not None and self.jacobian is not None
        *predictors, _ = self.links[0]
        expected, seen = np.zeros((2, self.definition.targets))
        for rows, numbers in self._numbers() if predictors else ():
            if 0 not in rows.models:
                continue
            links = self.pooled.changes(rows.models, numbers, self._weighting.of(rows))
            link = next(x for x in links if x.model == 0)
            values = rows.values[:, rows.models.index(predictors[0])]
            spreads = np.sqrt(self.definition.unexplained(values, predictors[0]))  # pyright: ignore
            shares = link.own[:, None] * np.einsum("stf,tf->st", spreads, np.abs(self.jacobian))
            left = np.broadcast_to(1 - self._drawn(rows, 0), len(shares))
            expected, seen = expected + left @ shares**2, seen + left @ link.shares**2
        return np.maximum(expected - seen, 0)

    def _raised(self, powers: dict[Pattern, Powers], alone: np.ndarray) -> list[Any]:
        """What each part would gain, had the pseudo-observations been among its samples.

        They rest on assumptions, so they may raise a variance but not lower it.
        """
        prior, raised, total = self.prior, [], 0
        if prior is None:
            return [0] * len(powers)
        weight = prior.samples.repeat(self._width)
        for ran, sums in powers.items():
            support, variance = self.pooled.freedom(ran)[0], sums.part(1).variance
            scatter = square(prior.scatter, places(ran, self._width))
            pseudo = sums.size * quadratic(self.pooled.weights(ran), scatter).ravel()
            pseudo *= 1 - min(self._runs[list(ran)]) / (self._design.pool or np.inf)
            posterior = (support * variance + pseudo) / np.maximum(support + weight, 1)
            raised.append(np.maximum(posterior - variance, 0))
            total += variance
        # Ties cast doubt on what the cheap models gain, and not on model 0's variance `alone`.
        share = np.minimum(np.maximum(alone - total, 0) / np.maximum(sum(raised), 1e-300), 1)
        share = np.where((alone > 0) & (weight == 0) & (not self.surrogates), share, 1)
        return [share * more for more in raised]
