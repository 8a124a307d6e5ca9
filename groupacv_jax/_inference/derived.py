"""A function of an estimate, by the delta method."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.errors import warn
from .._statistics.definition import Limits
from .._tables.outputs import read_named
from .errors import MOST_COVARYING, Fit
from .intervals import Asymmetry, interval

Targets = Float[np.ndarray, " targets"]

#: The function may leave its tangent by this many standard errors, within two of the targets'.
_MOST_BENT = 1.0
#: A variance below this share of its terms is what rounding leaves of their cancelling.
_ROUNDING = 1e-14


class Derived(NamedTuple):
    fit: Fit
    shape: tuple[int, ...]
    names: tuple[str, ...]
    jacobian: Float[np.ndarray, "derived targets"]


def delta_method(
    function: Callable[[Any], Any],
    value: Float[np.ndarray, "*shape"],
    covariance: Float[np.ndarray, "targets targets"],
    freedom: Targets,
    asymmetry: Asymmetry | None,
    targets: Sequence[str],
    least_freedom: float,
) -> Derived:
    """`least_freedom` is that of an error which comes from model 0's runs alone."""
    errors = np.sqrt(np.diagonal(covariance))
    with jax.enable_x64(True):
        flat, shape, names = _flattened(function, value)
        point = jnp.asarray(value.ravel())
        found, jacobian = np.asarray(flat(point)), np.asarray(_traced(jax.jacfwd(flat), point))
        if not (finite := np.isfinite(found) & np.isfinite(jacobian).all(axis=1)).all():
            raise ValueError(
                f"function or its derivative is NaN or infinite for {names[finite.argmin()]}, at "
                f"the value {np.array2string(value, threshold=8)}. Look for a root or logarithm of "
                "a number that is not positive, or a division by zero."
            )
        steps = 2 * _principal_steps(covariance, errors)
        nearby = np.asarray(_traced(jax.vmap(flat), jnp.asarray(value.ravel() + steps)))
    products = jacobian @ covariance @ jacobian.T
    variance, terms = np.diagonal(products), (np.abs(jacobian) @ errors) ** 2
    variance = np.where(variance > _ROUNDING * terms, variance, 0)
    error, used = np.sqrt(variance), jacobian * errors != 0

    allowed = _MOST_BENT * error + 1e-9 * (np.abs(found) + np.sqrt(terms))
    if not (straight := (np.abs(nearby - found - steps @ jacobian.T) <= allowed).all(axis=0)).all():
        warn(
            "The function is far from linear over the error of {name}, as a ratio is whose "
            "denominator may be near zero, so its interval may hold much less often than it "
            "claims. Run model 0 more often.",
            name=names[straight.argmin()],
        )
    skew, unseen = _leaning(value.ravel(), errors, freedom, asymmetry)
    if (open_ended := np.any(jacobian * unseen != 0, axis=0)).any():
        warn(
            "The function uses the {name}, whose interval is one-sided, so the new interval cannot "
            "be trusted. Run model 0 more often.",
            name=targets[open_ended.argmax()],
        )
    # A target passes its skew on as far as the result is correlated with it. So that of two alike
    # targets cancels in their difference.
    divisor = np.where(used, error[:, None] * errors, np.inf)
    shares = jacobian @ covariance / np.where(divisor > 0, divisor, np.inf)
    skew = shares**3 @ skew / np.maximum(np.sum(shares**2, axis=1), 1)

    none, divisor = np.zeros(len(found), bool), np.where(error > 0, error, np.inf)
    unseen = np.sign(np.sign(jacobian) @ unseen).astype(int)
    limits = Limits(none - np.inf, none + np.inf, none + 1.0, unseen, none, none)
    freedom = np.where(used, freedom, np.inf).min(axis=1)
    # Where errors cancel, what is left may be just the part that few runs have measured.
    left = np.where(variance > 0, variance / np.maximum(terms, 1e-300), 1).clip(max=1)
    freedom = np.maximum(freedom * left, np.minimum(freedom, least_freedom))
    fit = Fit(found, variance, freedom, skew, products / divisor / divisor[:, None], limits)
    return Derived(fit, shape, names, jacobian)


def _flattened(
    function: Callable[[Any], Any], value: np.ndarray
) -> tuple[Callable[[Array], Array], tuple[int, ...], tuple[str, ...]]:
    """The function from a vector to a vector, and the shape and the names of what it gives."""
    if not callable(function):
        raise ValueError(f"function must be a JAX function of the value, not {function!r:.60}.")

    def entries(given: Any) -> list[Array]:
        if isinstance(given, Mapping):
            return [x for part in given.values() for x in entries(part)]
        return [jnp.asarray(given).ravel()]

    def flat(vector: Array) -> Array:
        return jnp.concatenate(entries(function(vector.reshape(value.shape))))

    given = function(jnp.asarray(value))
    table, own = read_named(given, "what function gave", single=True)
    table = np.asarray(table)
    if table.dtype.kind != "f" or not 0 < table.size <= MOST_COVARYING:
        raise ValueError(
            f"function must give 1 to {MOST_COVARYING} real numbers that vary smoothly with the "
            f"value, as an array or a dict, but it gave {given!r:.60}."
        )
    if own is not None:
        return flat, table.shape[1:] if table.size > 1 else (), own.names
    name = getattr(function, "__name__", "")
    name = name if name.isidentifier() else "derived value"
    return (
        flat,
        table.shape,
        tuple(f"{name}{list(x) if x else ''}" for x in np.ndindex(table.shape)),
    )


def _traced(function: Callable[[Array], Array], argument: Array) -> Array:
    try:
        return function(argument)
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"JAX cannot trace function ({type(error).__name__}). Write it with jax.numpy, with "
            "jnp.where in place of if."
        ) from error


def _principal_steps(
    covariance: Float[np.ndarray, "targets targets"], errors: Targets
) -> Float[np.ndarray, "steps targets"]:
    """One standard deviation each way, along each principal axis of the targets' correlation."""
    scale = np.where(errors > 0, errors, np.inf)
    sizes, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    steps = np.sqrt(sizes.clip(0))[:, None] * axes.T * errors
    return np.vstack([steps, -steps])


def _leaning(
    value: Targets, errors: Targets, freedom: Targets, asymmetry: Asymmetry | None
) -> tuple[Targets, Targets]:
    """The skew that gives the longer side of each 95% interval, and the side that has no end."""
    low, high = interval(value, errors, freedom, asymmetry, 0.95)
    t = interval(0 * value, 1 + 0 * errors, freedom, None, 0.95)[1]
    unseen = np.isinf(high).astype(int) - np.isinf(low)
    unseen = unseen if asymmetry is None else np.where(unseen, unseen, asymmetry.limits.unseen)
    longer = np.where((errors > 0) & (unseen == 0), np.maximum(high - value, value - low), 0)
    stretch = np.maximum(np.nan_to_num(longer, posinf=0) / np.maximum(t * errors, 1e-300), 1)
    return np.where(high - value > value - low, 1, -1) * (stretch - 1 / stretch) / t, unseen
