"""Finite volumes for linear elastic waves in two dimensions, on the square [−1, 1]².

The state is q = (σ₁₁, σ₂₂, σ₁₂, u, v), with x along a field's first axis. Along one direction the
equations are two acoustic systems, one for P waves and one for S waves, so each sweep solves the
acoustic Riemann problem twice. Strang splitting joins the directions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

COURANT = 0.9

Field = Float[Array, "cells cells"]
State = Float[Array, "5 cells cells"]


class Material(NamedTuple):
    """The density and the two Lamé parameters, in each cell."""

    density: Field
    lam: Field
    mu: Field


def advance(state: State, material: Material, time: float, *, order: int) -> State:
    """The state after `time`, by Godunov's scheme (order 1) or with limited corrections (2).

    Waves leave through the boundary.
    """
    width = 2 / state.shape[1]
    top_speed = jnp.sqrt(jnp.max((material.lam + 2 * material.mu) / material.density))
    step = COURANT * width / top_speed
    # A sweep in y is a sweep in x of the mirrored problem. So only one sweep is compiled, and it
    # always runs across contiguous rows.
    media = jax.vmap(_medium)(Material(*(jnp.stack([field, field.T]) for field in material)))

    def clock(k: Int[Array, ""]) -> Float[Array, ""]:
        # Shortening the last step alone keeps the result continuous in the material.
        return jnp.clip(k.astype(step.dtype) * step, 0.0, time)

    def sweep_and_mirror(i: Int[Array, ""], q: State) -> State:
        # Even sweeps are in x, where Strang's two half steps merge between steps.
        span = (clock(i // 2 + 1) - clock((i - 1) // 2)) / jnp.where(i % 2 == 0, 2.0, 1.0)
        medium = jax.tree.map(lambda both: both[i % 2], media)
        return _mirror(_sweep(q, medium, span / width, order))

    steps = jnp.ceil(time / step).astype(int)
    return _mirror(jax.lax.fori_loop(0, 2 * steps + 1, sweep_and_mirror, state))


class _Medium(NamedTuple):
    """What a sweep in x needs. An axis of length 2 is the P wave, then the S wave."""

    impedance: Float[Array, "2 cells+4 cells"]
    speed: Float[Array, "2 cells+4 cells"]
    face_admittance: Float[Array, "2 cells+3 cells"]
    response: State


def _medium(material: Material) -> _Medium:
    density, lam, mu = material
    padded = _with_ghosts(jnp.stack([lam + 2 * mu, mu, density]))
    impedance, speed = jnp.sqrt(padded[:2] * padded[2:]), jnp.sqrt(padded[:2] / padded[2:])
    response = jnp.stack([lam + 2 * mu, lam, mu, 1 / density, 1 / density])
    return _Medium(impedance, speed, 1 / (impedance[:, :-1] + impedance[:, 1:]), response)


def _sweep(q: State, medium: _Medium, ratio: Float[Array, ""], order: int) -> State:
    """One step in x, with Δt/Δx = `ratio`."""
    padded = _with_ghosts(q)
    stress, velocity, z = padded[0:3:2], padded[3:], medium.impedance
    stress_jump, velocity_jump = jnp.diff(stress, axis=1), jnp.diff(velocity, axis=1)
    # A jump splits into back · (Z_left, 1), going left, and forth · (Z_right, −1), going right.
    back = (stress_jump + z[:, 1:] * velocity_jump) * medium.face_admittance
    forth = (stress_jump - z[:, :-1] * velocity_jump) * medium.face_admittance

    left, right = np.s_[:, 1:-2], np.s_[:, 2:-1]  # The cells on either side of each real face.
    face_stress = stress[left] + z[left] * back[:, 1:-1]
    face_velocity = velocity[left] + back[:, 1:-1]
    if order == 2:
        back = (1 - ratio * medium.speed[left]) / 2 * _limit(back[:, 1:-1], back[:, 2:])
        forth = (1 - ratio * medium.speed[right]) / 2 * _limit(forth[:, 1:-1], forth[:, :-2])
        face_stress += z[right] * forth - z[left] * back
        face_velocity -= back + forth
    flux = jnp.concatenate([face_velocity[:1], face_velocity, face_stress])
    return q + ratio * medium.response * jnp.diff(flux, axis=1)


def _limit(wave: Array, upwind: Array) -> Array:
    """The monotonised central limiter, in a form with no division."""
    low = jnp.minimum(2 * jnp.maximum(wave, upwind), 0.0)
    high = jnp.maximum(2 * jnp.minimum(wave, upwind), 0.0)
    return jnp.clip((wave + upwind) / 2, low, high)


def _with_ghosts(values: Float[Array, "k cells cells"]) -> Float[Array, "k cells+4 cells"]:
    cells = values.shape[1]
    return values[:, np.clip(np.arange(-2, cells + 2), 0, cells - 1)]


def _mirror(q: State) -> State:
    """The same state with x and y exchanged."""
    return q[np.array([1, 0, 2, 4, 3])].transpose(0, 2, 1)
