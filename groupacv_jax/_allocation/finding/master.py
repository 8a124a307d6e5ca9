"""The relaxed plan for one mean on a list of groups, by a barrier method on its dual.

With the correlation FFᵀ, one sample of group k has the information P_k, which projects on its rows
of F. The least variance is the most of 2fᵀv − vᵀΨ₀v − d·w, where Ψ₀ is what has been paid for, over
all v and w ≥ 0 with vᵀP_k v ≤ H_k·w for every group. The first w is the price of money, and the
others are those of the limits on runs. An unlisted group helps if it breaks its constraint.

A barrier keeps v away from the corners of a short list, so fewer groups have to be tried.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

#: A point is central enough once the square of Newton's decrement is below this.
_CENTRAL = 0.1
#: Limits that no plan meets make the dual unbounded, so the steps are counted.
_MOST_STEPS = 60
#: A step is halved at most this often.
_HALVINGS = 40


class Master(NamedTuple):
    f: Float[np.ndarray, " unknown"]
    paid: Float[np.ndarray, "unknown unknown"]
    P: Float[np.ndarray, "groups unknown unknown"]
    H: Float[np.ndarray, "groups prices"]
    d: Float[np.ndarray, " prices"]

    def seen(self, v: np.ndarray) -> Float[np.ndarray, "groups unknown"]:
        return (self.P.reshape(-1, len(v)) @ v).reshape(-1, len(v))

    def value(self, v: np.ndarray, w: np.ndarray) -> float:
        return float(2 * self.f @ v - v @ self.paid @ v - self.d @ w)

    def centred(self, v: np.ndarray, w: np.ndarray, mu: float) -> tuple[np.ndarray, np.ndarray]:
        """The point of the central path for this `mu`, by Newton's method from a feasible one."""
        n, lengths = len(v), 0.5 ** np.arange(_HALVINGS)[:, None]
        for _ in range(_MOST_STEPS):
            Pv = self.seen(v)
            slack = self.H @ w - Pv @ v
            rows = np.hstack([-2 * Pv, self.H]) / slack[:, None]
            own = np.concatenate([2 * (self.f - self.paid @ v) / mu, 1 / w - self.d / mu])
            gradient, hessian = own + rows.sum(axis=0), rows.T @ rows
            hessian[:n, :n] += 2 * (self.paid / mu + np.tensordot(1 / slack, self.P, 1))
            hessian[n:, n:] += np.diag(1 / w**2)
            # No group sees the coordinate of a model that may not run.
            scale = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1) ** -0.5
            hessian = hessian * scale * scale[:, None] + 1e-14 * np.eye(len(scale))
            step = scale * np.linalg.solve(hessian, scale * gradient)
            if not step @ gradient > _CENTRAL:
                break
            dv, dw = step[:n], step[n:]
            # Along the step, everything is a polynomial of at most the second degree.
            ratios = np.hstack(
                [
                    1 + lengths * (rows @ step) - lengths**2 * (self.seen(dv) @ dv / slack),
                    1 + lengths * (dw / w),
                ]
            )
            linear = own @ step - np.sum(dw / w)
            rise = (lengths * linear - lengths**2 * (dv @ self.paid @ dv) / mu)[:, 0]
            rise += np.log(np.maximum(ratios, 1e-300)).sum(axis=1)
            # A step that nearly reaches a constraint would take many more to leave it again.
            best = np.argmax(np.where(ratios.min(axis=1) > 0.1, rise, -np.inf))
            v, w = v + lengths[best] * dv, w + lengths[best] * dw
        return v, w
