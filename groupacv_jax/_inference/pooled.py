"""The estimate whose weights are fitted to all the runs, with a jackknife error bar.

Order the models by their runs, most first. Within a sample, each model is regressed on the earlier
ones that ran on it; such a regression is a *link*. The links' residuals are uncorrelated, so least
squares over them is ML-BLUE. Each link is fitted to its *support*: every sample on which its models
all ran. So no covariance of all the models is needed, nor any sample on which they all ran. Where
the models' samples are nested this is the chain of regression estimators, which is the Gaussian
maximum-likelihood estimate.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._statistics.mean import Mean
from .._statistics.variance import Variance
from .regression import RESOLUTION, refit_penalty, regress
from .result import Fit, satterthwaite
from .tally import MOST_KEPT, Pattern, Tallies, Tally, common_centre, places, summarise, vectors
from .targets import Targets

#: A link needs this many samples beyond its entries for its error to have a finite variance even
#: when one sample is deleted.
SPARE_SAMPLES = 3


def pooled_fit(
    tallies: Tallies, known: Float[np.ndarray, "models width"], *, adapted: bool = False
) -> Fit:
    """The estimate from samples that were drawn independently. `known` is NaN where unknown.

    `adapted` says that the numbers of samples were planned from some of these same samples.
    """
    groups = [tallies[pattern] for pattern in sorted(tallies)]
    runs = np.zeros(len(known), int)
    for tally in groups:
        runs[list(tally.models)] += tally.size
    least = 3 if groups and groups[0].targets.squares else 2
    if runs[0] < least:
        raise ValueError(
            f"Model 0 has {runs[0]} value(s), and an error bar from the values alone needs at "
            f"least {least}. Run it on more samples, add the pilot's rows, or give the moments, "
            "as in statistic=Mean(covariance)."
        )
    targets = groups[0].targets
    if targets.width == 1 or runs[0] >= targets.runs_to_join(int(np.count_nonzero(runs))):
        return _Regression(groups, runs, known, np.arange(targets.width)).fit(adapted)
    fits = [_alone(groups, runs, known, entry).fit(adapted) for entry in range(targets.width)]
    return Fit(*map(np.concatenate, zip(*fits, strict=True)))


def _alone(groups: list[Tally], runs: np.ndarray, known: np.ndarray, entry: int) -> "_Regression":
    """One target, from the same entry of the other models only."""
    whole = groups[0].targets
    feature = int(whole.entries[entry])
    if feature < whole.outputs:
        outputs, kind = [feature], Mean
    else:
        pair = (int(index[feature - whole.outputs]) for index in np.tril_indices(whole.outputs))
        outputs, kind = sorted(set(pair)), Variance
    groups = [tally.of_outputs(outputs, Targets(kind, len(outputs))) for tally in groups]
    # Of two outputs' three products, the mixed one is in the middle.
    return _Regression(groups, runs, known[:, [entry]], np.array([len(outputs) - 1]))


class _Link(NamedTuple):
    #: The predictors, then the model that they predict.
    models: Pattern
    #: The groups of samples in which this link stands for its last model.
    own: Bool[np.ndarray, " groups"]
    support: Bool[np.ndarray, " groups"]


class _Equations(NamedTuple):
    """A link's residuals, `whitener @ (estimates − truth)`, have the variance 1/`samples`."""

    whitener: Float[np.ndarray, "*batch width entries"]
    estimates: Float[np.ndarray, "*batch entries"]
    samples: Float[np.ndarray, "*batch"]


