"""From many starts to a shortlist of local optima."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core import control
from ..._core.batch import lowest, positions, precedes, select
from .points import SCREENING, THOROUGH, AbstractSolver, Points, has_kinks, unit_costs

#: How many optima are kept for rounding. With few samples a runner-up often rounds better.
SHORTLIST = 8
#: The most starts that leave out some of the counts.
_SETS = 16
#: A smaller gain in the score does not call for another round of moves.
_GAIN = 1e-4
_SAME_SCORE = 1e-6
#: What a shortlist counts against another order of the same counts, so as to stay varied.
_HANDICAP = 0.02


class Starts(NamedTuple):
    #: Gives a batch of them, by its number.
    load: Callable[[Array], Points]
    batches: Int[Array, ""] | int
    #: Whether the counts must keep their order, so that none may be exchanged.
    ordered: Bool[Array, ""] | bool = False


def scattered(points: int, dimensions: int) -> Float[np.ndarray, "points dimensions"]:
    """Evenly spread points of the unit cube: multiples of the square roots of primes."""
    numbers = np.arange(2, 20 + 12 * dimensions)
    primes = [p for p in numbers if np.all(p % numbers[: int(np.sqrt(p)) - 1])][:dimensions]
    return np.outer(np.arange(1, points + 1) * 7, np.sqrt(primes)) % 1


def varied_starts(solver: AbstractSolver, choice: Array | None = None) -> Starts:
    """Counts that fall with their cost, as most optima do, and then ever more varied ones."""
    unit, size = unit_costs(solver.estimator), solver.batch
    n = len(unit)
    # With kinks the order of the counts matters, and with jumps which of them are used.
    kinks = has_kinks(solver.estimator) and n > 3
    sets = min(2**n // 2, _SETS) * solver.has_jumps
    orders = max(2 * size - sets, 16) if kinks else SHORTLIST
    number = -(-(orders + sets) // size) * size
    noise = 6 * (scattered(number, n) - 0.5)
    noise[:2], noise[2] = 0.01 * np.arange(n), np.arange(n)
    powers = np.resize([0.5, 0.8, 0.0, 0.5], number).astype(unit.dtype)
    counts = jnp.exp(noise.T.astype(unit.dtype) - jnp.log(unit / unit[0])[:, None] * powers[None])
    if sets:
        # The last ones leave out each small set of counts in turn, or else random sets.
        index = np.arange(n)[:, None]
        off = (np.arange(sets) + 1 >> (n - 1 - index).clip(max=30)) & 1 > 0
        off = off if 2 ** (n - 1) <= sets else scattered(sets, n).T ** 2 > 0.4
        fewer = jnp.where(np.arange(sets)[None] < 2 ** (n - 1), counts[:, :1], counts[:, -sets:])
        fewer = jnp.where(off & (index > 0) & ~solver.required[:, None], 0, fewer)
        counts = jnp.concatenate([counts[:, :-sets], fewer], axis=1)
    choice = None if choice is None else jnp.broadcast_to(choice[:, None], (len(choice), size))
    return Starts(
        lambda batch: Points.at(
            lax.dynamic_slice_in_dim(10 * counts, batch * size, size, 1), choice
        ),
        number // size,
    )


def _moves(solver: AbstractSolver) -> np.ndarray:
    """Changes to try on an optimum. Each has a count, how many places it moves among the sorted
    counts, and whether the count that is there moves back. Zero places switches it on or off."""
    n = solver.estimator.num_counts
    kinds, spare = [(0, 0)] if solver.switches else [], []
    if has_kinks(solver.estimator):
        # Places are counted round a circle, so a long shift lands beside a short one the other
        # way. And exchanging two neighbours gives the order that shifting one of them does.
        for size in range(1, min(n, 4)):
            (kinds if 2 * size <= n else spare).extend([(size, 0), (-size, 0)])
        kinds += [(2, 1)] * (n > 3)
        spare += [(1, 1)] * (n > 1)
    moves = np.array([(k, *kind) for kind in kinds + spare for k in range(n)], np.int32)
    # The spare moves only fill the last batch.
    turns = -(-n * len(kinds) // (solver.batch - 1))
    return moves.reshape(-1, 3)[: turns * (solver.batch - 1)]


def _neighbours(solver: AbstractSolver, best: Points, turn: Array) -> Points:
    """Where this turn's moves lead from the `best`. The first drops every count at its limit."""
    table, size, counts = _moves(solver), solver.batch, best.counts[:, :1]
    n, used = len(counts), counts > 0
    k, places, swaps = jnp.asarray(table)[
        (turn * (size - 1) + np.arange(size, dtype=np.int32)) % len(table)
    ].T
    is_move = (np.arange(size) < size - 1)[None]
    chosen = (positions(n, 2) == k[None]) & is_move
    switched = jnp.where(
        is_move, chosen & (places == 0)[None], used & (counts <= solver.lowest[:, None])
    )
    # A count that is switched on starts with a fair share of the cost.
    unit = unit_costs(solver.estimator)[:, None]
    moved = jnp.where(used, counts, solver.lowest[:, None] + jnp.sum(unit * counts) / (n * unit))
    used ^= switched & ~solver.required[:, None]
    if has_kinks(solver.estimator):
        # Ties are the floors of narrow valleys, so a count moves just past another, or far off.
        rank = jnp.sum(precedes(counts[:, 0]), axis=0, dtype=jnp.int32)
        other = lowest(counts[:, 0], n)[(rank[k] + places) % n]
        own, onto, swaps = moved[k, 0], counts[other, 0], swaps > 0
        factor = jnp.where(onto == own, 4.0, 1.02) ** jnp.where(swaps, 0, places).astype(onto.dtype)
        shifts = (places != 0) & (onto > 0) & ((counts[k, 0] > 0) | solver.switches) & is_move[0]
        moved = jnp.where(chosen & shifts[None], (onto * factor)[None], moved)
        back = (positions(n, 2) == other[None]) & (shifts & swaps)[None]
        moved = jnp.where(
            back & ~(solver.required[:, None] & (counts[k, 0] == 0)[None]),
            counts[k, 0][None],
            moved,
        )
        used = used | (chosen & shifts[None])
    choice = None if best.choice is None else jnp.repeat(best.choice[:, :1], size, axis=1)
    return Points.at(jnp.where(used, moved, 0), choice)


