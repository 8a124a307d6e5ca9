"""The estimate whose weights are fitted to all the runs, and each sample's share in its error.

Order the models by their runs, most first. Within a sample, each model is regressed on the earlier
ones that ran on it; such a regression is a *link*. The links' residuals are uncorrelated, so least
squares over them is ML-BLUE. Each link is fitted to its *support*: every sample on which its models
all ran. So no covariance of all the models is needed, nor any sample on which they all ran. Where
the models' samples are nested this is the chain of regression estimators, which is the Gaussian
maximum-likelihood estimate.
"""

import copy
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._statistics.observed import Pattern
from .._statistics.regression import (
    RESOLUTION,
    Regression,
    diagonal,
    product,
    regress,
    supported,
    whitener,
)
from .._statistics.tally import Prior, Tally, count_runs, merge, places, pooled


class Change(NamedTuple):
    """What deleting each of some samples from one link would do to the targets."""

    link: int
    model: int
    #: The size of the link's support.
    support: float
    shares: Float[np.ndarray, "samples targets"]
    #: Whether the samples are the link's own, and then each one's part in its mean residual.
    is_own: bool
    own: Any
    #: The share of its model's runs that are the link's own.
    part: float


class Weighted(NamedTuple):
    """What unequal chances put in place of the links that the tallies alone would give."""

    #: For each model, what `Weighting.tallies` gives.
    tallies: Mapping[int, tuple[Tally, Tally]]
    #: Whether a link's one predictor is the expected value of its model, and needs no slope.
    calibrated: bool


class _Link(NamedTuple):
    #: The sets of models on whose samples this link stands for its last model.
    own: list[Pattern]
    own_size: int
    support: Tally
    regression: Regression
    #: The entries' estimates from its own samples.
    estimates: Float[np.ndarray, "blocks entries"]
    #: Makes the errors of those samples' mean residuals independent, with unit variance.
    whitener: Float[np.ndarray, "blocks width width"]

    @property
    def rows(self) -> Float[np.ndarray, "blocks width entries"]:
        """From its models' entries to its residuals."""
        slopes = self.regression.slopes
        identity = np.broadcast_to(np.eye(slopes.shape[1]), self.whitener.shape)
        return np.concatenate([-slopes, identity], axis=2)


