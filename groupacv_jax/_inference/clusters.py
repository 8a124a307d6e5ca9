"""The error of an estimate from rows that come in clusters, by the jackknife over clusters.

In a finite pool only the choice of rows is random. The products of two rows' shares then count as
in Horvitz and Thompson's formula: not at all if the rows were chosen apart, and fully if together.
"""

import collections

import numpy as np
from jaxtyping import Float, Int

from .errors import Part, Powers
from .pooled import Change

#: The jackknife cannot delete a cluster that is the whole sample, so its leverage stops here.
_MOST_LEVERAGE = 0.9


class _Link:
    """One link's sums over each cluster."""

    def __init__(self, clusters: int, targets: int) -> None:
        self.shares, self.squares, self.drawn = np.zeros((3, clusters, targets))
        self.rows, self.leverage, self.chances, self.stands_for, self.selves = np.zeros(
            (5, clusters)
        )

    def together(self, sizes: Int[np.ndarray, " clusters"]) -> Float[np.ndarray, " clusters"]:
        """The chance that a cluster was opened at all, from how often two of its rows were run."""
        several = sizes > 1
        mates = (self.stands_for**2 - self.selves)[several] / (sizes[several] - 1)
        chance = self.stands_for[several].sum() / mates.sum() if mates.sum() > 0 else 1.0
        return np.clip(chance, self.chances / np.maximum(self.rows, 1), 1)


class ClusterTotals:
    def __init__(self, sizes: Int[np.ndarray, " clusters"], targets: int, finite: bool) -> None:
        self._sizes, self._finite = sizes, finite
        self._links = collections.defaultdict(lambda: _Link(len(sizes), targets))

    def add(
        self, change: Change, units: Int[np.ndarray, " samples"], chances: np.ndarray | float
    ) -> None:
        """Rows whose unit is negative are left out. `chances` matter only in a finite pool."""
        link, within = self._links[change.link], units >= 0
        units, z = units[within], change.shares[within]
        np.add.at(link.shares, units, z)
        chances, leverage = (
            np.broadcast_to(x, within.shape)[within] for x in (chances, change.own)
        )
        if change.is_own:
            np.add.at(link.rows, units, 1)
            np.add.at(link.leverage, units, leverage)
        if self._finite:
            np.add.at(link.squares, units, z * z)
            np.add.at(link.drawn, units, z * z * chances[:, None])
        if self._finite and change.is_own:
            np.add.at(link.chances, units, chances)
            np.add.at(link.stands_for, units, 1 / chances)
            np.add.at(link.selves, units, 1 / chances**2)

    def parts(self, scale: np.ndarray, used: dict[int, np.ndarray]) -> list[tuple[Powers, Part]]:
        """A part for the clusters that each link is the sparsest one to reach.

        `used` has each link's number of slopes.
        """
        totals, found = 0, []
        links = sorted(self._links.items(), key=lambda item: item[1].rows.sum())
        for _, link in links:
            opened = link.together(self._sizes) if self._finite else np.zeros(len(self._sizes))
            # The shares are those of deleting a row, so far.
            h, rows = np.minimum(link.leverage, _MOST_LEVERAGE), np.maximum(link.rows, 1)
            clusters, size = (max(x, 2) for x in (np.count_nonzero(link.rows), link.rows.sum()))
            factor = (1 - h / rows) / (1 - h) * np.sqrt((1 - 1 / clusters) / (1 - 1 / size))
            totals = totals + (factor * np.sqrt(1 - opened))[:, None] * link.shares
            if self._finite:
                within = np.maximum(opened[:, None] * link.squares - link.drawn, 0).sum(axis=0)
                found.append((Powers(scale), Part(within, size - 1, int(size))))
        left = np.ones(len(self._sizes), bool)
        for number, link in links:
            if (own := left & (link.rows > 0)).any():
                left &= ~own
                powers, h = Powers(scale), link.leverage
                powers.add(totals[own])  # pyright: ignore
                # Kish's effective number of clusters.
                freedom = h.sum() ** 2 / (h @ h) - 1 - used[number]
                found.append((powers, powers.part(np.maximum(freedom, 1))))
        return found
