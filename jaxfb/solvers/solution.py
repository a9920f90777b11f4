"""What a solve returns."""

import equinox as eqx
from jaxtyping import Array, PyTree

from jaxfb._status import Status
from jaxfb.manifolds.base import AbstractManifold


class AbstractSolution(eqx.Module):
    x: PyTree
    status: Status
    num_steps: Array
    num_second_order_steps: Array
    objective: Array | None
    residual: Array
    manifold: AbstractManifold | None
    identified: Array

    @property
    def success(self) -> Array:
        """Whether `x` is as accurate as `tol` asks."""
        return self.status.code == Status.SUCCESS.code


class Solution(AbstractSolution):
    """What `solve` found. In a batch, every array has a leading axis of members.

    Attributes:
        x: The last point, whose zeros, ties, flat runs or rank are exact.
        status: How the solve ended, with advice if it failed.
        num_steps: The first- and second-order steps together.
        num_second_order_steps: The Newton or conjugate-gradient steps among them.
        objective: F(x) + R(x); `None` for an inclusion.
        residual: The fixed-point residual, or the relative duality gap if that is larger.
        manifold: The active manifold at `x`; `None` if the regularizer describes none. Its
            methods take one member, so use them under `jax.vmap` in a batch.
        identified: Whether the structure of `x` has been verified: `x` is stationary on its
            manifold, and a step on the full problem keeps that manifold.
    """
