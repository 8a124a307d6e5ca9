"""The estimate whose weights are fitted to all the runs, with a jackknife error bar.

Order the models by their runs, most first. Within a sample, each model is regressed on the earlier
ones that ran on it; such a regression is a *link*. The links' residuals are uncorrelated, so least
squares over them is ML-BLUE. Each link is fitted to its *support*: every sample on which its models
all ran. So no covariance of all the models is needed, nor any sample on which they all ran. Where
the models' samples are nested this is the chain of regression estimators, which is the Gaussian
maximum-likelihood estimate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._statistics.definition import Prior
from .._statistics.observed import Pattern
from .errors import Combined, quadratic
from .regression import RESOLUTION, SPARE_SAMPLES, diagonal, refit_penalty, regress, supported
from .tally import Tally, common_origin, count_runs, most_jackknifed, places, square, summarise

#: Blocks are fitted in batches, whose jackknife holds about this many numbers in an array.
_BATCH_CELLS = 2**19


def pooled_fit(
    tallies: Sequence[Tally],
    known: Float[np.ndarray, "models targets"],
    prior: Prior | None,
    *,
    adapted: bool = False,
    errors: bool = True,
) -> Combined:
    """The estimate from samples that were drawn independently. `known` is NaN where unknown.

    `adapted` says that the numbers of samples were planned from some of these same samples.
    Without `errors` only the value and the weights are computed.
    """
    blocks, width, models = tallies[0].blocks, tallies[0].width, len(known)
    known = known.reshape(models, blocks, width).swapaxes(0, 1).reshape(blocks, -1)
    most = most_jackknifed(blocks * width)
    deleted = sum(tally.size for tally in tallies if tally.size <= most) if errors else 0
    step = max(_BATCH_CELLS // ((deleted + len(tallies)) * known.shape[1] ** 2), 1)
    # Blocks are fitted together only if the same entries are known in them.
    changes = np.flatnonzero(np.diff(np.isnan(known), axis=0).any(axis=1)) + 1
    starts = np.union1d(changes, np.arange(0, blocks, step))
    fits = []
    for batch in map(slice, starts, [*starts[1:], blocks]):
        part = None if prior is None else Prior(*(array[batch] for array in prior))
        regression = _Regression([t.of_blocks(batch) for t in tallies], known[batch], part, most)
        fits.append(regression.fit(adapted, errors))
    return Combined.joined(fits)


class _Link(NamedTuple):
    #: The predictors, then the model that they predict.
    models: Pattern
    #: The groups of samples in which this link stands for its last model.
    own: Bool[np.ndarray, " groups"]
    support: Bool[np.ndarray, " groups"]


class _Equations(NamedTuple):
    """A link's residuals, `whitener @ (estimates − truth)`, have the variance 1/`samples`."""

    whitener: Float[np.ndarray, "*batch blocks width entries"]
    estimates: Float[np.ndarray, "*batch blocks entries"]
    samples: Float[np.ndarray, "*batch blocks"]