class _Regression:
    def __init__(
        self,
        groups: list[Tally],
        runs: Int[np.ndarray, " models"],
        known: Float[np.ndarray, "models width"],
        wanted: Int[np.ndarray, " width"],
    ) -> None:
        """`wanted` picks, among each model's entries, those to use."""
        self.targets, self.wanted, self.width = groups[0].targets, wanted, len(wanted)
        # One or two runs of a cheap model say nothing about how it relates to the others.
        useful = runs >= 3
        useful[0] = True
        trimmed = ((tally, tuple(m for m in tally.models if useful[m])) for tally in groups)
        self.groups = [tally.of_models(models) for tally, models in trimmed if models]
        self.sizes = np.array([tally.size for tally in self.groups])
        self.ran = np.array([np.isin(range(len(runs)), tally.models) for tally in self.groups])
        self.rank = np.where(np.isnan(known).all(axis=1), runs, np.inf)
        self.centre = common_centre(self.groups, len(runs))
        size = 1 + len(runs) * self.targets.features
        self.grams = np.zeros((len(self.groups), size, size))
        for gram, tally in zip(self.grams, self.groups, strict=True):
            at = self._places(tally.models)
            gram[at[:, None], at] = tally.about(self.centre[list(tally.models)])

        features = self.targets.entries[wanted]
        is_mean = features < self.targets.outputs
        #: What the entries are measured from.
        self.origin = np.where(is_mean, self.centre[:, np.where(is_mean, features, 0)], 0).ravel()
        self.free = (np.isnan(known) & useful[:, None]).ravel()
        self.start = np.nan_to_num(known.ravel() - self.origin)
        self.spread = np.ones(known.size)
        for model in np.flatnonzero(useful).tolist():
            variances = np.diagonal(self._covariance((model,)))
            self.spread[self._entries((model,))] = np.where(variances > 0, variances, 1)
        self.links = self._links()

    def _places(self, models: Pattern) -> np.ndarray:
        return places(models, range(self.targets.features), self.targets.features)

    def _entries(self, models: Pattern) -> np.ndarray:
        return places(models, range(self.width), self.width)[1:] - 1

    def _support(self, models: Pattern) -> Bool[np.ndarray, " groups"]:
        return np.asarray(self.ran[:, list(models)].all(axis=1))

    def _samples(self, models: Pattern) -> int:
        return int(self.sizes @ self._support(models))

    def _gram(self, models: Pattern, groups: Bool[np.ndarray, " groups"]) -> np.ndarray:
        at = self._places(models)
        return self.grams[groups].sum(axis=0)[at[:, None], at]

    def _summary(self, gram: np.ndarray, part: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        estimates, scatter = summarise(gram, self.targets, part)
        width = self.targets.width
        at = places(range(estimates.shape[-1] // width), self.wanted, width)[1:] - 1
        return estimates[..., at], scatter[..., at[:, None], at]

    def _covariance(self, models: Pattern) -> Float[np.ndarray, "entries entries"]:
        gram = self._gram(models, self._support(models))
        return self._summary(gram, None)[1] / (gram[0, 0] - 1)

    def _links(self) -> list[_Link]:
        own: dict[Pattern, np.ndarray] = {}
        for index, tally in enumerate(self.groups):
            order = sorted(tally.models, key=lambda model: (-self.rank[model], -model))
            for place, model in enumerate(order):
                models = self._supported(tuple(order[:place]), model)
                own.setdefault(models, np.zeros(len(self.groups), bool))[index] = True
        return [_Link(models, mask, self._support(models)) for models, mask in own.items()]

    def _supported(self, predictors: Pattern, model: int) -> Pattern:
        """The link's models, less predictors until there are samples enough to fit it."""
        models = (*predictors, model)
        while len(models) > 1:
            samples, entries = self._samples(models), len(models) * self.width
            if samples >= 2 * (entries + SPARE_SAMPLES):
                break
            # Drop the predictor that frees most samples. Failing that, one with no more runs than
            # the model, which is of no help, or the one with most, which tends to be the coarsest.
            freed, _, _, rest = max(
                (self._samples(rest), self.rank[dropped] == self.rank[model], -place, rest)
                for place, dropped in enumerate(models[:-1])
                for rest in [models[:place] + models[place + 1 :]]
            )
            if freed == samples >= entries + SPARE_SAMPLES:
                break
            models = rest
        return models

    def _equations(self, link: _Link, deleted: np.ndarray, own: np.ndarray) -> _Equations:
        """The link refitted without each of the samples `deleted`, some of which are its `own`."""
        gram, part = self._gram(link.models, link.support), self._gram(link.models, link.own)[0]
        reference = np.diagonal(self._summary(gram, None)[1])
        gram = gram - deleted[:, :, None] * deleted[:, None, :]
        part = part - deleted * own[:, None]
        estimates, scatter = self._summary(gram, part)
        rows, residuals = regress(scatter, reference)
        count, last = gram[:, :1, 0], slice(-self.width, None)
        freedom = np.maximum(count - 1 - np.arange(len(reference))[last], 1)
        spread = self.spread[self._entries(link.models)][last]
        # An entry that happens to be constant on these few samples is not thereby known exactly.
        varies = np.diagonal(scatter, axis1=1, axis2=2)[:, last] > RESOLUTION * reference[last]
        variance = np.maximum(residuals[:, last] / freedom, RESOLUTION * spread)
        whitener = rows[:, last] / np.sqrt(np.where(varies, variance, spread))[..., None]
        return _Equations(whitener, estimates, part[:, 0])

    def fit(self, adapted: bool) -> Fit:
        fitted = []
        design = np.zeros((len(self.links), self.width, len(self.free)))
        data = np.zeros((len(self.links), self.width))
        for index, link in enumerate(self.links):
            nothing = np.zeros((1, 1 + len(link.models) * self.targets.features))
            equations = _Equations(*(x[0] for x in self._equations(link, nothing, np.zeros(1))))
            at = self._entries(link.models)
            rows = equations.whitener * np.sqrt(equations.samples)
            design[index][:, at], data[index] = rows, rows @ (equations.estimates - self.start[at])
            fitted.append(equations)
        # Residuals and counts each span many orders of magnitude, so avoid the normal equations.
        scale = np.sqrt(self.spread[self.free])
        Q, R = np.linalg.qr(design.reshape(-1, len(self.free))[:, self.free] * scale)
        #: From coordinates in which the information is the identity, to the entries.
        basis = np.zeros((len(self.free), len(R)))
        basis[self.free] = scale[:, None] * np.linalg.inv(R)
        solution = self.start + basis @ (Q.T @ data.ravel())

        support = np.array([self._samples(tally.models) for tally in self.groups])
        few = support <= MOST_KEPT
        squares, fourths = self._jackknife(few, fitted, basis, solution)
        parts = squares * self.spread[: self.width] * (1 - 1 / np.maximum(support, 2))[:, None]
        parts += self._linearised(~few, fitted, basis)
        if adapted:
            # A pilot that happens to vary little is diluted by fewer later samples, which biases
            # the variance low. Counts grow as its root, so the bias is half its relative variance.
            noise = np.sum(fourths - squares**2 / self.sizes[:, None], axis=0)
            total = np.sum(parts / self.spread[: self.width], axis=0)
            parts *= 1 + noise / np.where(total > 1e-100, total, np.inf) ** 2 / 2
        used = np.zeros(len(self.groups))
        for link in self.links:
            used[link.own] = np.maximum(used[link.own], (len(link.models) - 1) * self.width + 1)
        freedom = np.maximum(support - used, 1)[:, None]
        return satterthwaite((solution + self.origin)[: self.width], parts, freedom)

    def _jackknife(
        self, chosen: np.ndarray, fitted: list[_Equations], basis: np.ndarray, solution: np.ndarray
    ) -> Float[np.ndarray, "2 groups width"]:
        """The changes from deleting each sample of the `chosen` groups and refitting.

        Returns each group's sums of their squares and fourth powers, in standard deviations.
        """
        group = np.repeat(np.flatnonzero(chosen), self.sizes[chosen])
        u = np.zeros((len(group), self.grams.shape[1]))
        for index in np.flatnonzero(chosen):
            tally = self.groups[index]
            assert tally.values is not None
            centred = tally.values - self.centre[list(tally.models)]
            at = np.ix_(group == index, self._places(tally.models))
            u[at] = vectors(centred, self.targets.squares)

        def normal(equations: _Equations, at: np.ndarray) -> np.ndarray:
            """The link's share of the normal equations for a change to `solution`."""
            gap = (equations.estimates - solution[at])[..., None]
            both = np.concatenate([equations.whitener @ basis[at], equations.whitener @ gap], -1)
            return equations.samples[..., None, None] * both[..., :-1].swapaxes(-1, -2) @ both

        size = basis.shape[1]
        system = np.tile(np.eye(size, size + 1), (len(group), 1, 1))
        for link, whole in zip(self.links, fitted, strict=True):
            # One sample among many does not move the slopes.
            refits = link.support if self._samples(link.models) <= MOST_KEPT else link.own
            rows, at = np.flatnonzero(refits[group]), self._entries(link.models)
            deleted = u[np.ix_(rows, self._places(link.models))]
            without = self._equations(link, deleted, link.own[group[rows]])
            system[rows] += normal(without, at) - normal(whole, at)
        changes = np.linalg.solve(system[..., :-1] + RESOLUTION * np.eye(size), system[..., -1:])
        squares = (changes[..., 0] @ basis[: self.width].T) ** 2 / self.spread[: self.width]
        sums = np.zeros((2, len(self.groups), self.width))
        np.add.at(sums[0], group, squares)
        np.add.at(sums[1], group, squares**2)
        return sums

    def _linearised(
        self, chosen: np.ndarray, fitted: list[_Equations], basis: np.ndarray
    ) -> Float[np.ndarray, "groups width"]:
        """What the jackknife tends to for many samples: the variance with the weights held."""
        weights = np.zeros((len(self.groups), self.width, len(self.free)))
        for link, (whitener, _, _) in zip(self.links, fitted, strict=True):
            at = self._entries(link.models)
            share = basis[: self.width] @ (whitener @ basis[at]).T @ whitener
            weights[np.ix_(link.own, np.arange(self.width), at)] += share
        parts = np.zeros((len(self.groups), self.width))
        for index in np.flatnonzero(chosen):
            models = self.groups[index].models
            a = weights[index][:, self._entries(models)]
            covariance = self._covariance(models)
            rank = np.count_nonzero(regress(covariance, np.diagonal(covariance))[1])
            penalty = refit_penalty(self._samples(models), max(int(rank) - self.width, 0))
            parts[index] = self.sizes[index] * penalty * np.sum(a @ covariance * a, axis=1)
        return parts
