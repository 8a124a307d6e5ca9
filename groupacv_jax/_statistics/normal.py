"""Features of a tail, smoothed by normal noise, and their covariances if outputs are normal."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .observed import Fitted, Observed, exact_mean, namespace, typical_jump


def special(array: Any = None) -> Any:
    """SciPy's special functions, or JAX's for a JAX array. They are slow to import."""
    if array is None or isinstance(array, np.ndarray):
        from scipy import special
    else:
        from jax.scipy import special
    return special


def density(z: Any) -> Any:
    return namespace(z).exp(-(z**2) / 2) / (2 * np.pi) ** 0.5


def exceeds(excess: Any, noise: Any) -> Any:
    """P(excess + noise · Z > 0), for a standard normal Z."""
    xp = namespace(excess)
    smoothed = special(excess).ndtr(excess / xp.where(noise > 0, noise, 1))
    return xp.where(noise > 0, smoothed, (excess > 0).astype(excess.dtype))


def positive_part(excess: Any, noise: Any) -> Any:
    """E max(excess + noise · Z, 0)."""
    xp = namespace(excess)
    z = xp.clip(excess / xp.where(noise > 0, noise, 1), -40, 40)
    smoothed = excess * special(excess).ndtr(z) + noise * density(z)
    return xp.where(noise > 0, smoothed, xp.maximum(excess, 0))


def moments_given(excess: np.ndarray, noise: np.ndarray, by_how_much: Any) -> tuple[Any, Any]:
    """The mean and variance of [excess + noise · Z > 0], or `by_how_much` of its positive part."""
    chance = exceeds(excess, noise)
    if not np.any(by_how_much):
        return chance, chance * (1 - chance)
    mean = positive_part(excess, noise)
    variance = np.clip(mean * (excess - mean) + noise**2 * chance, 0, noise**2)
    return np.where(by_how_much, mean, chance), np.where(
        by_how_much, variance, chance * (1 - chance)
    )


def _both_exceed(h: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """P(X > h, Y > h) for standard normals of correlation r, by Owen's T, and T's argument."""
    a = np.sqrt((1 - r) / (1 + r))
    return special().ndtr(-h) - 2 * special().owens_t(h, a), a


def indicator_covariance(h: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Cov(X > h, Y > h)."""
    h = np.abs(h)
    return _both_exceed(h, r)[0] - special().ndtr(-h) ** 2


def excess_covariance(h: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Cov(max(X − h, 0), max(Y − h, 0))."""
    both, a = _both_exceed(h, r)
    rest = np.sqrt(1 - r**2) * density(h * a) - 2 * h * special().ndtr(-h * a)
    return (h**2 + r) * both + density(h) * rest - positive_part(-h, np.ones(())) ** 2


def shared_variance(
    observed: Observed, fitted: Fitted, spread: Float[np.ndarray, " outputs"]
) -> Float[np.ndarray, "models models outputs"]:
    """The covariance of the models' predictions of model 0, as a share of its variance.

    For normal outputs, two models' smoothed features covary as the plain features of two variables
    with this correlation. Few joint runs flatter the models, so it leans towards a chain, in which
    a model adds nothing to any better one.
    """
    models = observed.models
    noise = fitted["noise"] / np.where(spread > 0, spread, 1)
    explained = np.where(fitted["slope"] != 0, np.clip(1 - noise**2, 0, 1), 0)
    chain = np.minimum(explained[:, None], explained[None])
    n = observed.count(*range(models))
    if n <= 2 * models:
        return chain
    values = observed.of(*range(models))
    z = values - exact_mean(values)
    norm = np.sqrt((z**2).sum(axis=0))
    z = (z / np.where(norm > 0, norm, np.inf)).transpose(2, 0, 1)
    correlation = (z.swapaxes(1, 2) @ z).transpose(1, 2, 0)
    joint = correlation * correlation[0][:, None] * correlation[0][None]
    joint[0, 0] = 1
    doubt = np.where(typical_jump(values[:, 0]) > 0, 1, 2 * models / n)
    return np.clip(doubt * chain + (1 - doubt) * joint, -0.99, 1)
