"""The elastic wave problem of the ACV paper's section 4.3, as models that can be run."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.compiling import compiled
from .._core.inputs import is_traced, read_integer
from .._core.linalg import matmul
from ._checks import whole_numbers
from ._elasticity import COURANT, Material, advance
from ._ensemble import Model, Sampler, Values

# Table 4.2: ρ, λ and μ of the left material, then of the right.
_LOW = np.array([0.5, 3.0, 0.25, 0.5, 1.0, 0.5])
_HIGH = np.array([1.5, 5.0, 0.75, 1.5, 3.0, 1.5])
_FINAL_TIME = 0.5
_PULSE = (-0.35, -0.2)
# The right material fills x > 0, y < slope · x, as in Clawpack's corner examples.
_INTERFACE_SLOPE = 0.55
# The x and y ranges over which shear is averaged. The paper only draws its region; this is ours.
_GAUGE = ((0.2, 0.6), (-0.4, 0.0))
# The mean, over the inputs, of the faster P speed. It sets the mean number of time steps.
_MEAN_TOP_SPEED = 2.43

Fields = Callable[[Float[Values, "samples 6"]], Float[Array, "samples 5 cells cells"]]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class WaveSolver:
    """Solvers of one elastic wave problem. Their moments are not known: a pilot learns them.

    Attributes:
        models: Each maps materials (n, 6) to the mean shear stress in the gauge region, (n,), or
            to the shear stress on a `grid`.
            The columns are ρ, λ and μ of the left material, then of the right.
        sampler: `sampler(key, n)` draws n independent pairs of materials.
        costs: Counted work, relative to model 0: cells × mean time steps × order.
        names: Cells a side and order, as in the paper's tables: "100 (II)".
        fields: Like `models`, but each gives the whole final state, (n, 5, cells, cells):
            σ₁₁, σ₂₂, σ₁₂, u and v, by x and then y.

    Example:
        ```python
        solver = gacv.problems.wave_solver()
        print(dict(zip(solver.names, solver.costs)))
        ```
    """

    models: tuple[Model, ...]
    sampler: Sampler
    costs: Float[np.ndarray, " models"]
    names: tuple[str, ...]
    fields: tuple[Fields, ...]


def wave_solver(
    *,
    resolutions: Sequence[int] = (100, 50, 25, 10),
    orders: Sequence[int] = (2, 1),
    grid: int | None = None,
) -> WaveSolver:
    """A plane P wave meets a corner between two uncertain materials: ACV paper, section 4.3.

    There is a model for each order and resolution: every resolution of the first order, then of
    the next. With `resolutions=(200, 100, 50, 25, 10)` they line up with `elastic_wave()`.

    Args:
        resolutions: Cells along each side of the square; the first is model 0's.
        orders: 2 for the scheme with limited corrections, 1 for Godunov's.
        grid: If given, every model returns the final shear stress σ₁₂ as a field, (n, grid, grid),
            averaged over the cells of one common grid with this many a side.

    Returns:
        The models, their sampler and their costs.

    Raises:
        ValueError: If a resolution, an order or the grid is not valid.

    Example:
        ```python
        solver = gacv.problems.wave_solver(resolutions=(25, 10), orders=(1,))
        ```
    """
    schemes = [
        (cells, order)
        for order in whole_numbers("orders", orders, least=1, most=2)
        for cells in whole_numbers("resolutions", resolutions, least=4)
    ]
    output = _gauge_shear if grid is None else _shear_on(read_integer("grid", grid, 2))
    work = np.array([_work(*scheme) for scheme in schemes])
    return WaveSolver(
        models=tuple(_batched(output, *scheme) for scheme in schemes),
        sampler=_draw_materials,
        costs=work / work[0],
        names=tuple(f"{cells} ({'I' * order})" for cells, order in schemes),
        fields=tuple(_batched(_final_state, *scheme) for scheme in schemes),
    )


def _draw_materials(key: PRNGKeyArray, n: int) -> Float[Array, "samples 6"]:
    return jax.random.uniform(key, (n, 6), minval=_LOW[None], maxval=_HIGH[None])


def _work(cells: int, order: int) -> float:
    # Rounding the steps up adds a half on average, and Strang's last half step adds one.
    steps = _FINAL_TIME * _MEAN_TOP_SPEED * cells / (2 * COURANT) + 1.5
    # A sweep has four rows of ghost cells, and the corrections of order 2 about double its time.
    return cells * (cells + 4) * steps * order


@functools.cache
def _batched(solve: Callable[..., Array], cells: int, order: int) -> Callable[[Values], Array]:
    # One sample at a time: its fields stay in cache, and it takes only the time steps it needs.
    run = compiled(lambda rows: jax.lax.map(lambda row: solve(row, cells, order), rows))
    # Chunks of one size compile once, whatever the batch. This much work hides a call's overhead.
    chunk = max(1, 4096 // cells**2)

    def model(inputs: Float[Values, "samples 6"]) -> Array:
        if np.ndim(inputs) != 2 or np.shape(inputs)[1] != 6:
            raise ValueError(
                f"`inputs` has shape {np.shape(inputs)}, but must be (samples, 6): "
                "ρ, λ and μ of the left material, then of the right."
            )
        if is_traced(inputs) or len(inputs) == 0:
            return run(jnp.asarray(inputs, dtype=float))
        rows = np.asarray(inputs, dtype=float)
        if not np.all(np.isfinite(rows) & (rows > 0)):
            raise ValueError(
                "`inputs` holds densities and Lamé parameters, which must be positive and finite. "
                "Draw them with the solver's `sampler`."
            )
        padded = np.pad(rows, ((0, -len(rows) % chunk), (0, 0)), mode="edge")
        results = [run(part) for part in padded.reshape(-1, chunk, 6)]
        return jax.device_put(np.concatenate(results)[: len(rows)])

    return model


def _gauge_shear(inputs: Float[Array, " 6"], cells: int, order: int) -> Float[Array, ""]:
    weights = np.outer(*(_share_between(*side, cells) for side in _GAUGE))
    return jnp.sum(_final_state(inputs, cells, order)[2] * (weights / weights.sum()))


@functools.cache
def _shear_on(grid: int) -> Callable[..., Float[Array, "grid grid"]]:
    def shear(inputs: Float[Array, " 6"], cells: int, order: int) -> Float[Array, "grid grid"]:
        edges = itertools.pairwise(np.linspace(-1, 1, grid + 1))
        weights = np.array([_share_between(*side, cells) for side in edges]) * grid / cells
        return matmul(matmul(weights, _final_state(inputs, cells, order)[2]), weights.T)

    return shear


def _final_state(
    inputs: Float[Array, " 6"], cells: int, order: int
) -> Float[Array, "5 cells cells"]:
    # A traced input cannot raise, and a zero density would ask for endless time steps.
    valid = jnp.all(jnp.isfinite(inputs) & (inputs > 0))
    left, right = jnp.where(valid, inputs, 1.0).reshape(2, 3)
    share = _share_of_right_material(cells)
    # In a cut cell, masses add and so do compliances.
    material = Material(
        (1 - share) * left[0] + share * right[0],
        1 / ((1 - share) / left[1] + share / right[1]),
        1 / ((1 - share) / left[2] + share / right[2]),
    )
    density, lam, mu = left
    modulus = lam + 2 * mu
    wave = jnp.array([modulus, lam, 0.0, -jnp.sqrt(modulus / density), 0.0])
    pulse = np.outer(_share_between(*_PULSE, cells), np.ones(cells))
    state = advance(wave[:, None, None] * pulse[None], material, _FINAL_TIME, order=order)
    return jnp.where(valid, state, jnp.nan)


def _share_between(low: float, high: float, cells: int) -> Float[np.ndarray, " cells"]:
    """The share of each cell of a row that lies in (low, high)."""
    return np.diff(np.clip(np.linspace(-1, 1, cells + 1), low, high)) * cells / 2


def _share_of_right_material(cells: int, strips: int = 16) -> Float[np.ndarray, "cells cells"]:
    x = (np.arange(cells * strips) + 0.5) * 2 / (cells * strips) - 1
    tops = np.where(x > 0, _INTERFACE_SLOPE * x, -1.0)
    shares = np.array([_share_between(-1.0, top, cells) for top in tops])
    return shares.reshape(cells, strips, cells).mean(axis=1)