class _Regression:
    def __init__(
        self,
        tallies: list[Tally],
        known: Float[np.ndarray, "blocks entries"],
        prior: Prior | None,
        most_jackknifed: int,
    ) -> None:
        self.width, self.terms, self.blocks = tallies[0].width, tallies[0].terms, len(known)
        self.tallies, self.prior, self.most_jackknifed = tallies, prior, most_jackknifed
        models = known.shape[1] // self.width
        runs = count_runs(tallies, models)
        # One or two runs of a cheap model say nothing about how it relates to the others.
        useful = runs >= 3
        useful[0] = True
        self.sizes = np.array([tally.size for tally in tallies])
        self.ran = useful & np.array([np.isin(range(models), tally.models) for tally in tallies])
        self.groups = [tuple(np.flatnonzero(ran).tolist()) for ran in self.ran]
        unknown = np.isnan(known[0]).reshape(models, self.width)
        self.rank = np.where(unknown.all(axis=1), runs, np.inf)
        #: What the samples' numbers are measured from, and what the entries are.
        self.centre, self.origin = common_origin(tallies, models)
        size = 1 + self.centre.shape[1]
        self.grams = np.zeros((len(tallies), self.blocks, size, size))
        for gram, tally in zip(self.grams, tallies, strict=True):
            at = self._places(tally.models)
            gram[:, at[:, None], at] = tally.gram(self.centre[:, at[1:] - 1])

        self.free = (unknown & useful[:, None]).ravel()
        self.start = np.nan_to_num(known - self.origin)
        self.spread = np.ones(known.shape)
        for model in np.flatnonzero(useful).tolist():
            at, variances = places([model], self.width), diagonal(self._covariance((model,)))
            if prior is not None:
                variances = variances + diagonal(prior.scatter)[:, at] / runs[model]
            self.spread[:, at] = np.where(variances > 0, variances, 1)
        self.links = self._links()

    def _places(self, models: Pattern) -> np.ndarray:
        """Where in a Gram matrix the constant lies, and then these models' numbers."""
        return np.append(0, 1 + places(models, self.terms * self.width))

    def _support(self, models: Pattern) -> Bool[np.ndarray, " groups"]:
        return np.asarray(self.ran[:, list(models)].all(axis=1))

    def _samples(self, models: Pattern) -> int:
        return int(self.sizes @ self._support(models))

    def _gram(self, models: Pattern, groups: Bool[np.ndarray, " groups"]) -> np.ndarray:
        return square(self.grams[groups].sum(axis=0), self._places(models))

    def _covariance(self, models: Pattern) -> Float[np.ndarray, "blocks entries entries"]:
        gram = self._gram(models, self._support(models))
        return summarise(gram, self.terms, self.width).scatter / (gram[0, 0, 0] - 1)

    def _links(self) -> list[_Link]:
        own: dict[Pattern, np.ndarray] = {}
        for index, group in enumerate(self.groups):
            order = tuple(sorted(group, key=lambda model: (-self.rank[model], -model)))
            for place in range(len(order)):
                models = supported(
                    order[: place + 1], self.width, self._samples, self.rank, SPARE_SAMPLES
                )
                own.setdefault(models, np.zeros(len(self.groups), bool))[index] = True
        return [_Link(models, mask, self._support(models)) for models, mask in own.items()]

    def _equations(self, link: _Link, deleted: np.ndarray, own: np.ndarray) -> _Equations:
        """The link refitted without each of the samples `deleted`, some of which are its `own`."""
        gram, part = self._gram(link.models, link.support), self._gram(link.models, link.own)[:, 0]
        at, last = places(link.models, self.width), slice(-self.width, None)
        reference = diagonal(summarise(gram, self.terms, self.width).scatter)
        gram = gram - deleted[..., None] * deleted[..., None, :]
        part = part - deleted * own[:, None, None]
        estimates, scatter = summarise(gram, self.terms, self.width, part)
        count = gram[..., :1, 0]
        if self.prior is not None:
            imagined = square(self.prior.scatter, at)
            scatter, reference = scatter + imagined, reference + diagonal(imagined)
            count = count + self.prior.samples[:, None]
        rows, residuals = regress(scatter, reference)
        freedom = np.maximum(count - 1 - np.arange(len(at))[last], 1)
        spread = self.spread[:, at[last]]
        # An entry that happens to be constant on these few samples is not thereby known exactly.
        varies = diagonal(scatter)[..., last] > RESOLUTION * reference[:, last]
        variance = np.maximum(residuals[..., last] / freedom, RESOLUTION * spread)
        whitener = rows[..., last, :] / np.sqrt(np.where(varies, variance, spread))[..., None]
        return _Equations(whitener, estimates, part[..., 0])

    def fit(self, adapted: bool, errors: bool) -> Combined:
        fitted, entries = [], len(self.free)
        design = np.zeros((self.blocks, len(self.links), self.width, entries))
        data = np.zeros((self.blocks, len(self.links), self.width, 1))
        for index, link in enumerate(self.links):
            nothing = np.zeros((1, 1, len(self._places(link.models))))
            equations = _Equations(*(x[0] for x in self._equations(link, nothing, np.zeros(1))))
            at = places(link.models, self.width)
            rows = equations.whitener * np.sqrt(equations.samples)[:, None, None]
            design[:, index][:, :, at] = rows
            data[:, index] = rows @ (equations.estimates - self.start[:, at])[..., None]
            fitted.append(equations)
        # Residuals and counts each span many orders of magnitude, so avoid the normal equations.
        scale = np.sqrt(self.spread[:, self.free])
        design = design.reshape(self.blocks, -1, entries)[:, :, self.free] * scale[:, None]
        Q, R = np.linalg.qr(design)
        #: From coordinates in which the information is the identity, to the entries.
        basis = np.zeros((self.blocks, entries, R.shape[-1]))
        basis[:, self.free] = scale[..., None] * np.linalg.inv(R)
        step = basis @ (Q.swapaxes(1, 2) @ data.reshape(self.blocks, -1, 1))
        solution = self.start + step[..., 0]

        weights = np.zeros((len(self.groups), self.blocks, self.width, entries))
        for link, (whitener, _, _) in zip(self.links, fitted, strict=True):
            at = places(link.models, self.width)
            share = np.zeros(weights.shape[1:])
            gain = basis[:, : self.width] @ (whitener @ basis[:, at]).swapaxes(1, 2)
            share[:, :, at] = gain @ whitener
            weights[link.own] += share
        support = np.array([self._samples(group) for group in self.groups])
        used = np.zeros(len(self.groups))
        for link in self.links:
            used[link.own] = np.maximum(used[link.own], (len(link.models) - 1) * self.width + 1)
        parts = np.zeros(weights.shape[:3])
        if errors:
            parts = self._variances(support, fitted, basis, solution, weights, adapted)
        return Combined(
            (solution + self.origin)[:, : self.width],
            [
                a[..., places(t.models, self.width)]
                for a, t in zip(weights, self.tallies, strict=True)
            ],
            parts,
            np.maximum(support - used, 1),
            support,
        )

    def _variances(
        self,
        support: np.ndarray,
        fitted: list[_Equations],
        basis: np.ndarray,
        solution: np.ndarray,
        weights: np.ndarray,
        adapted: bool,
    ) -> Float[np.ndarray, "groups blocks width"]:
        """Each group's share of the estimate's variance."""
        counted, spread = self.ran.any(axis=1), self.spread[:, : self.width]
        few = counted & (support <= self.most_jackknifed)
        squares, fourths = self._jackknife(few, fitted, basis, solution)
        parts = squares * spread * (1 - 1 / np.maximum(support, 2))[:, None, None]
        # What the jackknife tends to for many samples: the variance with the weights held.
        for index in np.flatnonzero(counted & ~few):
            covariance = self._covariance(self.groups[index])
            rank = np.count_nonzero(regress(covariance, diagonal(covariance))[1], axis=1)
            penalty = refit_penalty(support[index], np.maximum(rank - self.width, 0))
            a = weights[index][..., places(self.groups[index], self.width)]
            parts[index] = self.sizes[index] * penalty[:, None] * quadratic(a, covariance)
        if adapted:
            # A pilot that happens to vary little is diluted by fewer later samples, which biases
            # the variance low. Counts grow as its root, so the bias is half its relative variance.
            noise = np.sum(fourths - squares**2 / self.sizes[:, None, None], axis=0)
            total = np.sum(parts / spread, axis=0)
            parts *= 1 + noise / np.where(total > 1e-100, total, np.inf) ** 2 / 2
        return parts

    def _jackknife(
        self, chosen: np.ndarray, fitted: list[_Equations], basis: np.ndarray, solution: np.ndarray
    ) -> Float[np.ndarray, "2 groups blocks width"]:
        """The changes from deleting each sample of the `chosen` groups and refitting.

        Returns each group's sums of their squares and fourth powers, in standard deviations.
        """
        group = np.repeat(np.flatnonzero(chosen), self.sizes[chosen])
        u = np.zeros((len(group), *self.grams.shape[1:3]))
        u[..., 0] = 1
        for index in np.flatnonzero(chosen):
            tally = self.tallies[index]
            at, first = self._places(tally.models)[1:], np.searchsorted(group, index)
            u[first : first + tally.size, :, at] = tally.rows - self.centre[:, at - 1]

        def normal(equations: _Equations, at: np.ndarray) -> np.ndarray:
            """The link's share of the normal equations for a change to `solution`."""
            gap = (equations.estimates - solution[:, at])[..., None]
            both = np.concatenate([equations.whitener @ basis[:, at], equations.whitener @ gap], -1)
            return equations.samples[..., None, None] * both[..., :-1].swapaxes(-1, -2) @ both

        size = basis.shape[-1]
        system = np.tile(np.eye(size, size + 1), (len(group), self.blocks, 1, 1))
        for link, whole in zip(self.links, fitted, strict=True):
            # One sample among many does not move the slopes.
            few = self._samples(link.models) <= self.most_jackknifed
            rows = np.flatnonzero((link.support if few else link.own)[group])
            if len(rows):
                deleted, at = (
                    u[rows][..., self._places(link.models)],
                    places(link.models, self.width),
                )
                without = self._equations(link, deleted, link.own[group[rows]])
                system[rows] += normal(without, at) - normal(whole, at)
        changes = np.linalg.solve(system[..., :-1] + RESOLUTION * np.eye(size), system[..., -1:])
        squares = (basis[:, : self.width] @ changes)[..., 0] ** 2 / self.spread[:, : self.width]
        member = group == np.arange(len(self.groups))[:, None]
        return np.stack([np.tensordot(member, squares**power, 1) for power in (1, 2)])
