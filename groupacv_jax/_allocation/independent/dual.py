"""The objective through its dual variables W, which at the optimum solve Ψ W = fᵀ.

For any W, a target's variance is at least 2 f·w − wᵀΨw. That is linear in the counts: each sample
of group k lowers it by the *gain* wᵀP_k w. For a log determinant, 2 log det(fW) takes the place of
the first term. The descent, Newton's method, the certificate and the rounding all work with these.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.batch import contract
from ..._core.linalg import cholesky, diagonal, identity_like, product, solve
from ..._estimators.information import PerGroup, gram
from .problem import Columns, Counts, Problem, Scalars

Matrices = Float[Array, "entries entries blocks batch"]
Pieces = Float[Array, "pieces batch"]
Gains = Float[Array, "pieces groups batch"]


class Information(NamedTuple):
    """Ψ = `held` + Σ xₖ `slope`ₖ Pₖ, where x are the counts above their lower limits."""

    P: PerGroup
    #: A square root of P, unless that is a projector.
    Q: PerGroup | None
    held: Matrices | None
    slope: Counts | None = None

    def holding(self, problem: Problem, counts: Counts | None) -> "Information":
        """With these samples held, and the paid ones outside the working set."""
        held = None if counts is None else summed(self.P, counts)
        if problem.outside is not None:
            held = gram(problem.outside.root) + (0 if held is None else held)
        return self._replace(held=held)

    def at(self, x: Counts) -> Matrices:
        added = summed(self.P, x if self.slope is None else self.slope * x)
        return added if self.held is None else self.held + added


def summed(P: PerGroup, counts: Counts) -> Matrices:
    return contract(P, counts[None, None, None], 3)


def information(problem: Problem, counts: Counts, lower: Counts | None) -> Information:
    """The information of samples in groups of these `counts`, with `lower` of them held."""
    P, Q = problem.P, problem.Q
    if P is None:
        P = gram(Q := problem.bases(counts))
    return Information(P, Q, None).holding(problem, lower)


def unknown_part(problem: Problem, array: Array, axes: int = 1) -> Array:
    """Zero in the coordinates that known entries fix, along the first `axes` axes."""
    fixed = len(problem.layout.known)
    padding = [(fixed, 0)] * axes + [(0, 0)] * (array.ndim - axes)
    return jnp.pad(array[(slice(fixed, None),) * axes], padding) if fixed else array


def by_piece(problem: Problem, each: Float[Array, "width blocks ..."]) -> Array:
    """Sum over the targets of each piece."""
    flat = each.swapaxes(0, 1).reshape(-1, *each.shape[2:])
    return flat if len(flat) == problem.pieces else jnp.sum(flat, axis=0, keepdims=True)


def by_target(problem: Problem, each: Pieces) -> Float[Array, "#width #blocks batch"]:
    shape = (problem.layout.blocks, problem.layout.width) if problem.pieces > 1 else (1, 1)
    return each.reshape(*shape, -1).swapaxes(0, 1)


def gains(problem: Problem, info: Information, W: Columns) -> tuple[Array, Gains]:
    """P_k W, and the gains of one sample. As a sum of squares, a minute gain keeps its digits."""
    QW = product(info.P if info.Q is None else info.Q, W[:, :, :, None])
    PW = QW if info.Q is None else product(info.Q.swapaxes(0, 1), QW)
    return PW, by_piece(problem, contract(QW, QW, 0))


def quadratic(problem: Problem, matrix: Matrices, W: Columns) -> Pieces:
    return by_piece(problem, contract(W, product(matrix, W), 0))


def _inverse_root(problem: Problem, matrix: Array) -> tuple[Array, Scalars]:
    """The inverse Cholesky factor of a matrix over the weighted targets, and its mean log pivot."""
    kept = (problem.request.target_weights > 0)[:, None]
    size = jnp.sqrt(jnp.where(kept, diagonal(matrix), 1))
    both = kept[:, None] & kept[None]
    lower, inverse = cholesky(
        jnp.where(both, matrix / size[:, None] / size[None], identity_like(matrix))
    )
    logs = 2 * jnp.sum(jnp.log(diagonal(lower) * size), axis=(0, 1))
    return inverse / size[None], logs / problem.request.num_weighted


class Tangent(NamedTuple):
    """The part of the dual objective that does not depend on the counts, at some W."""

    value: Pieces
    #: Half its gradient in W, and minus half its Hessian in each column, if it has one.
    pull: Columns
    curvature: Matrices | None


def tangent(problem: Problem, f: Columns, W: Columns) -> Tangent:
    """For a log determinant the value is shifted, so that it is near two where Φ is near one."""
    if not problem.is_logdet:
        return Tangent(2 * by_piece(problem, contract(f, W, 0)), f, None)
    count = problem.request.num_weighted
    A = product(f.swapaxes(0, 1), W)
    inverse, log_det = _inverse_root(problem, product(A, A.swapaxes(0, 1)))
    root = product(inverse, f.swapaxes(0, 1))
    # Rotating the columns of W changes nothing. This curvature is exact but for holding that still.
    curvature = gram(root) / count[None, None, None]
    return Tangent((2 + log_det + jnp.log(count))[None], product(curvature, W), curvature)


class Evaluation(NamedTuple):
    """The pieces of Φ at some counts, and how fast a sample of each group lowers them."""

    values: Pieces
    gains: Gains
    W: Columns


def evaluate(problem: Problem, info: Information, x: Counts) -> Evaluation:
    Psi = info.at(x)
    W = solve(unknown_part(problem, Psi, 2), problem.f)
    values = by_piece(problem, contract(problem.f, W, 0))
    if problem.is_logdet:
        inverse, log_det = _inverse_root(problem, product(problem.f.swapaxes(0, 1), W))
        values = jnp.exp(log_det)[None]
        scale = jnp.sqrt(values / problem.request.num_weighted[None])
        W = product(W, inverse.swapaxes(0, 1)) * scale[None, None]
    each = gains(problem, info, W)[1]
    return Evaluation(values, each if info.slope is None else each * info.slope[None], W)