class Pooled:
    """For one tally of each set of models. `known` is NaN where a model's value is not known."""

    def __init__(
        self,
        tallies: Sequence[Tally],
        known: Float[np.ndarray, "models targets"],
        prior: Prior | None,
        weighted: Weighted | None = None,
    ) -> None:
        self._weighted = weighted
        self.tallies, self._prior = {tally.models: tally for tally in tallies}, prior
        blocks, width, models = tallies[0].blocks, tallies[0].width, len(known)
        self.blocks, self.width = blocks, width
        known = known.reshape(models, blocks, width).swapaxes(0, 1).reshape(blocks, -1)
        runs = self._runs = count_runs(tallies, models)
        # One or two runs of a cheap model say nothing about how it relates to the others.
        self._useful = {0, *np.flatnonzero(runs >= 3).tolist()}
        self._rank = np.where(np.isnan(known).reshape(blocks, models, -1).all((0, 2)), runs, np.inf)
        if weighted is not None:
            self._useful.update(*(weighted.tallies[m][0].models for m in tuple(self._useful)))
        self.samples = functools.cache(self._samples)

        # Entries are measured from each model's own estimates, in units of its spread.
        start, self._spread = np.zeros(known.shape), np.ones(known.shape)
        for model in self._useful:
            at, tally = places([model], width), pooled(tallies, (model,))
            scatter, count = tally.linearised().with_prior(prior)
            variances = diagonal(scatter) / np.maximum(count - 1, 1)[:, None]
            start[:, at], self._spread[:, at] = (
                tally.estimates(tally),
                np.where(variances > 0, variances, 1),
            )
        free = np.isnan(known) & np.isin(np.arange(models), list(self._useful)).repeat(width)
        start = np.where(np.isnan(known), start, known)
        self._links = [self._link(models, own) for models, own in self._chosen_links().items()]

        design = np.zeros((blocks, len(self._links) * width, models * width))
        data = np.zeros((blocks, design.shape[1], 1))
        for index, link in enumerate(self._links):
            at, own = places(link.support.models, width), slice(index * width, (index + 1) * width)
            design[:, own, at] = rows = link.whitener @ link.rows
            data[:, own] = rows @ (link.estimates - start[:, at])[..., None]
        # Residuals and counts each span many orders of magnitude, so avoid the normal equations.
        # An entry that is not free gets an equation of its own, which keeps it where it is.
        scale, used = np.sqrt(self._spread) * free, free.any(axis=0)
        design = (design * scale[:, None])[:, :, used]
        if not free[:, used].all():
            design = np.hstack([design, np.eye(used.sum()) * ~free[:, None, used]])
        Q, R = np.linalg.qr(design)
        response = scale[:, used, None] * np.linalg.solve(R, Q[:, : data.shape[1]].mT)
        #: The estimate of every model's entries.
        self.solution = start
        self.solution[:, used] += (response @ data)[..., 0]
        self._response = response
        self._aim(self.solution[:, :width], response[:, :width])

    def _aim(
        self, value: np.ndarray, response: Float[np.ndarray, "blocks width equations"]
    ) -> None:
        self.value: Float[np.ndarray, " targets"] = value.ravel()
        #: For each link, how the targets follow its mean residuals.
        self._gains = [
            response[..., index * self.width : (index + 1) * self.width] @ link.whitener
            for index, link in enumerate(self._links)
        ]

    def combination(self, weights: Float[np.ndarray, "blocks models"]) -> "Pooled":
        """With weighted sums of the models' means as its targets. All must be estimated."""
        aimed = copy.copy(self)
        aimed._aim(np.sum(weights * self.solution, axis=1), weights[:, None] @ self._response)
        return aimed

    def whitened(self, models: Pattern) -> Float[np.ndarray, "blocks width entries"]:
        """From one sample of these models to the last one's residuals, at unit variance."""
        link = self._link(models, [ran for ran in self.tallies if set(models) <= set(ran)])
        return link.whitener @ link.rows / link.own_size**0.5

    def _samples(self, models: Pattern) -> int:
        wanted = set(models)
        return sum(tally.size for ran, tally in self.tallies.items() if wanted.issubset(ran))

    def _chosen_links(self) -> dict[Pattern, list[Pattern]]:
        own: dict[Pattern, list[Pattern]] = {}
        for ran in self.tallies:
            order = sorted(self._useful.intersection(ran), key=lambda m: (-self._rank[m], -m))
            for place, model in enumerate(order):
                # A model that only ever ran with this one tells nothing more about its mean.
                wider = [m for m in order[:place] if self._rank[m] > self.samples((m, model))]
                if self._weighted is None:
                    link = supported((*wider, model), self.width, self.samples)
                else:
                    link = self._weighted.tallies[model][0].models
                own.setdefault(link, []).append(ran)
        return own

    def _link(self, models: Pattern, own: list[Pattern]) -> _Link:
        if self._weighted is None:
            support = squares = pooled(list(self.tallies.values()), models)
            (part,) = merge(self.tallies[ran].of_models(models) for ran in own)
        else:
            support, squares = self._weighted.tallies[models[-1]]
            part = support
        scatter, count = squares.linearised().with_prior(self._prior)
        if self._weighted is not None and self._weighted.calibrated and len(models) > 1:
            fit = _difference(scatter)
        else:
            fit = regress(scatter, self.width, count)
        root = np.sqrt(np.maximum(count[:, None] - 1 - fit.used, 1))
        spread = self._spread[:, places(models[-1:], self.width)]
        # An entry that happens to be constant on these few samples is not thereby known exactly.
        varies = diagonal(scatter)[:, -self.width :] > 0
        least = np.where(varies, RESOLUTION, 1) * spread
        rows = whitener(fit.residual / root[:, :, None] / root[:, None], least)
        return _Link(own, part.size, support, fit, support.estimates(part), rows * part.size**0.5)

    def weights(self, ran: Pattern) -> Float[np.ndarray, "blocks width entries"]:
        """The weights on the influence values of one sample on which just these models ran."""
        weights = np.zeros((self.blocks, self.width, len(ran) * self.width))
        for link, gain in zip(self._links, self._gains, strict=True):
            if ran in link.own:
                at = places(map(ran.index, link.support.models), self.width)
                weights[..., at] += gain @ link.rows / link.own_size
        return weights

    def links(self) -> Iterator[tuple[Pattern, Float[np.ndarray, "blocks width entries"]]]:
        """Each link's models, and the weights on the means of its own samples."""
        for link, gain in zip(self._links, self._gains, strict=True):
            yield link.support.models, gain @ link.rows

    @property
    def slopes_used(self) -> dict[int, Float[np.ndarray, " targets"]]:
        return {number: link.regression.used.ravel() for number, link in enumerate(self._links)}

    def freedom(self, ran: Pattern) -> tuple[int, Float[np.ndarray, " targets"]]:
        """The samples that show how these models vary together, and their degrees of freedom."""
        links = [x for x in self._links if ran in x.own]
        support = size = self.samples(tuple(m for m in ran if m in self._useful))
        if self._weighted is None and (fine := [x for x in links if x.support.models[-1] == 0]):
            # Earlier links have more samples for fewer slopes, and later ones hardly any weight.
            links, size = fine, fine[0].support.size
        used = [x.regression.used for x in links]
        used = np.max([np.zeros((self.blocks, self.width)), *used], axis=0).ravel()
        # The jackknife fits its slopes to one sample fewer. That would leave four samples with
        # Cauchy's t, which is twice as wide as they need.
        left = np.maximum(size - 1 - used, 1)
        return support, np.maximum(left - np.minimum(used, 1), np.minimum(left, 1.5))

    def changes(
        self,
        ran: Pattern,
        numbers: Float[np.ndarray, "samples blocks numbers"],
        weights: Mapping[int, Float[np.ndarray, " samples"]] | None = None,
    ) -> Iterator[Change]:
        """The jackknife, in closed form: how deleting each sample and refitting moves the targets.

        A sample moves the mean residual of each link that it is in, and the slopes of each that it
        supports. Both go with its residual from the fit without it. `weights` are `Weighting.of`.
        """
        tally = self.tallies[ran]
        for number, (link, gain) in enumerate(zip(self._links, self._gains, strict=True)):
            support, fit = link.support, link.regression
            if not set(support.models).issubset(ran) or not (ran in link.own or fit.used.any()):
                continue
            at = places(map(ran.index, support.models), tally.terms * self.width)
            centred = support.influence(numbers[:, :, at] - support.mean).swapaxes(0, 1)
            n, model = support.size, support.models[-1]
            errors, leverage, components = fit.on_rows(centred, n)
            w = 1 if weights is None else weights[model][:, None]
            if weights is not None:
                leverage = w / n + w**2 * (leverage - 1 / n)
            weight = own = w * (ran in link.own) / link.own_size
            if fit.used.any():
                at = places(support.models[:-1], self.width)
                reach = (self.solution[:, at] - link.estimates[:, : len(at)])[:, None] @ fit.axes
                weight = weight + w**2 * product(components, (reach * fit.inverse).mT)
            deleted = (
                errors
                * np.sqrt(1 - 1 / (n if weights is None else max(n, 2)))
                / np.maximum(1 - leverage, 1e-3)
            )
            if tally.terms > 1:
                # A product about the others' mean is larger than about its own.
                deleted = deleted * np.where(self._is_product(link), n / max(n - 2, 1), 1)
            changes = product(weight * deleted, gain.mT).swapaxes(0, 1)
            part = link.own_size / self._runs[model] if weights is None else 1.0
            shares = changes.reshape(len(numbers), -1)
            yield Change(number, model, n, shares, ran in link.own, np.ravel(own), part)

    def _is_product(self, link: _Link) -> np.ndarray:
        return diagonal(link.support.of_term(1).scatter)[:, None, -self.width :] > 0


def _difference(scatter: Float[np.ndarray, "blocks 2 2"]) -> Regression:
    """The regression whose slope is one."""
    residual = scatter[:, :1, :1] + scatter[:, 1:, 1:] - 2 * scatter[:, :1, 1:]
    zeros = np.zeros_like(residual)
    return Regression(zeros + 1, np.maximum(residual, 0), zeros[:, 0], zeros, zeros)