def _exchanged(solver: AbstractSolver, best: Points) -> Points:
    """Each of the `best`, with one of its highest pairs of counts exchanged.

    Two counts on their way to crossing can meet a ridge, which no step climbs.
    """
    member, depth = np.divmod(np.arange(solver.batch), max(solver.batch // SHORTLIST, 1))
    best = best.take(member)
    counts, index = best.counts, positions(len(best.counts), 3)
    above = (counts[:, None] > counts[None]) | (
        (counts[:, None] == counts[None]) & (index > index.swapaxes(0, 1))
    )
    rank = jnp.sum(above, axis=0, dtype=jnp.int32) - depth.astype(np.int32)[None]
    high, low = (jnp.sum(jnp.where(rank == place, counts, 0), axis=0)[None] for place in (0, 1))
    swapped = jnp.where(rank == 0, low, jnp.where(rank == 1, high, counts))
    return Points.at(jnp.where(low > 0, swapped, counts), best.choice)


def _shortlist(points: Points, kinks: bool) -> Points:
    """The best point of each choice and set of counts first, then other orders of those counts."""
    counts, ahead = points.counts, precedes(points.score)

    def same(keys: Array) -> Array:
        weights = np.random.default_rng(0).integers(1, 2**20, (len(keys), 1), np.int32)
        digest = jnp.sum(keys.astype(jnp.int32) * weights, axis=0, dtype=jnp.int32)
        return digest[:, None] == digest[None]

    keys = (counts > 0).astype(jnp.int32)
    alike = same(keys if points.choice is None else jnp.concatenate([keys, points.choice])) & ahead
    copies = alike
    if kinks:
        copies &= same(jnp.sum(counts[:, None] < 0.999 * counts[None], axis=0))
    # The fewer the samples, the more rounding can lose, and the more variety is worth.
    handicap = _HANDICAP + 0.5 / jnp.maximum(counts[0], 1) ** 2
    merit = points.score + jnp.where(jnp.any(alike, axis=0), handicap, 0)
    is_copy = jnp.any(copies, axis=0)
    # Along a curved kink a descent may crawl for ever. It has converged if another ends there too.
    agrees = jnp.abs(points.score[:, None] - points.score[None]) < _SAME_SCORE
    confirms = alike & agrees & (points.converged[None] | (counts[0, :, None] != counts[0, None]))
    points = points._replace(
        score=jnp.where(is_copy, jnp.inf, points.score),
        converged=points.converged | jnp.any(confirms, axis=1),
    )
    return points.take(lowest(jnp.where(is_copy, jnp.inf, merit), SHORTLIST))


def explore(solver: AbstractSolver, starts: Starts, briefly: bool = False) -> tuple[Points, Points]:
    """The best local optima found, best first; and the best of the starts as they began.

    Each optimum is also tried with counts exchanged, and the best one's neighbours while they
    improve on it. Among very many starts, as over trees, the search goes `briefly`: each gets a
    little effort, the best of them get more, and no neighbours are tried. Memory does not grow
    with the starts, and the solver is compiled once.
    """
    kinks, batches = has_kinks(solver.estimator), jnp.asarray(starts.batches, jnp.int32)
    patience = 0 if briefly else -(-len(_moves(solver)) // (solver.batch - 1))
    # The turns: the starts, their survivors if they were screened, exchanges, and neighbours.
    screened = batches + ((batches > 1) & briefly).astype(jnp.int32)
    exchanged = screened + (kinks & ~jnp.asarray(starts.ordered)).astype(jnp.int32)

    def visit(state: tuple) -> tuple:
        turn, last_gain, survivors, begun, best = state
        sources = [lambda: solver.begin(starts.load(turn)), lambda: survivors]
        sources += [lambda: _exchanged(solver, best)] * kinks
        sources += [lambda: _neighbours(solver, best, turn - exchanged)] * bool(patience)
        stage = jnp.sum(turn >= jnp.stack([batches, screened, *[exchanged] * kinks]))
        points = control.switch(stage, sources)
        begun = select((turn < batches) & (points.score < begun.score), points, begun)
        screening = (turn < batches) & (screened > batches)
        new = solver.improve(points, jnp.where(screening, SCREENING, THOROUGH).astype(jnp.int32))
        if solver.batch == SHORTLIST:
            survivors = _shortlist(new.join(survivors), kinks)
        else:
            survivors = select((new.score < survivors.score) | (turn == 0), new, survivors)
        merged = control.cond(screening, lambda: best, lambda: _shortlist(new.join(best), kinks))
        gains = (merged.score[0] < best.score[0] - _GAIN) | (turn < exchanged)
        return turn + 1, jnp.where(gains, turn, last_gain), survivors, begun, merged

    def unfinished(state: tuple) -> Array:
        turn, last_gain = state[:2]
        return (turn < exchanged) | (
            turn <= jnp.minimum(last_gain, exchanged + 3 * patience) + patience
        )

    zero = jnp.zeros((), jnp.int32)
    nothing = starts.load(zero)
    start = (zero, zero, nothing, nothing, nothing.take(np.arange(SHORTLIST)))
    *_, begun, best = control.while_loop(unfinished, visit, start)
    return best, begun
