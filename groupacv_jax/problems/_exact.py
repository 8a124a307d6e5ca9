"""Small ensembles whose moments are exact.

Models are cached by their parameters, so that a second call hits the caller's jit cache. Given
NumPy inputs they stay in NumPy, which keeps the quadrature in float64 when JAX is not.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._core.inputs import is_traced
from ._checks import checked_costs, whole_numbers
from ._ensemble import Ensemble, Model, Values, integrate, uniform_rule

Costs = Float[ArrayLike, " models"] | Sequence[float] | None


def monomial(*, powers: Sequence[int] = (5, 4, 3, 2, 1), costs: Costs = None) -> Ensemble:
    """Powers of one input that is uniform on (0, 1): section 2.5 of the ACV paper.

    Args:
        powers: Model i is x to the power `powers[i]`, a whole number from 1 to 100.
        costs: One per model. By default 1, 0.1, 0.01 and so on.

    Returns:
        The models, their sampler and costs, and their exact moments.

    Raises:
        ValueError: If a power is out of range, or the costs do not fit the powers.

    Example:
        ```python
        gacv.problems.monomial(powers=(3, 2, 1)).means
        ```
    """
    powers = whole_numbers("powers", powers, least=1, most=100)
    models = tuple(_power_model(power) for power in powers)
    rule = uniform_rule(2 * max(powers) + 1, 1)
    return integrate(models, _unit_interval, checked_costs(costs, len(models)), rule)


def tunable(
    theta1: Float[ArrayLike, ""] = 1.2,
    *,
    theta0: Float[ArrayLike, ""] = math.pi / 2,
    theta2: Float[ArrayLike, ""] = math.pi / 6,
    costs: Costs = None,
) -> Ensemble:
    """Three models whose correlations an angle tunes: equation (4.1) of the ACV paper.

    Model i is √(2p + 1) (cos θᵢ xᵖ + sin θᵢ yᵖ), with p = 5, 3, 1 and x, y uniform on (−1, 1).
    Each has mean 0 and variance 1. The angles may be traced, so the moments are differentiable.

    Args:
        theta1: Model 1's angle. The paper varies it between `theta2` and `theta0`; near the
            default, the second cheap model adds most to the first.
        theta0: Model 0's angle.
        theta2: Model 2's angle.
        costs: One per model. By default 1, 0.1 and 0.01.

    Returns:
        The models, their sampler and costs, and their exact moments.

    Raises:
        ValueError: If the costs are not one positive number for each model.

    Example:
        ```python
        gacv.problems.tunable(theta1=1.0).covariance
        ```
    """
    models = (
        _tunable_model(5, "theta0", theta0),
        _tunable_model(3, "theta1", theta1),
        _tunable_model(1, "theta2", theta2),
    )
    rule = uniform_rule(11, 2, low=-1.0)
    ensemble = integrate(models, _centred_square, checked_costs(costs, 3), rule)
    # Odd functions have no odd moments, but the quadrature leaves rounding error in their place.
    return dataclasses.replace(ensemble, means=np.zeros(3), B=np.zeros((3, 3)))


def multi_output(*, costs: Costs = None) -> Ensemble:
    """Three models with two outputs: where a point that spirals inwards is at time 1.

    The point obeys z′ = (−x + 2iy) z from z = 1, with x and y uniform on (0, 1). The outputs are
    the real and imaginary parts of z. Model 0 is the exact solution; models 1 and 2 take four Euler
    steps and one.

    Args:
        costs: One per model. By default 1, 0.1 and 0.01.

    Returns:
        The models, their sampler and costs, and their exact moments.

    Raises:
        ValueError: If the costs are not one positive number for each model.

    Example:
        ```python
        spiral = gacv.problems.multi_output()
        gacv.Mean(spiral.covariance, outputs=spiral.outputs)
        ```
    """
    models = (_spiral, _euler_spiral(4), _euler_spiral(1))
    # The integrands are entire, so this rule is exact to rounding.
    return integrate(models, _unit_square, checked_costs(costs, 3), uniform_rule(20, 2))


def _unit_interval(key: PRNGKeyArray, n: int) -> Float[Array, "samples 1"]:
    return jax.random.uniform(key, (n, 1))


def _unit_square(key: PRNGKeyArray, n: int) -> Float[Array, "samples 2"]:
    return jax.random.uniform(key, (n, 2))


def _centred_square(key: PRNGKeyArray, n: int) -> Float[Array, "samples 2"]:
    return jax.random.uniform(key, (n, 2), minval=-1.0, maxval=1.0)


@functools.cache
def _power_model(power: int) -> Model:
    def model(inputs: Float[Values, "samples 1"]) -> Float[Values, " samples"]:
        return inputs[:, 0] ** power

    return model


def _tunable_model(power: int, name: str, angle: Any) -> Model:
    if np.ndim(angle) != 0:
        raise ValueError(
            f"`{name}` must be one angle, but has shape {np.shape(angle)}. "
            "Use `jax.vmap` for several."
        )
    if is_traced(angle):
        angle = jnp.asarray(angle, dtype=float)
        return _rotated_power(power, jnp.cos(angle), jnp.sin(angle))
    if not math.isfinite(angle):
        raise ValueError(f"`{name}` must be a finite angle in radians, but got {angle}.")
    return _cached_rotated_power(power, math.cos(angle), math.sin(angle))


def _rotated_power(power: int, cos: float | Array, sin: float | Array) -> Model:
    def model(inputs: Float[Values, "samples 2"]) -> Float[Values, " samples"]:
        x, y = inputs[:, 0], inputs[:, 1]
        return math.sqrt(2 * power + 1) * (cos * x**power + sin * y**power)

    return model


_cached_rotated_power = functools.lru_cache(maxsize=256)(_rotated_power)


def _spiral(inputs: Float[Values, "samples 2"]) -> Float[Values, "samples 2"]:
    xp: Any = jnp if isinstance(inputs, jax.Array) else np
    radius, angle = xp.exp(-inputs[:, 0]), 2 * inputs[:, 1]
    return xp.stack([radius * xp.cos(angle), radius * xp.sin(angle)], axis=1)


@functools.cache
def _euler_spiral(steps: int) -> Model:
    def model(inputs: Float[Values, "samples 2"]) -> Float[Values, "samples 2"]:
        xp: Any = jnp if isinstance(inputs, jax.Array) else np
        shrink, turn = 1 - inputs[:, 0] / steps, 2 * inputs[:, 1] / steps
        real, imag = shrink, turn
        for _ in range(steps - 1):
            real, imag = shrink * real - turn * imag, shrink * imag + turn * real
        return xp.stack([real, imag], axis=1)

    return model
